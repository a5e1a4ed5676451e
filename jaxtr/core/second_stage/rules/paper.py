"""Tang and Yuan's rules, for solves with constraints."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxtr.core import cg
from jaxtr.core.arrays import count, every
from jaxtr.core.line_search import cubic_factor
from jaxtr.core.method import Limits, Method
from jaxtr.core.problem import Problem
from jaxtr.core.radius import by_factors
from jaxtr.core.rules.paper import truncation
from jaxtr.core.second_stage.backtracking import Judgement, Trial
from jaxtr.core.second_stage.metrics import user
from jaxtr.core.second_stage.model import Model, Request
from jaxtr.core.second_stage.progress import ran_off
from jaxtr.core.second_stage.rules.interface import Rules
from jaxtr.core.second_stage.state import Iterate
from jaxtr.core.second_stage.stopping import Assessment
from jaxtr.core.status import Reason


def truncate(
    limits: Limits, state: Iterate, request: Request, model: Model, magnitude: Array
) -> cg.Truncation:
    return truncation(
        state.region._replace(radius=model.radius), state.gradient_norm, model.gradient.size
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
        resize=by_factors,
        stop=functools.partial(stop, problem),
        diagnose=lambda state, stationary: (count(Reason.NONE), state.plateau),
        newton_mode=method.newton_mode,
        probe_steps=method.probe_steps,
    )
