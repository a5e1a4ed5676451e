"""Profile-likelihood intervals: how far one parameter can go while the others make up for it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr.core.arrays import count, divide, eps_of, finite_or, select
from jaxtr.core.status import Status
from jaxtr.fitting import curves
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

MOST_SOLVES = 100  # for one side
GROWTH = 4  # of the distance in one step; a longer one loses the valley that the profile follows
MOST_ITERATIONS = 1000  # of a solve, which starts close to its answer

_LIMITS = limits_from(curves.OPTIONS.method, None, MOST_ITERATIONS, None)


class _Search(NamedTuple):
    """Distances from the minimiser. The profile crosses the threshold between near and far."""

    near: Array
    far: Array
    trial: Array
    x: Array  # the minimiser of the profile at `near`
    course: Array  # and its rate of change
    answer: Array
    solves: Array


def _crossing(
    solve: Callable[[Array, Array], Result],
    value: Callable[[Array], Array],
    start: _Search,
    least: Array,
    rise: Array,
    along: Array,
    room: Array,
) -> Array:
    """The distance at which the profile has risen by `rise`, by Newton's method on its root."""
    eps = eps_of(least)
    # Much farther out, rounding in terms that cancel would pass for a rise.
    endless = start.trial * eps**-0.4

    def step(now: _Search) -> _Search:
        t = jnp.minimum(now.trial, room)
        plain, foreseen = (now.x + (t - now.near) * d for d in (along, now.course))
        result = solve(jnp.where(value(foreseen) < value(plain), foreseen, plain), plain)
        root = jnp.sqrt(jnp.maximum(result.fun - least, 0) / rise)
        inside = root < 1
        near, far = jnp.where(inside, t, now.near), jnp.where(inside, now.far, t)
        newton = t + divide((1 - root) * 2 * root * rise, jnp.sum(result.jac * along))
        usable = (newton > near) & (newton < jnp.minimum(far, GROWTH * t))
        trial = jnp.where(usable, newton, jnp.minimum(near / 2 + far / 2, GROWTH * t))

        found = (jnp.abs(root - 1) < eps**0.4) | (far - near < eps**0.4 * near)
        # A solve that was cut short gives too high a value, which may have closed the interval.
        known = inside | (result.status != Status.MAX_ITERATIONS.value)
        answer = jnp.where(found, jnp.where(usable, newton, t), -1)
        answer = jnp.where(inside & (t >= endless), jnp.inf, answer)
        answer = jnp.where(inside & (t >= room), jnp.inf, answer)
        course = divide(result.x - now.x, t - now.near)
        x, course = select(inside, (result.x, course), (now.x, now.course))
        return _Search(
            near, far, trial, x, course, jnp.where(known, answer, jnp.nan), now.solves + 1
        )

    end = lax.while_loop(lambda now: (now.answer < 0) & (now.solves < MOST_SOLVES), step, start)
    return jnp.where(end.answer < 0, jnp.nan, end.answer)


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
) -> Array:
    objective, inputs = theta = curves.with_data(theta, data)
    best, size, value = result.x, result.x.size, functools.partial(_objective, theta, box)
    rise = deviations**2 * errors.scale / 2
    is_sound = result.success & (rise >= 0) & _is_as_fitted(value, result, rise)

    def end(job: Array) -> Array:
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
        first = jnp.where(errors.covariance.active[k], divide(rise, jnp.abs(result.jac[k])), 0)
        size_of_x = jnp.where(best[k] == 0, 1, jnp.abs(best[k]))
        first = jnp.where(first > 0, jnp.minimum(first, size_of_x), size_of_x)
        first = finite_or(deviations * jnp.sqrt(column[k]), first)
        course = jnp.where(own, sign, finite_or(sign * column / column[k], 0))

        bound = jnp.where(sign < 0, box.lower[k], box.upper[k])
        answer = jnp.where(is_sound, jnp.where(rise > 0, -1, 0 * rise), jnp.nan)
        zero = jnp.zeros_like(first)
        start = _Search(zero, zero + jnp.inf, first, best, course, answer, count(0))
        distance = _crossing(solve, value, start, result.fun, rise, along, jnp.abs(bound - best[k]))
        return jnp.clip(best[k] + sign * distance, box.lower[k], box.upper[k])

    return lax.map(end, jnp.arange(2 * size, dtype=jnp.int32)).reshape(2, size)


@compiling.jit()
def _intervals(
    theta: Theta, data: Batched, result: Result, errors: Estimate, deviations: Array
) -> Array:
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
) -> Array:
    """The lower ends and the upper ends, on the last axis but one."""
    wide = np.full(result.x.shape[-1], np.inf, result.x.dtype)
    fun, model = problem.tree
    theta = curves.staged(fun, model, data, result.x, box or Bounds(-wide, wide))
    return _intervals(theta, data, result, errors, deviations)
