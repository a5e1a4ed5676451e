"""Step 3 of Algorithm 2.2: accept the trial point, or search on along the step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import loops
from jaxtr.core.arrays import count, divide, dot, finite_or
from jaxtr.core.iterate import Search, Step
from jaxtr.core.problem import Point

MOST_TRIES = 30


class Trial(NamedTuple):
    """f along the line from x to the trial point, which is at 1."""

    fun: Array  # at x
    finite: Array  # f and g are, at the trial point
    decrease: Array  # minus infinity if they are not
    predicted: Array  # by the model, for the full step
    slope: Array
    last_slope: Array

    @property
    def by_slopes(self) -> Array:
        """The decrease by the trapezoid rule, as in Hager and Zhang's approximate Wolfe test."""
        return -(self.slope + self.last_slope) / 2


class Judgement(NamedTuple):
    """What an acceptance rule makes of a trial."""

    accepted: Array
    decrease: Array  # the one to set against the model's
    backtracks: Array | bool  # if it was not accepted
    alpha: Array  # by this factor
    extrapolates: Array | bool = False  # if it was, to a step twice as long


class Move(NamedTuple):
    """What one evaluation decided."""

    moves: Array  # x becomes the trial point
    ends: Array  # the iteration is over
    taken: Array  # the multiple of s by which it has moved x so far
    search: Search  # what to try next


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
        step_length=jnp.ones_like(search.step_length),
        tries=count(0),
        extrapolating=jnp.asarray(False),
    )


def measure(
    point: Point, tried: Point, finite: Array, step: Step, search: Search, bounded: bool
) -> Trial:
    gradients = point.gradient, tried.gradient
    if bounded:  # an active variable may have an infinite gradient
        gradients = finite_or(gradients[0], 0), finite_or(gradients[1], 0)
    slope, last_slope = (dot(gradient, tried.x - point.x) for gradient in gradients)
    fun = jnp.where(search.is_trial, point.fun, tried.fun)
    decrease = jnp.where(finite, fun - tried.fun, -jnp.inf)
    return Trial(fun, finite, decrease, -step.model, slope, last_slope)


def follow(search: Search, trial: Trial, judged: Judgement) -> Move:
    """Carry out the judgement on the point x + step_length * s."""
    may_try, t = search.is_trial & (search.tries < MOST_TRIES), search.step_length
    backtracks = may_try & ~judged.accepted & ~search.extrapolating & judged.backtracks
    extrapolates = may_try & judged.accepted & judged.extrapolates
    accepted, backtracks, extrapolates = loops.decided(judged.accepted, backtracks, extrapolates)
    # After a move, lengths count from the new x, so this doubles the whole step.
    further = jnp.where(search.extrapolating, 2 * t, 1)
    following = Search(
        step_length=jnp.where(backtracks, judged.alpha * t, jnp.where(extrapolates, further, 0)),
        tries=search.tries + 1,
        extrapolating=extrapolates,
        alpha=judged.alpha,
        rho=jnp.where(search.is_full, ratio(judged.decrease, trial.predicted), search.rho),
    )
    taken = jnp.where(accepted, t, 0) + jnp.where(search.extrapolating, t, 0)
    ends = search.is_trial & ~backtracks & ~extrapolates
    return Move(accepted | ~search.is_trial, ends, taken, following)
