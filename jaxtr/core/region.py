"""Step 4 of Algorithm 2.2: the next radius and mode."""

import jax.numpy as jnp
from jax import Array

from jaxtr.core import cg
from jaxtr.core.method import Method
from jaxtr.core.state import Region, Step

SHRINK, GROW = 0.25, 2.0  # the paper's gamma_1 and gamma_2
POOR, GOOD, EXCELLENT = 0.1, 0.75, 0.9  # its eta_1, eta_2 and beta


def update(method: Method, region: Region, step: Step, rho: Array, taken: Array) -> Region:
    """The region after an iteration that moved x by `taken` times the step; zero if it stayed."""
    rule = _following_radius if method.safeguards else _paper_radius
    streak = jnp.where(~region.newton & (rho > EXCELLENT), region.streak + 1, 0)
    trusted = (rho >= GOOD) & (step.outcome != cg.NONCONVEX)
    newton = jnp.where(region.newton, trusted, streak >= 2) & method.newton_mode
    return Region(rule(region, step, rho, taken), newton, jnp.where(newton, 0, streak))


def _paper_radius(region: Region, step: Step, rho: Array, taken: Array) -> Array:
    confined, nonconvex = ~region.newton, step.outcome == cg.NONCONVEX
    # A step that CG put on the boundary is inside, whichever way its length rounds.
    inside = step.length <= region.radius * (1 + 16 * jnp.finfo(rho.dtype).eps)
    shrinks = (rho < POOR) & (confined | (inside & (taken > 0)))
    grows = (rho >= GOOD) & (confined | nonconvex)
    radius = region.radius * jnp.where(shrinks, SHRINK, jnp.where(grows, GROW, jnp.ones_like(rho)))
    return jnp.minimum(radius, jnp.finfo(radius.dtype).max / GROW)


def _following_radius(region: Region, step: Step, rho: Array, taken: Array) -> Array:
    """A radius that ignored Newton steps would be stale when region mode starts."""
    radius, moved = region.radius, taken * step.length
    poor = jnp.where(taken < 1, moved, moved / 2)  # backtracking has already found a safe length
    good = jnp.maximum(radius, jnp.where(rho < GOOD, moved, GROW * moved))
    after_stay = jnp.where(step.length > 0, jnp.minimum(radius, SHRINK * step.length), radius)
    return jnp.where(moved > 0, jnp.where(rho < POOR, poor, good), after_stay)
