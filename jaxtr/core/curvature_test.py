"""The negative-curvature test: CG on Hz = b, for a fixed pseudo-random b.

CG meets curvature that is not positive exactly when the Lanczos matrix from b stops being definite.
If instead the residual falls well below the share that any one eigenvector has of b, then no
eigenvalue has hidden from it, and ‖z‖ bounds the inverse of the smallest.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import cg, loops
from jaxtr.core.arrays import count, divide, dot, eps_of, finite_or, largest, length, pseudo_random
from jaxtr.core.model import Model, Request
from jaxtr.core.tolerances import FEW, flat

HIDDEN = 1e-3  # about the chance that an eigenvector has too small a share of b to be seen
MOST_STEPS = 1000  # of the plain stage: on a singular H the run would never converge


class CurvatureTest(NamedTuple):
    """What the run found. Lengths and curvatures are in the model's variables, vectors in x's."""

    ran: Array
    outcome: Array
    length: Array  # of z, for the b of `pose`
    inverse_norm: Array  # a lower bound on the inverse of the smallest eigenvalue
    largest_eigenvalue: Array  # a lower bound on the largest eigenvalue
    direction: Array  # the last, of unit length
    curvature: Array  # along it
    scale: Array | None  # the model's, and zero for an active variable; None is all ones
    softest: Array | None  # in the preconditioned stage, about the softest direction resolved

    def in_model(self, s: Array) -> Array:
        return s if self.scale is None else divide(s, self.scale)


def noise_like(x: Array) -> Array:
    """Of unit length. No entry is near zero, since a soft direction is often one variable."""
    noise = pseudo_random(x)
    noise += jnp.sign(noise) / 2
    return loops.once(noise / length(noise))


def leaning(noise: Array, x: Array) -> Array:
    """Where two variables run down a tail together, their shares of the noise can cancel, and z is
    then too impure to show how soft that direction is. x lies along it, and adds a usual share."""
    way = finite_or(x / length(x), 0) / x.size**0.5
    both = noise + jnp.where(dot(noise, way) < 0, -way, way)
    return both / length(both)


def not_run(like: Array, weighted: bool, preconditioned: bool) -> CurvatureTest:
    zero, zeros = jnp.zeros((), like.dtype), jnp.zeros_like(like)
    scale, softest = (
        zeros if has else None for has in (weighted or preconditioned, preconditioned)
    )
    return CurvatureTest(jnp.asarray(False), count(0), *(zero,) * 3, zeros, zero, scale, softest)


def size_of_b(largest_eigenvalue: Array) -> Array:
    """It follows H, so that z has none of the units of f, and its square cannot overflow.

    But at the end of a tail H is all but zero, and a residual that underflows would pass as solved.
    """
    limits = jnp.finfo(largest_eigenvalue.dtype)
    return jnp.where(largest_eigenvalue > limits.tiny / limits.eps, largest_eigenvalue, 1)


def most_steps(like: Array, largest_eigenvalue: float = 1) -> int:
    """By Chebyshev's bound, enough to gain nine digits on any H with no flat direction."""
    return min(20 * like.size + 100, int(10 * (largest_eigenvalue / flat(eps_of(like))) ** 0.5))


def pose(
    model: Model, usual: cg.Truncation, request: Request, b: Array, steps: int
) -> tuple[Model, cg.Truncation]:
    """The test if it is requested, and otherwise the usual run. A short test has so many steps."""
    n, testing, stagnation, error = b.size, request.testing, usual.stagnation, usual.noise
    short = max(steps, 2 * n) if n <= FEW else steps
    full = min(4 * n + 10, MOST_STEPS) if model.scaling is None else most_steps(b)
    most = jnp.where(request.certifying, count(max(steps, full)), short)
    # Where H is singular z grows without end, and CG can resolve nothing beyond this.
    longest = jnp.inf if model.scaling is None or model.formed else 1 / eps_of(b)
    truncation = usual._replace(
        radius=jnp.where(testing, 0, usual.radius),
        boundary=jnp.where(testing, longest, usual.boundary),
        tolerance=jnp.where(testing, HIDDEN / n**0.5, usual.tolerance),
        max_steps=jnp.where(testing, most, usual.max_steps),
        stagnation=None if stagnation is None else jnp.where(testing, -1, stagnation),
        noise=error
        and (lambda largest_eigenvalue: jnp.where(testing, 0, error(largest_eigenvalue))),
        least_gain=None if usual.least_gain is None else jnp.where(testing, 0, usual.least_gain),
    )
    slope = jnp.where(testing, b.reshape(model.slope.shape), model.slope)
    return model._replace(slope=slope), truncation


def _softest(model: Model, z: Array) -> Array | None:
    if model.scaling is None:
        return None
    weights, z = model.scaling.sensitivity, finite_or(model.to_step(z), 0)
    if model.basis is not None:
        # It has made all directions alike, and a step of inverse iteration tells them apart.
        z = model.to_step(model.to_slope(weights * divide(weights * z, largest(weights * z))))
    return finite_or(divide(z, largest(weights * z)), 0)


def read(model: Model, solution: cg.Solution, x: Array, testing: Array) -> CurvatureTest:
    scale = model.scale if model.free is None else jnp.where(model.free, model.scale_like(x), 0)
    return CurvatureTest(
        ran=testing,
        outcome=solution.outcome,
        length=solution.length,
        inverse_norm=solution.inverse_norm,
        largest_eigenvalue=solution.largest_eigenvalue,
        direction=model.to_step(solution.direction),
        curvature=solution.curvature,
        scale=scale,
        softest=_softest(model, solution.step),
    )
