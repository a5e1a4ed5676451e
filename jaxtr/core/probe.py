"""The look for negative curvature that comes before success.

CG from a fixed pseudo-random gradient meets non-positive curvature exactly when the Lanczos matrix
from that vector stops being definite, so the probe needs no loop of its own.
"""

import jax.numpy as jnp
from jax import Array

from jaxtr.core import cg
from jaxtr.core.arrays import dot, finite_or, length, pseudo_random
from jaxtr.core.model import Model
from jaxtr.core.state import Box


def start(model: Model) -> Array:
    return jnp.where(model.weights > 0, pseudo_random(model.gradient), 0)


def tolerance(size: int) -> float:
    """Well below the share that one eigenvector has of a random vector, so none is overlooked."""
    return 1e-3 / size**0.5


def found(solution: cg.Solution, eps: float) -> Array:
    """The curvature is negative by more than rounding explains."""
    threshold = min(16 * eps, 1e-3) * solution.stiffness
    return (solution.outcome == cg.NONCONVEX) & (solution.curvature < -threshold)


def escape(model: Model, solution: cg.Solution, fun: Array, room: Box | None) -> cg.Solution:
    """A long step along the last direction, for the search to cut back.

    The radius is no guide to its length: convergence may have shrunk that to nothing.
    """
    direction, curvature = solution.direction, solution.curvature
    # Long enough to change x, and to change f by more than its rounding.
    far = jnp.maximum(model.span, finite_or(jnp.sqrt(jnp.abs(fun / curvature)), 0))
    far = jnp.where(far > 0, far, model.radius)
    slope = dot(model.gradient, direction)
    backwards = slope > 0
    if room is not None:
        ahead, behind = (length(jnp.clip(t * direction, *room)) for t in (far, -far))
        backwards = jnp.where(ahead == behind, backwards, behind > ahead)
    t = jnp.where(backwards, -far, far)
    return solution._replace(step=t * direction, length=far, model=t * (slope + t * curvature / 2))
