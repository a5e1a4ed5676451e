"""Algorithm 2.2, turned so that each pass starts by evaluating the trial point.

One pass holds the only copy of the objective: the evaluation that judges a step is also the
linearisation from which the next is found. A search is a run of passes that skip `plan`.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core import box, history, line_search, model, region, stopping, subproblem
from jaxtr.core.arrays import count, norm, only_if, select
from jaxtr.core.method import Limits, Method
from jaxtr.core.state import FULL, REVISIT, START, Curvature, Iterate, Point, Problem


def evaluate(problem: Problem, state: Iterate) -> tuple[Point, Curvature]:
    x = state.point.x + state.search.stretch * state.step.direction
    return problem.linearize(box.feasible(problem, x))


def conclude(
    problem: Problem, method: Method, limits: Limits, state: Iterate, trial: Point
) -> tuple[Iterate, Array]:
    """Steps 3 and 4. Also says whether x is now the trial point, and in need of a step."""
    gradient_norm = norm(box.projected_gradient(problem.box, trial))
    hunting = stopping.is_hunting(problem, limits, state)
    verdict = line_search.judge(problem, method, state, trial, gradient_norm, hunting)
    watch, headway = stopping.observe(problem, method, state, trial, verdict, gradient_norm)
    following = region.update(method, state.region, state.step, verdict.search.rho, verdict.taken)
    better = (state.search.phase == START) | (verdict.finite & (trial.fun <= state.best.fun))
    point = select(verdict.moves, trial, state.point)
    state = state._replace(
        point=point,
        best=select(better, trial, state.best),
        gradient_norm=jnp.where(verdict.moves, gradient_norm, state.gradient_norm),
        best_norm=jnp.where(better, gradient_norm, state.best_norm),
        search=verdict.search,
        region=select(verdict.ends, following, state.region),
        metric=state.metric._replace(current=state.metric.current & ~headway),
        watch=watch,
        status=stopping.after_trial(problem, limits, state, point, verdict),
        nit=state.nit + count(verdict.ends),
        nfev=state.nfev + 1,
        history=state.history
        and history.record(state.history, state, verdict.search.rho, verdict.taken),
    )
    return state, verdict.moves & (verdict.search.phase == REVISIT)


def plan(
    problem: Problem,
    method: Method,
    limits: Limits,
    state: Iterate,
    curvature: Curvature,
    wanted: Array,
) -> Iterate:
    """The stopping test and step 2, if they are wanted."""
    assessment = stopping.assess(problem, method, limits, state)
    probing = assessment.finishing
    needed = model.least_cost(problem, method, state.point.x, assessment.remeasure)
    status = stopping.before_step(method, limits, state, assessment, needed)
    state = state._replace(status=jnp.where(wanted & state.running, status, state.status))

    def hessian(v: Array) -> Array:
        exact = curvature.exact
        if exact is None:
            return curvature.model(v)
        return only_if(probing, lambda on, _: exact(jnp.where(on, v, 0)), curvature.model(v))

    def find_step(on: Array, state: Iterate) -> Iterate:
        # Under vmap, members that want no step come here too, and must hold up no inner loop.
        budget = jnp.where(on, limits.maxhev - state.nhev, 0)
        local = model.build(problem, method, state, hessian, assessment, budget)
        step, saddle, banded, memory, spent = subproblem.propose(
            problem, method, limits, state, local, probing, budget
        )
        newton = state.region.newton | (assessment.remeasure & method.newton_mode)
        state = state._replace(
            step=step,
            search=line_search.begin(state.search),
            region=state.region._replace(radius=local.radius, newton=newton),
            metric=local.metric._replace(banded=banded),
            memory=memory,
            watch=state.watch._replace(idle=jnp.where(assessment.remeasure, 0, state.watch.idle)),
            nfev=state.nfev + problem.gradients_per_product * spent,
            nhev=state.nhev + spent,
        )
        status = jnp.where(probing, stopping.after_probe(limits, state, saddle), state.status)
        return state._replace(status=status)

    return only_if(wanted & state.running, find_step, state)


def advance(problem: Problem, method: Method, limits: Limits, state: Iterate) -> Iterate:
    """One pass: one evaluation of the objective, and all that follows from it."""
    trial, curvature = evaluate(problem, state)
    state, arrived = conclude(problem, method, limits, state, trial)
    return plan(problem, method, limits, state, curvature, arrived)


def run(
    problem: Problem, method: Method, limits: Limits, state: Iterate, work: Array | None = None
) -> Iterate:
    """Iterate to the end, or pause between iterations after so many evaluations and products."""

    def going(now: Iterate) -> Array:
        if work is None:
            return now.running
        spent = (now.nfev - state.nfev) + (now.nhev - state.nhev)
        return now.running & ((spent < work) | (now.search.phase != FULL))

    return lax.while_loop(going, lambda now: advance(problem, method, limits, now), state)
