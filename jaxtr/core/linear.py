"""Accurate solves with the Hessian at a minimiser."""

import jax.numpy as jnp
from jax import Array

from jaxtr.core import cg, scaling
from jaxtr.core.arrays import Operator, divide, dot, largest, pseudo_random


class Inverse:
    """inv(H) on the free variables, matrix-free and whatever their units.

    Args:
        product: v -> Hv.
        free: Which variables count.
        like: An array like x.
        error: The relative error of a product.
    """

    def __init__(self, product: Operator, free: Array, like: Array, error: float) -> None:
        def restricted(v: Array) -> Array:
            return jnp.where(free, product(jnp.where(free, v, 0)), 0)

        scale = scaling.from_products(restricted, jnp.ones_like(like))
        self._product = lambda v: scale * restricted(scale * v)
        self._weights = jnp.where(free, scale, 0)
        # A smaller eigenvalue is lost in the error of the products.
        self._least = min(8 * error, 0.01)

    def _solve_scaled(self, b: Array) -> tuple[Array, Array]:
        size, eps = largest(b), jnp.finfo(b.dtype).eps
        unit = divide(b, size)
        fence = jnp.sqrt(dot(unit, unit)) / self._least
        solution = cg.truncated_cg(
            self._product,
            -unit,
            radius=fence,
            fence=fence,
            tolerance=eps**0.8 / b.size**0.25,
            max_steps=min(20 * b.size + 100, 2**30),
        )
        weakest = -2 * solution.model / solution.length**2
        resolved = (size == 0) | (weakest > self._least * solution.stiffness)
        return size * solution.step, (solution.outcome == cg.SOLVED) & resolved

    def is_definite(self) -> Array:
        """Whether CG can solve for a pseudo-random vector, which a singular H does not allow."""
        return self._solve_scaled(jnp.where(self._weights > 0, pseudo_random(self._weights), 0))[1]

    def __call__(self, b: Array) -> Array:
        """inv(H) b, or NaN if CG fails."""
        solution, solved = self._solve_scaled(jnp.where(self._weights > 0, self._weights * b, 0))
        return jnp.where(solved, self._weights * solution, jnp.nan)
