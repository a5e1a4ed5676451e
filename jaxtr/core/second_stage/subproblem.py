"""Step 2 of Algorithm 2.2: the trial step from either subproblem, or the saddle probe."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import bounds, cg, loops
from jaxtr.core.arrays import Operator, count, divide, eps_of, finite_or, largest, length, select
from jaxtr.core.method import Limits
from jaxtr.core.problem import Box, Evaluation, Problem
from jaxtr.core.rounding import gradient_error
from jaxtr.core.second_stage import model as models
from jaxtr.core.second_stage import progress, reserves, saddle
from jaxtr.core.second_stage.model import Model, Request
from jaxtr.core.second_stage.rules.interface import Rules
from jaxtr.core.second_stage.state import Iterate, Scaling, Step


class Proposal(NamedTuple):
    step: Step
    radius: Array
    scaling: Scaling
    metrics: dict[str, Any]
    spent: Array  # products, the metric's included


def least_cost(problem: Problem, rules: Rules, state: Iterate, request: Request) -> Array:
    """The products without which no step can be found."""
    metrics = sum(metric.cost(state.point.x, state, request) for metric in rules.always)
    return jnp.maximum(count(metrics), 1 if problem.box is None else 2)


def _curvature(evaluation: Evaluation, exact: Array) -> Operator:
    """Gauss-Newton's products for a sum of squares, unless the true ones are needed."""
    hessian, approximate = evaluation.hessian, evaluation.gauss_newton
    if approximate is None:
        return hessian
    return lambda v: loops.only_if(
        exact, lambda on, _: hessian(jnp.where(on, v, 0)), approximate(v)
    )


def _movable(problem: Problem, state: Iterate, request: Request) -> Array:
    point, sensitivity = state.point, state.scaling.sensitivity
    # At the floor, a step that rounds away would repeat for ever. So every other time, the finer
    # variables make up for those whose share of it was lost.
    share, grain = jnp.abs(state.step.direction), 2 * eps_of(point.x) * jnp.abs(point.x)
    lost = share < grain
    # A far finer one may just have had no share, and if it were held too, nothing could move.
    lost &= ~(100 * grain * sensitivity < largest(jnp.where(lost, share * sensitivity, 0)))
    movable = ~(lost & request.retrying & (state.nit % 2 == 0))
    if problem.box is not None:
        # Among correlated variables, rounding can set the sign of g, and hide a way off the bound.
        noise = sensitivity * gradient_error(
            problem.eps, state.step.magnitude, jnp.zeros_like(point.fun)
        )
        movable &= ~bounds.held(problem.box, point, jnp.where(state.scaling.current, noise, 0))
    if problem.rounding is not None:
        # The others must not count on a step that a coarse dtype would round away.
        least = problem.rounding[1] * jnp.abs(point.x) / 2
        lost = jnp.abs(state.step.direction) < least
        # Until it is measured, the sensitivity lacks the factor that CG put into the magnitude.
        units = divide(state.step.magnitude, length(sensitivity * progress.extent(problem, state)))
        sensitivity *= jnp.where(state.scaling.current, 1, units)
        lost &= jnp.abs(point.gradient) < least * sensitivity**2
        movable &= ~(lost & (state.scaling.current | request.stuck))
    return movable


def _solve(
    problem: Problem,
    rules: Rules,
    state: Iterate,
    model: Model,
    truncation: cg.Truncation,
    request: Request,
    magnitude: Array,
    kept: Any,
) -> tuple[cg.Solution, Array]:
    """CG's solution, within the bounds if there are any, and the step in the variables of x."""
    x, probing = state.point.x, jnp.asarray(request.probing)
    room = problem.box and Box(*(side - x for side in problem.box))

    def run(model: Model, truncation: cg.Truncation, kept: Any, noise: Array) -> cg.Solution:
        observer = model.learner and cg.Observer(kept, model.learner[1])
        gradient = jnp.where(probing, noise, model.gradient)
        return cg.truncated_cg(model.product, gradient, truncation, model.preconditioner, observer)

    def escaping(solution: cg.Solution) -> cg.Solution:
        if not rules.probe_steps or request.probing is False:
            return solution
        escape = saddle.escape(model, solution, magnitude, state.point.fun, room)
        return select(probing, escape, solution)

    steps = jnp.minimum(count(truncation.max_steps), model.max_steps)
    truncation = truncation._replace(max_steps=steps)
    left = count(request.budget > 0) * models.UNLIMITED
    left = left if model.formed else request.budget - model.spent
    if room is None:
        truncation = truncation._replace(max_steps=jnp.minimum(truncation.max_steps, left))
        solution = escaping(run(model, truncation, kept, saddle.start(model)))
        return solution, finite_or(model.to_step(solution.step), 0)

    def on_face(project: Operator, g: Array, used: Array, most: Array, kept: Any) -> cg.Solution:
        apply = model.preconditioner
        face = model._replace(
            product=lambda u: project(model.product(u)),
            gradient=g,
            preconditioner=apply and (lambda r: project(apply(r))),
        )
        share = jnp.where(probing, 1, divide(length(model.gradient), length(g)))
        rest = truncation._replace(
            radius=jnp.maximum(truncation.radius - used, 0),
            boundary=jnp.maximum(truncation.boundary - used, 0),
            tolerance=truncation.tolerance * share,
            max_steps=jnp.minimum(truncation.max_steps, most),
        )
        return escaping(run(face, rest, kept, project(saddle.start(model))))

    left = jnp.where(steps > 0, left, 0)
    return bounds.solve_on_faces(on_face, model, model.movable, room, left, probing, kept)


def propose(
    problem: Problem,
    rules: Rules,
    limits: Limits,
    state: Iterate,
    evaluation: Evaluation,
    request: Request,
) -> Proposal:
    """The trial step, for at most `request.budget` products. A budget of zero spends nothing."""
    hessian = _curvature(evaluation, request.probing | state.progress.exact)
    model, kept = models.unscaled(state, hessian, loops.once(_movable(problem, state, request))), {}
    for metric in rules.always:
        assert metric.refresh is not None
        model, kept[metric.name] = metric.refresh(
            problem, state, request, model, state.metrics.get(metric.name)
        )
    weights = jnp.where(model.movable, model.scaling.sensitivity, 0)
    magnitude = length(weights * progress.extent(problem, state))

    truncation = rules.truncate(limits, state, request, model, magnitude)
    if limits.max_cg_steps is not None:
        most = jnp.minimum(count(truncation.max_steps), limits.max_cg_steps)
        most = jnp.where(request.confirming, count(truncation.max_steps), most)
        truncation = truncation._replace(max_steps=most)
    truncation = saddle.truncation(truncation, request.probing, model, rules.probe_steps)
    model = model._replace(radius=truncation.radius)

    def solve(model: Model, request: Request = request) -> reserves.Answer:
        learnt = model.learner and kept[model.learner[0]]
        return _solve(problem, rules, state, model, truncation, request, magnitude, learnt)

    most = count(models.UNLIMITED)
    for metric in rules.reserves:
        most = jnp.minimum(most, reserves.patience(problem, metric, state))
    answer = solve(
        model._replace(max_steps=jnp.where(request.probing, count(models.UNLIMITED), most))
    )
    for metric in rules.reserves:
        again = functools.partial(solve, request=request._replace(probing=False))
        answer, kept[metric.name], spent = reserves.attempt(
            problem, metric, state, request, model, again, answer
        )
        model = model._replace(spent=model.spent + spent)
    solution, direction = answer
    if model.learner:
        kept[model.learner[0]] = solution.kept
    if model.remember:
        kept[model.remember[0]] = model.remember[1](kept[model.remember[0]], solution.step)

    whole = (solution.outcome == cg.SOLVED) | (solution.outcome == cg.NONCONVEX)
    accurate = model.scaling.current & (request.confirming | model.formed) & ~request.probing
    # Until it is measured, the scale is off by a factor that CG has just seen.
    units = 1 if model.formed else jnp.sqrt(solution.stiffness)
    noise = gradient_error(problem.eps, units * magnitude, state.point.fun)
    slope = divide(2 * jnp.abs(solution.model), units * length(weights * direction))
    significance = jnp.where(
        slope == 0,
        jnp.where(solution.model < 0, jnp.inf, 0),
        slope / jnp.where(slope == 0, 1, noise),
    )
    step = Step(
        direction=direction,
        length=solution.length,
        model=solution.model,
        outcome=solution.outcome,
        cg_steps=solution.steps,
        escape=request.probing & saddle.found(solution, problem.eps),
        conclusive=whole & accurate,
        significance=significance,
        magnitude=finite_or(units * magnitude, 0),
    )
    metrics = state.metrics | {name: value for name, value in kept.items() if value is not None}
    spent = model.spent if model.formed else model.spent + solution.steps
    scaling = model.scaling
    if not model.formed:
        scaling = scaling._replace(
            singular=request.probing & saddle.is_singular(solution, problem.eps)
        )
    return Proposal(step, model.radius, scaling, metrics, spent)
