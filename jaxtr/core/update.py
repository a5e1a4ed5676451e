"""One move of the iteration, for a caller that may change x or the objective between moves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import bounds, certificate, iteration, progress, stages
from jaxtr.core.arrays import count, dot, finite_or, largest, norm, select, some
from jaxtr.core.iterate import Iterate, restarted
from jaxtr.core.iteration import Ending
from jaxtr.core.method import Limits
from jaxtr.core.problem import Point, Problem
from jaxtr.core.status import Status
from jaxtr.core.subproblem import Task
from jaxtr.core.tolerances import CLEAR

MOST_REJECTIONS = 30
SUM_ERROR = 256  # in eps: a sum of m terms in another order differs by about √m of them
MINIBATCH_CG_STEPS = 10  # an accurate Newton step would only fit the batch's noise
LEAST_MOVE = 64  # in eps: a caller that damps a shorter step may round all of it away


class Call(NamedTuple):
    """What the first pass of a move finds of its caller."""

    point: Point  # at the x that was given
    minibatch: Array
    overruled: Array  # the last move was not taken as it was given


def _is_another_objective(problem: Problem, before: Iterate, now: Point, reach: Array) -> Array:
    """Whether the value or gradient at x has changed by more than another order of sums explains.

    At a minimum g is all rounding, and f may be. So g is its own measure of the noise, and the
    noise in f is that of its terms and of a slope over the rounding of x.
    """
    old, new = (bounds.projected_gradient(problem.box, point) for point in (before.point, now))
    terms = jnp.abs(now.fun) + dot(jnp.maximum(jnp.abs(old), jnp.abs(new)), reach)
    same_value = jnp.abs(now.fun - before.point.fun) <= min(SUM_ERROR * problem.eps, 0.01) * terms
    if before.cache is not None:  # or the noise of a stiff variable would hide the others
        old, new = (finite_or(g / before.cache.sensitivity, g) for g in (old, new))
    return ~(same_value & (largest(new - old) <= CLEAR * largest(old)))


def _is_outdated(task: Task, status: Array, now: Point) -> Array:
    """`gtol` was met, but a schedule has lowered it since, or the gradient has grown."""
    gtol, slope = task.limits.gtol, norm(bounds.projected_gradient(task.problem.box, now))
    return (status == Status.CONVERGED.value) & (gtol >= 0) & (slope > gtol)


def _capped(limits: Limits, minibatch: Array) -> Limits:
    if limits.max_cg_steps is not None:
        return limits
    return limits._replace(
        max_cg_steps=jnp.where(minibatch, count(MINIBATCH_CG_STEPS), limits.maxhev)
    )


def _restarted(task: Task, state: Iterate, proposed: Array, overruled: Array) -> Iterate:
    """For a new x or a new objective."""
    x, seen = state.point.x, state.progress
    # After a damped step it is the same solve, whose start is all the size that a zero has.
    damped = state.running & (largest(x - proposed) <= largest(state.start - proposed))
    fresh = restarted(state, task.rules.newton_mode, ~state.running & task.rules.certifies)
    return fresh._replace(
        start=jnp.where(overruled & damped, state.start, x),
        best=state.best._replace(fun=jnp.full_like(state.best.fun, jnp.inf)),
        progress=fresh.progress._replace(
            excess=seen.excess, largest_eigenvalue=seen.largest_eigenvalue
        ),
        secant=state.secant and state.secant._replace(formed_at=jnp.full(x.size, jnp.inf, x.dtype)),
    )


def move(task: Task, before: Iterate, x: Array) -> Iterate:
    """Iterate from x until it moves or the stage ends. No stored value or gradient is relied on."""
    x = bounds.feasible(task.problem, x)
    used = ~before.progress.is_fresh
    # The caller added the last step to x, and rounded the sum.
    reach = jnp.abs(before.point.x) + jnp.abs(before.step.direction) + jnp.abs(before.start)

    def has_moved(state: Iterate, call: Call) -> Array:
        """A caller that damps each step starts every move afresh, and so would never see it end.
        For such a one, a move that is lost in rounding goes on to the certificate."""
        change = progress.relative_change(state.point.x, x, state.start)
        real = (change > LEAST_MOVE * task.problem.eps) & (state.progress.stall_count == 0)
        moved = some(jnp.abs(state.point.x - x) > 0)  # NaN stays
        return ~state.search.is_trial & moved & (real | ~call.overruled)

    def one_pass(state: Iterate, call: Call) -> tuple[Iterate, Ending, Call]:
        first = state.nfev == before.nfev
        here = iteration.evaluate_trial_point(task.problem, state)
        here = here._replace(point=here.point._replace(aux=()))
        offset = jnp.abs(here.point.x - before.point.x)
        displaced = used & some(offset > 4 * task.problem.eps * reach)
        different = _is_another_objective(task.problem, before, here.point, reach)
        overruled = used & (displaced | (different & some(offset > 0))) & (task.limits.gtol < 0)
        call = select(first, Call(here.point, used & different & ~displaced, overruled), call)
        outdated = _is_outdated(task, before.status, here.point)
        anew = first & (displaced | different | outdated | ~used)
        state = select(anew, _restarted(task, state, before.point.x, overruled), state)
        # A solve that has ended keeps what it saw then, so that a slow drift adds up.
        ended = before.point._replace(x=here.point.x)
        here = here._replace(point=select(state.running, here.point, ended))
        now = task._replace(limits=_capped(task.limits, call.minibatch))
        state, arrived, diverged = iteration.move_or_backtrack(now, state, here)
        wanted = arrived & state.running & ~has_moved(state, call)
        return *iteration.stop_or_find_step(now, state, here, wanted, diverged), call

    def going(state: Iterate, call: Call) -> Array:
        patient = state.nit - before.nit < MOST_REJECTIONS
        unfinished = state.running & ~has_moved(state, call) & patient
        return stages.is_own(state) & ((state.nfev == before.nfev) | unfinished)

    search = before.search._replace(step_length=jnp.zeros((), x.dtype))
    state, no = before._replace(point=before.point._replace(x=x), search=search), jnp.asarray(False)
    start = select(stages.is_own(before), state, before), Call(before.point, no, no)
    state, call = stages.repeat(task, one_pass, going, certificate.judge, start)
    # Then x is as good as the end, and an update of zero is one that no caller can damp.
    stays = call.overruled & ~state.running & (state.status != Status.UNBOUNDED.value)
    return state._replace(point=select(stays, call.point, state.point))
