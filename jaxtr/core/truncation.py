"""When CG stops: the paper's rules, and the default's."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtr.core.arrays import Operator
from jaxtr.core.method import Limits
from jaxtr.core.model import Model
from jaxtr.core.state import Iterate, Problem

KAPPA = 0.01  # the paper's CG tolerance and stagnation threshold
LOOSEST_TOLERANCE = 0.1


class Rules(NamedTuple):
    """See `cg.truncated_cg` for each."""

    tolerance: ArrayLike
    max_steps: ArrayLike
    fence: ArrayLike  # in Newton mode
    stagnation: Array | None
    noise: Operator | None


def paper(state: Iterate, probing: Array) -> Rules:
    tolerance = jnp.minimum(KAPPA, jnp.sqrt(state.gradient_norm))
    stagnation = jnp.where(state.region.newton & ~probing, KAPPA, -jnp.ones_like(tolerance))
    return Rules(tolerance, state.point.x.size, jnp.inf, stagnation, None)


def default(
    problem: Problem, limits: Limits, state: Iterate, model: Model, probing: Array, dense: bool
) -> Rules:
    eps = float(jnp.finfo(model.size.dtype).eps)
    tolerance = jnp.sqrt(state.gradient_norm / state.watch.first_norm)
    tolerance = jnp.clip(tolerance, eps**0.25, LOOSEST_TOLERANCE)
    if limits.gtol is not None:
        tolerance = jnp.maximum(tolerance, jnp.minimum(limits.gtol / state.gradient_norm, 1) / 2)

    def noise(stiffness: Array) -> Array:
        terms = stiffness * model.span + jnp.sqrt(stiffness) * jnp.sqrt(jnp.abs(state.point.fun))
        return jnp.where(probing, 0, min(8 * problem.eps, 0.01) * terms)

    # Products with a formed matrix are cheap, so there CG solves the model in full.
    steps = min(4 * model.gradient.size, 2**30)
    fence = problem.daring.fence * model.radius
    return Rules(eps**problem.daring.digits if dense else tolerance, steps, fence, None, noise)
