"""Profile-likelihood intervals: how far one parameter can go while the others make up for it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr.core.arrays import count, divide, eps_of, finite_or, select
from jaxtr.core.status import Reason, Status, is_minimum
from jaxtr.fitting import curves, table
from jaxtr.fitting.data import Data
from jaxtr.fitting.errors import Estimate
from jaxtr.problem import compiling
from jaxtr.problem.batching import Batched
from jaxtr.problem.bounds import Bounds, split_bounds
from jaxtr.problem.options import limits_from
from jaxtr.problem.trees import Split
from jaxtr.results.result import Result
from jaxtr.running import transformed
from jaxtr.running.sensitivity import Theta

MOST_SOLVES = 300  # for one side, each hundred iterations counting as one more
MOST_ITERATIONS = 1000  # of a solve, which starts close to its answer
GROWTH = 2.5  # of a step over the last; a longer one loses the valley that the profile follows
FAR = 100  # first steps, beyond which the slopes are noise, and no narrow rise could be seen

_LIMITS = limits_from(curves.OPTIONS.method, None, MOST_ITERATIONS, None)
_OUTSIDE, _FAILED, _JUMPS = 1, 2, 3
_REASONS = {
    _OUTSIDE: "the objective stops being finite before it has risen enough",
    _FAILED: "the fits of the other parameters failed on the way",
    _JUMPS: "the profile jumps, or is too rough to follow",
}


class _Search(NamedTuple):
    """The way outwards. Distances are from the minimiser, and `root` is that of the rise so far."""

    near: Array  # up to here the profile has been followed, and is below the threshold
    x: Array  # its minimiser there
    course: Array  # and the rate of change of that
    root: Array  # one at the threshold
    slope: Array  # of the root
    trial: Array
    answer: Array  # negative until it is known
    obstacle: Array  # the last reason why a trial was of no use
    solves: Array


def _is_least(result: Result) -> Array:
    """Whether the value is the profile's. It may be a limit, as other parameters run off."""
    runs_off = (result.reason == Reason.PLATEAU.value) | (result.reason == Reason.VALLEY.value)
    levels = runs_off | (result.reason == Reason.PRECISION.value)
    return is_minimum(result.status) | ((result.status == Status.STALLED.value) & levels)


def _is_monotone(slopes: Array, change: Array, slack: float) -> Array:
    """Whether the cubic through a step is, by the test of Fritsch and Carlson (1980)."""
    least, most = jnp.minimum(3 * change, 0) - slack, jnp.maximum(3 * change, 0) + slack
    return jnp.all((slopes >= least) & (slopes <= most))


def _crossing(
    solve: Callable[[Array, Array], Result],
    value: Callable[[Array], Array],
    start: _Search,
    least: Array,
    rise: Array,
    along: Array,
    room: Array,
) -> tuple[Array, Array]:
    """The first distance at which the profile has risen by `rise`, or NaN and the reason.

    It keeps no bracket: a high value may be that of a poor start, and a low one may lie beyond a
    pole. Any trial that is not followed is made again from a nearer point.
    """
    eps = eps_of(least)
    accuracy = jnp.maximum(eps**0.4, 2 * eps * jnp.abs(least) / rise)
    # Much farther out, rounding in terms that cancel would pass for a rise.
    endless = start.trial * eps**-0.4

    def step(now: _Search) -> _Search:
        t = jnp.minimum(now.trial, room)
        length, is_far = t - now.near, t > FAR * start.trial
        plain, foreseen = (now.x + length * d for d in (along, now.course))
        result = solve(jnp.where(value(foreseen) < value(plain), foreseen, plain), plain)
        root = jnp.sqrt(jnp.maximum(result.fun - least, 0) / rise)
        slope = jnp.where(root > eps**0.25, jnp.sum(result.jac * along) / (2 * root * rise), 0)

        is_sound = _is_least(result) | (
            is_far & (root < 1) & (result.status != Status.UNBOUNDED.value)
        )
        slopes = length * jnp.stack([now.slope, slope])
        is_smooth = is_far | _is_monotone(slopes, root - now.root, eps**0.25)
        follows = is_sound & is_smooth
        inside, miss = follows & (root < 1), jnp.abs(root - 1)
        near, newton = jnp.where(inside, t, now.near), t + divide(1 - root, slope)
        limit = jnp.where(inside, t + GROWTH * length, t)
        usable = follows & (newton > near) & (newton < limit)
        trial = jnp.where(usable, newton, jnp.where(inside, limit, near + length / 2))

        # Where rounding is coarse, the distance is known before the rise is.
        found = follows & ((miss < accuracy) | ((miss < 0.01) & (length < eps**0.4 * near)))
        is_stuck = ~inside & (length <= eps**0.75 * near)
        answer = jnp.where(found, jnp.where(usable, newton, t), jnp.where(is_stuck, jnp.nan, -1))
        is_open = (inside & (t >= jnp.minimum(endless, room))) | (is_stuck & (t >= room))
        obstacle = jnp.where(
            is_sound, _JUMPS, jnp.where(jnp.isfinite(result.fun), _FAILED, _OUTSIDE)
        )
        there = result.x, divide(result.x - now.x, length), root, slope
        return _Search(
            near,
            *select(inside, there, now[1:5]),
            trial,
            jnp.where(is_open, jnp.inf, answer),
            jnp.where(inside, now.obstacle, count(obstacle)),
            now.solves + 1 + result.nit // 100,
        )

    end = lax.while_loop(lambda now: (now.answer < 0) & (now.solves < MOST_SOLVES), step, start)
    is_lost = (start.answer < 0) & ~(end.answer >= 0)
    return jnp.where(is_lost, jnp.nan, end.answer), jnp.where(is_lost, end.obstacle, 0)


def explain(reasons: np.ndarray, labels: list[str]) -> str:
    """For those that `intervals` gives, of one fit or of a batch."""
    names = [f"the {side} end of {label}" for side in ("lower", "upper") for label in labels]
    return " ".join(
        f"NaN for {table.listed(names, chosen)}: {words}."
        for code, words in _REASONS.items()
        if (chosen := (reasons == code).reshape(-1, len(names)).any(0)).any()
    )


def _objective(theta: Theta, box: Bounds, x: Array) -> Array:
    return finite_or(theta[0].value(jnp.clip(x, box.lower, box.upper), theta[1])[0], jnp.inf)


def _is_as_fitted(value: Callable[[Array], Array], result: Result, rise: Array) -> Array:
    """A value that the model reads may have changed since the fit was made."""
    step = eps_of(result.x) ** 0.5
    now, near = lax.map(value, jnp.stack([result.x, result.x * (1 + step)]))
    rounding = step * jnp.abs(result.fun) + jnp.abs(near - now)
    return jnp.abs(now - result.fun) <= rise / 100 + finite_or(rounding, 0)


def _ends(
    theta: Theta, box: Bounds, deviations: Array, data: Data, result: Result, errors: Estimate
) -> tuple[Array, Array]:
    objective, inputs = theta = curves.with_data(theta, data)
    best, size, value = result.x, result.x.size, functools.partial(_objective, theta, box)
    rise = deviations**2 * errors.scale / 2
    is_sound = result.success & (rise >= 0) & _is_as_fitted(value, result, rise)

    def end(job: Array) -> tuple[Array, Array]:
        k, sign = job % size, jnp.where(job < size, -1, 1).astype(best.dtype)
        own = jnp.arange(size, dtype=jnp.int32) == k

        def solve(x0: Array, held: Array) -> Result:
            held = jnp.clip(held, box.lower, box.upper)
            sides = Bounds(jnp.where(own, held, box.lower), jnp.where(own, held, box.upper))
            within = objective, inputs._replace(bounds=split_bounds(sides))
            return transformed.solve(within, _LIMITS, x0, curves.OPTIONS)

        along = jnp.where(own, sign, 0)
        column = errors.covariance.matrix[k]
        # A parameter on a bound has a slope in place of an error, and a redundant one has neither.
        active, size_of_x = errors.covariance.active[k], jnp.abs(best[k])
        first = jnp.where(active, divide(rise, jnp.abs(result.jac[k])), 0)
        size_of_x = jnp.where(active | (best[k] == 0), jnp.maximum(size_of_x, 1), size_of_x)
        first = jnp.where(first > 0, jnp.minimum(first, size_of_x), size_of_x)
        wald = deviations * jnp.sqrt(column[k])
        first, slope = finite_or(wald, first), finite_or(1 / wald, 0)
        course = jnp.where(own, sign, finite_or(sign * column / column[k], 0))

        bound = jnp.where(sign < 0, box.lower[k], box.upper[k])
        answer = jnp.where(is_sound, jnp.where(rise > 0, -1, 0 * rise), jnp.nan)
        zero = jnp.zeros_like(first)
        start = _Search(zero, best, course, zero, slope, first, answer, count(_JUMPS), count(0))
        room = jnp.abs(bound - best[k])
        distance, reason = _crossing(solve, value, start, result.fun, rise, along, room)
        return jnp.clip(best[k] + sign * distance, box.lower[k], box.upper[k]), reason

    ends, reasons = lax.map(end, jnp.arange(2 * size, dtype=jnp.int32))
    return ends.reshape(2, size), reasons


@compiling.jit()
def _intervals(
    theta: Theta, data: Batched, result: Result, errors: Estimate, deviations: Array
) -> tuple[Array, Array]:
    assert theta[1].bounds is not None
    ends = functools.partial(_ends, theta, theta[1].bounds.tree, deviations)
    return curves.each(theta, ends, data, result, errors)


def intervals(
    problem: Split,
    data: Batched,
    box: Bounds | None,
    result: Result,
    errors: Estimate,
    deviations: Array,
) -> tuple[Array, Array]:
    """The lower ends and the upper ends, on the last axis but one; and why any are missing."""
    wide = np.full(result.x.shape[-1], np.inf, result.x.dtype)
    fun, model = problem.tree
    theta = curves.staged(fun, model, data, result.x, box or Bounds(-wide, wide))
    return _intervals(theta, data, result, errors, deviations)
