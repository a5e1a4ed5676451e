"""Tang and Yuan's rules, to the letter. docs/method.md says which of them are reconstructed."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxtr.core import cg, radius
from jaxtr.core.arrays import eps_of, every
from jaxtr.core.iterate import Standpoint
from jaxtr.core.line_search import Judgement, Trial, cubic_factor
from jaxtr.core.method import Limits, Method
from jaxtr.core.model import Model
from jaxtr.core.problem import Problem
from jaxtr.core.rules.interface import Assessment, Plan, Rules

KAPPA = 0.01


def plan(limits: Limits, here: Standpoint, model: Model, confirming: Array) -> Plan:
    """Algorithm 2.1 in Newton mode, and Steihaug's method in region mode."""
    region, norm = here.region, here.gradient_norm
    truncation = cg.Truncation(
        radius=region.radius,
        boundary=jnp.where(region.newton, jnp.inf, region.radius),
        tolerance=jnp.minimum(KAPPA, jnp.sqrt(norm)),
        max_steps=here.x.size,
        stagnation=jnp.where(region.newton, KAPPA, -jnp.ones_like(norm)),
    )
    return Plan(truncation, jnp.asarray(False))


def accept(backtracking: bool, limits: Limits, here: Standpoint, trial: Trial) -> Judgement:
    """Any decrease will do. Only a region step is backtracked, by powers of one factor."""
    step, search, region = here.step, here.search, here.region
    alpha = cubic_factor(trial.slope, step.model - trial.slope, -trial.decrease)
    return Judgement(
        accepted=trial.decrease > 0,
        decrease=trial.decrease,
        backtracks=step.escape | (backtracking & ~region.newton & (trial.slope != 0)),
        alpha=jnp.where(search.is_full, alpha, search.alpha),
    )


def assess(limits: Limits, here: Standpoint) -> Assessment:
    """A small gradient. Our one addition is to give up once a step cannot change x."""
    x, met, no = here.x, here.gradient_norm <= limits.gtol, jnp.asarray(False)
    frozen = (
        ~met & (here.progress.change <= eps_of(x) ** 0.75) & every(x + here.step.direction == x)
    )
    return Assessment(met, settled=frozen, stalled=no, confirming=no)


def rules(method: Method, problem: Problem) -> Rules:
    return Rules(
        plan=plan,
        accept=functools.partial(accept, method.backtracking),
        resize=radius.by_factors,
        assess=assess,
        newton_mode=method.newton_mode,
        probe_steps=method.probe_steps,
    )
