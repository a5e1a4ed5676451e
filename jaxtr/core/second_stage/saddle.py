"""The look for negative curvature that comes before success.

CG from a fixed pseudo-random gradient meets non-positive curvature exactly when the Lanczos matrix
from that vector stops being definite, so the probe needs no loop of its own.
"""

import jax.numpy as jnp
from jax import Array

from jaxtr.core import cg
from jaxtr.core.arrays import count, divide, dot, finite_or, length, pseudo_random
from jaxtr.core.problem import Box
from jaxtr.core.second_stage.model import Model

MOST_STEPS = 1000  # where terms cancel, and the probe must also find how soft H is
SOFT = 0.003  # rounding times the root of H's condition, from which CG misses part of a Newton step


def start(model: Model) -> Array:
    noise = pseudo_random(model.gradient)
    return noise if model.formed else jnp.where(model.movable, noise, 0)


def truncation(usual: cg.Truncation, probing: Array, model: Model, steps: int) -> cg.Truncation:
    """The probe's own if `probing`, and otherwise the usual one."""
    size, noise = model.gradient.size, usual.noise
    longer = max(steps, min(4 * size, MOST_STEPS))
    most = (
        max(steps, 2 * size)
        if model.formed
        else jnp.where(model.scaling.cancels, longer, count(steps))
    )
    # Well below the share that one eigenvector has of a random vector, so none is overlooked.
    tolerance = 1e-3 / size**0.5
    return cg.Truncation(
        radius=usual.radius,
        boundary=jnp.where(probing, jnp.inf, usual.boundary),
        tolerance=jnp.where(probing, tolerance, usual.tolerance),
        max_steps=jnp.where(probing, most, usual.max_steps),
        stagnation=None if usual.stagnation is None else jnp.where(probing, -1, usual.stagnation),
        least_gain=None if usual.least_gain is None else jnp.where(probing, 0, usual.least_gain),
        noise=noise and (lambda stiffness: jnp.where(probing, 0, noise(stiffness))),
        heeds_a_rise=usual.heeds_a_rise,
    )


def found(solution: cg.Solution, eps: float) -> Array:
    """The curvature is negative by more than rounding explains."""
    negative = solution.curvature < -min(16 * eps, 1e-3) * solution.stiffness
    return (solution.outcome == cg.NONCONVEX) & negative & (solution.model < 0)


def is_singular(solution: cg.Solution, eps: float) -> Array:
    """The probe met a direction that is flat, or too soft for CG to resolve."""
    soft = solution.softness * solution.stiffness > (SOFT / eps) ** 2
    return soft | ((solution.outcome == cg.NONCONVEX) & ~found(solution, eps))


def escape(
    model: Model, solution: cg.Solution, magnitude: Array, fun: Array, room: Box | None
) -> cg.Solution:
    """A long step along the last direction, for the search to cut back.

    The radius is no guide to its length: convergence may have shrunk that to nothing.
    """
    direction, curvature = solution.direction, solution.curvature
    # Long enough to change x, and to change f by more than its rounding.
    far = jnp.maximum(magnitude, finite_or(jnp.sqrt(jnp.abs(divide(fun, curvature))), 0))
    far = jnp.where(far > 0, far, model.radius)
    slope = dot(model.gradient, direction)
    backwards = slope > 0
    if room is not None:
        step = far * model.to_step(direction)
        ahead, behind = (length(jnp.clip(s, *room) / model.scaling.scale) for s in (step, -step))
        backwards = jnp.where(ahead == behind, backwards, behind > ahead)
    t = jnp.where(backwards, -far, far)
    return solution._replace(step=t * direction, length=far, model=t * (slope + t * curvature / 2))
