"""One move of the iteration, for a caller that may change x or the objective between moves."""

import jax.numpy as jnp
from jax import Array

from jaxtr.core import bounds, certificate, iteration, stages
from jaxtr.core.arrays import count, dot, finite_or, largest, norm, select, some
from jaxtr.core.iterate import PLAIN, Iterate, restarted
from jaxtr.core.iteration import Ending
from jaxtr.core.method import Limits
from jaxtr.core.problem import Point, Problem
from jaxtr.core.status import Status
from jaxtr.core.subproblem import Task
from jaxtr.core.tolerances import CLEAR

MOST_REJECTIONS = 30
SUM_ERROR = 256  # in eps: a sum of m terms in another order differs by about √m of them
MINIBATCH_CG_STEPS = 10  # an accurate Newton step would only fit the batch's noise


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


def _restarted(task: Task, state: Iterate) -> Iterate:
    """For a new x or a new objective."""
    x, seen = state.point.x, state.progress
    fresh = restarted(state, task.rules.newton_mode, ~state.running & task.rules.certifies)
    return fresh._replace(
        start=x,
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

    def is_own(state: Iterate) -> Array:
        return (state.stage == PLAIN) == (state.cache is None)

    def has_moved(state: Iterate) -> Array:
        return ~state.search.is_trial & some(jnp.abs(state.point.x - x) > 0)  # NaN stays

    def one_pass(state: Iterate, minibatch: Array) -> tuple[Iterate, Ending, Array]:
        first = state.nfev == before.nfev
        here = iteration.evaluate_trial_point(task.problem, state)
        here = here._replace(point=here.point._replace(aux=()))
        displaced = some(jnp.abs(here.point.x - before.point.x) > 4 * task.problem.eps * reach)
        different = _is_another_objective(task.problem, before, here.point, reach)
        minibatch |= first & used & different & ~displaced
        outdated = _is_outdated(task, before.status, here.point)
        anew = first & (displaced | different | outdated | ~used)
        state = select(anew, _restarted(task, state), state)
        # A solve that has ended keeps what it saw then, so that a slow drift adds up.
        ended = before.point._replace(x=here.point.x)
        here = here._replace(point=select(state.running, here.point, ended))
        now = task._replace(limits=_capped(task.limits, minibatch))
        state, arrived, diverged = iteration.move_or_backtrack(now, state, here)
        wanted = arrived & state.running & ~has_moved(state)
        return *iteration.stop_or_find_step(now, state, here, wanted, diverged), minibatch

    def going(state: Iterate, _: Array) -> Array:
        patient = state.nit - before.nit < MOST_REJECTIONS
        unfinished = state.running & ~has_moved(state) & patient
        return is_own(state) & ((state.nfev == before.nfev) | unfinished)

    search = before.search._replace(step_length=jnp.zeros((), x.dtype))
    state = before._replace(point=before.point._replace(x=x), search=search)
    state = select(is_own(before), state, before)
    return stages.repeat(task, one_pass, going, certificate.judge, (state, jnp.asarray(False)))
