"""The rules of the default method's preconditioned stage. None has the units of f or of x."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import cg, preconditioners, progress, radius
from jaxtr.core.arrays import divide, eps_of, largest, length
from jaxtr.core.iterate import Cache, Standpoint
from jaxtr.core.line_search import Judgement, Trial
from jaxtr.core.method import Limits, Method
from jaxtr.core.model import Model
from jaxtr.core.problem import Problem
from jaxtr.core.rules import acceptance, plain
from jaxtr.core.rules.interface import Assessment, Plan, Rules
from jaxtr.core.rules.plain import LAST_PATIENCE, LOOSEST_TOLERANCE, NEWTON_LIMIT
from jaxtr.core.tolerances import CLEAR, REACH, UNLIMITED, flat, gradient_error, least_decrease

LEAST_GAIN = 1e-3  # a long detour for less sends nearly parallel parameters far astray
STUCK = 2  # iterations without progress, after which the Newton step is solved for in full
RETRIES = 100  # more iterations, for a `gtol` that is within reach at the rounding floor


class Trust(NamedTuple):
    """How far a kind of model is trusted."""

    first_radius: float  # as a share of the scaled gradient
    newton_limit: float  # radii
    widest: float  # the most that the radius may span along the gradient, over the size of x


# A bolder start more often ends in a poor minimum.
NEWTON = Trust(first_radius=0.05, newton_limit=NEWTON_LIMIT, widest=1e3)
# J'J has no negative curvature to warn of a bad model, and a fit pushed on lands on plateaus.
GAUSS_NEWTON = Trust(first_radius=1, newton_limit=2, widest=1e6)


def _radius(trust: Trust, here: Standpoint[Cache], model: Model, confirming: Array) -> Array:
    assert model.scaling is not None
    size, last = length(model.gradient), here.region.radius * model.scaling.conversion
    opening = jnp.where(size > 0, trust.first_radius * size, 1 / jnp.min(model.scale_like(here.x)))
    reach = jnp.where(last == 0, opening, last)
    # A radius that collapsed under the wrong preconditioner starts again.
    reach = jnp.where(confirming, jnp.maximum(size, reach), reach)
    # On a straight slope the scale is huge, and no search could come back from a step in it.
    pace = largest(model.to_step(divide(model.gradient, size)))
    return jnp.minimum(reach, trust.widest * jnp.maximum(largest(here.x), 1) / pace)


def plan(
    problem: Problem, limits: Limits, here: Standpoint[Cache], model: Model, confirming: Array
) -> Plan:
    assert model.scaling is not None
    n, eps, magnitude = here.x.size, eps_of(here.x), model.scaling.magnitude
    trust = GAUSS_NEWTON if problem.gauss_newton else NEWTON
    reach = _radius(trust, here, model, confirming)
    limit = jnp.where(here.region.newton, trust.newton_limit * reach, reach)
    boundary = jnp.where(confirming, jnp.maximum(NEWTON_LIMIT * reach, magnitude / eps**0.5), limit)
    if model.formed:  # its products are free, so the model is solved in full
        least_gain = jnp.where(confirming, jnp.zeros_like(reach), LEAST_GAIN)
        error = gradient_error(problem.eps, magnitude, here.fun * model.scaling.condition**2)
        error = jnp.where(confirming, 0, error)
        rest = eps**0.5, 4 * n, None, lambda _: error, least_gain, True
        return Plan(cg.Truncation(reach, boundary, *rest), model.scaling.current)

    forcing = plain.forcing(limits, here, confirming)
    if limits.penalty is not None:  # or the step would only restore the constraints, and ignore f
        forcing = jnp.minimum(forcing, LOOSEST_TOLERANCE / jnp.sqrt(limits.penalty))
    # The full step is solved for down to the rounding of g.
    own_error = divide(eps * jnp.sqrt(jnp.abs(here.fun)), length(model.gradient))
    tolerance = jnp.where(confirming, jnp.clip(own_error / 8, eps**0.75, 0.01), forcing)

    def noise(largest_eigenvalue: Array) -> Array:
        # The error from rounding x lies in stiff directions, and must not hide a soft one.
        root = jnp.sqrt(largest_eigenvalue)
        from_x = jnp.where(confirming, 0, root * magnitude)
        return root * gradient_error(problem.eps, from_x, here.fun)

    steps = jnp.where(confirming, min(20 * n + 100, UNLIMITED), min(4 * n, UNLIMITED))
    truncation = cg.Truncation(reach, boundary, tolerance, steps, noise=noise, heeds_a_rise=True)
    return Plan(truncation, model.scaling.current & confirming)


def _is_near_gtol(limits: Limits, here: Standpoint[Cache]) -> Array:
    return here.progress.last_norm <= REACH * limits.gtol


def _is_retrying(limits: Limits, here: Standpoint[Cache]) -> Array:
    """Progress has ended at the rounding floor, but close enough to `gtol` to keep trying."""
    stall_count, at_floor = here.progress.stall_count, here.cache.significance <= CLEAR
    return _is_near_gtol(limits, here) & (stall_count > 0) & (stall_count < RETRIES) & at_floor


def _is_noisy(eps: float, here: Standpoint[Cache], trial: Trial) -> Array:
    """Terms that cancel inside f can widen its noise to this."""
    return jnp.abs(trial.decrease) <= eps * here.cache.magnitude**2


def _leaves_a_saddle(eps: float, here: Standpoint[Cache], trial: Trial) -> Array:
    """The first negative curvature that CG meets may be too slight for f to show. It counts if the
    slope at the far end bears the model out, and that slope then leads on."""
    foreseen = here.search.step_length**2 * trial.predicted
    borne_out = acceptance.is_blurred(eps, trial) & (abs(trial.by_slopes - foreseen) < foreseen / 2)
    return here.step.escape & ~here.search.extrapolating & borne_out


def accept(
    policy: acceptance.Policy, limits: Limits, here: Standpoint[Cache], trial: Trial
) -> Judgement:
    noisy, estimate = _is_noisy(policy.eps, here, trial), trial.by_slopes
    # So that a wrong gradient is not believed over f in that range, the model must agree with it.
    agrees = jnp.abs(estimate - trial.predicted) <= trial.predicted / 2
    decrease = jnp.where(noisy & agrees, estimate, acceptance.decrease(policy.eps, trial))
    # While retrying, the slopes are noise too, and any step that f cannot fault is taken.
    faultless = _is_retrying(limits, here) & (noisy | acceptance.is_blurred(policy.eps, trial))
    judged = acceptance.judge(policy, here, trial, jnp.where(faultless, trial.predicted, decrease))
    return judged._replace(accepted=judged.accepted | _leaves_a_saddle(policy.eps, here, trial))


def assess(eps: float, limits: Limits, here: Standpoint[Cache]) -> Assessment:
    """x has settled if the full Newton step gained nothing, and promised no more than rounding."""
    step, seen, retrying = here.step, here.progress, _is_retrying(limits, here)
    met = here.gradient_norm <= limits.gtol
    short = seen.level & (seen.change <= flat(eps_of(here.x))) & (limits.gtol < 0)
    short |= (here.gradient_norm == 0) & ~met
    negligible = -step.model <= least_decrease(eps, here.cache.magnitude, here.fun)
    settled = step.conclusive & negligible & (short | (seen.stall_count > STUCK)) & ~met & ~retrying
    # On noise, each further try at the full Newton step would take all the products that it may.
    futile = progress.may_be_noise(eps, here) & (step.cg_steps > 4 * here.x.size)
    patience = jnp.where(futile, STUCK + 1, LAST_PATIENCE)
    patience += jnp.where(_is_near_gtol(limits, here), RETRIES, 0)
    confirming = (short | (seen.stall_count >= STUCK)) & ~retrying
    return Assessment(met, settled, seen.stall_count >= patience, confirming)


def rules(method: Method, problem: Problem) -> Rules:
    policy = acceptance.Policy(problem.eps, method.backtracking, not problem.gauss_newton)
    return Rules(
        plan=functools.partial(plan, problem),
        accept=functools.partial(accept, policy),
        resize=radius.follow_the_step,
        assess=functools.partial(assess, problem.eps),
        newton_mode=method.newton_mode,
        probe_steps=method.probe_steps,
        formed=preconditioners.is_dense(problem),
        certifies=True,
        preconditioned=True,
    )
