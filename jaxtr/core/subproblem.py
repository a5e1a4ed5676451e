"""Step 2 of Algorithm 2.2: minimise the model by CG, within the bounds if there are any."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import bounds, cg
from jaxtr.core.arrays import Operator, divide, norm
from jaxtr.core.model import Model
from jaxtr.core.problem import Box


class Subproblem(NamedTuple):
    model: Model
    truncation: cg.Truncation
    room: Box | None  # the bounds on the step
    size: Array  # the norm of the model's slope, if there are no bounds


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
