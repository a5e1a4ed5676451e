"""The augmented Lagrangian of Powell, Hestenes and Rockafellar, as a problem with only bounds.

It is f + Σ (w r² / 2 - λ r). The residual r is a constraint's distance from its side, or λ / w
where it has more room than that. See `outer` for λ and w.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core.arrays import Operator, divide, dot, every, largest, select
from jaxtr.core.iterate import Iterate, Lagrangian
from jaxtr.core.problem import Box, ConstraintValues, Evaluation, Point, Problem, Saturation
from jaxtr.core.subproblem import Task


def parts(state: Iterate) -> tuple[Lagrangian, ConstraintValues, ConstraintValues]:
    """The outer iteration's terms, and how x and the best point stand with the constraints."""
    outer, now, best = state.lagrangian, state.point.constraint_values, state.best.constraint_values
    assert outer is not None
    assert now is not None
    assert best is not None
    return outer, now, best


def residual(sides: Box, outer: Lagrangian, values: Array) -> tuple[Array, Array]:
    """r, and which constraints have room to spare."""
    shift = divide(outer.multipliers, outer.weights)
    # Compared as differences, so that a large value cannot absorb the shift.
    below, above = values - sides.lower, values - sides.upper
    slack = (below > shift) & (above < shift)
    return jnp.where(slack, shift, jnp.where(below <= shift, below, above)), slack


def penalty(r: Array, multipliers: Array, weights: Array, linear: Array | None = None) -> Array:
    """In the `linear` rows it has the same slope, but no curvature."""
    half = r / 2 if linear is None else jnp.where(linear, lax.stop_gradient(r), r / 2)
    return dot(r, weights * half - multipliers)


def _evaluate(problem: Problem, outer: Lagrangian, x: Array) -> Evaluation:
    plain, sides, constraints = problem.evaluate(x), problem.sides, problem.constraints
    assert constraints is not None

    def terms(values: Array, linear: Array | None = None) -> Array:
        return penalty(residual(sides, outer, values)[0], outer.multipliers, outer.weights, linear)

    def plus(own: Array, theirs: Array) -> Array:
        return jnp.where(outer.restoring, 0, own) + theirs

    def both(own: Operator, theirs: Evaluation) -> Operator:
        return lambda v: plus(own(v), theirs.hessian(v))

    point, added = plain.point, constraints.evaluate(x, terms)
    thin, rows = added, constraints.dense_rows
    if rows is not None:
        thin = constraints.evaluate(x, lambda c: terms(c, rows))
    (values,) = added.point.aux
    r, slack = residual(sides, outer, values)
    constraint_values = ConstraintValues(
        objective=point.fun,
        gradient=point.gradient,
        values=values,
        violations=values - jnp.clip(values, *sides),
        multipliers=jnp.where(slack, 0, outer.multipliers - outer.weights * r),
    )
    fun, gradient = plus(point.fun, added.point.fun), plus(point.gradient, added.point.gradient)
    return Evaluation(
        Point(x, fun, gradient, point.aux, constraint_values),
        both(plain.hessian, added),
        plain.gauss_newton and both(plain.gauss_newton, added),
        plain.differenced | added.differenced,
        thinned=both(plain.factorisable, thin),
    )


def _saturation(problem: Problem, point: Point) -> Saturation:
    """A constraint that does not hold x back can hide no way down."""
    constraints = problem.constraints
    assert constraints is not None
    assert point.constraint_values is not None
    found = Saturation.none(point.x) if problem.saturation is None else problem.saturation(point)
    if constraints.saturation is None:
        return found
    active = constraints.used_by(point.x, point.constraint_values.multipliers != 0)
    theirs = constraints.saturation(point).may_saturate & active
    return found._replace(may_saturate=found.may_saturate | theirs)


def meets_gtol(task: Task, state: Iterate) -> Array:
    """The violation is within `gtol`, and so is the complementarity in both its usual forms."""
    (outer, constraint_values, _), sides = parts(state), task.problem.sides
    r, slack = residual(sides, outer, constraint_values.values)
    force = jnp.where(sides.lower == sides.upper, 0, jnp.abs(constraint_values.multipliers))
    return every(slack | (jnp.abs(r) * jnp.maximum(force, 1) <= task.limits.gtol))


def inner(task: Task, state: Iterate) -> Task:
    """That of this outer iteration. Until the constraints meet `gtol`, the gradient cannot."""
    problem, outer = task.problem, parts(state)[0]
    assert problem.constraints is not None
    saturates = problem.saturation or problem.constraints.saturation
    augmented = dataclasses.replace(
        problem,
        evaluate=lambda x: _evaluate(problem, outer, x),
        saturation=saturates and (lambda point: _saturation(problem, point)),
        piecewise=True,
    )
    gtol = jnp.where(meets_gtol(task, state) & ~outer.restoring, task.limits.gtol, -1)
    limits = task.limits._replace(gtol=gtol, penalty=outer.penalty)
    return task._replace(problem=augmented, limits=limits)


def with_best(before: Iterate, after: Iterate) -> Iterate:
    """The best point is the nearest to feasible and, among feasible ones, the lowest."""
    (outer, new, _), old = parts(after), parts(before)[2]
    now, then = (
        largest(jnp.where(jnp.abs(s.violations) <= outer.allowance, 0, s.violations))
        for s in (new, old)
    )
    better = (now < then) | ((now == then) & (new.objective <= old.objective)) | (before.nfev == 0)
    best, best_norm = select(
        better, (after.point, after.gradient_norm), (before.best, before.best_norm)
    )
    return after._replace(best=best, best_norm=best_norm)
