"""A basis T in which the Hessian is the identity: T'HT = I.

Products are taken along the columns of T and never along the coordinates, so a soft direction
keeps the digits that it would lose beside a stiff one. For H = J'J, T is the inverse of the R in
J = QR, and is found with an error that grows as the condition of J, not as its square.

Matrices here hold the columns of T as their rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtr.core import loops
from jaxtr.core.arrays import (
    Operator,
    divide,
    eps_of,
    every,
    finite_or,
    greatest,
    matmul,
    place_of_greatest,
    total,
)
from jaxtr.core.tolerances import STEADY

NOISE = 16  # units of rounding that a product may be off by
NULL = 2  # units of rounding: columns of J that differ by less are the same column
MOST_COUPLING = 4  # about the largest off-diagonal entry of the first scaled H


class Measured(NamedTuple):
    basis: Array
    images: Array  # H times each row of the basis
    matrix: Array  # T'HT


class Survey(NamedTuple):
    """What the products say of each direction."""

    sensitivity: Array  # for each variable, about the root of H's diagonal
    lengths: Array  # weighted by the sensitivity: large for a direction in which terms cancel
    null: Array  # even a factorisation of J would have lost this curvature to rounding


def row_lengths(rows: Array) -> Array:
    return jnp.sqrt(total(rows**2, axis=1))


def diagonal(matrix: Array) -> Array:
    return lax.slice(matrix.ravel(), [0], [matrix.size], [len(matrix) + 1])


def products(product: Operator, basis: Array, like: Array, wide: bool) -> Array:
    """The product with each row of the basis."""
    directions = basis.reshape(len(basis), *like.shape)
    images = jax.vmap(product)(directions) if wide else lax.map(product, directions)
    return images.reshape(len(basis), -1)


def measure(basis: Array, images: Array) -> Measured:
    matrix = finite_or(matmul(basis, images.T), 0)
    return Measured(basis, images, matrix / 2 + matrix.T / 2)


def unit_scale(matrix: Array, otherwise: ArrayLike) -> Array:
    """The scale that gives a matrix a unit diagonal."""
    own = lax.rsqrt(jnp.abs(diagonal(matrix)))
    # Where H is indefinite its diagonal can vanish, and would let that variable fly off.
    coupling = greatest(jnp.abs(matrix) * finite_or(own, otherwise)[None, :], axis=1)
    return finite_or(jnp.minimum(own, MOST_COUPLING / coupling), otherwise)


def rescaled(measured: Measured, factors: Array) -> Measured:
    basis, images, matrix = (factors[:, None] * rows for rows in measured)
    return Measured(basis, images, matrix * factors[None, :])


def noise(error: float) -> float:
    """The rounding in the curvature along a direction of unit weighted length."""
    return min(NOISE * error, 1e-3)


def survey(measured: Measured, error: float) -> Survey:
    """Tell curvature from rounding, for products with this relative error."""
    curvature = jnp.abs(diagonal(measured.matrix))
    # H is the sum of the outer products of the images of a conjugate basis.
    shares = (measured.images * lax.rsqrt(jnp.maximum(curvature, 1))[:, None]) ** 2
    sensitivity = jnp.sqrt(total(shares, axis=0))
    lengths = row_lengths(measured.basis * sensitivity[None, :])
    rounding = noise(error) * lengths[:, None] * lengths[None, :]
    suspect = every(jnp.abs(measured.matrix) <= rounding, axis=1)
    return Survey(sensitivity, lengths, suspect & (curvature <= (NULL * error * lengths) ** 2))


def is_steady(matrix: Array, expected: ArrayLike) -> Array:
    """For each direction, whether the curvature that it was given is found again."""
    return jnp.abs(diagonal(matrix) - expected) < STEADY * jnp.abs(expected)


def distortion(curvature: Array, counted: Array) -> Array:
    """How much of the metric is not H's own curvature, in directions."""
    return total(jnp.where(counted, jnp.maximum(1 - jnp.abs(curvature), 0), 0))


def inverse_root(matrix: Array, least: Array) -> Array:
    """K with K B K' = I, by Cholesky's method with pivoting. Pivots are made positive.

    As in Gauss and Jordan's method, each column of B gives its place to one of K.
    """
    index = jnp.arange(len(matrix), dtype=jnp.int32)

    def eliminate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, pivots = carry
        left = pivots < 0
        # Stiff directions go first, or a null one would be added to all the others.
        place = place_of_greatest(jnp.where(left, jnp.abs(diagonal(rows)), -1))
        row = lax.dynamic_index_in_dim(rows, place, 0, False, allow_negative_indices=False)
        here = index == place
        # No multiplier exceeds one. For a definite matrix, that leaves the pivot as it is.
        pivot = greatest(jnp.maximum(jnp.where(left, jnp.abs(row), 0), jnp.where(here, least, 0)))
        multipliers, row = loops.once(
            (jnp.where(left & ~here, row / pivot, 0), jnp.where(here, 1, row))
        )
        rows = jnp.where(here[None, :], 0, rows) - multipliers[:, None] * row[None, :]
        return rows, jnp.where(here, pivot, pivots)

    rows, pivots = lax.fori_loop(0, len(matrix), eliminate, (matrix, -jnp.ones_like(least)))
    return (rows + jnp.eye(len(matrix), dtype=matrix.dtype)) * lax.rsqrt(pivots)[:, None]


def _spectral_inverse_root(matrix: Array, least: Array) -> Array:
    """The same by the library's eigenvalues, which are quicker for many variables."""
    scale = lax.rsqrt(jnp.maximum(jnp.abs(diagonal(matrix)), least))
    values, vectors = jnp.linalg.eigh(scale[:, None] * matrix * scale[None, :])
    values = jnp.maximum(jnp.abs(values), eps_of(matrix) * greatest(jnp.abs(values)))
    return lax.rsqrt(values)[:, None] * vectors.T * scale[None, :]


def whiten(
    measured: Measured, found: Survey, share: ArrayLike, added: Array, spectral: bool = False
) -> tuple[Array, Array]:
    """The basis for the metric share * |H| + added, given in the old basis; and H in the new one.

    Null directions stay as they are: whitening would only magnify their rounding.
    """
    matrix, eye = measured.matrix, jnp.eye(len(measured.matrix), dtype=bool)
    blend = jnp.where(found.null[:, None] | found.null[None, :], 0, share * matrix + added)
    # A pivot within the rounding of its own diagonal entry is noise.
    shift = 100 * eps_of(matrix) * (jnp.abs(diagonal(matrix)) + diagonal(added))
    shift = jnp.where(found.null, 1, shift)
    blend += jnp.where(eye, shift[None, :], 0)
    shift = jnp.maximum(shift, 1 - share + eps_of(matrix) ** 2)
    unit = divide(1, jnp.maximum(found.lengths, 1))
    factorise = _spectral_inverse_root if spectral else inverse_root
    change = factorise(unit[:, None] * blend * unit[None, :], shift * unit**2) * unit[None, :]
    return matmul(change, measured.basis), matmul(matmul(change, matrix), change.T)
