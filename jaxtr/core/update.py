"""One move of the iteration, for a caller that may change x or the objective between moves."""

import jax.numpy as jnp
from jax import Array

from jaxtr.core import bounds, certificate, iteration, stages
from jaxtr.core.arrays import count, largest, select, some
from jaxtr.core.iterate import PLAIN, Iterate, restarted
from jaxtr.core.iteration import Ending
from jaxtr.core.method import Limits
from jaxtr.core.problem import Point
from jaxtr.core.status import Status
from jaxtr.core.subproblem import Task
from jaxtr.core.tolerances import value_error

MOST_REJECTIONS = 30
MINIBATCH_CG_STEPS = 10  # an accurate Newton step would only fit the batch's noise


def _changes(eps: float, before: Point, now: Point, reach: Array) -> tuple[Array, Array]:
    """Whether x has changed, and whether the value or gradient has, by more than rounding."""
    moved = some(jnp.abs(now.x - before.x) > 4 * eps * reach)
    same_value = jnp.abs(now.fun - before.fun) <= value_error(eps, now.fun)
    same_gradient = largest(now.gradient - before.gradient) <= largest(before.gradient) / 2
    return moved, ~(same_value & same_gradient)


def _is_outdated(limits: Limits, status: Array, gradient_norm: Array) -> Array:
    """A schedule has lowered `gtol` since it was met."""
    return (status == Status.CONVERGED.value) & (limits.gtol >= 0) & (gradient_norm > limits.gtol)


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
    outdated = _is_outdated(task.limits, before.status, before.gradient_norm)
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
        displaced, different = _changes(task.problem.eps, before.point, here.point, reach)
        minibatch |= first & used & different & ~displaced
        anew = first & (displaced | different | outdated | ~used)
        state = select(anew, _restarted(task, state), state)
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
