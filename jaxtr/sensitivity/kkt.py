"""The linearised optimality conditions at a constrained minimiser, through their Schur complement.

K is the Hessian of the augmented Lagrangian, which is definite there, and J the Jacobian of the
active constraints. With the solve's own weights, J inv(K) J' is nearly diagonal, so CG is quick.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core import cg
from jaxtr.core.arrays import Operator, divide, dot, eps_of, largest, length, pseudo_random


class System(NamedTuple):
    inverse: Operator  # of K
    jvp: Operator  # v -> Jv
    vjp: Operator  # u -> J'u
    weights: Array
    active: Array

    @property
    def _shift(self) -> float:
        """Keeps the complement definite where constraints are redundant."""
        return eps_of(self.weights) ** 0.75

    def _complement(self, b: Array) -> Array:
        """Solves with J inv(K) J', scaled by the weights."""
        root, size, far = jnp.sqrt(self.weights), largest(b), jnp.full((), jnp.inf, b.dtype)

        def product(u: Array) -> Array:
            return root * self.jvp(self.inverse(self.vjp(root * u))) + self._shift * u

        truncation = cg.Truncation(far, far, self._shift, min(20 * b.size + 100, 2**30))
        solution = cg.truncated_cg(product, -divide(b, size), truncation)
        return jnp.where(solution.outcome == cg.SOLVED, size * solution.step, jnp.nan)

    def solve(self, a: Array, b: Array) -> tuple[Array, Array]:
        """The v and u for which Kv - J'u = a and -Jv = b."""
        root, v = jnp.sqrt(self.weights), self.inverse(a)
        u = root * self._complement(jnp.where(self.active, -root * (b + self.jvp(v)), 0))
        return v + self.inverse(self.vjp(u)), u

    def redundancy(self, change: Array) -> tuple[Array, Array]:
        """Whether the rows of J are independent, and whether some v gives Jv = change."""
        noise = jnp.where(self.active, pseudo_random(change), 0)
        # Two steps of inverse iteration leave only the part that J' takes to zero.
        null = lax.fori_loop(0, 2, lambda _, u: self._shift * self._complement(u), noise)
        independent = length(null) <= 1e-3 * length(noise) / noise.size**0.5
        scaled = jnp.sqrt(self.weights) * change
        agrees = jnp.abs(dot(null, scaled)) <= eps_of(change) ** 0.5 * length(null) * length(scaled)
        return independent, independent | agrees
