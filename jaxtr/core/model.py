"""The quadratic model at x, in the variables in which CG works."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core.arrays import Operator


class Model(NamedTuple):
    """q(u) = g'u + u'Hu / 2, where the step is s = scale * u and the region is a ball in u."""

    hessian: Operator  # in the variables u
    slope: Array  # the gradient in the variables x
    scale: Array | None = None  # None is all ones
    free: Array | None = None  # the variables that the step may change; None is all
    preconditioner: Operator | None = None
    formed: bool = False  # its products cost the objective nothing

    def _masked(self, v: Array) -> Array:
        return v if self.free is None else jnp.where(self.free, v, 0)

    @property
    def gradient(self) -> Array:
        return self.to_step(self.slope)

    def scale_like(self, x: Array) -> Array:
        return jnp.ones_like(x) if self.scale is None else self.scale

    def in_own_variables(self, x: Array) -> Array:
        return x if self.scale is None else x / self.scale

    def product(self, u: Array) -> Array:
        return self._masked(self.hessian(u))

    def to_step(self, u: Array) -> Array:
        return self._masked(u if self.scale is None else self.scale * u)

    def from_step(self, s: Array) -> Array:
        return self._masked(self.in_own_variables(s))

    def restrict(self, free: Array) -> Operator:
        return lambda u: jnp.where(free, u, 0)
