"""Do the optimality conditions hold?

The augmented Lagrangian's own test cannot tell: a large penalty magnifies the rounding of the
constraints until it hides f. That error lies across the constraints, and least-squares multipliers
take it out, to leave the gradient along them.
"""

import jax.numpy as jnp
from jax import Array

from jaxtr.core import bounds, cg, curvature_test
from jaxtr.core.arrays import divide, finite_or, largest, norm
from jaxtr.core.constraints.units import Units
from jaxtr.core.problem import Point, Problem
from jaxtr.core.tolerances import flat, working


def measure(problem: Problem, point: Point, units: Units) -> tuple[Array, Array]:
    """Whether they do, and the multipliers that show it."""
    constraints, constraint_values, eps = (
        problem.constraints,
        point.constraint_values,
        working(problem.eps),
    )
    assert constraints is not None
    assert constraint_values is not None
    (jvp, vjp), sides, estimates = (
        constraints.jacobian(point.x),
        problem.sides,
        constraint_values.multipliers,
    )
    equality = sides.lower == sides.upper
    rows = jnp.where(equality | (estimates != 0), divide(1, units.rows), 0)
    free = jnp.where(problem.box is None or bounds.interior(problem.box, point.x), units.span, 0)

    def across(v: Array) -> Array:
        return rows * finite_or(jvp(free * (free * finite_or(v, 0))), 0)

    def unbalanced(gradient: Array) -> Array:
        active = problem.box is not None and bounds.active(
            problem.box, point._replace(gradient=gradient)
        )
        return norm(jnp.where(active, 0, units.span * gradient))

    b, far = across(point.gradient), jnp.full_like(units.force, jnp.inf)
    size = largest(b)
    # Redundant constraints make the matrix singular, and CG must not follow noise there.
    noise = divide(eps * norm(finite_or(free * point.gradient, 0)), size)
    rest = flat(eps), curvature_test.most_steps(b), None, lambda _: noise
    solution = cg.truncated_cg(
        lambda u: across(vjp(rows * u)), -divide(b, size), cg.Truncation(0 * size, far, *rest)
    )
    fitted = estimates + rows * size * solution.step
    fitted = jnp.where(equality | (fitted * estimates > 0), fitted, 0)  # an inequality only pushes
    before, after = unbalanced(point.gradient), unbalanced(point.gradient - vjp(fitted - estimates))
    # A third of the digits of f's own gradient or, where that is near zero, what rounding x adds.
    allowed = eps ** (1 / 3) * unbalanced(constraint_values.gradient)
    allowed += flat(eps) * units.force * point.x.size**0.5
    return jnp.fmin(before, after) <= allowed, jnp.where(after < before, fitted, estimates)
