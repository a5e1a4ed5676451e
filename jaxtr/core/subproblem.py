"""Step 2 of Algorithm 2.2: minimise the model by CG, within the bounds if there are any."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import bounds, cg
from jaxtr.core.arrays import Operator, count, divide, length, norm
from jaxtr.core.method import Limits
from jaxtr.core.model import Model
from jaxtr.core.problem import Box, Point, Problem
from jaxtr.core.rounding import gradient_error
from jaxtr.core.rules.interface import Standpoint


class Subproblem(NamedTuple):
    model: Model
    truncation: cg.Truncation
    room: Box | None  # the bounds on the step
    size: Array  # the norm of the model's slope, if there are no bounds


def on_free_variables(
    problem: Problem, model: Model, point: Point, stiffness: Array, testing: Array
) -> Model:
    """Less the active ones: those that the gradient presses against a bound."""
    if problem.box is None:
        return model
    # Rounding x can set the sign of a small gradient, and hide a way off the bound from the test.
    size = stiffness * length(model.in_own_variables(point.x))
    error = gradient_error(problem.eps, size, jnp.zeros_like(size)) / model.scale_like(point.x)
    return model._replace(free=~bounds.held(problem.box, point, jnp.where(testing, error, 0)))


def pose(
    box: Box | None,
    limits: Limits,
    here: Standpoint,
    model: Model,
    truncation: cg.Truncation,
    confirming: Array,
) -> Subproblem:
    if limits.max_cg_steps is not None:
        steps = count(truncation.max_steps)
        steps = jnp.where(confirming, steps, jnp.minimum(steps, limits.max_cg_steps))
        truncation = truncation._replace(max_steps=steps)
    room = box and Box(box.lower - here.x, box.upper - here.x)
    return Subproblem(model, truncation, room, here.gradient_norm)


def solve(posed: Subproblem, budget: Array, one_face: Array) -> tuple[cg.Solution, Array]:
    """CG's solution for at most so many products, and the step in the variables of x."""
    model, truncation, room, size = posed

    def run(
        product: Operator, g: Array, rest: cg.Truncation, apply: Operator | None, size: Array
    ) -> cg.Solution:
        # A formed model is scaled already.
        return cg.truncated_cg(product, g, rest, apply, size=None if model.formed else size)

    apply = model.preconditioner
    if room is None:
        truncation = truncation._replace(max_steps=jnp.minimum(truncation.max_steps, budget))
        solution = run(model.product, model.gradient, truncation, apply, size)
        return solution, model.to_step(solution.step)

    whole = norm(model.gradient)

    def on_face(project: Operator, g: Array, used: Array, most: Array, _: object) -> cg.Solution:
        size = norm(g)
        rest = truncation._replace(
            radius=jnp.maximum(truncation.radius - used, 0),
            boundary=jnp.maximum(truncation.boundary - used, 0),
            tolerance=truncation.tolerance * divide(whole, size),
            max_steps=jnp.minimum(truncation.max_steps, most),
        )
        preconditioner = apply and (lambda r: project(apply(r)))
        return run(lambda u: project(model.product(u)), g, rest, preconditioner, size)

    assert model.free is not None
    return bounds.solve_on_faces(on_face, model, model.free, room, budget, one_face, None)
