"""Step 3 of Algorithm 2.2: accept the trial point, or search on along the step."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import loops
from jaxtr.core.arrays import dot, finite_or
from jaxtr.core.line_search import MOST_TRIES, ratio
from jaxtr.core.problem import Point, Problem
from jaxtr.core.rounding import value_error
from jaxtr.core.second_stage.state import Iterate, Search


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
        rounding=value_error(problem.eps, fun),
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
