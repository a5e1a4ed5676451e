"""Algorithm 2.2 of Tang and Yuan. The loop only steps: `certificate` judges where it ends.

It is turned so that a pass begins by evaluating the trial point. That evaluation is also the
linearisation from which the next step is found, and the last pass lends its CG run to the
negative-curvature test. So the loop holds one copy of the objective, and one CG loop.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.core import (
    bounds,
    curvature,
    curvature_test,
    damped,
    factors,
    history,
    line_search,
    lockstep,
    loops,
    progress,
    radius,
    subproblem,
)
from jaxtr.core.arrays import count, eps_of, length, norm, select
from jaxtr.core.curvature_test import CurvatureTest
from jaxtr.core.iterate import TOO_SOFT, Iterate
from jaxtr.core.line_search import Trial
from jaxtr.core.method import Limits
from jaxtr.core.model import Request
from jaxtr.core.problem import Evaluation, Point, Problem
from jaxtr.core.rules.interface import Rules
from jaxtr.core.subproblem import Task


class Ending(NamedTuple):
    """Why the loop ended, where the state does not show it."""

    ended: Array
    diverged: Array
    test: CurvatureTest
    early: Array | None = None  # with constraints: the outer iteration has done enough


def task_for(problem: Problem, rules: Rules, limits: Limits, start: Array) -> Task:
    noise, first_size = curvature_test.noise_like(start), jnp.maximum(length(start), 1)
    factor = factors.choose(problem, start) if rules.preconditioned else None
    return Task(problem, rules, limits, noise, first_size, factor)


def not_ended(task: Task) -> Ending:
    no, weighted = jnp.asarray(False), task.rules.formed or task.problem.box is not None
    test = curvature_test.not_run(task.noise, weighted, task.rules.preconditioned)
    return Ending(no, no, test, None if task.problem.constraints is None else no)


def advance(task: Task, state: Iterate, live: Array | bool = True) -> tuple[Iterate, Ending]:
    """One pass: one evaluation of the objective, and all that follows from it."""
    here = evaluate_trial_point(task.problem, state)
    state, arrived, diverged = move_or_backtrack(task, state, here)  # steps 3 and 4
    return stop_or_find_step(task, state, here, arrived & live, diverged & live)  # step 2


@jax.named_scope("jaxtr.evaluate")
def evaluate_trial_point(problem: Problem, state: Iterate) -> Evaluation:
    x, search = state.point.x, state.search
    x = jnp.where(search.is_trial, x + search.step_length * state.step.direction, x)
    return problem.evaluate(bounds.feasible(problem, x))


def _diverges(task: Task, stride: Array, trial: Trial, fun: Array) -> Array:
    """Stop well short of overflow, which would hide that f is still falling."""
    eps, steep = eps_of(fun), trial.last_slope < trial.slope / 5
    far = (stride > task.first_size / eps**2) & (fun < 0) & steep
    return far | (fun < -jnp.finfo(fun.dtype).max * eps)


def _with_point(state: Iterate, tried: Point, norm: Array, moves: Array, finite: Array) -> Iterate:
    # Where f is too coarse to judge a step, it may rise by its rounding.
    better = (state.best.fun == jnp.inf) | (finite & (tried.fun <= state.best.fun))
    return state._replace(
        point=select(moves, tried, state.point),
        gradient_norm=jnp.where(moves, norm, state.gradient_norm),
        best=select(better, tried, state.best),
        best_norm=jnp.where(better, norm, state.best_norm),
    )


@jax.named_scope("jaxtr.accept")
def move_or_backtrack(task: Task, state: Iterate, here: Evaluation) -> tuple[Iterate, Array, Array]:
    """Also says whether x is now the evaluated point and in need of a step, and if it diverges."""
    problem, rules, limits, *_ = task
    point, step, search, tried = state.point, state.step, state.search, here.point
    tried_norm = loops.once(norm(bounds.projected_gradient(problem.box, tried)))
    finite = jnp.isfinite(tried.fun) & jnp.isfinite(tried_norm)

    # Step 3: accept the trial point, or choose the next one along the step.
    trial = line_search.measure(point, tried, finite, step, search, problem.box is not None)
    trial = lockstep.once_in(task.lockstep, trial)
    move = line_search.follow(search, trial, rules.accept(limits, state.standpoint, trial))
    move = lockstep.once_in(task.lockstep, move)
    rho, stepped = move.search.rho, move.moves & search.is_trial

    # Step 4: update the radius and the mode.
    region = radius.update(rules.resize, rules.newton_mode, state.region, step, rho, move.taken)

    stride = length(step.direction) if rules.formed or rules.preconditioned else step.length
    # A tail may end at a bound, or meet `gtol`, and is then to be followed.
    unfollowed = None
    if rules.preconditioned and problem.box is None:
        unfollowed = jnp.where(limits.gtol < 0, stride, 0)
    change = progress.relative_change(tried.x, point.x, state.start)
    rounding = state.standpoint.rounding(problem.eps, tried.fun)
    if rules.preconditioned:
        rounding = jnp.maximum(rounding, progress.noise(problem.eps, state.standpoint, trial))
    seen = progress.Observation(tried.fun, tried_norm, change, unfollowed, rounding)
    after = _with_point(state, tried, tried_norm, move.moves, finite)._replace(
        search=move.search,
        region=loops.once(select(move.ends, region, state.region)),
        progress=progress.observe(state.progress, search, move, seen),
        differenced=state.differenced | (move.moves & here.differenced),
        nit=state.nit + count(move.ends),
        nfev=state.nfev + 1,
        history=state.history and history.record(state.history, state, step.scale, rho, move.taken),
        secant=state.secant and curvature.updated(state.secant, point, tried, stepped),
    )
    diverged = stepped & _diverges(task, stride, trial, tried.fun)
    return after, move.moves & ~move.search.extrapolating, diverged


def _with_step(
    task: Task, state: Iterate, here: Evaluation, request: Request, stepping: Array
) -> tuple[Iterate, CurvatureTest, Array]:
    """The state with its next step or the test, and whether the stage hands on instead."""
    found = subproblem.propose(task, here, state.standpoint, state.secant, request)
    seen, gives_up = state.progress, jnp.asarray(False)
    if found.plan.review is not None:
        excess, gives_up = found.plan.review(found.solution)
        gives_up, stepping = loops.decided(stepping & gives_up, stepping & ~gives_up)
        stopped = seen._replace(excess=jnp.where(gives_up, TOO_SOFT, seen.excess))
        state, seen = state._replace(progress=stopped), seen._replace(excess=excess)
    planned = state._replace(
        step=found.step,
        search=line_search.begin(state.search),
        region=state.region._replace(radius=found.plan.truncation.radius),
        progress=seen._replace(largest_eigenvalue=found.solution.largest_eigenvalue),
    )
    if state.normal_matrix is not None and found.normal_matrix is not None:
        planned = planned._replace(normal_matrix=found.normal_matrix)
    state = select(stepping, planned, state)._replace(
        secant=found.secant,
        cache=found.cache,
        nfev=state.nfev + task.problem.gradients_per_product * found.spent,
        nhev=state.nhev + found.spent,
    )
    return state, found.test, gives_up


def _with_damped_step(task: Task, state: Iterate, here: Evaluation, wanted: Array) -> Iterate:
    def find(on: Array, last: Iterate) -> Iterate:
        step, radius, values = damped.step(task.problem, here, last.standpoint, on)
        return last._replace(
            step=step,
            search=line_search.begin(last.search),
            region=last.region._replace(radius=radius),
            nfev=last.nfev + values,
            nhev=jnp.minimum(last.nhev + task.problem.damped_cost, task.limits.maxhev),
        )

    return loops.only_if(wanted, find, state)


@jax.named_scope("jaxtr.step")
def stop_or_find_step(
    task: Task, state: Iterate, here: Evaluation, wanted: Array, diverged: Array
) -> tuple[Iterate, Ending]:
    """The stopping test and step 2, if they are wanted."""
    problem, rules, limits, *_ = task
    found, left = rules.assess(limits, state.standpoint), limits.maxhev - state.nhev

    # End, with the negative-curvature test if x may be a minimiser, or find a step.
    unable = ~(jnp.isfinite(state.point.fun) & jnp.isfinite(state.gradient_norm)) | diverged
    unable |= bounds.is_empty(problem.box) | (left < task.least_products)
    stationary, certifying = found.met | found.settled, found.settled & rules.certifies
    certifying |= rules.preconditioned and found.stalled & ~found.met
    over = stationary | found.stalled | unable | (state.nit >= limits.maxiter)
    testing = wanted & ~unable & (certifying | (stationary & (rules.probe_steps > 0)))
    testing, certifying, stepping, ended = loops.decided(
        testing, certifying, wanted & ~over, (wanted & over) | diverged
    )
    request = Request(stepping | testing, found.confirming, testing, certifying, left)
    if rules.damped:
        state = _with_damped_step(task, state, here, stepping)
        request, here = request._replace(wanted=testing), here._replace(gauss_newton=None)
        stepping = jnp.asarray(False)
    if not rules.preconditioned:
        state, test, gives_up = _with_step(task, state, here, request, stepping)
        return state, Ending(ended | gives_up, diverged, test)

    def build(on: Array, last: tuple[Iterate, CurvatureTest]) -> tuple[Iterate, CurvatureTest]:
        return _with_step(task, last[0], here, request._replace(wanted=on), stepping)[:2]

    # A preconditioner costs too much to build in a pass that only backtracks.
    state, test = loops.only_if(request.wanted, build, (state, not_ended(task).test))
    return state, Ending(ended, diverged, test)
