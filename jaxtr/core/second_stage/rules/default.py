"""The default method's rules. None has the units of f or of x."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import cg, loops
from jaxtr.core.arrays import divide, eps_of, largest, length
from jaxtr.core.certificate import REACH
from jaxtr.core.line_search import cubic_factor, ratio
from jaxtr.core.method import Limits, Method
from jaxtr.core.problem import Problem
from jaxtr.core.radius import GOOD, follow_the_step
from jaxtr.core.rounding import gradient_error
from jaxtr.core.second_stage import diagnosis, metrics
from jaxtr.core.second_stage.backtracking import Judgement, Trial
from jaxtr.core.second_stage.model import UNLIMITED, Model, Request
from jaxtr.core.second_stage.progress import ran_off
from jaxtr.core.second_stage.rules.interface import Rules
from jaxtr.core.second_stage.state import Iterate
from jaxtr.core.second_stage.stopping import Assessment

LOOSEST_TOLERANCE = 0.1  # of CG
LEAST_GAIN = 1e-3  # a long detour for less sends nearly parallel parameters far astray
STEEP = 0.2  # a step is lengthened while its last slope is over this fraction of its first

# Iterations without progress: before the Newton step is solved for in full, before a noisy
# gradient is given the benefit of the doubt, and before the solve gives up.
STUCK, NOISY, PATIENCE = 2, 24, 31
RETRIES = 100  # more iterations, for a `gtol` that is within reach at the rounding floor


class Trust(NamedTuple):
    """How far a kind of model is trusted."""

    first_radius: float  # as a share of the scaled gradient
    newton_limit: float  # radii: a nearly singular H must not send a Newton step to absurd points
    widest: float  # the most that the radius may span along the gradient, over the size of x
    lengthens: bool


# A bolder start more often ends in a poor minimum.
NEWTON = Trust(first_radius=0.05, newton_limit=1e3, widest=1e3, lengthens=True)
# J'J has no negative curvature to warn of a bad model, and a fit pushed on lands on plateaus.
GAUSS_NEWTON = Trust(first_radius=1, newton_limit=2, widest=1e6, lengthens=False)


def _trust(problem: Problem) -> Trust:
    return GAUSS_NEWTON if problem.gauss_newton else NEWTON


def _radius(problem: Problem, state: Iterate, request: Request, model: Model) -> Array:
    trust, size = _trust(problem), length(model.gradient)
    opening = jnp.where(size > 0, trust.first_radius * size, 1 / jnp.min(model.scaling.scale))
    radius = jnp.where(state.is_unscaled | (model.radius == 0), opening, model.radius)
    # A radius that collapsed in the wrong metric starts again.
    radius = jnp.where(request.confirming, jnp.maximum(size, radius), radius)
    # On a straight slope the scale is huge, and no search could come back from a step in it.
    pace = largest(model.to_step(divide(model.gradient, size)))
    return jnp.minimum(radius, trust.widest * jnp.maximum(state.progress.size, 1) / pace)


def truncate(
    problem: Problem,
    limits: Limits,
    state: Iterate,
    request: Request,
    model: Model,
    magnitude: Array,
) -> cg.Truncation:
    n, eps, confirming = model.gradient.size, eps_of(magnitude), request.confirming
    radius = _radius(problem, state, request, model)
    limit = jnp.where(state.region.newton, _trust(problem).newton_limit * radius, radius)
    boundary = jnp.where(confirming, jnp.maximum(1e3 * radius, magnitude / eps**0.5), limit)
    if model.formed:  # its products are free, so the model is solved in full
        least_gain = jnp.where(confirming, jnp.zeros_like(radius), LEAST_GAIN)
        error = gradient_error(problem.eps, magnitude, state.point.fun * model.scaling.condition**2)
        error = jnp.where(confirming, 0, error)
        return cg.Truncation(
            radius, boundary, eps**0.5, 4 * n, None, lambda _: error, least_gain, True
        )

    forcing = jnp.sqrt(divide(state.gradient_norm, state.progress.first_norm))
    forcing = jnp.clip(forcing, eps**0.25, LOOSEST_TOLERANCE)
    forcing = jnp.maximum(forcing, jnp.minimum(divide(limits.gtol, state.gradient_norm), 1) / 2)
    own_error = divide(eps * jnp.sqrt(jnp.abs(state.point.fun)), length(model.gradient))
    tolerance = jnp.where(confirming, jnp.clip(own_error / 8, eps**0.75, 0.01), forcing)

    def noise(stiffness: Array) -> Array:
        # The error from rounding x lies in stiff directions, and must not hide a soft one.
        root = jnp.sqrt(stiffness)
        from_x = jnp.where(confirming, 0, root * magnitude)
        return root * gradient_error(problem.eps, from_x, state.point.fun)

    steps = jnp.where(confirming, min(20 * n + 100, UNLIMITED), min(4 * n, UNLIMITED))
    return cg.Truncation(radius, boundary, tolerance, steps, noise=noise, heeds_a_rise=True)


def _is_near_gtol(limits: Limits, state: Iterate) -> Array:
    return state.progress.last_norm <= REACH * limits.gtol


def _is_retrying(limits: Limits, state: Iterate) -> Array:
    """Progress has ended at the rounding floor, but close enough to `gtol` to keep trying."""
    idle, at_floor = state.progress.idle, state.step.significance <= 10
    return _is_near_gtol(limits, state) & (idle > 0) & (idle < RETRIES) & at_floor


def _decrease(problem: Problem, limits: Limits, state: Iterate, trial: Trial) -> Array:
    """Differences of f are noise long before g is small. The estimate from the slopes is not."""
    estimate, change = -(trial.slope + trial.last_slope) / 2, jnp.abs(trial.decrease)
    lost = jnp.maximum(change, trial.predicted) <= trial.rounding
    # Cancellation inside f widens its noise. So that a wrong gradient is not believed over f in
    # that wider range, the model must agree with it.
    blurred = change <= 100 * trial.rounding + problem.eps * state.step.magnitude**2
    agrees = jnp.abs(estimate - trial.predicted) <= trial.predicted / 2
    decrease = jnp.where(lost | (blurred & agrees), estimate, trial.decrease)
    # While retrying, the slopes are noise too, and any step that f cannot fault is taken.
    return jnp.where(_is_retrying(limits, state) & blurred, trial.predicted, decrease)


def _should_lengthen(state: Iterate, trial: Trial, decrease: Array) -> Array:
    """Newton's step falls short on exponentials and quartics."""
    longer, slope, last, fall = state.search.longer, trial.slope, trial.last_slope, trial.decrease
    good = state.search.is_full & (ratio(decrease, trial.predicted) >= GOOD)
    # The cubic that matches f and its slope at both ends must fall further, by the next point.
    rise = jnp.where(longer, 12 * slope + 18 * last + 28 * fall, 2 * slope + 4 * last + 5 * fall)
    return (longer | good) & (fall > trial.rounding) & (last < STEEP * slope) & (rise < 0)


def accept(
    problem: Problem, backtracking: bool, limits: Limits, state: Iterate, trial: Trial
) -> Judgement:
    decrease = loops.once(_decrease(problem, limits, state, trial))
    sufficient = decrease >= 1e-4 * jnp.abs(trial.predicted)
    return Judgement(
        accepted=jnp.where(state.search.longer, trial.decrease > trial.rounding, sufficient),
        decrease=decrease,
        shorten=backtracking,
        # Each try fits the cubic afresh and at least halves, or the tries could run out.
        alpha=jnp.minimum(cubic_factor(trial.slope, trial.bend, -decrease), 0.5),
        lengthen=_trust(problem).lengthens and _should_lengthen(state, trial, decrease),
    )


def stop(problem: Problem, limits: Limits, state: Iterate) -> Assessment:
    """The full Newton step was tried, gained nothing, and promised no more than rounding."""
    step, progress, has_gtol = state.step, state.progress, limits.gtol >= 0
    met = state.gradient_norm <= limits.gtol
    if problem.saturation is None:  # otherwise a zero may be underflow on a plateau
        met |= (state.gradient_norm == 0) & (state.nit == 0)
    retrying = _is_retrying(limits, state)
    settled = progress.settled & ~has_gtol

    noisy = step.significance <= problem.eps ** (-1 / 3)
    noisy |= -step.model <= problem.eps * jnp.abs(state.point.fun)
    rounding = jnp.where(progress.idle > NOISY, noisy, step.significance <= 4)
    # At the edge of the domain, curvature blows up and makes any gradient look like rounding.
    exhausted = rounding & (progress.idle > STUCK) & ~progress.blocked & ~retrying
    stationary = (settled & (step.outcome == cg.SOLVED)) | exhausted
    stationary &= step.conclusive & ~met & ~ran_off(state)

    patience = PATIENCE + jnp.where(_is_near_gtol(limits, state), RETRIES, 0)
    stalled = ~met & ~stationary & (progress.idle >= patience)
    stuck = (settled | (progress.idle >= STUCK)) & ~retrying
    # Only every other step, so that region mode still has its turn where Newton's step is no good.
    confirming = stuck & (settled | (progress.idle % 2 == 0))
    return Assessment(met, stationary, stalled, stuck, confirming, retrying)


def rules(method: Method, problem: Problem, size: int) -> Rules:
    return Rules(
        metrics=metrics.choose(problem, size),
        truncate=functools.partial(truncate, problem),
        accept=functools.partial(accept, problem, method.backtracking),
        resize=follow_the_step,
        stop=functools.partial(stop, problem),
        diagnose=functools.partial(diagnosis.diagnose, problem),
        newton_mode=method.newton_mode,
        probe_steps=method.probe_steps,
        reopens=True,
    )
