"""The sizes of f and of each constraint near x, which keep their units out of every decision."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core.arrays import divide, finite_or, norm, pseudo_random
from jaxtr.core.constraints.lagrangian import parts
from jaxtr.core.iterate import Iterate
from jaxtr.core.problem import Problem
from jaxtr.core.tolerances import CLEAR

PROBES = 8  # products with the Jacobian; exact for rows whose entries lie within so many columns


class Units(NamedTuple):
    span: Array  # the size of each variable
    force: Array  # how much f changes as one variable changes by its own size
    rows: Array  # the same for each constraint, over all its variables
    sizes: (
        Array  # with its distance from its side, so that a vanishing gradient gets no huge weight
    )
    terms: Array  # what the rounding of a constraint is in proportion to
    allowance: Array  # a violation too slight to matter


def measure(problem: Problem, state: Iterate) -> Units:
    (outer, constraint_values, _), x, constraints = parts(state), state.point.x, problem.constraints
    assert constraints is not None
    reach = jnp.maximum(
        jnp.abs(x), jnp.abs(state.start) if state.cache is None else state.cache.reach
    )
    # A variable near zero says nothing of how far it may move.
    span = jnp.maximum(jnp.abs(x), jnp.where(reach > 0, jnp.minimum(reach, 1), 1))
    # Nor does a slight move from zero while the constraints are far from met: weights that took it
    # for the variable's size would sink, and move it even less.
    unmet = jnp.minimum(jnp.sum(divide(jnp.abs(constraint_values.violations), outer.sizes)), 1)
    span = jnp.where(state.start == 0, jnp.maximum(span, unmet), span)
    if problem.box is not None:
        span = jnp.minimum(span, problem.box.upper - problem.box.lower)
    noise = pseudo_random(x)
    signs, probes = jnp.sign(noise), min(x.size, PROBES)

    # Two equal terms in one probe can cancel, as in a distance, but not in a dense one too.
    extra = PROBES // 2 if x.size > PROBES else 0

    plain = problem.evaluate(x)
    bends = (plain.gauss_newton or plain.hessian)(span * noise * 3**0.5)
    changes = span * (
        jnp.abs(finite_or(constraint_values.gradient, 0)) + jnp.abs(finite_or(bends, 0))
    )
    force = norm(changes) / jnp.sqrt(jnp.sum(span > 0, dtype=x.dtype))
    force = jnp.where(
        force > 0,
        force,
        jnp.where(constraint_values.objective == 0, 1, jnp.abs(constraint_values.objective)),
    )

    jvp, values = constraints.jacobian(x)[0], constraint_values.values
    colours = jnp.arange(x.size, dtype=jnp.int32).reshape(x.shape) % probes

    def row_norms(_: None, along: Array) -> tuple[None, Array]:
        def add(colour: Array, so_far: Array) -> Array:
            v = jnp.where(colours == colour, signs, 0)
            image = jvp(along * jnp.where(colour < probes, v, pseudo_random(x, colour) / CLEAR))
            return jnp.hypot(so_far, finite_or(image, 0))

        return None, lax.fori_loop(
            jnp.int32(0), jnp.int32(probes + extra), add, jnp.zeros_like(values)
        )

    rows, terms = lax.scan(
        row_norms, None, jnp.stack([span, jnp.abs(x) + problem.eps**0.75 * reach])
    )[1]
    distance = jnp.minimum(*(jnp.abs(values - side) for side in constraints.sides))
    sizes = jnp.hypot(rows, finite_or(distance, 0))
    sizes = jnp.where(sizes > 0, sizes, 1)
    return Units(span, force, rows, sizes, terms + jnp.abs(values), problem.eps**0.5 * rows)
