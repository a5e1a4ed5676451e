"""Newton's direction for a banded Hessian: chains, time series and one-dimensional grids."""

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core.arrays import Operator, count, length, only_if, pseudo_random

WIDTH = 32  # the most diagonals on each side of the main one
COLOURS = 2 * WIDTH + 1  # columns this far apart share no row, so one product serves them all
PRODUCTS = COLOURS + 1
SIZES = range(8 * WIDTH, 100_001)  # below, CG is as quick; above, the band takes too much memory


def _sample(product: Operator, like: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """Whether H looks banded, the sum of its columns of each colour, and the products spent."""
    index = jnp.arange(like.size, dtype=jnp.int32)
    # The first product is a test: well-spaced columns of a band leave the rows between them zero.
    offset = index % (2 * COLOURS + 1)
    spaced = jnp.where(offset == WIDTH, pseudo_random(like.ravel()), 0)

    def sample(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        banded, sums, spent = carry
        v = jnp.where(spent == 0, spaced, (index % COLOURS == spent - 1).astype(like.dtype))
        hv = product(v.reshape(like.shape)).ravel()
        banded &= (spent > 0) | jnp.all((offset < COLOURS) | (hv == 0))
        return banded, lax.dynamic_update_index_in_dim(sums, hv, spent, 0), spent + 1

    start = wanted, jnp.zeros((PRODUCTS, like.size), like.dtype), count(0)
    banded, sums, spent = lax.while_loop(lambda c: c[0] & (c[2] < PRODUCTS), sample, start)
    return banded, sums[1:], spent


def _solve(sums: Array, b: Array) -> Array:
    """Solve by LDL', with pivots raised as Gill and Murray's are where H is not definite."""
    index = jnp.arange(b.size, dtype=jnp.int32)[:, None]
    columns = index + jnp.arange(WIDTH + 1, dtype=jnp.int32)[None, :]
    rows = jnp.where(columns < b.size, sums[columns % COLOURS, index], 0)
    bound = jnp.max(jnp.abs(rows))

    # A row is b[i], then H[i, i : i + WIDTH + 1]. `fill` is what earlier pivots take from the next.
    def eliminate(fill: Array, row: Array) -> tuple[Array, Array]:
        row = row - fill[0]
        least = jnp.max(row[2:] ** 2) / bound + jnp.finfo(b.dtype).eps * bound
        scaled = row / jnp.maximum(jnp.abs(row[1]), least)
        fill = fill[1:] + row[2:, None] * scaled[None, :]
        shifted = jnp.concatenate([fill[:, :1], fill[:, 2:]], axis=1)
        return jnp.pad(shifted, ((0, 1), (0, 1))), scaled

    def substitute(later: Array, row: Array) -> tuple[Array, Array]:
        entry = row[0] - jnp.sum(row[2:] * later)
        return jnp.concatenate([entry[None], later[:-1]]), entry

    fill = jnp.zeros((WIDTH + 1, WIDTH + 2), b.dtype)
    _, factor = lax.scan(eliminate, fill, jnp.concatenate([b[:, None], rows], axis=1))
    return lax.scan(substitute, jnp.zeros(WIDTH, b.dtype), factor, reverse=True)[1]


def newton_direction(
    product: Operator, gradient: Array, wanted: Array
) -> tuple[Array, Array, Array]:
    """Whether a direction was found, that unit direction, and the products spent."""

    def attempt(wanted: Array, _: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        banded, sums, spent = _sample(product, gradient, wanted)
        b = -gradient.ravel()
        step = only_if(banded, lambda on, b: _solve(jnp.where(on, sums, 0), b), b)
        step = step / length(step)
        return banded & (jnp.sum(step * b) > 0), step.reshape(gradient.shape), spent

    return only_if(wanted, attempt, (jnp.asarray(False), gradient, count(0)))
