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
from jaxtr.core.method import Limits
from jaxtr.core.problem import Box, Evaluation, Problem
from jaxtr.core.rules import Rules
from jaxtr.core.state import Iterate, Step

UNLIMITED = 2**30


class Task(NamedTuple):
    """All that stays fixed through a solve."""

    problem: Problem
    rules: Rules
    limits: Limits
    noise: Array  # from which the negative-curvature test starts
    first_size: Array  # the length of the start, and at least 1


class Ending(NamedTuple):
    """Why the loop ended, where the state does not show it."""

    ended: Array
    diverged: Array
    test: CurvatureTest


def task_for(problem: Problem, rules: Rules, limits: Limits, start: Array) -> Task:
    first_size = jnp.maximum(length(start), 1)
    return Task(problem, rules, limits, curvature_test.noise_like(start), first_size)


def not_ended(task: Task) -> Ending:
    no, weighted = jnp.asarray(False), task.rules.formed or task.problem.box is not None
    return Ending(no, no, curvature_test.not_run(task.noise, weighted))


def advance(task: Task, state: Iterate) -> tuple[Iterate, Ending]:
    """One pass: one evaluation of the objective, and all that follows from it."""
    here = evaluate_trial_point(task.problem, state)
    state, arrived, diverged = move_or_backtrack(task, state, here)  # steps 3 and 4
    return stop_or_find_step(task, state, here, arrived, diverged)  # step 2


@jax.named_scope("jaxtr.evaluate")
def evaluate_trial_point(problem: Problem, state: Iterate) -> Evaluation:
    x, search = state.point.x, state.search
    x = jnp.where(search.is_trial, x + search.stretch * state.step.direction, x)
    return problem.evaluate(bounds.feasible(problem, x))


@jax.named_scope("jaxtr.accept")
def move_or_backtrack(task: Task, state: Iterate, here: Evaluation) -> tuple[Iterate, Array, Array]:
    """Also says whether x is now the evaluated point and in need of a step, and if it diverges."""
    problem, rules = task.problem, task.rules
    point, step, search, tried = state.point, state.step, state.search, here.point
    gradient_norm = loops.once(norm(bounds.projected_gradient(problem.box, tried)))
    finite = jnp.isfinite(tried.fun) & jnp.isfinite(gradient_norm)

    trial = line_search.measure(point, tried, finite, step, search, problem.box is not None)
    judged = rules.accept(trial, search, step, state.region)
    move = line_search.follow(search, trial, judged)
    moves, rho = move.moves, move.search.rho
    region = radius.update(rules.resize, rules.newton_mode, state.region, step, rho, move.taken)

    change = progress.relative_change(tried.x, point.x, state.start)
    seen = progress.observe(
        state.progress, search, move, tried.fun, gradient_norm, change, problem.eps
    )
    better = state.progress.is_fresh | (finite & (tried.fun <= state.best.fun))
    after = state._replace(
        point=select(moves, tried, point),
        gradient_norm=jnp.where(moves, gradient_norm, state.gradient_norm),
        best=select(better, tried, state.best),
        best_norm=jnp.where(better, gradient_norm, state.best_norm),
        search=move.search,
        region=loops.once(select(move.ends, region, state.region)),
        progress=seen,
        differenced=state.differenced | (moves & here.differenced),
        nit=state.nit + count(move.ends),
        nfev=state.nfev + 1,
        history=state.history and history.record(state.history, state, step.scale, rho, move.taken),
        secant=state.secant
        and curvature.updated(state.secant, point, tried, moves & search.is_trial),
    )
    if state.steepest is not None:
        slopes = jnp.where(moves, jnp.abs(tried.gradient), 0)
        after = after._replace(steepest=jnp.maximum(state.steepest, slopes))

    # Stop well short of overflow, which would hide that f is still falling.
    far = (step.length > task.first_size / eps_of(tried.x) ** 2) & (not rules.formed)
    far &= (tried.fun < 0) & (trial.last_slope < trial.slope / 5)
    far |= tried.fun < -jnp.finfo(tried.fun.dtype).max * eps_of(tried.fun)
    return (after, moves & ~move.search.longer, search.is_trial & moves & far)


def least_products(task: Task) -> int:
    """Without so many, no step can be found."""
    return task.noise.size if task.rules.formed else 1 if task.problem.box is None else 2


@jax.named_scope("jaxtr.step")
def stop_or_find_step(
    task: Task, state: Iterate, here: Evaluation, wanted: Array, diverged: Array
) -> tuple[Iterate, Ending]:
    """The stopping test and step 2, if they are wanted."""
    (problem, rules, limits, *_), x, seen = task, state.point.x, state.progress
    gradient_norm, left = state.gradient_norm, limits.maxhev - state.nhev
    found = rules.assess(limits, x, gradient_norm, state.step, seen, state.nit)
    stationary = found.met | found.settled
    unable = ~(jnp.isfinite(state.point.fun) & jnp.isfinite(gradient_norm)) | diverged
    unable |= bounds.is_empty(problem.box) | (left < least_products(task))
    over = stationary | found.stalled | unable | (state.nit >= limits.maxiter)
    over |= seen.excess > rules.most_excess
    certifying = found.settled & rules.certifies
    testing = wanted & ~unable & (certifying | (stationary & (rules.probe_steps > 0)))
    testing, stepping, ended, certifying = loops.decided(
        testing, wanted & ~over, (wanted & over) | diverged, certifying
    )

    request = curvature.Request(stepping | testing, found.confirming, testing)
    model, secant, spent = curvature.model(problem, rules.formed, here, state.secant, request)
    room = None
    if problem.box is not None:
        error = curvature_test.gradient_noise(model, x, seen.stiffness, problem.eps)
        active = bounds.held(problem.box, here.point, jnp.where(testing, error, 0))
        model = model._replace(free=~active)
        room = Box(*(side - x for side in problem.box))
    truncation, whole = rules.truncate(
        limits, state.region, seen, gradient_norm, model, found.confirming
    )
    if limits.max_cg_steps is not None:
        capped = jnp.minimum(truncation.max_steps, limits.max_cg_steps)
        steps = jnp.where(found.confirming, count(truncation.max_steps), capped)
        truncation = truncation._replace(max_steps=steps)
    budget = count(request.wanted) * (UNLIMITED if model.formed else left)
    usual = subproblem.Subproblem(model, truncation, room, gradient_norm)
    posed = curvature_test.pose(
        usual, testing, certifying, task.noise, seen.stiffness, rules.probe_steps
    )
    solution, direction = subproblem.solve(posed, budget, testing)

    step = Step(
        direction=direction,
        length=solution.length,
        model=solution.model,
        outcome=solution.outcome,
        cg_steps=solution.steps,
        escape=jnp.asarray(False) if rules.escapes else state.step.escape,
        conclusive=whole & (solution.outcome == cg.SOLVED),
        scale=None if state.step.scale is None else model.scale_like(x),
    )
    if not model.formed:
        spent += solution.steps
    excess = seen.excess if rules.account is None else rules.account(seen.excess, solution.steps)
    planned = state._replace(
        step=step,
        search=line_search.begin(state.search),
        region=state.region._replace(radius=truncation.radius),
        progress=seen._replace(excess=excess, stiffness=solution.stiffness),
    )
    state = select(stepping, planned, state)._replace(
        secant=secant,
        nfev=state.nfev + problem.gradients_per_product * spent,
        nhev=state.nhev + spent,
    )
    test = curvature_test.read(model, solution, testing)
    return state, Ending(ended, diverged, test)
