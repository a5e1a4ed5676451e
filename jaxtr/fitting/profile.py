"""Profile-likelihood intervals: how far one parameter can go while the others make up for it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core.arrays import count, divide, eps_of, finite_or, select
from jaxtr.core.status import Status
from jaxtr.fitting import curves
from jaxtr.fitting.data import Data
from jaxtr.fitting.errors import Estimate
from jaxtr.minimizer import minimize
from jaxtr.problem import compiling
from jaxtr.problem.batching import Batched
from jaxtr.problem.bounds import Bounds
from jaxtr.problem.trees import Split
from jaxtr.results.result import Result

MOST_SOLVES = 100  # for one side
GROWTH = 4  # of the distance in one step; a longer one loses the valley that the profile follows
MOST_ITERATIONS = 1000  # of a solve, which starts close to its answer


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


def _ends(
    problem: Split, box: Bounds, deviations: Array, data: Data, result: Result, errors: Estimate
) -> Array:
    (fun, model), best = problem.tree, result.x
    size = best.size

    def value(x: Array) -> Array:
        return finite_or(fun(jnp.clip(x, box.lower, box.upper), model, data), jnp.inf)

    def end(job: Array) -> Array:
        k, sign = job % size, jnp.where(job < size, -1, 1).astype(best.dtype)
        own = jnp.arange(size, dtype=jnp.int32) == k

        def solve(x0: Array, held: Array) -> Result:
            held = jnp.clip(held, box.lower, box.upper)
            sides = Bounds(jnp.where(own, held, box.lower), jnp.where(own, held, box.upper))
            return minimize(fun, x0, (model, data), bounds=sides, maxiter=MOST_ITERATIONS)

        rise, along = deviations**2 * errors.scale / 2, jnp.where(own, sign, 0)
        column = errors.covariance.matrix[k]
        # A parameter on a bound has a slope in place of an error, and a redundant one has neither.
        first = jnp.where(errors.covariance.active[k], divide(rise, jnp.abs(result.jac[k])), 0)
        size_of_x = jnp.where(best[k] == 0, 1, jnp.abs(best[k]))
        first = jnp.where(first > 0, jnp.minimum(first, size_of_x), size_of_x)
        first = finite_or(deviations * jnp.sqrt(column[k]), first)
        course = jnp.where(own, sign, finite_or(sign * column / column[k], 0))

        bound = jnp.where(sign < 0, box.lower[k], box.upper[k])
        answer = jnp.where(result.success & (rise >= 0), jnp.where(rise > 0, -1, 0 * rise), jnp.nan)
        zero = jnp.zeros_like(first)
        start = _Search(zero, zero + jnp.inf, first, best, course, answer, count(0))
        distance = _crossing(solve, value, start, result.fun, rise, along, jnp.abs(bound - best[k]))
        return jnp.clip(best[k] + sign * distance, box.lower[k], box.upper[k])

    return lax.map(end, jnp.arange(2 * size, dtype=jnp.int32)).reshape(2, size)


@compiling.jit()
def intervals(
    problem: Split,
    data: Batched,
    box: Bounds | None,
    result: Result,
    errors: Estimate,
    deviations: Array,
) -> Array:
    """The lower ends and the upper ends, on the last axis but one."""
    wide = jnp.full(result.x.shape[-1], jnp.inf, result.x.dtype)
    ends = functools.partial(_ends, problem, box or Bounds(-wide, wide), deviations)
    return curves.each(ends, data, result, errors)
