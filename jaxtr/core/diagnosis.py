"""Why a point at which progress has ended may still be no minimum."""

import jax.numpy as jnp
from jax import Array

from jaxtr.core import box, cg
from jaxtr.core.arrays import length, some
from jaxtr.core.problem import Problem
from jaxtr.core.rounding import value_error
from jaxtr.core.state import Iterate
from jaxtr.core.status import Reason, first_of

NEGLIGIBLE = 1e-3  # as a share of x or of f
BLURRED = 0.1  # rounding's share of the softest curvature, or of f, beyond which neither is known
LONG_SLIDE = 6  # steps outward; a solve that converges takes fewer


def _on_plateau(problem: Problem, state: Iterate) -> Array:
    """The variables that f uses, but that have lost their pull on it without settling."""
    point, reach, steepest = state.point, state.progress.reach, state.progress.steepest
    scaling, eps, rounding = state.scaling, problem.eps, value_error(problem, state.point.fun)
    curvature = scaling.sensitivity**2
    idle = curvature * reach**2 <= 100 * rounding
    idle |= curvature < jnp.finfo(point.x.dtype).tiny / eps**2
    faded, underflows = curvature * reach < eps**0.5 * steepest, jnp.asarray(problem.saturates)
    collapsed = jnp.asarray(False)
    if problem.saturation is not None:
        underflows, widespread = problem.saturation(point.x)
        faded |= underflows & (steepest * reach <= rounding)  # it started there
        # A peak that has shrunk onto one datum makes H singular, though no one variable is idle.
        misfit = jnp.abs(point.fun) > (100 * eps * state.step.magnitude) ** 2
        involved = scaling.scale * scaling.sensitivity > eps**-0.5
        collapsed = widespread & misfit & involved & underflows
    # Exact zeros are a true flat minimum, as of max(0, x)², unless underflow can have made them.
    flat = (curvature == 0) & (point.gradient == 0)
    unsettled = jnp.where(flat, underflows, jnp.abs(point.gradient) > 1e-4 * curvature * reach)
    lost = ((faded & idle & unsettled) | collapsed) & ~state.is_unscaled
    return lost if problem.box is None else lost & box.interior(problem.box, point.x)


def _out_of_digits(problem: Problem, state: Iterate, sliding: Array) -> Array:
    """Rounding leaves x undetermined, and not because the minimum is singular."""
    scaling, step, fun = state.scaling, state.step, jnp.abs(state.point.fun)
    eps, condition = min(problem.eps, float(jnp.finfo("float32").eps)), scaling.condition
    # What is left of the Newton step is a sample of the error in x.
    left = length(scaling.sensitivity * step.direction)
    bound = eps * condition * (step.magnitude + condition * jnp.sqrt(fun) / 4)  # of least squares
    # A slide also ends in rounding, but with far fewer digits than a minimum has.
    allowed = jnp.where(sliding, eps**0.4, NEGLIGIBLE * jnp.ones_like(fun))
    precise = left + bound <= allowed * step.magnitude
    # Noisy data do not fix those digits either, so it is enough that their loss does not show in f.
    floor = (eps * step.magnitude) ** 2
    immaterial = (-step.model <= NEGLIGIBLE * fun) & (floor <= BLURRED * fun) & ~sliding
    immaterial &= (left <= eps**0.25 * step.magnitude) & (eps * condition <= BLURRED)
    determined = ~scaling.singular & (precise | immaterial)
    # A singular minimum may lie anywhere along its null space, but not so far out that rounding x
    # shows in f. And without a gap to the real curvature, "null" may only mean "too soft to see".
    adrift = scaling.cancels & (~scaling.singular | ((floor > eps * fun) & (100 * floor < fun)))
    no_gap = scaling.singular & (condition > eps ** (-1 / 3))
    return ~determined & (adrift | no_gap | (eps * condition > BLURRED))


def after_probe(state: Iterate) -> Array:
    """Without a formed H, only the probe can show that the digits have run out."""
    scaling = state.scaling
    lost = scaling.cancels & scaling.singular & (scaling.condition == 0)
    return jnp.where(
        lost & (state.reason == Reason.NONE.value), Reason.PRECISION.value, state.reason
    )


def diagnose(problem: Problem, state: Iterate, stationary: Array) -> tuple[Array, Array]:
    """What casts doubt on a stationary point, or why a solve got no farther than this one.

    Returns the reason, and the variables that lie on a plateau.
    """
    plateau = _on_plateau(problem, state)
    sliding = state.scaling.cancels & (state.progress.outward >= LONG_SLIDE)
    lost = _out_of_digits(problem, state, sliding)
    reason = first_of(
        (some(plateau), Reason.PLATEAU),
        (sliding & (lost | ~stationary), Reason.VALLEY),
        (lost, Reason.PRECISION),
        (stationary | (state.progress.idle < 5), Reason.NONE),
        (state.step.outcome == cg.TRUNCATED, Reason.UNCONFIRMED),
        (state.step.significance < 100, Reason.PRECISION),
        otherwise=Reason.NO_DESCENT,
    )
    return reason, plateau
