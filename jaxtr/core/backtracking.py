"""Step 3 of Algorithm 2.2: accept the trial point, or search on along the step."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import loops
from jaxtr.core.arrays import count, divide, dot, finite_or
from jaxtr.core.problem import Point, Problem
from jaxtr.core.rounding import value_error
from jaxtr.core.state import Iterate, Search

MOST_TRIES = 30


class Trial(NamedTuple):
    """f along the line from x to the trial point, which is at 1."""

    decrease: Array  # minus infinity if f or g is not finite there
    predicted: Array
    slope: Array
    last_slope: Array
    bend: Array  # the model's quadratic term
    rounding: Array  # of f


class Judgement(NamedTuple):
    """What an acceptance rule makes of a trial."""

    accepted: Array
    decrease: Array  # the one to set against the model's
    shorten: Array | bool  # if it was not accepted, backtrack
    alpha: Array  # by this factor
    lengthen: Array | bool = False  # if it was, try a step twice as long


class Verdict(NamedTuple):
    """What one evaluation decided."""

    trial: Trial
    finite: Array
    moves: Array  # x becomes the trial point
    ends: Array  # the iteration is over
    taken: Array  # the multiple of s by which it has moved x so far
    search: Search  # what to try next


Accept = Callable[[Iterate, Trial], Judgement]


def ratio(actual: Array, predicted: Array) -> Array:
    """Actual over predicted decrease. Always finite: what is undefined counts as a failure."""
    rho = divide(actual, predicted)
    return jnp.where((predicted > 0) & ~jnp.isnan(rho), jnp.clip(rho, -1e30, 1e30), -1)


def cubic_factor(slope: Array, bend: Array, rise: Array) -> Array:
    """The minimiser of the cubic that starts as slope * t + bend * t², and is `rise` at t = 1."""
    bend, rise = divide(bend, -slope), divide(rise, -slope)  # so that squares cannot overflow
    discriminant = bend**2 + 3 * (rise + 1 - bend)
    denominator = bend + jnp.sqrt(jnp.maximum(discriminant, 0))
    alpha = divide(1, jnp.where(denominator == 0, 2 * bend, denominator))
    return jnp.clip(jnp.where(discriminant >= 0, finite_or(alpha, 0), 0), 0.1, 0.9)


def begin(search: Search) -> Search:
    """A search that starts with the full step."""
    return search._replace(
        stretch=jnp.ones_like(search.stretch), tries=count(0), longer=jnp.asarray(False)
    )


def _measure(problem: Problem, state: Iterate, point: Point, finite: Array) -> Trial:
    t, start = state.search.stretch, state.point
    # A variable that a bound holds still may have an infinite gradient.
    slope, last_slope = (dot(finite_or(p.gradient, 0), point.x - start.x) for p in (start, point))
    bend = t * (t * state.step.model - slope)
    fun = jnp.where(state.search.is_trial, start.fun, point.fun)
    return Trial(
        decrease=jnp.where(finite, fun - point.fun, -jnp.inf),
        predicted=-jnp.where(state.search.is_full, state.step.model, slope + bend),
        slope=slope,
        last_slope=last_slope,
        bend=bend,
        rounding=value_error(problem, fun),
    )


def _out_of_saddle(trial: Trial, usual: Judgement) -> Judgement:
    """An escape must show in f itself: its slopes are too small to vouch for it."""
    escapes = (trial.decrease > trial.rounding) & (usual.decrease > trial.predicted / 10)
    # Once curvature explains less than slope or rounding does, the probe found no real saddle.
    gain = -trial.bend * usual.alpha**2
    promising = gain > jnp.maximum(-trial.slope * usual.alpha, trial.rounding)
    return usual._replace(accepted=escapes, shorten=promising)


def judge(problem: Problem, accept: Accept, state: Iterate, point: Point, norm: Array) -> Verdict:
    """Decide on the point x + stretch * s, whose gradient has the given norm."""
    search, finite = state.search, jnp.isfinite(point.fun) & jnp.isfinite(norm)
    trial = _measure(problem, state, point, finite)
    usual = accept(state, trial)
    escape, escaping = _out_of_saddle(trial, usual), state.step.escape & ~search.longer
    accepted = jnp.where(escaping, escape.accepted, usual.accepted)
    shorten = jnp.where(escaping, escape.shorten, usual.shorten & (trial.slope != 0))

    accepted, shorten = loops.once((accepted, shorten))
    may_try, t = search.is_trial & (search.tries < MOST_TRIES), search.stretch
    shortens = may_try & ~accepted & ~search.longer & shorten
    lengthens = may_try & accepted & usual.lengthen
    # After a move, stretches count from the new x, so this doubles the whole step.
    further = jnp.where(search.longer, 2 * t, 1)
    following = Search(
        stretch=jnp.where(shortens, usual.alpha * t, jnp.where(lengthens, further, 0)),
        tries=search.tries + 1,
        longer=lengthens,
        alpha=usual.alpha,
        rho=jnp.where(search.is_full, ratio(usual.decrease, trial.predicted), search.rho),
    )
    taken = jnp.where(accepted, t, 0) + jnp.where(search.longer, t, 0)
    ends = search.is_trial & ~following.is_trial
    return Verdict(trial, finite, accepted | ~search.is_trial, ends, taken, following)
