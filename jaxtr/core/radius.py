"""Step 4 of Algorithm 2.2: the next radius and mode."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxtr.core import cg
from jaxtr.core.state import Region, Step

SHRINK, GROW = 0.25, 2.0  # the paper's gamma_1 and gamma_2
POOR, GOOD, EXCELLENT = 0.1, 0.75, 0.9  # its eta_1, eta_2 and beta

# (region, step, rho, the multiple of the step by which x moved) -> the next radius
Resize = Callable[[Region, Step, Array, Array], Array]


def update(
    resize: Resize, newton_mode: bool, region: Region, step: Step, rho: Array, taken: Array
) -> Region:
    streak = jnp.where(~region.newton & (rho > EXCELLENT), region.streak + 1, 0)
    trusted = (rho >= GOOD) & (step.outcome != cg.NONCONVEX)
    newton = jnp.where(region.newton, trusted, streak >= 2) & newton_mode
    return Region(resize(region, step, rho, taken), newton, jnp.where(newton, 0, streak))
