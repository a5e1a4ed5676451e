"""The scale of each variable: CG's diagonal preconditioner, and the metric of the region."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtr.core.arrays import Operator, finite_or, largest, length, pseudo_random
from jaxtr.core.method import K

ROUNDS, SAMPLES = 6, 4
PRODUCTS = ROUNDS * SAMPLES


def uniform(x: Array, gradient_norm: Array) -> Array:
    """One scale for all, with which a step along the scaled gradient is about as long as x."""
    scale = jnp.sqrt(K["first"] * jnp.maximum(length(x), 1)) * lax.rsqrt(gradient_norm)
    return jnp.where(jnp.isfinite(scale) & (scale > 0), scale, 1)


def from_matrix(matrix: Array, previous: Array, forget: Array) -> tuple[Array, Array]:
    """The scale that gives H a unit diagonal, and whether the answer is close to that."""
    diagonal = jnp.abs(jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=1))
    fresh = lax.rsqrt(diagonal)
    # Where H is indefinite its diagonal can vanish, and would let that variable fly off.
    coupling = jnp.max(jnp.abs(matrix) * jnp.where(diagonal > 0, fresh, previous.ravel())[None, :], axis=1)
    fresh = jnp.where(K["couple"] > 0, jnp.minimum(fresh, K["couple"] / coupling), fresh).reshape(previous.shape)
    fresh = finite_or(fresh, previous)
    # So would a variable that drifts onto a plateau, if its scale could grow at once.
    scale = jnp.where(forget, fresh, jnp.minimum(fresh, K["decay"] * previous))
    return scale, jnp.all(fresh <= 10 * scale)


def from_products(product: Operator, previous: Array, spread: ArrayLike) -> Array:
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
    return jnp.where(largest(scale) < spread * least, least, scale)
