"""A preconditioner from products already paid for: the L-BFGS matrix of CG's latest directions.

The idea is Morales and Nocedal's. It saves products but adds to each CG step, so only objectives
that are costly for their number of variables use it.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxtr.core import cg, platform
from jaxtr.core.arrays import Operator, count, divide, length, matmul
from jaxtr.core.model import Model
from jaxtr.core.preconditioners.interface import Preconditioner, Situation

# Both are part of the saved format.
PAIRS = 32
SIZES = range(41, 10_001)


class Pairs(NamedTuple):
    """Rows p and Hp in the units of x, scaled to p'Hp = 1. Unused rows are zero."""

    directions: Array
    products: Array
    oldest: Array  # the row to be overwritten next


def blank(x: Array) -> Pairs | None:
    if x.size not in SIZES:
        return None
    shape = PAIRS, x.size
    return Pairs(jnp.zeros(shape, x.dtype), jnp.zeros(shape, x.dtype), count(0))


def store(weights: Array, pairs: Pairs, p: Array, hp: Array, php: Array) -> Pairs:
    """Store a pair that CG found in the variables s / weights. A `php` of zero stores zeros."""
    unit = divide(1, jnp.sqrt(php))

    def write(rows: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, row.ravel(), pairs.oldest, 0)

    return Pairs(
        write(pairs.directions, unit * p * weights),
        write(pairs.products, divide(unit * hp, weights)),
        (pairs.oldest + count(php > 0)) % PAIRS,
    )


def _unmixing(pairs: Pairs) -> Array:
    """The inverse of the part of P'HP that is upper triangular when the rows go by age.

    On a CPU, LAPACK's idle threads would spin, and halve the speed of the objective.
    """
    index = jnp.arange(PAIRS, dtype=jnp.int32)
    rank = (index - pairs.oldest) % PAIRS
    overlap = matmul(pairs.directions, pairs.products.T)
    overlap = jnp.where(rank[:, None] < rank[None, :], overlap, 0)
    eye = jnp.eye(PAIRS, dtype=overlap.dtype)
    if not platform.current().by_rows:
        by_age = jnp.roll(overlap, -pairs.oldest, (0, 1))
        return jnp.roll(solve_triangular(by_age, eye, unit_diagonal=True), pairs.oldest, (0, 1))

    def substitute(done: Array, inverse: Array) -> Array:
        row = (pairs.oldest - 1 - count(done)) % PAIRS
        return inverse.at[row].add(-matmul(overlap[row], inverse))

    return lax.fori_loop(0, PAIRS, substitute, eye)


def preconditioner(pairs: Pairs, weights: Array) -> Operator:
    """r -> about inv(H) r, in the variables s / weights. It is positive definite for any rows."""
    s, y, unmixing = pairs.directions, pairs.products, _unmixing(pairs)
    scale = weights.ravel()
    inverse, newest = divide(1, scale), (pairs.oldest - 1) % PAIRS
    # What the pairs do not span gets the inverse curvature of the newest.
    typical = divide(length(s[newest] * inverse), length(y[newest] * scale))
    diagonal = jnp.where(typical > 0, typical, 1) * scale**2

    def apply(r: Array) -> Array:
        unscaled = r.ravel() * inverse
        along = matmul(unmixing, matmul(s, unscaled))
        rest = diagonal * (unscaled - matmul(along, y))
        z = rest + matmul(matmul(along - matmul(y, rest), unmixing), s)
        return (z * inverse).reshape(r.shape)

    return apply


def _refresh(situation: Situation, model: Model, pairs: Pairs) -> tuple[Model, Pairs, Array]:
    # Without progress, plain CG takes over: convergence and the certificate rest on it.
    serves = (situation.here.progress.stall_count == 0) & ~situation.is_first
    pairs = Pairs(*(jnp.where(serves, field, 0) for field in pairs))
    weights = model.to_step(jnp.ones_like(model.slope))
    observer = cg.Observer(pairs, functools.partial(store, weights))
    model = model._replace(preconditioner=preconditioner(pairs, weights), observer=observer)
    return model, pairs, count(0)


PRECONDITIONER = Preconditioner("recycled", _refresh, blank)
