"""The Hessian, formed and factorised by Cholesky's method: dense problems of middling size."""

import math

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from jaxtr.core import whitening
from jaxtr.core.arrays import count, finite_or
from jaxtr.core.model import Model
from jaxtr.core.preconditioners.interface import Preconditioner, Situation
from jaxtr.core.problem import Problem

SIZES = range(41, 4097)  # at the most, a matrix takes 128 MiB in float64
SHIFTS, SHIFT_GROWTH = 3, 100  # tries at a definite matrix; H itself is singular at many minima


def _cost(problem: Problem, size: int) -> tuple[int, int]:
    # Products taken together cost about half as much each, and the library does some fifty
    # multiplications in the time of one elementwise operation.
    forming = size / 2 if problem.product_width > 1 else size
    return math.ceil(forming + size**3 / 50 / (3 * problem.work + 20 * size)), size


def _formed(problem: Problem, model: Model, wanted: Array) -> Array:
    size, like = model.gradient.size, model.gradient
    blocks = math.ceil(size / problem.product_width)
    index = jnp.arange(size, dtype=jnp.int32)
    rows = jnp.arange(blocks * math.ceil(size / blocks), dtype=jnp.int32).reshape(blocks, -1)

    def block(rows: Array) -> Array:
        units = (wanted & (rows[:, None] == index[None, :])).astype(like.dtype)
        return whitening.products(model.product, units, like, len(rows) > 1)

    return lax.map(block, rows).reshape(-1, size)[:size]


def _refresh(situation: Situation, model: Model, _: None) -> tuple[Model, Array, Array]:
    problem = situation.problem
    matrix = _formed(problem, model, situation.request.wanted)
    curvature = whitening.diagonal(matrix)
    scale = finite_or(lax.rsqrt(jnp.abs(curvature)), 0)
    eye = jnp.eye(len(matrix), dtype=bool)

    def factorise(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift = 8 * problem.product_error * SHIFT_GROWTH ** carry[1].astype(matrix.dtype)
        unit = jnp.where(eye, 1 + shift, scale[:, None] * matrix * scale[None, :])
        factor = lax.linalg.cholesky(unit, symmetrize_input=False)
        return factor, carry[1] + 1, jnp.isfinite(factor[-1, -1])

    start = jnp.zeros_like(matrix), count(0), jnp.asarray(False)
    factor, _shifts, found = lax.while_loop(lambda c: ~c[2] & (c[1] < SHIFTS), factorise, start)

    def precondition(r: Array) -> Array:
        return (scale * jax.scipy.linalg.cho_solve((factor, True), scale * r.ravel())).reshape(
            r.shape
        )

    return model._replace(preconditioner=precondition), found, count(len(matrix))


PRECONDITIONER = Preconditioner(
    "cholesky", _refresh, blank=lambda x: count(0) if x.size in SIZES else None, cost=_cost
)
