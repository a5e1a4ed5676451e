"""The sizes of f and of each constraint near x, which keep their units out of every decision."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core.arrays import count, divide, finite_or, largest, norm, pseudo_random
from jaxtr.core.constraints.lagrangian import parts
from jaxtr.core.iterate import Iterate
from jaxtr.core.problem import Problem
from jaxtr.core.tolerances import CLEAR

PROBES = 8  # products with the Jacobian; exact for rows whose entries lie within so many columns
SLIGHT = 1e-3


class Units(NamedTuple):
    reach: Array
    span: Array  # the size of each variable
    force: Array  # how much f changes as one variable changes by its own size
    rows: Array  # the same for each constraint, over all its variables
    sizes: Array  # with its distance from its side, or a vanishing gradient would get a huge weight
    terms: Array  # what the rounding of a constraint is in proportion to
    allowance: Array  # a violation too slight to matter


def measure(problem: Problem, state: Iterate) -> Units:
    (outer, own, _), x, constraints = parts(state), state.point.x, problem.constraints
    assert constraints is not None
    reach = jnp.maximum(abs(x), abs(state.start) if state.cache is None else state.cache.reach)
    room = jnp.inf if problem.box is None else problem.box.upper - problem.box.lower
    # A slight move from zero says nothing while the constraints are far from met: weights that took
    # it for the variable's size would sink, and move it even less.
    unmet = jnp.minimum(jnp.sum(divide(jnp.abs(own.violations), outer.sizes)), 1)

    def span_for(reach: Array) -> Array:
        """A variable near zero says nothing of how far it may move."""
        span = jnp.maximum(jnp.abs(x), jnp.where(reach > 0, jnp.minimum(reach, 1), 1))
        return jnp.minimum(jnp.where(state.start == 0, jnp.maximum(span, unmet), span), room)

    span, noise, plain = span_for(reach), pseudo_random(x), problem.evaluate(x)
    bends = (plain.gauss_newton or plain.hessian)(span * noise * 3**0.5)
    changes = span * (jnp.abs(finite_or(own.gradient, 0)) + jnp.abs(finite_or(bends, 0)))
    force = norm(changes) / jnp.sqrt(jnp.sum(span > 0, dtype=x.dtype))
    force = jnp.where(force > 0, force, jnp.where(own.objective == 0, 1, jnp.abs(own.objective)))

    # An earlier answer has rounding in place of its zeros. Such a variable is small and, unlike one
    # in small units, changes neither f nor any constraint that it shares with the large ones.
    (jvp, vjp), values, small = constraints.jacobian(x), own.values, reach < SLIGHT * largest(reach)
    shares = span * vjp(finite_or(1 / jvp(jnp.where(small, 0, span * noise)), 0))
    slight = small & (changes < SLIGHT * force) & (jnp.abs(shares) < SLIGHT)
    reach = jnp.where(slight & (reach > 0) & (outer.penalty == 0), largest(reach), reach)
    span = span_for(reach)

    # Two equal terms in one probe can cancel, as in a distance, but not in a dense one too.
    signs, probes, extra = jnp.sign(noise), min(x.size, PROBES), PROBES // 2 * (x.size > PROBES)
    colours = jnp.arange(x.size, dtype=jnp.int32).reshape(x.shape) % probes

    def row_norms(_: None, along: Array) -> tuple[None, Array]:
        def add(colour: Array, so_far: Array) -> Array:
            v = jnp.where(colours == colour, signs, 0)
            image = jvp(along * jnp.where(colour < probes, v, pseudo_random(x, colour) / CLEAR))
            return jnp.hypot(so_far, finite_or(image, 0))

        return None, lax.fori_loop(count(0), count(probes + extra), add, jnp.zeros_like(values))

    both = jnp.stack([span, jnp.abs(x) + problem.eps**0.75 * reach])
    rows, terms = lax.scan(row_norms, None, both)[1]
    distance = jnp.minimum(*(jnp.abs(values - side) for side in constraints.sides))
    sizes = jnp.hypot(rows, finite_or(distance, 0))
    sizes = jnp.where(sizes > 0, sizes, 1)
    return Units(reach, span, force, rows, sizes, terms + jnp.abs(values), problem.eps**0.5 * rows)
