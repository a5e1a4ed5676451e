"""Step 2 of Algorithm 2.2: minimise the model by CG, within the bounds if there are any."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import (
    bounds,
    cg,
    curvature,
    curvature_test,
    factors,
    loops,
    platform,
    preconditioners,
)
from jaxtr.core.arrays import count, divide, finite_or, length, norm
from jaxtr.core.curvature_test import CurvatureTest
from jaxtr.core.iterate import Cache, Secant, Standpoint, Step
from jaxtr.core.lockstep import Lockstep
from jaxtr.core.method import Limits
from jaxtr.core.model import Model, Request, Situation
from jaxtr.core.problem import Box, Evaluation, Factor, Point, Problem
from jaxtr.core.rules.interface import Plan, Rules
from jaxtr.core.tolerances import UNLIMITED, gradient_error


class Task(NamedTuple):
    """All that stays fixed through a stage."""

    problem: Problem
    rules: Rules
    limits: Limits
    noise: Array  # from which the negative-curvature test starts
    first_size: Array  # the length of the start, and at least 1
    factor: Factor | None
    lockstep: Lockstep | None = None  # for one pass of a batch
    eager: bool = False  # the stage is a program of its own

    @property
    def least_products(self) -> int:
        """Without so many, no step can be found."""
        return self.noise.size if self.rules.formed else 1 if self.problem.box is None else 2


class Proposal(NamedTuple):
    """A trial step or, if that was the request, the negative-curvature test."""

    step: Step
    test: CurvatureTest
    plan: Plan
    solution: cg.Solution
    secant: Secant | None
    cache: Cache | None
    spent: Array  # products
    normal_matrix: Array | None


def _on_free_variables(
    problem: Problem, model: Model, point: Point, largest_eigenvalue: Array, testing: Array
) -> Model:
    """Less the active ones: those that the gradient presses against a bound."""
    if problem.box is None:
        return model
    # Rounding x can set the sign of a small gradient, and hide a way off the bound from the test.
    size = largest_eigenvalue * length(model.in_own_variables(point.x))
    error = gradient_error(problem.eps, size, jnp.zeros_like(size)) / model.scale_like(point.x)
    return model._replace(free=~bounds.active(problem.box, point, jnp.where(testing, error, 0)))


def _solve(
    task: Task,
    source: factors.Source | None,
    cache: Cache | None,
    room: Box | None,
    size: Array,
    testing: Array,
    model: Model,
    truncation: cg.Truncation,
    budget: Array,
) -> tuple[cg.Solution, Array, Cache | None]:
    """CG's solution for at most so many products, the step in the variables of x, and the cache.

    `size` is the norm of the model's slope, if there are no bounds.
    """
    lockstep, apply = task.lockstep, model.preconditioner

    def on_face(free: Any, g: Array, used: Any, most: Array, cache: Any) -> tuple[cg.Solution, Any]:
        rest, own, project = truncation, size, lambda u: u
        if room is not None:
            own = norm(g := (project := model.restrict(free))(g))
            rest = rest._replace(
                radius=jnp.maximum(rest.radius - used, 0),
                boundary=jnp.maximum(rest.boundary - used, 0),
                tolerance=rest.tolerance * divide(norm(model.gradient), own),
            )
        rest = rest._replace(max_steps=(steps := jnp.minimum(rest.max_steps, most)))

        def product(u: Array) -> Array:
            # CG's own directions lie in the face, but in lockstep it forms half of H from others.
            return project(model.product(u if lockstep is None else project(u)))

        run = cg.prepare(product, g, rest, own if model.scale is None else None, lockstep)
        if source is not None:
            return factors.solve(source, run, free, cache, steps, most, testing)
        return run.finish(run.go(run.start, apply and (lambda r: project(apply(r))), steps)), cache

    if room is not None:
        return bounds.solve_on_faces(on_face, model, room, budget, testing, cache, lockstep)
    solution, cache = on_face(model.free, model.gradient, None, budget, cache)
    return solution, model.to_step(solution.step), cache


def _capped(truncation: cg.Truncation, limits: Limits, confirming: Array) -> cg.Truncation:
    if limits.max_cg_steps is None:
        return truncation
    steps = count(truncation.max_steps)
    capped = jnp.where(confirming, steps, jnp.minimum(steps, limits.max_cg_steps))
    return truncation._replace(max_steps=capped)


def _room(box: Box, x: Array, testing: Array) -> Box:
    """The bounds on the step. The test has none."""
    return Box(
        jnp.where(testing, -jnp.inf, box.lower - x), jnp.where(testing, jnp.inf, box.upper - x)
    )


def propose(
    task: Task, here: Evaluation, now: Standpoint, secant: Secant | None, request: Request
) -> Proposal:
    (problem, rules, limits, noise, _, factor, lockstep, _), testing = task, request.testing
    situation = Situation(problem, now, request)
    largest_eigenvalue = now.progress.largest_eigenvalue
    if (cache := now.cache) is not None:
        model, cache, spent = preconditioners.model(situation, here)
    else:
        only_if = loops.only_if if lockstep is None else loops.masked
        model, secant, spent = curvature.model(
            problem, rules.formed, here, secant, request, only_if
        )
        model = _on_free_variables(problem, model, here.point, largest_eigenvalue, testing)

    plan = rules.plan(limits, now, model, request.confirming)
    size = curvature_test.size_of_b(largest_eigenvalue)
    usual = _capped(plan.truncation, limits, request.confirming)
    if model.scaling is not None and not model.formed:
        noise = curvature_test.leaning(noise, model.in_own_variables(now.x))
        # z would run off along a row of zeros, and end the test before it had resolved the rest.
        noise = jnp.where(request.certifying & (model.scaling.sensitivity == 0), 0, noise)
    posed, truncation = curvature_test.pose(model, usual, request, size * noise, rules.probe_steps)
    room = problem.box and _room(problem.box, now.x, testing)
    size = jnp.where(testing, size, now.gradient_norm)
    source = factor and factors.Source(factor, here.factorisable, model.scale_like(now.x))
    solve = functools.partial(_solve, task, source, cache, room, size, testing)
    budget = count(request.wanted) * (UNLIMITED if model.formed else request.budget - spent)
    if source is not None:  # a short test is not worth a factor
        is_short = testing & ~request.certifying
        budget = jnp.where(is_short, jnp.minimum(budget, truncation.max_steps), budget)
    switches = here.gauss_newton is not None and not model.formed and cache is None
    if switches and not platform.current().branches:
        # The choice between J'J and H is made once for the run, and not in each product.
        def run(exact: bool, on: Array, _: object = None) -> tuple[cg.Solution, Array]:
            chosen = posed._replace(hessian=curvature.products(here, exact))
            return solve(chosen, truncation, count(on) * budget)[:2]

        answer = run(False, ~testing)
        solution, direction = loops.only_if(testing, functools.partial(run, True), answer)
    else:
        solution, direction, cache = solve(posed, truncation, budget)

    whole = solution.outcome == cg.SOLVED
    if cache is not None:
        direction = finite_or(direction, 0)
        cache = preconditioners.noted(situation, cache, model, solution, direction)
        whole |= solution.outcome == cg.NONCONVEX  # the examination asks whether that matters
    step = Step(
        direction=direction,
        length=solution.length,
        model=solution.model,
        outcome=solution.outcome,
        cg_steps=solution.steps,
        escape=jnp.asarray(False) if rules.escapes else now.step.escape,
        conclusive=plan.in_full & whole,
        scale=None if now.step.scale is None else model.scale_like(now.x),
    )
    test = curvature_test.read(model, solution, now.x, testing)
    spent += 0 if model.formed else solution.steps
    return Proposal(step, test, plan, solution, secant, cache, spent, model.normal_matrix)
