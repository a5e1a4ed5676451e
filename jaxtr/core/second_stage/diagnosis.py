"""Why a point at which progress has ended may still be no minimum."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from jaxtr.core import bounds, cg
from jaxtr.core.arrays import divide, dot, eps_of, largest, length, some
from jaxtr.core.certificate import FAR
from jaxtr.core.problem import Constraints, Point, Problem
from jaxtr.core.rounding import value_error
from jaxtr.core.second_stage.progress import at_lowest
from jaxtr.core.second_stage.state import Iterate
from jaxtr.core.status import Reason, first_of

NEGLIGIBLE = 1e-3  # as a share of x or of f
BLURRED = 0.1  # rounding's share of the softest curvature, or of f, beyond which neither is known
LONG_SLIDE = 6  # steps outward; a solve that converges takes fewer


def _saturating(problem: Problem, point: Point) -> Iterator[tuple[Problem | Constraints, Array]]:
    """The functions whose slope can underflow, and the variables for which that matters."""
    if problem.saturates:
        yield problem, jnp.asarray(True)
    constraints = problem.constraints
    if constraints is not None and constraints.saturates:
        assert point.standing is not None
        # A constraint that does not hold x back can hide no way down.
        yield constraints, constraints.used_by(point.x, point.standing.multipliers != 0)


def _on_plateau(problem: Problem, state: Iterate, stationary: Array) -> Array:
    """The variables that f uses, but that have lost their pull on it without settling."""
    point, reach, steepest = state.point, state.progress.reach, state.progress.steepest
    scaling, eps = state.scaling, problem.eps
    # Where f is near zero, what hides a variable is the rounding of the others.
    rounding = value_error(problem.eps, point.fun) + (eps ** (2 / 3) * state.step.magnitude) ** 2
    curvature = scaling.sensitivity**2
    idle = curvature * reach**2 <= 100 * rounding
    idle |= curvature < jnp.finfo(point.x.dtype).tiny / eps**2
    never_felt = steepest * reach <= rounding
    # The far tail of any well curves downward. Near a minimum as flat as x⁴, f curves upward.
    indefinite = scaling.current & ~scaling.definite & ~scaling.singular & (scaling.condition > 0)
    kinked = ~stationary & ~never_felt & (jnp.abs(point.gradient) > steepest / 2)
    faded = ((curvature * reach < eps**0.5 * steepest) & ~kinked) | (never_felt & indefinite)
    underflows = collapsed = jnp.asarray(False)
    for source, matters in _saturating(problem, point):
        if source.saturation is None:
            underflows |= matters
            continue
        fed_by, widespread = source.saturation(point.x)
        fed_by &= matters
        underflows |= fed_by
        faded |= fed_by & never_felt
        # A peak that has shrunk onto one datum makes H singular, though no one variable is idle.
        misfit = jnp.abs(point.fun) > (100 * eps * state.step.magnitude) ** 2
        involved = scaling.scale * scaling.sensitivity > eps**-0.5
        collapsed |= widespread & misfit & involved & fed_by
    # Exact zeros are a true flat minimum, as of max(0, x)², unless underflow can have made them.
    flat = (curvature == 0) & (point.gradient == 0)
    # Where the curvature keeps falling, as that of x⁴ does, the sensitivity lags behind the metric.
    firmness = jnp.maximum(curvature, jnp.where(scaling.definite, divide(1, scaling.scale) ** 2, 0))
    unsettled = jnp.where(flat, underflows, jnp.abs(point.gradient) > 1e-4 * firmness * reach)
    lost = ((faded & idle & unsettled) | collapsed) & ~state.is_unscaled
    return lost if problem.box is None else lost & bounds.interior(problem.box, point.x)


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


def _in_a_pole(state: Iterate) -> Array:
    """f is steeper than ever, as where a variance collapses onto one datum.

    Curvature so large makes any gradient look like rounding, and the probe's step is far too long.
    """
    point, seen = state.point, state.progress
    steep = state.gradient_norm > jnp.maximum(FAR * seen.first_norm, largest(seen.steepest) / 100)
    # In a cusp at zero, as of the root of |x|, the rest of the way gains nothing.
    left = dot(jnp.abs(point.gradient), jnp.abs(point.x))
    deep = left > 10 * eps_of(point.x) * seen.first_norm * largest(seen.reach)
    return steep & deep & ~state.scaling.definite


def after_probe(state: Iterate) -> Array:
    """The reason, with what only the probe can show."""
    scaling = state.scaling
    lost = scaling.cancels & scaling.singular & (scaling.condition == 0)  # without a formed H
    return first_of(
        (_in_a_pole(at_lowest(state)), Reason.NO_DESCENT),
        (lost & (state.reason == Reason.NONE.value), Reason.PRECISION),
        otherwise=state.reason,
    )


def diagnose(problem: Problem, state: Iterate, stationary: Array) -> tuple[Array, Array]:
    """What casts doubt on a stationary point, or why a solve got no farther than this one.

    Returns the reason, and the variables that lie on a plateau.
    """
    plateau = _on_plateau(problem, state, stationary)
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
