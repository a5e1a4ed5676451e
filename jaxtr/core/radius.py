"""Step 4 of Algorithm 2.2: the next radius and mode."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtr.core import cg
from jaxtr.core.arrays import eps_of
from jaxtr.core.iterate import Region

SHRINK, GROW = 0.25, 2.0  # the paper's gamma_1 and gamma_2
POOR, GOOD, EXCELLENT = 0.1, 0.75, 0.9  # its eta_1, eta_2 and beta

# (region, step, rho, the multiple of the step by which x moved) -> the next radius
Resize = Callable[[Region, Any, Array, Array], Array]


def by_factors(region: Region, step: Any, rho: Array, taken: Array) -> Array:
    """The paper's rule."""
    confined, nonconvex = ~region.newton, step.outcome == cg.NONCONVEX
    # A step that CG put on the boundary is inside, whichever way its length rounds.
    inside = step.length <= region.radius * (1 + 16 * eps_of(rho))
    shrinks = (rho < POOR) & (confined | (inside & (taken > 0)))
    grows = (rho >= GOOD) & (confined | nonconvex)
    radius = region.radius * jnp.where(shrinks, SHRINK, jnp.where(grows, GROW, jnp.ones_like(rho)))
    return jnp.minimum(radius, jnp.finfo(radius.dtype).max / GROW)


def follow_the_step(region: Region, step: Any, rho: Array, taken: Array) -> Array:
    """A radius that ignored Newton steps would be stale when region mode began."""
    radius, moved = region.radius, taken * step.length
    poor = jnp.where(taken < 1, moved, moved / 2)  # backtracking has already found a safe length
    good = jnp.maximum(radius, jnp.where(rho < GOOD, moved, GROW * moved))
    after_stay = jnp.where(step.length > 0, jnp.minimum(radius, SHRINK * step.length), radius)
    return jnp.where(moved > 0, jnp.where(rho < POOR, poor, good), after_stay)


def update(
    resize: Resize, newton_mode: bool, region: Region, step: Any, rho: Array, taken: Array
) -> Region:
    streak = jnp.where(~region.newton & (rho > EXCELLENT), region.streak + 1, 0)
    trusted = (rho >= GOOD) & (step.outcome != cg.NONCONVEX)
    newton = jnp.where(region.newton, trusted, streak >= 2) & newton_mode
    return Region(resize(region, step, rho, taken), newton, jnp.where(newton, 0, streak))
