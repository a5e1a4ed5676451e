"""What the point at which the loop ended is: the measurements, and the table from them to a status.

The certificate is conservative. It passes only a regular minimum, and leaves the rest in doubt.
"""

import jax.numpy as jnp
from jax import Array

from jaxtr.core import bounds, cg, curvature_test, line_search, loops, progress
from jaxtr.core.arrays import count, divide, dot, every, finite_or, length, norm, select
from jaxtr.core.curvature_test import CurvatureTest
from jaxtr.core.iteration import Ending, Task, least_products
from jaxtr.core.problem import Box, Point
from jaxtr.core.rounding import value_error
from jaxtr.core.state import HANDED_ON, Iterate, Step
from jaxtr.core.status import Reason, Status, first_of, is_among

REACH = 1000
FAR = 1e4  # times the size of the start


def _in_model(test: CurvatureTest, s: Array) -> Array:
    return s if test.scale is None else divide(s, test.scale)


def _from_model(test: CurvatureTest, u: Array) -> Array:
    return u if test.scale is None else jnp.where(test.scale > 0, test.scale * u, 0)


def _is_certified(task: Task, state: Iterate, test: CurvatureTest, size: Array) -> Array:
    """`size` is the length of x, in the model's variables."""
    (x, fun, gradient, *_), step, seen = state.point, state.step, state.progress
    eps = min(task.problem.eps, float(jnp.finfo("float32").eps))

    # H is definite, and rounding, which grows with its condition, leaves a third of the digits.
    softness = test.length * x.size**0.5 / curvature_test.size_of_b(seen.stiffness)
    regular = test.ran & (test.outcome == cg.SOLVED)
    regular &= softness * jnp.maximum(test.stiffness, seen.stiffness) <= eps ** (-2 / 3)

    # So the minimiser cannot be far off. One at zero has only a trace of the start for its size.
    still = seen.change <= progress.JITTER * eps
    slope = state.gradient_norm if test.scale is None else norm(_from_model(test, gradient))
    trace = jnp.where(still, eps * length(_in_model(test, state.start)), 0)
    near = (softness * slope <= eps ** (1 / 3) * (size + trace)) & jnp.isfinite(size + trace)

    # The last Newton step was small, and promised no more than the rounding of f and of x. Each
    # variable counts, since a large one would hide a small one that is still moving down a tail.
    at_zero = eps ** (2 / 3) * jnp.minimum(size if test.scale is None else length(x), 1)
    small = every(jnp.abs(step.direction) <= eps ** (1 / 3) * jnp.abs(x) + at_zero)
    small &= step.length <= eps**0.5 * size
    small &= -step.model <= 100 * value_error(eps, fun) + test.stiffness * (2 * eps * size) ** 2

    # A gradient of exactly zero may be one that has rounded away, far down a tail. At a minimum,
    # the step that led there was short, or f fell as the model had said.
    foreseen = ~seen.level & (jnp.abs(state.search.rho - 1) <= eps ** (1 / 3))
    exact = (state.gradient_norm == 0) & (
        foreseen | (seen.change <= eps ** (1 / 3)) | (state.nit == 0)
    )
    return regular & near & (still | small | exact)


def _is_at_floor(task: Task, state: Iterate, size: Array) -> Array:
    """For the paper's methods, whose step no longer changes x: rounding can explain that."""
    point, eps = state.point, task.problem.eps
    noise = 8 * eps ** (2 / 3) * state.progress.stiffness * size
    return (state.gradient_norm <= noise) | (-state.step.model <= eps * jnp.abs(point.fun))


def _escape(test: CurvatureTest, point: Point, size: Array, last: Step, box: Box | None) -> Step:
    """A step along the negative curvature, long enough to change x and f, for the search to cut."""
    far = finite_or(jnp.sqrt(jnp.abs(divide(point.fun, test.curvature))), 0)
    far = jnp.maximum(far, size)
    far = jnp.where(far > 0, far, 1)
    s = far * _from_model(test, test.direction)
    slope = dot(finite_or(point.gradient, 0), s)
    backwards = slope > 0
    if box is not None:  # take the side with more room
        room = box.lower - point.x, box.upper - point.x
        ahead, behind = (length(_in_model(test, jnp.clip(way, *room))) for way in (s, -s))
        backwards = jnp.where(ahead == behind, backwards, behind > ahead)
    return last._replace(
        direction=jnp.where(backwards, -s, s),
        length=far,
        model=jnp.where(backwards, -slope, slope) + far * (far * test.curvature) / 2,
        outcome=count(cg.NONCONVEX),
        escape=jnp.asarray(True),
        conclusive=jnp.asarray(False),
    )


def judge(task: Task, state: Iterate, ending: Ending) -> Iterate:
    """If the loop has ended, give the state its status, or a step out of a saddle."""
    (problem, rules, limits, *_), point, seen, test = task, state.point, state.progress, ending.test
    found = rules.assess(limits, point.x, state.gradient_norm, state.step, seen, state.nit)
    stationary, left = found.met | found.settled, limits.maxhev - state.nhev
    out_of_products = jnp.where(
        test.ran,
        (test.outcome == cg.TRUNCATED) & (left < least_products(task)) & (not rules.formed),
        (left < least_products(task)) & ~(found.met & (rules.probe_steps == 0)),
    )
    negative = test.curvature < -min(16 * problem.eps, 1e-3) * test.stiffness
    # If the last such step did not lower f, the curvature was too slight to matter.
    saddle = test.ran & (test.outcome == cg.NONCONVEX) & negative & (rules.probe_steps > 0)
    saddle &= point.fun < seen.saddle - value_error(problem.eps, point.fun)
    # Far down a slope that is as steep as ever, any step looks negligible.
    ran_off = (point.fun < 0) & (state.gradient_norm > seen.first_norm / 100)
    ran_off &= length(point.x) > FAR * task.first_size
    size = length(_in_model(test, point.x))
    sound = (
        _is_certified(task, state, test, size)
        if rules.certifies
        else _is_at_floor(task, state, size)
    )
    minimum = found.settled & sound & (rules.certifies | (~seen.blocked & ~ran_off))
    spent = state.nit >= limits.maxiter

    status = first_of(
        (bounds.is_empty(problem.box), Status.EMPTY_BOX),
        (~(jnp.isfinite(point.fun) & jnp.isfinite(state.gradient_norm)), Status.NON_FINITE),
        (ending.diverged, Status.UNBOUNDED),
        (spent & (saddle | ~stationary), Status.MAX_ITERATIONS),
        (out_of_products, Status.MAX_PRODUCTS),
        (saddle, Status.RUNNING),
        (found.met | (minimum & (limits.gtol < 0)), Status.CONVERGED),
        (minimum, Status.PRECISION_LIMIT),
        (ran_off, Status.UNBOUNDED),
        (seen.blocked, Status.NON_FINITE),
        otherwise=Status.STALLED,
    )
    status = jnp.where(ending.ended, status, state.status)
    if rules.hands_on:
        doubt = is_among(status, Status.STALLED, Status.UNBOUNDED) | (
            status == Status.RUNNING.value
        )
        doubt |= (status == Status.NON_FINITE.value) & jnp.isfinite(point.fun)
        doubt |= (status == Status.PRECISION_LIMIT.value) & (seen.last_norm <= REACH * limits.gtol)
        status = loops.once(jnp.where(doubt & ending.ended, Status.RUNNING.value, status))
        return state._replace(
            status=status,
            stage=jnp.where(
                ending.ended & (status == Status.RUNNING.value), HANDED_ON, state.stage
            ),
        )
    status = loops.once(status)
    unconfirmed = (status == Status.STALLED.value) & rules.certifies
    state = state._replace(
        status=status,
        reason=jnp.where(ending.ended & unconfirmed, Reason.UNCONFIRMED.value, state.reason),
    )
    if not rules.escapes:
        return state
    escaping = state._replace(
        step=_escape(test, point, size, state.step, problem.box),
        search=line_search.begin(state.search),
        progress=seen._replace(saddle=point.fun, idle=count(0)),
    )
    return select(ending.ended & state.running, escaping, state)
