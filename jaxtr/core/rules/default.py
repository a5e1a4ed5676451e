"""The rules of the default method's plain stage. None has the units of f."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxtr.core import cg, curvature, loops, radius
from jaxtr.core.arrays import divide, eps_of, length
from jaxtr.core.line_search import Judgement, Trial
from jaxtr.core.method import Limits, Method
from jaxtr.core.model import Model
from jaxtr.core.problem import Problem
from jaxtr.core.rounding import value_error
from jaxtr.core.rules.interface import Assessment, Rules
from jaxtr.core.state import Progress, Region, Search, Step

K = dict(
    loosest=0.1,
    cut=1e3,
    tiny=4,
    steep=0.2,
    extrapolate=False,
    patience=4,
    cap=200,
    allow=50,
    most=400,
    base=2,
    power=0.5,
    first=1.0,
)


def truncate(
    secant: bool,
    limits: Limits,
    region: Region,
    progress: Progress,
    norm: Array,
    model: Model,
    confirming: Array,
) -> tuple[cg.Truncation, Array]:
    n, eps = model.slope.size, eps_of(norm)
    opening = length(model.gradient) if model.formed else K["first"]
    reach = jnp.where(
        (region.radius == 0) | (model.formed & (progress.stiffness == 0)), opening, region.radius
    )
    boundary = jnp.where(region.newton | confirming, K["cut"] * reach, reach)
    tight = eps ** (1 / 3)
    if model.formed or n <= K["tiny"]:
        return cg.Truncation(reach, boundary, tight, 4 * n), confirming | (not secant)
    forcing = jnp.clip(jnp.sqrt(divide(norm, progress.first_norm)), tight, K["loosest"])
    enough = jnp.minimum(divide(limits.gtol / 2, norm), K["loosest"])
    tolerance = jnp.maximum(jnp.where(confirming, tight, forcing), enough)
    return cg.Truncation(
        reach, boundary, tolerance, jnp.minimum(4 * n, K["cap"])
    ), tolerance <= tight


def accept(
    problem: Problem, backtracking: bool, trial: Trial, search: Search, step: Step, region: Region
) -> Judgement:
    slope, last_slope, fall = trial.slope, trial.last_slope, trial.decrease
    # Differences of f are noise long before g is small. The trapezoid rule on the slopes is not
    # (Hager and Zhang's approximate Wolfe condition).
    blurred = jnp.abs(fall) <= min(1e3 * problem.eps, 0.01) * jnp.abs(trial.fun)
    decrease = loops.once(jnp.where(blurred, -(slope + last_slope) / 2, fall))
    accepted = decrease >= 1e-4 * jnp.abs(slope)
    # The minimiser of the parabola through both values and the first slope.
    alpha = divide(slope / 2, decrease + slope)
    alpha = jnp.where(alpha > 0.1, jnp.minimum(alpha, 0.5), 0.1)
    judged = Judgement(accepted, decrease, backtracking | step.escape, alpha)
    if K["extrapolate"] is False or problem.gauss_newton:
        return judged
    longer, rounding = search.longer, value_error(problem.eps, trial.fun)
    good = search.is_full & (decrease >= radius.GOOD * trial.predicted)
    rise = jnp.where(
        longer, 12 * slope + 18 * last_slope + 28 * fall, 2 * slope + 4 * last_slope + 5 * fall
    )
    more = (
        (longer | good)
        & (fall > rounding)
        & (last_slope < K["steep"] * slope)
        & (rise < 0)
        & K["extrapolate"]
    )
    return judged._replace(accepted=jnp.where(longer, fall > rounding, accepted), extrapolates=more)


def assess(
    problem: Problem,
    patience: int,
    limits: Limits,
    x: Array,
    norm: Array,
    step: Step,
    progress: Progress,
    nit: Array,
) -> Assessment:
    met = norm <= limits.gtol
    if not problem.saturates:  # otherwise a zero may be underflow on a plateau
        met |= (norm == 0) & (nit == 0)
    short = progress.level & (progress.change <= eps_of(x) ** (2 / 3))
    settled = ~met & ((norm == 0) | (step.conclusive & (short | (progress.idle > 0))))
    stalled = ~met & ~settled & (progress.idle >= patience)
    return Assessment(met, settled, stalled, confirming=progress.level)


def rules(method: Method, problem: Problem, size: int) -> Rules:
    formed = curvature.is_formed(problem, size)

    def account(excess: Array, steps: Array) -> Array:
        return jnp.maximum(
            excess + steps - jnp.asarray(K["allow"]).astype(jnp.int32), 0
        ) + jnp.asarray(K["base"]).astype(jnp.int32)

    return Rules(
        truncate=functools.partial(truncate, curvature.takes_secant_steps(problem, size)),
        accept=functools.partial(accept, problem, method.backtracking),
        resize=radius.follow_the_step,
        assess=functools.partial(assess, problem, K["patience"] if method.precondition else 30),
        newton_mode=method.newton_mode,
        probe_steps=method.probe_steps,
        formed=formed,
        certifies=True,
        hands_on=method.precondition,
        account=account if method.precondition else None,
        most_excess=K["most"],
    )
