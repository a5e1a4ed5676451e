"""Algorithm 2.2 of Tang and Yuan. The loop only steps: `certificate` judges where it ends.

It is turned so that a pass begins by evaluating the trial point. That evaluation is also the
linearisation from which the next step is found, and the last pass lends its CG run to the
negative-curvature test. So the program holds one copy of the objective, and one CG loop.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.core import (
    bounds,
    cg,
    curvature,
    curvature_test,
    history,
    line_search,
    loops,
    progress,
    radius,
    subproblem,
)
from jaxtr.core.arrays import count, eps_of, length, norm, select
from jaxtr.core.curvature_test import CurvatureTest
from jaxtr.core.line_search import Trial
from jaxtr.core.method import Limits
from jaxtr.core.problem import Evaluation, Point, Problem
from jaxtr.core.rules.interface import Rules, Standpoint
from jaxtr.core.state import TOO_SOFT, Iterate, Step

UNLIMITED = 2**30


class Task(NamedTuple):
    """All that stays fixed through a solve."""

    problem: Problem
    rules: Rules
    limits: Limits
    noise: Array  # from which the negative-curvature test starts
    first_size: Array  # the length of the start, and at least 1

    @property
    def least_products(self) -> int:
        """Without so many, no step can be found."""
        return self.noise.size if self.rules.formed else 1 if self.problem.box is None else 2


class Ending(NamedTuple):
    """Why the loop ended, where the state does not show it."""

    ended: Array
    diverged: Array
    test: CurvatureTest


def task_for(problem: Problem, rules: Rules, limits: Limits, start: Array) -> Task:
    noise, first_size = curvature_test.noise_like(start), jnp.maximum(length(start), 1)
    return Task(problem, rules, limits, noise, first_size)


def not_ended(task: Task) -> Ending:
    no, weighted = jnp.asarray(False), task.rules.formed or task.problem.box is not None
    return Ending(no, no, curvature_test.not_run(task.noise, weighted))


def standpoint(state: Iterate) -> Standpoint:
    x, norm = state.point.x, state.gradient_norm
    return Standpoint(x, norm, state.step, state.region, state.progress, state.nit)


def advance(task: Task, state: Iterate, live: Array | bool = True) -> tuple[Iterate, Ending]:
    """One pass: one evaluation of the objective, and all that follows from it."""
    here = evaluate_trial_point(task.problem, state)
    state, arrived, diverged = move_or_backtrack(task, state, here)  # steps 3 and 4
    return stop_or_find_step(task, state, here, arrived & live, diverged & live)  # step 2


@jax.named_scope("jaxtr.evaluate")
def evaluate_trial_point(problem: Problem, state: Iterate) -> Evaluation:
    x, search = state.point.x, state.search
    x = jnp.where(search.is_trial, x + search.stretch * state.step.direction, x)
    return problem.evaluate(bounds.feasible(problem, x))


def _diverges(task: Task, step: Step, trial: Trial, fun: Array) -> Array:
    """Stop well short of overflow, which would hide that f is still falling."""
    eps, steep = eps_of(fun), trial.last_slope < trial.slope / 5
    far = (step.length > task.first_size / eps**2) & (fun < 0) & steep & (not task.rules.formed)
    return far | (fun < -jnp.finfo(fun.dtype).max * eps)


def _with_point(state: Iterate, tried: Point, norm: Array, moves: Array, finite: Array) -> Iterate:
    # Where f is too coarse to judge a step, it may rise by its rounding.
    better = state.progress.is_fresh | (finite & (tried.fun <= state.best.fun))
    slopes = jnp.where(moves, jnp.abs(tried.gradient), 0)
    return state._replace(
        point=select(moves, tried, state.point),
        gradient_norm=jnp.where(moves, norm, state.gradient_norm),
        best=select(better, tried, state.best),
        best_norm=jnp.where(better, norm, state.best_norm),
        steepest=None if state.steepest is None else jnp.maximum(state.steepest, slopes),
    )


@jax.named_scope("jaxtr.accept")
def move_or_backtrack(task: Task, state: Iterate, here: Evaluation) -> tuple[Iterate, Array, Array]:
    """Also says whether x is now the evaluated point and in need of a step, and if it diverges."""
    problem, rules = task.problem, task.rules
    point, step, search, tried = state.point, state.step, state.search, here.point
    tried_norm = loops.once(norm(bounds.projected_gradient(problem.box, tried)))
    finite = jnp.isfinite(tried.fun) & jnp.isfinite(tried_norm)

    # Step 3: accept the trial point, or choose the next one along the step.
    trial = line_search.measure(point, tried, finite, step, search, problem.box is not None)
    move = line_search.follow(search, trial, rules.accept(trial, search, step, state.region))
    rho, stepped = move.search.rho, move.moves & search.is_trial

    # Step 4: update the radius and the mode.
    region = radius.update(rules.resize, rules.newton_mode, state.region, step, rho, move.taken)

    change = progress.relative_change(tried.x, point.x, state.start)
    seen = progress.observe(
        problem.eps, state.progress, search, move, tried.fun, tried_norm, change
    )
    after = _with_point(state, tried, tried_norm, move.moves, finite)._replace(
        search=move.search,
        region=loops.once(select(move.ends, region, state.region)),
        progress=seen,
        differenced=state.differenced | (move.moves & here.differenced),
        nit=state.nit + count(move.ends),
        nfev=state.nfev + 1,
        history=state.history and history.record(state.history, state, step.scale, rho, move.taken),
        secant=state.secant and curvature.updated(state.secant, point, tried, stepped),
    )
    return (
        after,
        move.moves & ~move.search.longer,
        stepped & _diverges(task, step, trial, tried.fun),
    )


@jax.named_scope("jaxtr.step")
def stop_or_find_step(
    task: Task, state: Iterate, here: Evaluation, wanted: Array, diverged: Array
) -> tuple[Iterate, Ending]:
    """The stopping test and step 2, if they are wanted."""
    (problem, rules, limits, *_), now, seen = task, standpoint(state), state.progress
    found, left = rules.assess(limits, now), limits.maxhev - state.nhev

    # End, with the negative-curvature test if x is stationary, or find a step.
    unable = ~(jnp.isfinite(state.point.fun) & jnp.isfinite(now.gradient_norm)) | diverged
    unable |= bounds.is_empty(problem.box) | (left < task.least_products)
    stationary, certifying = found.met | found.settled, found.settled & rules.certifies
    over = stationary | found.stalled | unable | (state.nit >= limits.maxiter)
    testing = wanted & ~unable & (certifying | (stationary & (rules.probe_steps > 0)))
    testing, certifying, stepping, ended = loops.decided(
        testing, certifying, wanted & ~over, (wanted & over) | diverged
    )

    request = curvature.Request(stepping | testing, found.confirming, testing)
    model, secant, spent = curvature.model(problem, rules.formed, here, state.secant, request)
    model = subproblem.on_free_variables(problem, model, here.point, seen.stiffness, testing)
    plan = rules.plan(limits, now, model, found.confirming)
    usual = subproblem.pose(problem.box, limits, now, model, plan.truncation, found.confirming)
    posed = curvature_test.pose(
        usual, testing, certifying, task.noise, seen.stiffness, rules.probe_steps
    )
    budget = count(request.wanted) * (UNLIMITED if model.formed else left)
    solution, direction = subproblem.solve(posed, budget, testing)
    spent += 0 if model.formed else solution.steps

    if plan.review is not None:
        excess, gives_up = plan.review(solution)
        gives_up, stepping = loops.decided(stepping & gives_up, stepping & ~gives_up)
        stopped = seen._replace(excess=jnp.where(gives_up, TOO_SOFT, seen.excess))
        state, seen = state._replace(progress=stopped), seen._replace(excess=excess)
        ended |= gives_up
    planned = state._replace(
        step=Step(
            direction=direction,
            length=solution.length,
            model=solution.model,
            outcome=solution.outcome,
            cg_steps=solution.steps,
            escape=jnp.asarray(False) if rules.escapes else state.step.escape,
            conclusive=plan.in_full & (solution.outcome == cg.SOLVED),
            scale=None if state.step.scale is None else model.scale_like(now.x),
        ),
        search=line_search.begin(state.search),
        region=state.region._replace(radius=plan.truncation.radius),
        progress=seen._replace(stiffness=solution.stiffness),
    )
    state = select(stepping, planned, state)._replace(
        secant=secant,
        nfev=state.nfev + problem.gradients_per_product * spent,
        nhev=state.nhev + spent,
    )
    return state, Ending(ended, diverged, curvature_test.read(model, solution, testing))
