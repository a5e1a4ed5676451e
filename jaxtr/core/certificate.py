"""What the point at which the loop ended is: the measurements, and the table from them to a status.

The certificate is conservative. It passes only a regular minimum, and leaves the rest in doubt.
"""

import jax.numpy as jnp
from jax import Array

from jaxtr.core import bounds, cg, curvature_test, line_search, loops, progress
from jaxtr.core.arrays import count, divide, dot, every, finite_or, length, norm, select
from jaxtr.core.curvature import FEW
from jaxtr.core.curvature_test import CurvatureTest
from jaxtr.core.iteration import Ending, Task, standpoint
from jaxtr.core.problem import Box, Point
from jaxtr.core.rounding import value_error
from jaxtr.core.state import HANDED_ON, TOO_SOFT, Iterate, Step
from jaxtr.core.status import Reason, Status, first_of, is_among

FAR = 1e4  # times the size of the start
# At the rounding floor each iteration draws a new error, so the second stage may yet meet a `gtol`
# within this factor of the gradient.
REACH = 1000


def _in_model(test: CurvatureTest, s: Array) -> Array:
    return s if test.scale is None else divide(s, test.scale)


def _from_model(test: CurvatureTest, u: Array) -> Array:
    return u if test.scale is None else jnp.where(test.scale > 0, test.scale * u, 0)


def _precision(task: Task) -> float:
    return min(task.problem.eps, float(jnp.finfo("float32").eps))


def _softness(state: Iterate, test: CurvatureTest) -> Array:
    """An estimate of the inverse of H's smallest eigenvalue."""
    b = curvature_test.size_of_b(state.progress.stiffness)
    # b may have little of the softest direction.
    return jnp.maximum(test.length * state.point.x.size**0.5 / b, test.softness)


def _keeps_digits(task: Task, state: Iterate, test: CurvatureTest) -> Array:
    """Rounding, which grows with H's condition, leaves a third of the digits.

    The margin is for the estimate, which may be low.
    """
    condition = _softness(state, test) * jnp.maximum(test.stiffness, state.progress.stiffness)
    return condition <= _precision(task) ** (-2 / 3) / 2


def _is_certified(task: Task, state: Iterate, test: CurvatureTest, size: Array) -> Array:
    """`size` is the length of x, in the model's variables."""
    (x, fun, gradient, *_), step, seen = state.point, state.step, state.progress
    eps, softness = _precision(task), _softness(state, test)
    regular = test.ran & (test.outcome == cg.SOLVED) & _keeps_digits(task, state, test)

    # A minimiser at zero has no size. Once x is lost in the rounding of the start, a trace of that
    # stands in, against which the same rounding passes the tests below.
    vanished = length(x) <= 16 * eps * length(state.start)
    trace = jnp.where(vanished, 16 * eps ** (1 / 3), 0).astype(x.dtype)
    extent = size + trace * length(_in_model(test, state.start))

    # So the minimiser cannot be far off.
    slope = state.gradient_norm if test.scale is None else norm(_from_model(test, gradient))
    near = (softness * slope <= eps ** (1 / 3) * extent) & jnp.isfinite(extent)

    # The last Newton step was small, and promised no more than the rounding of f and of x. Each
    # variable counts, since a large one would hide a small one that is still moving down a tail.
    at_zero = eps ** (2 / 3) * jnp.minimum(length(x) + trace * length(state.start), 1)
    small = every(jnp.abs(step.direction) <= eps ** (1 / 3) * jnp.abs(x) + at_zero)
    small &= step.length <= eps**0.5 * extent
    small &= -step.model <= 100 * value_error(eps, fun) + test.stiffness * (2 * eps * size) ** 2

    # A gradient of exactly zero may be one that has rounded away, far down a tail. At a minimum,
    # the step that led there was short, or f fell as the model had said.
    foreseen = ~seen.level & (jnp.abs(state.search.rho - 1) <= 0.01)
    foreseen |= (seen.change <= eps**0.25) | (state.nit == 0) | vanished
    still = seen.change <= progress.JITTER * eps
    return regular & near & (still | small | (foreseen & (state.gradient_norm == 0)))


def _is_at_floor(eps: float, state: Iterate, size: Array) -> Array:
    """For the paper's methods, whose step no longer changes x: rounding can explain that."""
    noise = 8 * eps ** (2 / 3) * state.progress.stiffness * size
    return (state.gradient_norm <= noise) | (-state.step.model <= eps * jnp.abs(state.point.fun))


def _status(task: Task, state: Iterate, ending: Ending, size: Array) -> Array:
    """RUNNING at a saddle."""
    (problem, rules, limits, *_), point, seen, test = task, state.point, state.progress, ending.test
    found = rules.assess(limits, standpoint(state))
    cut_short = jnp.where(
        test.ran,
        (test.outcome == cg.TRUNCATED) & (not rules.formed),
        ~(found.met & (rules.probe_steps == 0)),
    )
    negative = test.curvature < -min(16 * problem.eps, 1e-3) * test.stiffness
    saddle = test.ran & (test.outcome == cg.NONCONVEX) & negative & (rules.probe_steps > 0)
    # If the last step out of one did not lower f, the curvature was too slight to matter.
    saddle &= point.fun < seen.saddle - value_error(problem.eps, point.fun)
    # Far down a slope that is as steep as ever, any step looks negligible.
    ran_off = (point.fun < 0) & (state.gradient_norm > seen.first_norm / 100)
    ran_off &= length(point.x) > FAR * task.first_size
    if rules.certifies:
        minimum = found.settled & _is_certified(task, state, test, size)
    else:
        minimum = found.settled & _is_at_floor(problem.eps, state, size) & ~seen.blocked & ~ran_off
    unfinished = saddle | ~(found.met | found.settled)
    return first_of(
        (bounds.is_empty(problem.box), Status.EMPTY_BOX),
        (~(jnp.isfinite(point.fun) & jnp.isfinite(state.gradient_norm)), Status.NON_FINITE),
        (ending.diverged, Status.UNBOUNDED),
        (unfinished & (state.nit >= limits.maxiter), Status.MAX_ITERATIONS),
        (cut_short & (limits.maxhev - state.nhev < task.least_products), Status.MAX_PRODUCTS),
        (saddle, Status.RUNNING),
        (found.met | (minimum & (limits.gtol < 0)), Status.CONVERGED),
        (minimum, Status.PRECISION_LIMIT),
        (ran_off, Status.UNBOUNDED),
        (seen.blocked, Status.NON_FINITE),
        otherwise=Status.STALLED,
    )


def _is_in_doubt(status: Array, fun: Array, gradient_norm: Array, gtol: Array) -> Array:
    """The second stage may do better, or can say more of what went wrong."""
    doubt = is_among(status, Status.STALLED, Status.UNBOUNDED)
    doubt |= (status == Status.NON_FINITE.value) & jnp.isfinite(fun)
    return doubt | ((status == Status.PRECISION_LIMIT.value) & (gradient_norm <= REACH * gtol))


def _may_be_on_a_plateau(task: Task, state: Iterate, test: CurvatureTest) -> Array:
    """A step with no units can land where an exponential has died, and any `gtol` is met there.

    So where H is not regular, a few variables are solved for again, as after any direction too
    soft for this stage. CUTEst's RAT43LS would otherwise end at 120 times its least f.
    """
    met = test.ran & (state.gradient_norm <= task.limits.gtol) & (state.nit > 0)
    return met & ((test.outcome == cg.NONCONVEX) | ~_keeps_digits(task, state, test))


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
    """If the loop has ended: a status, or the second stage, or a step out of a saddle."""
    rules, point, running = task.rules, state.point, Status.RUNNING.value
    size = length(_in_model(ending.test, point.x))
    status = _status(task, state, ending, size)
    if rules.hands_on:
        doubt = _is_in_doubt(status, point.fun, state.progress.last_norm, task.limits.gtol)
        if task.problem.exponential and point.x.size <= FEW:
            astray, seen = _may_be_on_a_plateau(task, state, ending.test), state.progress
            excess = jnp.where(astray, TOO_SOFT, seen.excess)
            state, doubt = state._replace(progress=seen._replace(excess=excess)), doubt | astray
        status = jnp.where(doubt, running, status)
    state = state._replace(status=loops.once(jnp.where(ending.ended, status, state.status)))
    goes_on = ending.ended & state.running
    if rules.hands_on:
        return state._replace(stage=jnp.where(goes_on, HANDED_ON, state.stage))
    if rules.certifies:
        stalled = state.status == Status.STALLED.value
        state = state._replace(reason=jnp.where(stalled, Reason.UNCONFIRMED.value, state.reason))
    if not rules.escapes:
        return state
    escaping = state._replace(
        step=_escape(ending.test, point, size, state.step, task.problem.box),
        search=line_search.begin(state.search),
        progress=state.progress._replace(saddle=point.fun, idle=count(0)),
    )
    return select(goes_on, escaping, state)
