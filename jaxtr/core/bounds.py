"""Bounds, after Lin and Moré's TRON: a Cauchy step, then CG on successive faces of the box."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtr.core import cg
from jaxtr.core.arrays import (
    count,
    divide,
    dot,
    eps_of,
    every,
    finite_or,
    length,
    select,
    some,
)
from jaxtr.core.lockstep import Lockstep, while_loop
from jaxtr.core.model import Model
from jaxtr.core.problem import Box, Point, Problem

T = TypeVar("T")

MOST_FACES = 8  # in one trial step, where each may meet many bounds
MOST_CUTS = 12  # in one projected search
SUFFICIENT = 0.01  # the fraction of the linear decrease that a projected search must keep


def feasible(problem: Problem, x: Array) -> Array:
    """The nearest point at which the objective may be evaluated."""
    if problem.box is not None:
        x = jnp.clip(x, problem.box.lower, problem.box.upper)
    return x if problem.rounding is None else problem.rounding[0](x)


def is_empty(box: Box | None) -> Array:
    return jnp.asarray(False) if box is None else ~every(box.lower <= box.upper)


def projected_gradient(box: Box | None, point: Point) -> Array:
    """x - clip(x - g), in a form that does not lose a small g beside a large x."""
    if box is None:
        return point.gradient
    projected = jnp.clip(point.gradient, point.x - box.upper, point.x - box.lower)
    # Clipping must not hide an infinite gradient, unless a bound holds that variable.
    return jnp.where(jnp.isfinite(point.gradient) | active(box, point), projected, point.gradient)


def interior(box: Box, x: Array) -> Array:
    return (x > box.lower) & (x < box.upper)


def active(box: Box, point: Point, noise: ArrayLike = 0) -> Array:
    """The variables that are fixed, or that a gradient above the noise presses against a bound."""
    below, above = point.x <= box.lower, point.x >= box.upper
    return (
        (below & (point.gradient > noise)) | (above & (-point.gradient > noise)) | (below & above)
    )


class _Cut(NamedTuple):
    """A point on the projected path, and how the model changes on the way there."""

    step: Array  # in the variables of x
    change: Array  # of u
    image: Array  # of the model's gradient
    gain: Array  # of its value
    step_length: Array  # the next to try; negative when there is none
    spent: Array


class _Faces(NamedTuple):
    solution: cg.Solution  # summed over the faces so far
    step: Array  # the same, in the variables of x
    residual: Array
    free: Array
    faces: Array
    cauchy: Array  # the next face gets one CG step
    going: Array
    kept: Any


def _projected_search(
    model: Model,
    room: Box,
    now: _Faces,
    part: cg.Solution,
    budget: Array,
    lockstep: Lockstep | None,
) -> _Cut:
    """The first of clip(s + w), clip(s + w/4), ... that lowers the model enough.

    Clipping would wreck a step in a tilted basis, so there it goes only as far as the first bound.
    """
    w = part.step
    along = jnp.where(now.free, model.to_step(w), 0)
    side = jnp.where(along > 0, room.upper, room.lower)
    breakpoints = jnp.where(along == 0, jnp.inf, divide(side - now.step, along))

    def cut(t: Array, spent: Array) -> _Cut:
        target = jnp.where(t >= breakpoints, side, now.step + t * along)
        change = model.from_step(target - now.step) if model.basis is None else t * w
        image, slope = model.product(change), dot(now.residual, change)
        return _Cut(target, change, image, -slope - dot(change, image) / 2, t / 4, spent + 1)

    if model.basis is not None:
        return cut(jnp.minimum(jnp.min(breakpoints), 1), count(0))

    def attempt(last: _Cut) -> _Cut:
        new = cut(last.step_length, last.spent)
        good = new.gain >= SUFFICIENT * jnp.maximum(-dot(now.residual, new.change), 0)
        kept = _Cut(*(jnp.where(good, *pair) for pair in zip(new, last, strict=True)))
        return kept._replace(step_length=jnp.where(good, -1, new.step_length), spent=new.spent)

    zero, zeros = jnp.zeros((), w.dtype), jnp.zeros_like(w)
    limit = jnp.minimum(budget, MOST_CUTS)
    start = _Cut(now.step, zeros, zeros, zero, zero + 1, count(0))
    # A last step that meets no bound needs no search, so an inactive bound costs no product.
    whole = _Cut(now.step + along, w, zeros, -part.model, zero - 1, count(0))
    start = select(every(breakpoints > 1) & ~now.cauchy, whole, start)
    return while_loop(
        lockstep, lambda c: (c.step_length > 0) & (c.spent < limit), attempt, start, 2
    )


def solve_on_faces(
    solve: Callable[[Array, Array, Array, Array, T], tuple[cg.Solution, T]],
    model: Model,
    room: Box,
    budget: Array,
    testing: Array,
    kept: T,
    lockstep: Lockstep | None,
) -> tuple[cg.Solution, Array, T]:
    """Minimise the model over steps within `room`. Also returns the step in the variables of x.

    Once a bound is in the way, one face gets a single CG step. That keeps the Cauchy decrease on
    which convergence rests, and lets go of every bound that no longer holds its variable.

    Args:
        solve: (face, model gradient, length used, most products, kept) -> CG's solution, kept.
        model: The model.
        room: The bounds on the step.
        budget: The most products to spend.
        testing: Solve in full on the first face and stop.
        kept: What `solve` hands from one face to the next. It is returned last.
        lockstep: What takes the place of the loops, if anything does.
    """
    free, most = model.free, model.gradient.size + 3 if model.formed else MOST_FACES
    assert free is not None

    def face(now: _Faces) -> _Faces:
        total, cauchy = now.solution, now.cauchy
        left = budget - total.steps
        steps = jnp.where(cauchy, jnp.minimum(left - 1, 1), left - 1)
        part, kept = solve(now.free, now.residual, total.length, steps, now.kept)
        cut = _projected_search(model, room, now, part, left - part.steps, lockstep)
        direction = jnp.where(now.free, model.to_step(part.step), 0)
        meets = (direction != 0) & (cut.step == jnp.where(direction > 0, room.upper, room.lower))
        whole = every(cut.step == now.step + direction)
        if model.formed:  # an escape that a bound blocks at once may still be projected
            through = _Cut(direction, part.step, cut.image, -part.model, cut.step_length, cut.spent)
            cut = _Cut(*(jnp.where(testing, *pair) for pair in zip(through, cut, strict=True)))
        # A cut step solves nothing, and one good gradient step is no reason to think so.
        outcome = jnp.where((part.outcome == cg.SOLVED) & ~whole, cg.TRUNCATED, part.outcome)
        total = part._replace(
            step=total.step + cut.change,
            length=length(total.step + cut.change),
            model=total.model - cut.gain,
            outcome=outcome,
            steps=total.steps + part.steps + cut.spent,
            largest_eigenvalue=jnp.maximum(total.largest_eigenvalue, part.largest_eigenvalue),
        )
        changed = (cut.gain > 0) | some(meets)
        blocked = (now.faces == 0) & ~cauchy & ~whole
        unfinished = jnp.where(whole, cauchy & (outcome == cg.TRUNCATED), changed | blocked)
        going = unfinished & ~testing & (now.faces + 1 < most) & (total.steps + 1 < budget)
        rest = now.residual + cut.image, now.free & ~meets, now.faces + 1, blocked, going, kept
        return _Faces(total, cut.step, *rest)

    zero, zeros = jnp.zeros((), model.gradient.dtype), jnp.zeros_like(model.gradient)
    nothing = cg.Solution(zeros, zero, zero, count(cg.TRUNCATED), count(0), zero, zeros, zero, zero)
    unmoved = jnp.zeros_like(room.lower)
    touching = some(free & ((room.lower == 0) | (room.upper == 0))) & ~testing
    start = _Faces(nothing, unmoved, model.gradient, free, count(0), touching, budget > 0, kept)
    end = while_loop(lockstep, lambda now: now.going, face, start, 1)
    # Overshoot a little, so that rounding cannot leave a variable just short of its bound.
    arrives = (end.step <= room.lower) | (end.step >= room.upper)
    step = jnp.where(arrives, end.step * (1 + 8 * eps_of(zero)), end.step)
    return end.solution, finite_or(step, 0), end.kept
