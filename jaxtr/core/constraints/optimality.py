"""Do the optimality conditions hold?

The augmented Lagrangian's own test cannot tell: a large penalty magnifies the rounding of the
constraints until it hides f. That error lies across the constraints, and least-squares multipliers
take it out, to leave the gradient along them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import bounds, cg, curvature_test
from jaxtr.core.arrays import Operator, count, divide, eps_of, finite_or, largest, norm
from jaxtr.core.constraints.units import Units
from jaxtr.core.problem import Factor, Point, Problem
from jaxtr.core.tolerances import flat, working

CLOSE = 0.1


class Fitted(NamedTuple):
    multipliers: Array
    optimal: Array  # the conditions hold
    close: Array  # they would, but for a small share of f's gradient


def _with_factor(
    factor: Factor, run: cg.Run, jvp: Operator, vjp: Operator, apart: Any, most: Array
) -> cg.Carry:
    """CG on JJ'. Once that has spent what a factor costs, Woodbury's formula gives the inverse of
    JJ' + I / ρ from that of I + ρJ'J, which has the pattern of H."""
    end = run.go(run.start, None, jnp.minimum(factor.blank().cost, most))
    rho, going = eps_of(end.r) ** -0.5, end.outcome == cg.TRUNCATED
    everywhere = jnp.ones_like(vjp(end.r), bool)
    made = factor.factorise(lambda v: v + rho * vjp(jvp(v)), everywhere, count(going) * most)

    def inverse(u: Array) -> Array:
        z = rho * (u - rho * jvp(factor.solve(made.arrays, vjp(u))))
        return jnp.where(made.found & ~jnp.asarray(apart), z, u)

    return run.go(end.resumed(going, made.found), inverse, most)


def measure(problem: Problem, point: Point, units: Units, opening: Array) -> Fitted:
    """At the `opening` no multiplier says which inequalities are active, so their distance does."""
    constraints, own, eps = problem.constraints, point.constraint_values, working(problem.eps)
    assert constraints is not None
    assert own is not None
    (jvp, vjp), sides, estimates = constraints.jacobian(point.x), problem.sides, own.multipliers
    gaps = own.values - sides.lower, sides.upper - own.values
    lower, upper = (opening & (gap <= eps ** (1 / 3) * units.rows) for gap in gaps)
    lower, upper = (side | (sides.lower == sides.upper) for side in (lower, upper))
    lower, upper = lower | (estimates > 0), upper | (estimates < 0)
    rows = jnp.where(lower | upper, divide(1, units.rows), 0)
    free = jnp.where(problem.box is None or bounds.interior(problem.box, point.x), units.span, 0)

    def across(v: Array) -> Array:
        return rows * finite_or(jvp(free * (free * finite_or(v, 0))), 0)

    def unbalanced(gradient: Array) -> Array:
        held = problem.box and bounds.active(problem.box, point._replace(gradient=gradient))
        return norm(jnp.where(False if held is None else held, 0, units.span * gradient))

    b, far = across(point.gradient), jnp.full_like(units.force, jnp.inf)
    size = largest(b)
    # Redundant constraints make the matrix singular, and CG must not follow noise there.
    noise = divide(eps * norm(finite_or(free * point.gradient, 0)), size)
    rest = flat(eps), curvature_test.most_steps(b), None, lambda _: noise
    truncation = cg.Truncation(0 * size, far, *rest)
    run = cg.prepare(lambda u: across(vjp(rows * u)), -divide(b, size), truncation)
    if problem.sparse is None:
        end = run.go(run.start, None, truncation.max_steps)
    else:
        apart = False if constraints.dense_rows is None else constraints.dense_rows
        thin = jnp.where(apart, 0, rows)
        jacobian = (lambda v: thin * finite_or(jvp(free * v), 0), lambda u: free * vjp(thin * u))
        end = _with_factor(problem.sparse, run, *jacobian, apart, count(truncation.max_steps))
    fitted = estimates + rows * size * run.finish(end).step
    fitted = jnp.where(jnp.where(fitted > 0, lower, upper), fitted, 0)  # an inequality only pushes
    before, after = unbalanced(point.gradient), unbalanced(point.gradient - vjp(fitted - estimates))
    # A third of the digits of f's own gradient or, where that is near zero, what rounding x adds.
    left, whole = jnp.fmin(before, after), unbalanced(own.gradient)
    allowed = eps ** (1 / 3) * whole + flat(eps) * units.force * point.x.size**0.5
    return Fitted(
        jnp.where(after < before, fitted, estimates), left <= allowed, left < CLOSE * whole
    )
