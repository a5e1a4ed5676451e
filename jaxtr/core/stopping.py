"""When to stop, and with which status."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import box, cg
from jaxtr.core.arrays import count, largest
from jaxtr.core.line_search import Verdict, rounding_error
from jaxtr.core.method import Limits, Method
from jaxtr.core.state import FULL, LONGER, START, Iterate, Point, Problem, Watch
from jaxtr.core.status import Status

# Iterations without progress before giving up. At the floor that rounding sets on the gradient,
# each draws a new rounding error, so a `gtol` within REACH of the floor may yet be met.
PATIENCE, PATIENCE_AT_FLOOR, PATIENCE_IN_REACH = 30, 3, 100
REACH = 1000


class Assessment(NamedTuple):
    finishing: Array  # only the saddle probe stands between x and the end
    remeasure: Array  # it would be, or would have stalled, but the scale is in doubt
    stalled: Array
    hunting: Array  # see `is_hunting`


def extent(x: Array, watch: Watch, eps: float) -> Array:
    """The size of each variable. One that ends at zero keeps a trace of where it has been."""
    return jnp.abs(x) + eps**0.25 * watch.reach


def observe(
    problem: Problem, method: Method, state: Iterate, trial: Point, verdict: Verdict, norm: Array
) -> tuple[Watch, Array]:
    """The watch after an evaluation, and whether x made real headway."""
    watch, step, search = state.watch, state.step, state.search
    first = search.phase == START
    eps = float(jnp.finfo(trial.x.dtype).eps)
    # The trace of `reach` lets the test fire at a minimum at zero.
    size = jnp.abs(state.point.x) + eps**0.75 * watch.reach
    negligible = jnp.all(jnp.abs(trial.x - state.point.x) <= eps**0.75 * size)
    lower = trial.fun < state.best.fun - rounding_error(trial.fun, problem.eps)
    headway = verdict.moves & lower & ~negligible
    progress = first | headway | (verdict.moves & (norm < 0.9 * watch.least_norm))
    idle = jnp.where(progress, 0, watch.idle + count(verdict.ends))
    whole = (search.phase == FULL) | (search.phase == LONGER)
    settled = whole & (step.outcome == cg.SOLVED) & ~step.escape & negligible & verdict.ends
    settled = jnp.where(search.phase < FULL, watch.settled, settled)
    if not method.safeguards:
        settled = watch.settled | ((search.phase == FULL) & jnp.all(trial.x == state.point.x))
    watch = Watch(
        reach=jnp.where(verdict.moves, jnp.maximum(watch.reach, jnp.abs(trial.x)), watch.reach),
        first_size=watch.first_size,
        first_norm=jnp.where(first, norm, watch.first_norm),
        least_norm=jnp.where(progress, norm, watch.least_norm),
        idle=idle,
        settled=settled,
        blocked=~verdict.finite | (watch.blocked & ~headway),
    )
    return watch, headway


def _at_floor(state: Iterate, eps: float) -> Array:
    """g is as small as rounding x, or the terms of f, would make it."""
    scale = state.step.energy + jnp.abs(state.point.fun)
    return state.step.cauchy <= min(30 * eps, 0.01) ** 2 * scale


def _fell_beyond(point: Point, watch: Watch, factor: float) -> Array:
    """f is negative, at an x that many times the size of the start."""
    return (largest(point.x) / factor > watch.first_size) & (point.fun < 0)


def _ran_off(state: Iterate) -> Array:
    """x has slid far down a slope that is as steep as ever, to where any step looks negligible."""
    steep = state.gradient_norm > state.watch.first_norm / 100
    return steep & _fell_beyond(state.point, state.watch, 1e4)


def is_hunting(problem: Problem, limits: Limits, state: Iterate) -> Array:
    """Progress has ended at the floor, but close enough to `gtol` to keep trying."""
    if limits.gtol is None:
        return jnp.asarray(False)
    near = state.watch.least_norm <= REACH * limits.gtol
    return near & (state.watch.idle > 0) & _at_floor(state, problem.eps)


def assess(problem: Problem, method: Method, limits: Limits, state: Iterate) -> Assessment:
    """Whether the solve is over at x. Apart from `gtol`, no test has the units of f or x."""
    step, watch, eps = state.step, state.watch, problem.eps
    value, gain = jnp.abs(state.point.fun), jnp.maximum(step.cauchy, -step.model)
    at_floor = _at_floor(state, eps)
    stationary = at_floor | (step.cauchy <= eps ** (4 / 3) * step.energy) | (gain <= eps * value)
    # At the edge of the domain, curvature blows up and makes any gradient look like rounding.
    stationary &= ~watch.blocked
    patience = jnp.where(at_floor, count(PATIENCE_AT_FLOOR), PATIENCE)
    hunting = is_hunting(problem, limits, state)
    patience = jnp.where(hunting, PATIENCE_IN_REACH, patience)
    # The paper has no such test, so only a step that cannot change x ends its solve.
    exhausted = watch.idle >= patience if method.safeguards else watch.settled

    ended = exhausted & stationary
    if limits.gtol is None:
        # An infimum of zero that is never reached ends in underflow.
        finfo = jnp.finfo(value.dtype)
        underflows = (state.nit > 0) & (jnp.maximum(value, gain) < finfo.tiny / finfo.eps)
        met, ended = (state.gradient_norm == 0) | underflows, ended | watch.settled
    else:
        met = state.gradient_norm <= limits.gtol
    ended &= ~_ran_off(state)
    # In the wrong units, one stiff variable hides all the others from these tests.
    sure = state.metric.current | (not method.safeguards)
    return Assessment(
        finishing=met | (ended & sure),
        remeasure=~met & (ended | exhausted) & ~sure,
        stalled=~met & ~ended & exhausted & sure,
        hunting=hunting & ~met & ~exhausted & method.safeguards,
    )


def _first_of(*cases: tuple[Array, Status | Array]) -> Array:
    """The status of the first case that holds."""
    status = count(Status.RUNNING.value)
    for condition, code in reversed(cases):
        status = jnp.where(condition, code.value if isinstance(code, Status) else code, status)
    return status


def _at_minimum(limits: Limits, state: Iterate) -> Status | Array:
    """The status at a stationary point with no way down."""
    if limits.gtol is None:
        return Status.CONVERGED
    met = state.gradient_norm <= limits.gtol
    return jnp.where(met, count(Status.CONVERGED.value), Status.PRECISION_LIMIT.value)


def after_trial(
    problem: Problem, limits: Limits, state: Iterate, point: Point, verdict: Verdict
) -> Array:
    """The status once a trial from this state has left the solve at the point."""
    tried, finfo = state.search.phase >= FULL, jnp.finfo(point.fun.dtype)
    far = verdict.steep & _fell_beyond(point, state.watch, float(finfo.eps) ** -2)
    near_overflow = point.fun < -finfo.max * finfo.eps
    return _first_of(
        (~state.running, state.status),
        (box.is_empty(problem.box), Status.EMPTY_BOX),
        (~tried & ~verdict.finite, Status.NON_FINITE),
        (tried & verdict.moves & (far | near_overflow), Status.UNBOUNDED),
        (verdict.ends & state.step.escape & (verdict.taken == 0), _at_minimum(limits, state)),
    )


def before_step(
    method: Method, limits: Limits, state: Iterate, assessment: Assessment, needed: Array
) -> Array:
    return _first_of(
        (assessment.finishing & (method.probe_steps == 0), _at_minimum(limits, state)),
        (assessment.stalled & _ran_off(state), Status.UNBOUNDED),
        (assessment.stalled & state.watch.blocked, Status.NON_FINITE),
        (assessment.stalled, Status.STALLED),
        (~assessment.finishing & (state.nit >= limits.maxiter), Status.MAX_ITERATIONS),
        (limits.maxhev - state.nhev < needed, Status.MAX_PRODUCTS),
    )


def after_probe(limits: Limits, state: Iterate, saddle: Array) -> Array:
    cut_short = (state.step.outcome == cg.TRUNCATED) & (state.nhev >= limits.maxhev)
    return _first_of(
        (cut_short, Status.MAX_PRODUCTS),
        (~saddle, _at_minimum(limits, state)),
        (state.nit >= limits.maxiter, Status.MAX_ITERATIONS),
    )
