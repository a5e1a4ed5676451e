"""The rules of the default method's plain stage. None has the units of f."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxtr.core import cg, curvature, damped, radius
from jaxtr.core.arrays import count, divide, eps_of, length
from jaxtr.core.iterate import Standpoint
from jaxtr.core.line_search import Judgement, Trial
from jaxtr.core.method import Limits, Method
from jaxtr.core.model import Model
from jaxtr.core.problem import Problem
from jaxtr.core.rules import acceptance
from jaxtr.core.rules.interface import Assessment, Plan, Rules

LOOSEST_TOLERANCE = 0.1  # of CG; on CUTEst, 0.03 and 0.3 do the same work to within 3%
MOST_EXACT = 4  # variables; with so few, an inexact step saves too few products to be worth it
NEWTON_LIMIT = 1e3  # radii: on a straight slope H is all but zero, and the step absurd

# When to hand on. Measuring a diagonal scale takes 25 products, so a CG run may take that many for
# each digit that it gains. Once the rest add up to three such measurements, one would have paid.
STEPS_A_DIGIT, MOST_EXCESS = 25, 75
# Iterations without progress. With no second stage, there is nothing to gain by giving up soon.
PATIENCE, LAST_PATIENCE = 4, 30
CRAWL = 500  # iterations with exact steps


def _most_excess(size: int) -> int:
    """A few variables have a cheaper preconditioner: H itself, at n products a time."""
    return min(MOST_EXCESS, 8 * size)


def _most_iterations(size: int) -> int:
    """Inexact steps crawl down a badly scaled valley. A chain needs about two for each link."""
    return CRAWL if size <= MOST_EXACT else min(50 + 2 * size, 5000)


def _review(
    exact: bool, allowance: Array, here: Standpoint, solution: cg.Solution
) -> tuple[Array, Array]:
    """The CG steps that a preconditioner would have saved so far, and whether to hand on at once.

    Inexact steps pass over a direction too soft for the certificate, and crawl. Even an exact step
    cannot be trusted along one that is lost in the rounding of the stiffest.
    """
    seen, eps = here.progress, eps_of(here.x)
    excess = jnp.maximum(seen.excess + solution.steps - allowance, 0)
    least = jnp.maximum(seen.largest_eigenvalue, solution.largest_eigenvalue)
    least *= eps ** (3 / 2 if exact else 2 / 3)
    return excess, (solution.steps > 0) & (jnp.abs(solution.curvature) < least)


def forcing(limits: Limits, here: Standpoint, confirming: Array) -> Array:
    """Dembo and Steihaug's forcing term, made free of units, and no tighter than `gtol` needs."""
    fallen = jnp.sqrt(divide(here.gradient_norm, here.progress.first_norm))
    fallen = jnp.where(confirming, 0, jnp.maximum(fallen, eps_of(fallen) ** (1 / 3)))
    needed = jnp.where(
        here.progress.stall_count > 0, 0, divide(limits.gtol / 2, here.gradient_norm)
    )
    return jnp.minimum(jnp.maximum(fallen, needed), LOOSEST_TOLERANCE)


def plan(hands_on: bool, limits: Limits, here: Standpoint, model: Model, confirming: Array) -> Plan:
    n, eps, region = here.x.size, eps_of(here.x), here.region
    size = length(model.in_own_variables(here.x))
    reach = jnp.where(region.radius == 0, jnp.maximum(size, 1) / 10, region.radius)
    if model.formed:  # its lengths have the units of the root of f
        reach = jnp.where(region.radius == 0, length(model.gradient), reach)
    boundary = jnp.where(region.newton | confirming, NEWTON_LIMIT * reach, reach)

    # The full Newton step must resolve the softest direction that the certificate would pass.
    # Before that, an inexact step saves nothing where products are free or few.
    tight, exact = eps ** (2 / 3), model.formed or n <= MOST_EXACT
    tolerance = jnp.where(confirming, 0, jnp.full_like(size, eps ** (1 / 3)))
    if not exact:
        tolerance = forcing(limits, here, confirming)
    in_full, tolerance = tolerance <= tight, jnp.maximum(tolerance, tight)

    # On a singular H, what rounding x adds to g would carry x far along the null space.
    truncation = cg.Truncation(
        reach, boundary, tolerance, count(4 * n), noise=lambda most: 32 * eps * most * size
    )
    if not hands_on:
        return Plan(truncation, in_full)
    allowance = count(2 * n)  # without rounding, n steps would do
    if not exact:
        allowance = jnp.minimum(allowance, count(-STEPS_A_DIGIT * jnp.log10(tolerance)))
        left = allowance + _most_excess(n) + 1 - here.progress.excess
        truncation = truncation._replace(max_steps=jnp.minimum(truncation.max_steps, left))
    return Plan(truncation, in_full, functools.partial(_review, exact, allowance, here))


def accept(policy: acceptance.Policy, limits: Limits, here: Standpoint, trial: Trial) -> Judgement:
    return acceptance.judge(policy, here, trial, acceptance.decrease(policy.eps, trial))


def assess(brief: bool, hands_on: bool, limits: Limits, here: Standpoint) -> Assessment:
    """x has settled if the full Newton step left f level, and was short or gained nothing else."""
    seen, zero = here.progress, here.gradient_norm == 0
    met = here.gradient_norm <= limits.gtol
    if brief:
        met |= zero & (here.nit == 0)
    # Dennis and Schnabel's step tolerance (1983, section 7.2).
    short = seen.level & (seen.change <= eps_of(here.x) ** (2 / 3))
    settled = ~met & (zero | (here.step.conclusive & (short | (seen.stall_count > 0))))
    stalled = seen.stall_count >= (PATIENCE if hands_on else LAST_PATIENCE)
    if hands_on:
        stalled |= seen.excess > _most_excess(here.x.size)
        stalled |= here.nit >= _most_iterations(here.x.size)
    return Assessment(met, settled, stalled, confirming=seen.level)


def rules(method: Method, problem: Problem) -> Rules:
    secant, hands_on = curvature.takes_secant_steps(problem), method.precondition
    # J'J gives no warning of a bad model, and a fit that is pushed on lands on plateaus. A secant
    # model learns the length from the next step.
    extrapolating = not (problem.gauss_newton or secant)
    # A start with no gradient is certified like any other point, unless the user has cut the search
    # for a saddle short. Even then the zero may be underflow on a plateau.
    brief = method.probe_steps < Method().probe_steps and problem.saturation is None
    policy = acceptance.Policy(problem.eps, method.backtracking, extrapolating)
    is_damped = problem.damped_cost > 0
    hurries = hands_on and not is_damped  # no preconditioner would do better than its matrix
    return Rules(
        plan=functools.partial(plan, hurries),
        accept=functools.partial(accept, policy),
        resize=damped.resize if is_damped else radius.follow_the_step,
        assess=functools.partial(assess, brief, hurries),
        newton_mode=method.newton_mode and not is_damped,
        damped=is_damped,
        probe_steps=method.probe_steps,
        formed=curvature.is_formed(problem),
        certifies=True,
        hands_on=hands_on,
    )
