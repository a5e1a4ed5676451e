"""The Hessian, formed and factorised by Cholesky's method: dense problems of middling size."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxtr.core import whitening
from jaxtr.core.arrays import Operator, count, finite_or
from jaxtr.core.problem import Factor, Factorised, Problem
from jaxtr.core.tolerances import FEW, least_shift

SIZES = range(FEW + 1, 4097)  # at the most, a matrix takes 128 MiB in float64
QUICK = 1024  # variables; up to here a factor takes milliseconds, and its memory goes unnoticed
SHIFTS, SHIFT_GROWTH = 3, 100  # tries at a definite matrix; H itself is singular at many minima
LIBRARY = 50  # multiplications that LAPACK does in the time of one elementwise operation


def shifted(
    matrix: Array, by: Array, first: float, growth: float, most: float
) -> tuple[Array, Array]:
    """The factor of matrix + t diag(by), and t, which grows until that is definite or t is `most`.
    The last entry of the factor is NaN if it never was."""

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        t = jnp.where(carry[1] == 0, first, growth * carry[1])
        return lax.linalg.cholesky(matrix + jnp.diag(t * by), symmetrize_input=False), t

    def going(carry: tuple[Array, Array]) -> Array:
        return (carry[1] == 0) | (~jnp.isfinite(carry[0][-1, -1]) & (carry[1] < most))

    return lax.while_loop(going, attempt, (jnp.zeros_like(matrix), jnp.zeros((), matrix.dtype)))


def formed(product: Operator, free: Array, like: Array, width: int) -> Array:
    size, blocks = like.size, math.ceil(like.size / width)
    index = jnp.arange(size, dtype=jnp.int32)
    rows = jnp.arange(blocks * math.ceil(size / blocks), dtype=jnp.int32).reshape(blocks, -1)

    def block(rows: Array) -> Array:
        units = (free.ravel()[None, :] & (rows[:, None] == index[None, :])).astype(like.dtype)
        return whitening.products(product, units, like, len(rows) > 1)

    return jnp.where(free.ravel()[None, :], lax.map(block, rows).reshape(-1, size)[:size], 0)


def cost(problem: Problem) -> int:
    """In CG steps. Products that are taken together cost half as much each."""
    forming = problem.size / 2 if problem.product_width > 1 else problem.size
    return math.ceil(forming + problem.size**3 / LIBRARY / problem.step_work)


def factor(problem: Problem, like: Array) -> Factor:
    size, shift = problem.size, least_shift(problem.product_error)
    rest = count(size), count(cost(problem)), count(1 + size**2 // problem.step_work)

    def blank() -> Factorised:
        arrays = jnp.zeros(size * size, like.dtype), jnp.zeros(size, like.dtype)
        return Factorised(arrays, jnp.asarray(False), *rest)

    def factorise(product: Operator, free: Array, most_products: Array) -> Factorised:
        matrix = formed(product, free & (most_products >= size), like, problem.product_width)
        scale = finite_or(lax.rsqrt(jnp.abs(whitening.diagonal(matrix))), 1)
        unit = jnp.where(jnp.eye(size, dtype=bool), 1, scale[:, None] * matrix * scale[None, :])
        most = shift * SHIFT_GROWTH ** (SHIFTS - 1.5)
        lower = shifted(unit, jnp.ones_like(scale), shift, SHIFT_GROWTH, most)[0]
        # Flat and by columns, as LAPACK reads it. XLA would transpose a matrix around every loop.
        return Factorised((lower.T.ravel(), scale), jnp.isfinite(lower[-1, -1]), *rest)

    def solve(arrays: tuple[Array, Array], b: Array) -> Array:
        lower, scale = arrays[0].reshape(size, size).T, arrays[1]
        return (scale * cho_solve((lower, True), scale * b.ravel())).reshape(b.shape)

    return Factor(blank, factorise, solve)
