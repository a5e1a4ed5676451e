"""The quadratic model at x, in the variables in which CG works."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core.arrays import Operator, divide, length, matmul, some
from jaxtr.core.iterate import Cache, Standpoint
from jaxtr.core.problem import Problem


class Request(NamedTuple):
    """What the model is for."""

    wanted: Array  # if not, nothing is spent on it
    confirming: Array  # a step that the certificate may rest on
    testing: Array  # the negative-curvature test
    certifying: Array  # that test, in full
    budget: Array  # products


class Situation(NamedTuple):
    """What a preconditioner is given."""

    problem: Problem
    here: Standpoint[Cache]
    request: Request


class Scaling(NamedTuple):
    """What a preconditioner has found of H."""

    sensitivity: Array  # about the root of its diagonal
    magnitude: Array  # the length of x, with each variable weighted by its sensitivity
    current: Array  # that was measured near x
    condition: Array  # the root of the scaled H's condition number, where that is known
    conversion: Array  # of the radius, from the last variables to these


class Model(NamedTuple):
    """q(u) = g'u + u'Hu / 2, where the region is a ball in u.

    The step is s = scale * u or, in a tilted basis, s = Tu.
    """

    hessian: Operator
    slope: Array
    scale: Array | None = None  # None is all ones; with a basis, the upright ellipsoid around it
    free: Array | None = None  # the variables that the step may change; None is all
    preconditioner: Operator | None = None  # for CG, which leaves the region as it is
    formed: bool = False  # its products cost the objective nothing
    basis: Array | None = None  # the columns of T, as rows
    scaling: Scaling | None = None
    normal_matrix: Array | None = None  # J'J, if the model was formed from it

    def _masked(self, v: Array) -> Array:
        return v if self.free is None else jnp.where(self.free, v, 0)

    @property
    def gradient(self) -> Array:
        return self._masked(self.slope) if self.basis is None else self.slope

    def scale_like(self, x: Array) -> Array:
        return jnp.ones_like(x) if self.scale is None else self.scale

    def in_own_variables(self, x: Array) -> Array:
        return x if self.scale is None else x / self.scale

    def product(self, u: Array) -> Array:
        return self._masked(self.hessian(u)) if self.basis is None else self.hessian(u)

    def to_step(self, u: Array) -> Array:
        if self.basis is not None:
            return self._masked(matmul(u, self.basis).reshape(jnp.shape(self.scale)))  # type: ignore[arg-type]
        return self._masked(u if self.scale is None else self.scale * u)

    def from_step(self, s: Array) -> Array:
        """Not for a tilted basis."""
        return self._masked(self.in_own_variables(s))

    def to_slope(self, g: Array) -> Array:
        """The transpose of `to_step`."""
        return (
            self.to_step(g) if self.basis is None else matmul(self.basis, self._masked(g).ravel())
        )

    def restrict(self, free: Array) -> Operator:
        """The projection onto the steps that move only these variables."""
        if self.basis is None:
            return lambda u: jnp.where(free, u, 0)
        projector = _projector(self.basis, ~free.ravel())
        return lambda u: matmul(projector, u)


def _projector(basis: Array, fixed: Array) -> Array:
    """By Gram and Schmidt's method."""

    def fix(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        projector, left = carry
        place = lax.argmax(left, 0, jnp.int32)
        normal = matmul(projector, matmul(projector, basis[:, place]))
        normal = divide(normal, length(normal))
        left &= jnp.arange(len(left), dtype=jnp.int32) != place
        return projector - normal[:, None] * normal[None, :], left

    start = jnp.eye(len(basis), dtype=basis.dtype), fixed
    return lax.while_loop(lambda carry: some(carry[1]), fix, start)[0]
