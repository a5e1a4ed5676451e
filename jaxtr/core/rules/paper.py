"""Tang and Yuan's rules, to the letter. docs/method.md says which of them are reconstructed."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxtr.core import cg
from jaxtr.core.arrays import count, eps_of, every
from jaxtr.core.backtracking import Judgement, Trial, cubic_factor
from jaxtr.core.method import Limits, Method
from jaxtr.core.metrics import user
from jaxtr.core.model import Model, Request
from jaxtr.core.problem import Problem
from jaxtr.core.progress import ran_off
from jaxtr.core.radius import GOOD, GROW, POOR, SHRINK
from jaxtr.core.rules.interface import Rules
from jaxtr.core.state import Iterate, Region, Step
from jaxtr.core.status import Reason
from jaxtr.core.stopping import Assessment

KAPPA = 0.01


def truncate(
    limits: Limits, state: Iterate, request: Request, model: Model, magnitude: Array
) -> cg.Truncation:
    """Algorithm 2.1 in Newton mode, and Steihaug's method in region mode."""
    newton = state.region.newton
    return cg.Truncation(
        radius=model.radius,
        boundary=jnp.where(newton, jnp.inf, model.radius),
        tolerance=jnp.minimum(KAPPA, jnp.sqrt(state.gradient_norm)),
        max_steps=model.gradient.size,
        stagnation=jnp.where(newton, KAPPA, -jnp.ones_like(model.radius)),
    )


def accept(backtracking: bool, limits: Limits, state: Iterate, trial: Trial) -> Judgement:
    """Any decrease will do. Only a region step is backtracked, by powers of one factor."""
    alpha = cubic_factor(trial.slope, trial.bend, -trial.decrease)
    return Judgement(
        accepted=trial.decrease > 0,
        decrease=trial.decrease,
        shorten=backtracking & ~state.region.newton,
        alpha=jnp.where(state.search.is_full, alpha, state.search.alpha),
    )


def resize(region: Region, step: Step, rho: Array, taken: Array) -> Array:
    confined, nonconvex = ~region.newton, step.outcome == cg.NONCONVEX
    # A step that CG put on the boundary is inside, whichever way its length rounds.
    inside = step.length <= region.radius * (1 + 16 * eps_of(rho))
    shrinks = (rho < POOR) & (confined | (inside & (taken > 0)))
    grows = (rho >= GOOD) & (confined | nonconvex)
    radius = region.radius * jnp.where(shrinks, SHRINK, jnp.where(grows, GROW, jnp.ones_like(rho)))
    return jnp.minimum(radius, jnp.finfo(radius.dtype).max / GROW)


def stop(problem: Problem, limits: Limits, state: Iterate) -> Assessment:
    """A small gradient. Our one addition is to give up once a step cannot change x."""
    x, step, no = state.point.x, state.step, jnp.asarray(False)
    met = state.gradient_norm <= limits.gtol
    frozen = ~met & state.progress.settled & every(x + step.direction == x)
    at_floor = (step.significance <= problem.eps ** (-1 / 3)) | (
        -step.model <= problem.eps * jnp.abs(state.point.fun)
    )
    stationary = frozen & at_floor & ~state.progress.blocked & ~ran_off(state)
    return Assessment(met, stationary, frozen & ~stationary, no, no, no)


def rules(method: Method, problem: Problem) -> Rules:
    return Rules(
        metrics=() if problem.preconditioner is None else (user.METRIC,),
        truncate=truncate,
        accept=functools.partial(accept, method.backtracking),
        resize=resize,
        stop=functools.partial(stop, problem),
        diagnose=lambda state, stationary: (count(Reason.NONE), state.plateau),
        newton_mode=method.newton_mode,
        probe_steps=method.probe_steps,
    )
