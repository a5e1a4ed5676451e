"""The sizes of f and of each constraint near x, which keep their units out of every decision."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core.arrays import divide, finite_or, norm, pseudo_random
from jaxtr.core.problem import Evaluation, Problem
from jaxtr.core.second_stage import progress
from jaxtr.core.second_stage.lagrangian import parts
from jaxtr.core.second_stage.state import Iterate

PROBES = 8  # products with the Jacobian; exact for rows whose entries lie within so many columns


class Units(NamedTuple):
    force: Array  # how much f changes as one variable changes by its own size
    rows: Array  # the same for each constraint, over all its variables
    sizes: (
        Array  # with its distance from its side, so that a vanishing gradient gets no huge weight
    )
    terms: Array  # what the rounding of a constraint is in proportion to
    allowance: Array  # a violation too slight to matter


def measure(problem: Problem, state: Iterate, plain: Evaluation, wanted: Array) -> Units:
    """`plain` is the objective's own evaluation."""
    (outer, standing, _), reach = parts(state), state.progress.reach
    constraints = problem.constraints
    assert constraints is not None
    x = jnp.where(wanted, state.point.x, state.best.x)  # or XLA would hoist this out of `only_if`
    # A variable near zero says nothing of how far it may move.
    span = jnp.maximum(jnp.abs(x), jnp.where(reach > 0, jnp.minimum(reach, 1), 1))
    # Nor does a slight move from zero while the constraints are far from met: weights that took it
    # for the variable's size would sink, and move it even less.
    unmet = jnp.minimum(jnp.sum(divide(jnp.abs(standing.gaps), outer.sizes)), 1)
    span = jnp.where(outer.from_zero, jnp.maximum(span, unmet), span)
    if problem.box is not None:
        span = jnp.minimum(span, problem.box.upper - problem.box.lower)
    noise = pseudo_random(x)
    signs, probes = jnp.sign(noise), min(x.size, PROBES)

    bends = (plain.gauss_newton or plain.hessian)(span * noise * 3**0.5)
    changes = span * (jnp.abs(finite_or(standing.gradient, 0)) + jnp.abs(finite_or(bends, 0)))
    force = norm(changes) / jnp.sqrt(jnp.sum(span > 0, dtype=x.dtype))
    force = jnp.where(
        force > 0, force, jnp.where(standing.objective == 0, 1, jnp.abs(standing.objective))
    )

    push, values = constraints.jacobian(x)[0], standing.values
    colours = jnp.arange(x.size, dtype=jnp.int32).reshape(x.shape) % probes

    def row_norms(_: None, along: Array) -> tuple[None, Array]:
        def add(colour: Array, so_far: Array) -> Array:
            image = push(jnp.where(colours == colour, along * signs, 0))
            return jnp.hypot(so_far, finite_or(image, 0))

        return None, lax.fori_loop(jnp.int32(0), jnp.int32(probes), add, jnp.zeros_like(values))

    rows, terms = lax.scan(row_norms, None, jnp.stack([span, progress.extent(problem, state)]))[1]
    distance = jnp.minimum(*(jnp.abs(values - side) for side in constraints.sides))
    sizes = jnp.hypot(rows, finite_or(distance, 0))
    sizes = jnp.where(sizes > 0, sizes, 1)
    return Units(force, rows, sizes, terms + jnp.abs(values), problem.eps**0.5 * rows)
