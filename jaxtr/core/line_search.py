"""Step 3 of Algorithm 2.2: accept the trial point, or search on along the step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import region
from jaxtr.core.arrays import count, dot, finite_or
from jaxtr.core.method import Method
from jaxtr.core.state import FULL, LONGER, REVISIT, SHORTER, Iterate, Point, Problem, Search

MOST_TRIES = 30
STEEP = 0.2  # a step is lengthened while its last slope is over this fraction of its first


class Verdict(NamedTuple):
    """What one evaluation decided."""

    finite: Array
    moves: Array  # x becomes the trial point
    ends: Array  # the iteration is over
    taken: Array  # the multiple of s by which it has moved x so far
    steep: Array  # f still falls fast at the trial point
    search: Search  # what to try next


def rounding_error(fun: Array, eps: float) -> Array:
    """A change in f smaller than this means nothing."""
    return min(10 * eps, 0.01) * jnp.abs(fun)


def ratio(actual: Array, predicted: Array) -> Array:
    """Actual over predicted decrease. Always finite: what is undefined counts as a failure."""
    rho = jnp.where(predicted > 0, actual / predicted, jnp.nan)
    return jnp.where(jnp.isnan(rho), -1, jnp.clip(rho, -1e30, 1e30))


def cubic_factor(slope: Array, bend: Array, rise: Array) -> Array:
    """The minimiser of the cubic that starts as slope * t + bend * t², and is `rise` at t = 1."""
    bend, rise = bend / -slope, rise / -slope  # free of the units of f, so squares cannot overflow
    denominator = bend + jnp.sqrt(bend**2 + 3 * (rise + 1 - bend))
    alpha = 1 / jnp.where(denominator == 0, 2 * bend, denominator)
    return jnp.clip(finite_or(alpha, 0.1), 0.1, 0.9)


def _cubic_rise(slope: Array, last_slope: Array, rise: Array, t: Array) -> Array:
    """The change from 1 to t in the cubic that has these slopes at 0 and 1, and this rise."""
    second, third = 3 * rise - 2 * slope - last_slope, slope + last_slope - 2 * rise
    return t * (slope + t * (second + t * third)) - rise


def begin(search: Search) -> Search:
    """A search that starts with the full step."""
    return search._replace(phase=count(FULL), stretch=jnp.ones_like(search.stretch), tries=count(0))


def _refined_decrease(
    state: Iterate, decrease: Array, predicted: Array, estimate: Array, eps: float, hunting: Array
) -> Array:
    """Differences of f are noise long before g is small. The estimate from the slopes is not."""
    rounding = rounding_error(state.point.fun, eps)
    lost = jnp.maximum(jnp.abs(decrease), predicted) <= rounding
    # Cancellation inside f widens its noise. So that a wrong gradient is not believed over f in
    # that wider range, the model must agree with it.
    blurred = jnp.abs(decrease) <= 100 * rounding + eps * state.step.energy
    agrees = jnp.abs(estimate - predicted) <= predicted / 2
    refined = jnp.where(lost | (blurred & agrees), estimate, decrease)
    return jnp.where(hunting & blurred, predicted, refined)


def judge(
    problem: Problem, method: Method, state: Iterate, trial: Point, norm: Array, hunting: Array
) -> Verdict:
    """Decide on the point x + stretch * s, whose gradient has the given norm.

    While `hunting`, the slopes are noise too, and any step that f cannot fault is taken.
    """
    point, step, search = state.point, state.step, state.search
    t, tried = search.stretch, search.phase >= FULL
    full, longer = search.phase == FULL, search.phase == LONGER
    finite = jnp.isfinite(trial.fun) & jnp.isfinite(norm)
    decrease = jnp.where(finite, point.fun - trial.fun, -jnp.inf)
    # A variable that a bound holds still may have an infinite gradient.
    slope, last_slope = (dot(finite_or(p.gradient, 0), trial.x - point.x) for p in (point, trial))
    bend = t * (t * step.model - slope)
    predicted = -jnp.where(full, step.model, slope + bend)
    rounding = rounding_error(point.fun, problem.eps)
    discernible = decrease > rounding

    if method.safeguards:
        estimate = -(slope + last_slope) / 2
        decrease = _refined_decrease(state, decrease, predicted, estimate, problem.eps, hunting)
        accepted = jnp.where(longer, discernible, decrease > 1e-4 * jnp.abs(predicted))
        steep = discernible & (last_slope < STEEP * slope)
        # Each try fits the cubic afresh and at least halves, or the tries could run out.
        alpha = jnp.minimum(cubic_factor(slope, bend, -decrease), 0.5)
    else:
        accepted, steep = decrease > 0, jnp.asarray(False)
        alpha = jnp.where(full, cubic_factor(slope, bend, -decrease), search.alpha)
    escapes = discernible & (decrease > predicted / 10)
    accepted = jnp.where(step.escape & ~longer, escapes, accepted)
    rho = jnp.where(full, ratio(decrease, predicted), search.rho)

    searches = method.backtracking & (method.safeguards | ~state.region.newton) & (slope != 0)
    # Once curvature explains less than slope or rounding does, the probe found no real saddle.
    promising = -bend * alpha**2 > jnp.maximum(-slope * alpha, rounding)
    may_try = tried & (search.tries < MOST_TRIES)
    shortens = may_try & ~accepted & ~longer & jnp.where(step.escape, promising, searches)
    # Newton's step falls short on exponentials and quartics.
    pays = _cubic_rise(slope, last_slope, trial.fun - point.fun, 2 + longer.astype(t.dtype)) < 0
    pays &= problem.daring.lengthens
    lengthens = may_try & accepted & steep & pays & (longer | (full & (rho >= region.GOOD)))
    # After a move, stretches count from the new x, so this doubles the whole step.
    further = jnp.where(longer, 2 * t, 1)
    following = Search(
        phase=jnp.where(shortens, SHORTER, jnp.where(lengthens, LONGER, count(REVISIT))),
        stretch=jnp.where(shortens, alpha * t, jnp.where(lengthens, further, 0)),
        tries=search.tries + 1,
        alpha=alpha,
        rho=rho,
    )
    taken = jnp.where(accepted, t, 0) + jnp.where(longer, t, 0)
    ends = tried & ~shortens & ~lengthens
    return Verdict(finite, accepted | ~tried, ends, taken, steep, following)
