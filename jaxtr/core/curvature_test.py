"""The negative-curvature test: CG on Hz = b, for a fixed pseudo-random b.

CG meets curvature that is not positive exactly when the Lanczos matrix from b stops being definite.
If instead the residual falls well below the share that any one eigenvector has of b, then no
eigenvalue has hidden from it, and ‖z‖ bounds the inverse of the smallest.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import cg, loops
from jaxtr.core.arrays import count, length, pseudo_random
from jaxtr.core.curvature import FEW
from jaxtr.core.model import Model
from jaxtr.core.problem import Box
from jaxtr.core.subproblem import Subproblem

HIDDEN = 1e-3  # about the chance that an eigenvector has too small a share of b to be seen
MOST_STEPS = 1000  # on a singular H the run would never converge


class CurvatureTest(NamedTuple):
    """What the run found, in the model's variables."""

    ran: Array
    outcome: Array
    length: Array  # of z, for the b of `pose`
    softness: Array  # a lower bound on the inverse of the smallest eigenvalue
    stiffness: Array  # a lower bound on the largest eigenvalue
    direction: Array  # the last, of unit length
    curvature: Array  # along it
    scale: Array | None  # the model's, and zero for an active variable; None is all ones


def noise_like(x: Array) -> Array:
    """Of unit length. No entry is near zero, since a soft direction is often one variable."""
    noise = pseudo_random(x)
    noise += jnp.sign(noise) / 2
    return loops.once(noise / length(noise))


def not_run(like: Array, weighted: bool) -> CurvatureTest:
    zero, zeros = jnp.zeros((), like.dtype), jnp.zeros_like(like)
    scale = zeros if weighted else None
    return CurvatureTest(jnp.asarray(False), count(0), zero, zero, zero, zeros, zero, scale)


def size_of_b(stiffness: Array) -> Array:
    """It follows H, so that z has none of the units of f, and its square cannot overflow."""
    return jnp.where(stiffness > 0, stiffness, 1)


def pose(
    usual: Subproblem, testing: Array, in_full: Array, noise: Array, stiffness: Array, steps: int
) -> Subproblem:
    """The test if `testing`, and otherwise the usual subproblem. A short test has so many steps."""
    (model, truncation, room, size), n = usual, noise.size
    short = max(steps, 2 * n) if n <= FEW else steps
    most = jnp.where(in_full, count(max(steps, min(4 * n + 10, MOST_STEPS))), short)
    stagnation, b = truncation.stagnation, size_of_b(stiffness) * noise
    error = truncation.noise
    truncation = truncation._replace(
        radius=jnp.where(testing, 0, truncation.radius),
        boundary=jnp.where(testing, jnp.inf, truncation.boundary),
        tolerance=jnp.where(testing, HIDDEN / n**0.5, truncation.tolerance),
        max_steps=jnp.where(testing, most, truncation.max_steps),
        stagnation=None if stagnation is None else jnp.where(testing, -1, stagnation),
        noise=error and (lambda stiffness: jnp.where(testing, 0, error(stiffness))),
    )
    if room is not None:
        room = Box(
            jnp.where(testing, -jnp.inf, room.lower), jnp.where(testing, jnp.inf, room.upper)
        )
    model = model._replace(slope=jnp.where(testing, model.from_step(b), model.slope))
    return Subproblem(model, truncation, room, jnp.where(testing, size_of_b(stiffness), size))


def read(model: Model, solution: cg.Solution, testing: Array) -> CurvatureTest:
    plain = model.scale is None and model.free is None
    return CurvatureTest(
        ran=testing,
        outcome=solution.outcome,
        length=solution.length,
        softness=solution.softness,
        stiffness=solution.stiffness,
        direction=solution.direction,
        curvature=solution.curvature,
        scale=None if plain else model.to_step(jnp.ones_like(model.slope)),
    )
