"""A band's factor by block cyclic reduction: log n levels of work in parallel, in place of n rows.

In blocks as wide as the band, H is tridiagonal. Every other block is eliminated at once, which
leaves a tridiagonal matrix of half the size. It is Cholesky's method in another order.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core.arrays import divide, eps_of, largest, matmul


class Level(NamedTuple):
    """For each block that it eliminates."""

    root: Array  # R, where R'R is the inverse of the pivot
    sides: Array  # R times the couplings to the blocks before and after, side by side


def _blocks(rows: Array) -> tuple[Array, Array]:
    """Those on the diagonal, padded to 2^k - 1, and those above it, with a zero at each end."""
    width = rows.shape[1] - 1
    number = 2 ** (-(-len(rows) // width)).bit_length() - 1
    rows = jnp.pad(rows, ((0, number * width - len(rows)), (0, width))).reshape(number, -1)
    # Read in rows that are shorter by one, each row of a block starts one column further on.
    upper = rows[:, : 2 * width * width].reshape(number, width, 2 * width)
    own = upper[..., :width]
    return own + jnp.triu(own, 1).mT, jnp.pad(upper[..., width:], ((1, 0), (0, 0), (0, 0)))


def factorise(rows: Array) -> list[Level]:
    """Row i is H[i, i : i + width + 1]. Pivots are raised as Gill and Murray's are."""
    (own, above), bound, levels = _blocks(rows), largest(rows), []
    width = own.shape[1]
    while len(own):
        values, vectors = jnp.linalg.eigh(own[::2])
        sides = matmul(vectors.mT, jnp.concatenate([above[::2].mT, above[1::2]], axis=2))
        least = divide(jnp.max(sides**2, axis=2), bound) + eps_of(rows) * bound
        unit = divide(1, lax.sqrt(jnp.maximum(jnp.abs(values), least)))[..., None]
        levels.append(level := Level(unit * vectors.mT, unit * sides))
        fill = matmul(level.sides.mT, level.sides)
        own = own[1::2] - fill[:-1, width:, width:] - fill[1:, :width, :width]
        above = -fill[:, :width, width:]
    return levels


def _reduced(levels: list[Level], b: Array) -> Array:
    if not levels:
        return b
    (root, sides), width = levels[0], b.shape[1]
    y = jnp.sum(root * b[::2, None], axis=2)
    taken = jnp.sum(sides * y[..., None], axis=1)
    kept = _reduced(levels[1:], b[1::2] - taken[:-1, width:] - taken[1:, :width])
    kept = jnp.pad(kept, ((1, 1), (0, 0)))
    y -= jnp.sum(sides * jnp.hstack([kept[:-1], kept[1:]])[:, None], axis=2)
    return jnp.hstack([jnp.sum(root * y[..., None], axis=1), kept[1:]]).reshape(-1, width)[:-1]


def solve(levels: list[Level], b: Array) -> Array:
    number, width = 2 * len(levels[0].root) - 1, levels[0].root.shape[1]
    padded = jnp.pad(b.ravel(), (0, number * width - b.size)).reshape(number, width)
    return _reduced(levels, padded).ravel()[: b.size].reshape(b.shape)
