"""A factorised band of the Hessian: chains, time series and one-dimensional grids."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core import loops, platform
from jaxtr.core.arrays import Operator, count, divide, eps_of, largest, pseudo_random
from jaxtr.core.factors import cyclic
from jaxtr.core.problem import Factor, Factorised, Problem
from jaxtr.core.tolerances import least_shift

WIDTH = 32  # the most diagonals on each side of the main one
COLOURS = 2 * WIDTH + 1  # columns this far apart share no row, so one product serves them all
PRODUCTS = COLOURS + 1
SIZES = range(8 * WIDTH, 100_001)  # below, CG is as quick; above, the band takes too much memory
COST, TOLL = 200, 5  # in CG steps, of factorising the band and of a step under it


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


def _rows(sums: Array) -> Array:
    """Row i is H[i, i : i + WIDTH + 1]."""
    index = jnp.arange(sums.shape[1], dtype=jnp.int32)[:, None]
    columns = index + jnp.arange(WIDTH + 1, dtype=jnp.int32)[None, :]
    return jnp.where(columns < len(index), sums[columns % COLOURS, index], 0)


def factorise(rows: Array) -> Array:
    """LDL', with pivots raised as Gill and Murray's are where H is not definite.

    Row i holds the inverse of the pivot, and then column i of L below the diagonal.
    """
    bound = largest(rows)

    # `fill` is what earlier pivots take from the next block.
    def eliminate(fill: Array, row: Array) -> tuple[Array, Array]:
        row = row - fill[0]
        least = divide(jnp.max(row[1:] ** 2), bound) + eps_of(rows) * bound
        scaled = divide(row.at[0].set(1), jnp.maximum(jnp.abs(row[0]), least))
        return jnp.pad(fill[1:, 1:] + row[1:, None] * scaled[None, 1:], (0, 1)), scaled

    return lax.scan(eliminate, jnp.zeros((WIDTH + 1, WIDTH + 1), rows.dtype), rows)[1]


def solve(factor: Array, b: Array) -> Array:
    def forward(taken: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
        row, y = entry[0], entry[1] - taken[0]
        return jnp.pad(taken[1:], (0, 1)) + y * row[1:], y * row[0]

    def backward(later: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
        x = entry[1] - jnp.sum(entry[0][1:] * later)
        return jnp.concatenate([x[None], later[:-1]]), x

    zeros = jnp.zeros(WIDTH, b.dtype)
    scaled = lax.scan(forward, zeros, (factor, b.ravel()))[1]
    return lax.scan(backward, zeros, (factor, scaled), reverse=True)[1].reshape(b.shape)


def factor(problem: Problem, like: Array) -> Factor:
    by_rows = platform.current().by_rows
    make, apply = (factorise, solve) if by_rows else (cyclic.factorise, cyclic.solve)

    def zeros() -> Any:
        rows = jax.ShapeDtypeStruct((problem.size, WIDTH + 1), like.dtype)
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(make, rows))

    def sampled(product: Operator, free: Array, most_products: Array) -> Factorised:
        def on_face(v: Array) -> Array:
            return jnp.where(free, product(jnp.where(free, v, 0)), v)

        banded, sums, spent = _sample(on_face, jnp.zeros_like(like), most_products >= PRODUCTS)

        def made(on: Array, _: Any) -> Any:
            rows = _rows(jnp.where(on, sums, 0))
            return make(rows.at[:, 0].multiply(1 + least_shift(problem.product_error)))

        arrays = loops.only_if(banded, made, zeros())
        return Factorised(arrays, banded, spent, count(COST), count(TOLL))

    costs = count(PRODUCTS), count(COST), count(TOLL)
    return Factor(lambda: Factorised(zeros(), jnp.asarray(False), *costs), sampled, apply)
