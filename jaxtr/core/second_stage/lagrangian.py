"""The augmented Lagrangian of Powell, Hestenes and Rockafellar, as the iteration sees it.

The iteration minimises f + Σ (w r² / 2 - λ r) within the bounds. The residual r is a constraint's
distance from its side, or λ / w where it has more room than that. See `rounds` for λ and w.
"""

import jax.numpy as jnp
from jax import Array

from jaxtr.core.arrays import Operator, divide, dot, every, largest, select
from jaxtr.core.method import Limits
from jaxtr.core.problem import Evaluation, Point, Problem, Standing
from jaxtr.core.second_stage.backtracking import Judgement, Trial
from jaxtr.core.second_stage.rules import Rules
from jaxtr.core.second_stage.state import Iterate, Lagrangian


def parts(state: Iterate) -> tuple[Lagrangian, Standing, Standing]:
    """The round's terms, and the standing of x and of the best point."""
    outer, standing, best = state.lagrangian, state.point.standing, state.best.standing
    assert outer is not None
    assert standing is not None
    assert best is not None
    return outer, standing, best


def residual(problem: Problem, outer: Lagrangian, values: Array) -> tuple[Array, Array]:
    """r, and which constraints have room to spare."""
    shift = divide(outer.multipliers, outer.weights)
    # Compared as differences, so that a large value cannot absorb the shift.
    below, above = values - problem.sides.lower, values - problem.sides.upper
    slack = (below > shift) & (above < shift)
    return jnp.where(slack, shift, jnp.where(below <= shift, below, above)), slack


def penalty(r: Array, multipliers: Array, weights: Array) -> Array:
    return dot(r, weights * r / 2 - multipliers)


def augment(problem: Problem, state: Iterate, plain: Evaluation) -> Evaluation:
    """The objective's evaluation, with the terms of the constraints added."""
    assert problem.constraints is not None
    outer, point = parts(state)[0], plain.point

    def terms(values: Array) -> Array:
        return penalty(residual(problem, outer, values)[0], outer.multipliers, outer.weights)

    added = problem.constraints.evaluate(point.x, terms)
    (values,) = added.point.aux
    r, slack = residual(problem, outer, values)
    standing = Standing(
        objective=point.fun,
        gradient=point.gradient,
        values=values,
        gaps=values - jnp.clip(values, *problem.sides),
        multipliers=jnp.where(slack, 0, outer.multipliers - outer.weights * r),
    )

    def plus(product: Operator) -> Operator:
        return lambda v: product(v) + added.hessian(v)

    fun, gradient = point.fun + added.point.fun, point.gradient + added.point.gradient
    return Evaluation(
        Point(point.x, fun, gradient, point.aux, standing),
        plus(plain.hessian),
        plain.gauss_newton and plus(plain.gauss_newton),
        plain.differenced | added.differenced,
    )


def meets_gtol(problem: Problem, limits: Limits, state: Iterate) -> Array:
    """The violation is within `gtol`, and so is the complementarity in both its usual forms."""
    (outer, standing, _), sides = parts(state), problem.sides
    r, slack = residual(problem, outer, standing.values)
    force = jnp.where(sides.lower == sides.upper, 0, jnp.abs(standing.multipliers))
    return every(slack | (jnp.abs(r) * jnp.maximum(force, 1) <= limits.gtol))


def round_limits(problem: Problem, limits: Limits, state: Iterate) -> Limits:
    """Until the constraints meet `gtol`, a small gradient is no reason to stop."""
    return limits._replace(gtol=jnp.where(meets_gtol(problem, limits, state), limits.gtol, -1))


def round_rules(rules: Rules) -> Rules:
    """Every round may end at the rounding floor, where a shorter step is no better."""

    def accept(limits: Limits, state: Iterate, trial: Trial) -> Judgement:
        usual = rules.accept(limits, state, trial)
        return usual._replace(shorten=usual.shorten & (state.step.significance > 1))

    return rules._replace(accept=accept)


def with_best(before: Iterate, after: Iterate) -> Iterate:
    """The best point is the nearest to feasible and, among feasible ones, the lowest."""
    (outer, new, _), old = parts(after), parts(before)[2]
    now, then = (
        largest(jnp.where(jnp.abs(s.gaps) <= outer.allowance, 0, s.gaps)) for s in (new, old)
    )
    better = (now < then) | ((now == then) & (new.objective <= old.objective)) | (before.nfev == 0)
    best, best_norm = select(
        better, (after.point, after.gradient_norm), (before.best, before.best_norm)
    )
    return after._replace(best=best, best_norm=best_norm)
