"""The scale of each variable: CG's diagonal preconditioner, and the metric of the region."""

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core.arrays import Operator, finite_or, fold, largest, length, pseudo_random

ROUNDS, SAMPLES = 6, 4
PRODUCTS = ROUNDS * SAMPLES
LEAST_SPREAD = 10  # of a sampled scale, for it to be used
MOST_COUPLING = 4  # about the largest off-diagonal entry of the scaled H
MOST_GROWTH = 1.2  # of a variable's scale, in one iteration


def uniform(x: Array, gradient_norm: Array) -> Array:
    """One scale for all, with which a step along the scaled gradient is a tenth of x."""
    scale = jnp.sqrt(0.1 * jnp.maximum(length(x), 1)) * lax.rsqrt(gradient_norm)
    return jnp.where(jnp.isfinite(scale) & (scale > 0), scale, 1)


def from_matrix(matrix: Array, previous: Array, forget: Array) -> tuple[Array, Array]:
    """The scale that gives H a unit diagonal, and whether the answer is close to that."""
    diagonal = jnp.abs(fold(jnp.add, jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0)))
    fresh = lax.rsqrt(diagonal)
    # Where H is indefinite its diagonal can vanish, and would let that variable fly off.
    others = jnp.where(diagonal > 0, fresh, previous.ravel())
    coupling = fold(jnp.maximum, jnp.abs(matrix) * others[:, None])
    fresh = jnp.minimum(fresh, MOST_COUPLING / coupling).reshape(previous.shape)
    fresh = finite_or(fresh, previous)
    # So would a variable that drifts onto a plateau, if its scale could grow at once.
    scale = jnp.where(forget, fresh, jnp.minimum(fresh, MOST_GROWTH * previous))
    return scale, jnp.all(fresh <= 10 * scale)


def from_products(product: Operator, previous: Array) -> Array:
    """The scale that gives the rows of H equal norms, estimated from products with random signs.

    Each round halves the logarithm of the imbalance.
    """

    def sample(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        scale, rows = carry
        signs = jnp.sign(pseudo_random(scale, index + 1))
        rows = rows + jnp.abs(scale * product(scale * signs)) / SAMPLES
        last = index % SAMPLES == SAMPLES - 1
        balanced = finite_or(scale * lax.rsqrt(rows), scale)
        return jnp.where(last, balanced, scale), jnp.where(last, 0, rows)

    scale, _ = lax.fori_loop(0, PRODUCTS, sample, (previous, jnp.zeros_like(previous)))
    # Noise in the estimate would only scatter the eigenvalues of a well-scaled H.
    least = jnp.min(scale)
    return jnp.where(largest(scale) < LEAST_SPREAD * least, least, scale)
