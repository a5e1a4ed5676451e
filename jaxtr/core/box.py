"""Bounds, after Lin and Moré's TRON: a Cauchy step, then CG on successive faces of the box."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core import cg
from jaxtr.core.arrays import Operator, count, dot, length
from jaxtr.core.state import Box, Point, Problem

MOST_FACES = 8  # in one trial step
MOST_CUTS = 12  # in one projected search
SUFFICIENT = 0.01  # the fraction of the linear decrease that a projected search must keep


def feasible(problem: Problem, x: Array) -> Array:
    """The nearest point at which the objective may be evaluated."""
    if problem.box is not None:
        x = jnp.clip(x, problem.box.lower, problem.box.upper)
    return x if problem.rounding is None else problem.rounding[0](x)


def is_empty(box: Box | None) -> Array:
    return jnp.asarray(False) if box is None else ~jnp.all(box.lower <= box.upper)


def projected_gradient(box: Box | None, point: Point) -> Array:
    """x - clip(x - g), in a form that does not lose a small g beside a large x."""
    if box is None:
        return point.gradient
    projected = jnp.clip(point.gradient, point.x - box.upper, point.x - box.lower)
    # Clipping must not hide an infinite gradient, unless a bound holds that variable.
    return jnp.where(jnp.isfinite(point.gradient) | held(box, point), projected, point.gradient)


def interior(box: Box, x: Array) -> Array:
    return (x > box.lower) & (x < box.upper)


def held(box: Box, point: Point) -> Array:
    """The variables that the gradient presses against a bound, or that are fixed."""
    below, above = point.x <= box.lower, point.x >= box.upper
    return (below & (point.gradient > 0)) | (above & (point.gradient < 0)) | (below & above)


class _Faces(NamedTuple):
    solution: cg.Solution  # summed over the faces so far
    residual: Array
    faces: Array
    going: Array


def _projected_search(
    product: Operator, room: Box, s: Array, r: Array, w: Array, budget: Array
) -> tuple[Array, Array, Array, Array]:
    """The first of clip(s + w), clip(s + w/4), ... that lowers the model enough.

    Returns it, the change in the model's gradient and in its value, and the products spent.
    """

    def cut(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        t, spent = carry[0], carry[-1]
        target = jnp.clip(s + t * w, room.lower, room.upper)
        hd = product(target - s)
        slope = dot(r, target - s)
        change = slope + dot(target - s, hd) / 2
        good = change <= SUFFICIENT * jnp.minimum(slope, 0)
        keep = jnp.where(good, target, s), jnp.where(good, hd, 0), jnp.where(good, change, 0)
        return jnp.where(good, 0, t / 4), *keep, spent + 1

    zero = jnp.zeros((), s.dtype)
    start: tuple[Array, ...] = (zero + 1, s, jnp.zeros_like(s), zero, count(0))
    limit = jnp.minimum(budget, MOST_CUTS)
    _, target, hd, change, spent = lax.while_loop(
        lambda c: (c[0] > 0) & (c[-1] < limit), cut, start
    )
    return target, hd, change, spent


def solve_on_faces(
    solve: Callable[[Array, Array, Array, Array], cg.Solution],
    product: Operator,
    gradient: Array,
    room: Box,
    budget: Array,
    single: Array,
) -> cg.Solution:
    """Minimise the model over steps within `room`. Each face may meet many bounds at once.

    The first face is one CG step along the projected gradient. That keeps the Cauchy decrease on
    which convergence rests, and lets go of every bound that no longer holds its variable.

    Args:
        solve: (free variables, model gradient, length used, most products) -> CG's solution.
        product: v -> Hv, zero for held variables.
        gradient: g, likewise.
        room: The bounds on the step.
        budget: The most products to spend.
        single: Solve in full on the first face and stop, as the saddle probe does.
    """

    def face(carry: _Faces) -> _Faces:
        total, first = carry.solution, carry.faces == 0
        s, left = total.step, budget - total.steps
        free = first | interior(room, s)
        steps = jnp.where(first & ~single, jnp.minimum(left - 1, 1), left - 1)
        part = solve(free, jnp.where(free, carry.residual, 0), total.length, steps)
        target, hd, change, spent = _projected_search(
            product, room, s, carry.residual, part.step, left - part.steps
        )
        whole = jnp.all(target == s + part.step)
        # A cut step solves nothing, and one good gradient step is no reason to think so.
        outcome = jnp.where((part.outcome == cg.SOLVED) & ~whole, cg.TRUNCATED, part.outcome)
        total = part._replace(
            step=target,
            length=length(target),
            model=total.model + change,
            outcome=outcome,
            steps=total.steps + part.steps + spent,
            stiffness=jnp.maximum(total.stiffness, part.stiffness),
        )
        unfinished = jnp.where(whole, first & (outcome == cg.TRUNCATED), change < 0)
        going = unfinished & ~single & (carry.faces + 1 < MOST_FACES) & (total.steps + 1 < budget)
        return _Faces(total, carry.residual + hd, carry.faces + 1, going)

    zero, zeros = jnp.zeros((), gradient.dtype), jnp.zeros_like(gradient)
    nothing = cg.Solution(zeros, zero, zero, count(cg.TRUNCATED), count(0), zero, zeros, zero)
    start = _Faces(nothing, gradient, count(0), budget > 0)
    return lax.while_loop(lambda carry: carry.going, face, start).solution
