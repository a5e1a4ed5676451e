"""Which parameters the data determine, where the curvature is singular.

Redundant parameters are held until the rest are regular. The inverse of H on those is a generalised
inverse of the whole, and all of these agree on a parameter that no null direction moves (Rao,
Linear Statistical Inference, section 4a).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core import loops, whitening
from jaxtr.core.arrays import Operator, count, dot, finite_or, length, matmul
from jaxtr.core.problem import Point, Problem
from jaxtr.core.tolerances import flat
from jaxtr.sensitivity import inverse

# Each round holds what is within the power 3/4 of the greatest variance, so that a soft but real
# direction outlasts the null ones. From 1 / eps² down to `flat` then takes four, and one confirms.
BAND, MOST_ROUNDS = 0.75, 7
PLAIN_SHARE = 0.01  # of a null direction, from which a parameter is part of it whatever its error


class Determined(NamedTuple):
    local: inverse.Local  # with the redundant parameters held
    held: Array
    undetermined: Array  # those, and all that can make up for a change in them
    slope: Array  # the greatest along a null direction, in the variables of a unit diagonal


_Round = tuple[inverse.Local, Array, Array, Array]  # those held, those to hold next, and its number


def _least_determined(eps: float, local: inverse.Local) -> Array:
    """By Cholesky's method with pivoting, on the covariance of the scaled variables."""
    factor, free = local.factor, local.free.ravel()
    sensitivity = factor.sensitivity.ravel()
    rows = factor.basis * jnp.where(free, sensitivity, 0)[None, :]
    least = (eps * whitening.row_lengths(rows)) ** 2  # a null direction has not been whitened
    curvature = jnp.maximum(jnp.abs(whitening.diagonal(factor.matrix)), least)
    columns = finite_or(rows * lax.rsqrt(curvature)[:, None], 0).T
    limit = jnp.maximum(jnp.max(whitening.row_lengths(columns)) ** BAND, flat(eps) ** -0.5)

    def hold(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, held = carry
        place = lax.argmax(whitening.row_lengths(columns), 0, jnp.int32)
        unit = columns[place] / length(columns[place])
        columns -= matmul(columns, unit)[:, None] * unit[None, :]
        return columns.at[place].set(0), held.at[place].set(True)

    # A parameter with no effect has no scale to be compared by, so it takes a round of its own.
    idle = free & (sensitivity == 0)
    start = jnp.where(jnp.any(idle), 0, columns), idle
    held = lax.while_loop(lambda c: jnp.max(whitening.row_lengths(c[0])) > limit, hold, start)[1]
    return held.reshape(local.free.shape)


def _along_null_directions(
    way: inverse.Formed, curvature: inverse.Curvature, point: Point, found: Determined
) -> Determined:
    free, factor, shape = found.local.free, found.local.factor, point.x.shape
    errors, weights = whitening.row_lengths(factor.basis.T).reshape(shape), factor.sensitivity
    # Rounding adds to a null direction in proportion to each parameter's standard error.
    unseen = jnp.minimum(way.problem.product_error**0.5 * errors, PLAIN_SHARE / weights)

    def follow(carry: tuple[Determined, Array]) -> tuple[Determined, Array]:
        found, left = carry
        unit = jnp.arange(left.size, dtype=jnp.int32) == lax.argmax(left.ravel(), 0, jnp.int32)
        unit = unit.reshape(shape)
        product: Operator = curvature(point.x)

        def refine(_: Array, v: Array) -> Array:
            return v - jnp.where(
                free, way.solve(product, factor, jnp.where(free, product(v), 0)), 0
            )

        null = lax.fori_loop(0, 2, refine, unit.astype(point.x.dtype))
        size = length(jnp.where(free, weights * null, 0))
        slope = jnp.abs(dot(jnp.where(free | unit, point.gradient, 0), null))
        return found._replace(
            undetermined=found.undetermined | (free & ~(jnp.abs(null) <= unseen * size)),
            slope=jnp.maximum(found.slope, jnp.where(slope == 0, 0, slope / size)),
        ), left & ~unit

    start = found, found.held & found.local.regular
    return lax.while_loop(lambda carry: jnp.any(carry[1]), follow, start)[0]


def examine(
    way: inverse.Formed, problem: Problem, curvature: inverse.Curvature, point: Point
) -> Determined:
    none = jnp.zeros_like(point.x, bool)

    def attempt(carry: _Round) -> _Round:
        held = carry[1] | carry[2]
        local = inverse.examine(way, problem, curvature, point, held)
        more = loops.only_if(
            ~local.regular, lambda on, _: on & _least_determined(problem.product_error, local), none
        )
        return local, held, more, carry[3] + 1

    def going(carry: _Round) -> Array:
        return (carry[3] == 0) | (jnp.any(carry[2]) & (carry[3] < MOST_ROUNDS))

    x, zero = point.x, jnp.zeros((), point.x.dtype)
    matrix, no = jnp.zeros((x.size, x.size), x.dtype), jnp.asarray(False)
    blank = inverse.Local(none, none, inverse.Factor(matrix, matrix, x, zero, no), x, no)
    local, held, *_ = lax.while_loop(going, attempt, (blank, none, none, count(0)))
    return _along_null_directions(way, curvature, point, Determined(local, held, held, zero))
