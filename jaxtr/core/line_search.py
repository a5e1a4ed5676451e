"""Step 3 of Algorithm 2.2: accept the trial point, or search on along the step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import cg
from jaxtr.core.arrays import count, dot, finite_or
from jaxtr.core.method import K, Method
from jaxtr.core.state import FULL, LONGER, REVISIT, SHORTER, Iterate, Point, Problem, Search

MOST_TRIES = 30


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


def begin(search: Search) -> Search:
    """A search that starts with the full step."""
    return search._replace(phase=count(FULL), stretch=jnp.ones_like(search.stretch), tries=count(0))


def judge(problem: Problem, method: Method, state: Iterate, trial: Point, norm: Array) -> Verdict:
    """Decide on the point x + stretch * s, whose gradient has the given norm."""
    point, step, search = state.point, state.step, state.search
    t, full, longer = search.stretch, search.phase == FULL, search.phase == LONGER
    finite = jnp.isfinite(trial.fun) & jnp.isfinite(norm)
    rounding = rounding_error(point.fun, problem.eps)
    decrease = jnp.where(finite, point.fun - trial.fun, -jnp.inf)
    moved = trial.x - point.x
    # A variable that a bound holds still may have an infinite gradient.
    slope, last_slope = (dot(finite_or(p.gradient, 0), moved) for p in (point, trial))
    bend = t * (t * step.model - slope)
    predicted = -jnp.where(full, step.model, slope + bend)
    discernible = decrease > rounding
    accepted, steep = decrease > 0, jnp.asarray(False)

    if method.safeguards:
        # Differences of f are noise long before g is small; the slopes at both ends are not.
        # Cancellation inside f widens that noise, so there the model must agree as well.
        estimate = -(slope + last_slope) / 2
        lost = jnp.maximum(jnp.abs(decrease), predicted) <= rounding
        blurred = jnp.abs(decrease) <= 100 * rounding + problem.eps * step.energy
        agrees = jnp.abs(estimate - predicted) <= predicted / 2
        decrease = jnp.where(finite & (lost | (blurred & agrees)), estimate, decrease)
        accepted = jnp.where(longer, discernible, decrease > 1e-4 * predicted)
        # Newton's step falls short on exponentials and quartics.
        steep = discernible & (last_slope < K["steep"] * slope)

    accepted = jnp.where(step.escape & ~longer, discernible & (decrease > predicted / 10), accepted)
    rho = jnp.where(full, ratio(decrease, predicted), search.rho)
    may_try = search.tries < MOST_TRIES

    alpha = cubic_factor(slope, bend, -decrease)
    if method.safeguards:
        # Each try fits the cubic afresh and at least halves, or the tries could run out.
        alpha = jnp.minimum(alpha, K["amax"])
    else:
        alpha = jnp.where(full, alpha, search.alpha)
    searches = method.backtracking & (~state.region.newton | method.safeguards)
    # Once curvature explains less than slope or rounding, the probe found no real saddle.
    promising = -bend * alpha**2 > jnp.maximum(-slope * alpha, rounding)
    # A step too short to change x needs no shorter one.
    changes = (slope != 0) | step.escape
    shortens = ~accepted & ~longer & may_try & changes & jnp.where(step.escape, promising, searches)
    lengthens = accepted & steep & may_try & (longer | (full & (rho > K["ext_rho"]) & ((step.outcome == cg.SOLVED) | (K["ext_all"] > 1) | ((K["ext_all"] > 0) & (step.outcome == cg.NONCONVEX)))))

    tried = search.phase >= FULL
    shortens, lengthens = tried & shortens, tried & lengthens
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
