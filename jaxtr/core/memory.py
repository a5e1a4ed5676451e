"""A preconditioner from products already paid for: the L-BFGS matrix of CG's latest directions.

The idea is Morales and Nocedal's. It saves products but adds to each CG step, so only objectives
that are costly for their number of variables use it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core.arrays import Operator, count, divide, length

# Both are part of the saved format.
PAIRS = 32
SIZES = range(41, 10_001)


class Memory(NamedTuple):
    """Rows p and Hp in the units of x, scaled to p'Hp = 1. Unused rows are zero."""

    directions: Array
    products: Array
    oldest: Array  # the row to be overwritten next


def blank(x: Array) -> Memory | None:
    if x.size not in SIZES:
        return None
    shape = PAIRS, x.size
    return Memory(jnp.zeros(shape, x.dtype), jnp.zeros(shape, x.dtype), count(0))


def kept_if(condition: Array, memory: Memory) -> Memory:
    return Memory(*(jnp.where(condition, field, 0) for field in memory))


def note(weights: Array, memory: Memory, p: Array, hp: Array, php: Array) -> Memory:
    """Store a pair that CG found in the variables s / weights. A `php` of zero stores zeros."""
    unit = divide(1, jnp.sqrt(php))

    def write(rows: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, row.ravel(), memory.oldest, 0)

    return Memory(
        write(memory.directions, unit * p * weights),
        write(memory.products, divide(unit * hp, weights)),
        (memory.oldest + count(php > 0)) % PAIRS,
    )


def _times(a: Array, b: Array) -> Array:
    # A GPU's default rounds float32 products coarsely, and CG needs a symmetric operator.
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _unmixing(memory: Memory) -> Array:
    """The inverse of the part of P'HP that is upper triangular when the rows go by age.

    LAPACK would do this too, but its idle threads spin, and halve the speed of the objective.
    """
    index = jnp.arange(PAIRS, dtype=jnp.int32)
    rank = (index - memory.oldest) % PAIRS
    overlap = _times(memory.directions, memory.products.T)
    overlap = jnp.where(rank[:, None] < rank[None, :], overlap, 0)

    def substitute(done: Array, inverse: Array) -> Array:
        row = (memory.oldest - 1 - count(done)) % PAIRS
        return inverse.at[row].add(-_times(overlap[row], inverse))

    return lax.fori_loop(0, PAIRS, substitute, jnp.eye(PAIRS, dtype=overlap.dtype))


def preconditioner(memory: Memory, weights: Array) -> Operator:
    """r -> about inv(H) r, in the variables s / weights. It is positive definite for any rows."""
    s, y, unmixing = memory.directions, memory.products, _unmixing(memory)
    scale = weights.ravel()
    inverse, newest = divide(1, scale), (memory.oldest - 1) % PAIRS
    # What the pairs do not span gets the inverse curvature of the newest.
    typical = divide(length(s[newest] * inverse), length(y[newest] * scale))
    diagonal = jnp.where(typical > 0, typical, 1) * scale**2

    def apply(r: Array) -> Array:
        unscaled = r.ravel() * inverse
        along = _times(unmixing, _times(s, unscaled))
        rest = diagonal * (unscaled - _times(along, y))
        z = rest + _times(_times(along - _times(y, rest), unmixing), s)
        return (z * inverse).reshape(r.shape)

    return apply
