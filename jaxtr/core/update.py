"""One move of the iteration, for a caller that may change x or the objective between moves."""

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core import box, iteration
from jaxtr.core.arrays import count, largest, select, some
from jaxtr.core.method import Limits
from jaxtr.core.problem import Point, Problem
from jaxtr.core.rounding import value_error
from jaxtr.core.rules import Rules
from jaxtr.core.state import Iterate, restarted
from jaxtr.core.status import Status

MOST_REJECTIONS = 30
MINIBATCH_CG_STEPS = 10  # an accurate Newton step would only fit the batch's noise


def _changes(problem: Problem, state: Iterate, now: Point) -> tuple[Array, Array]:
    """Whether x has changed, and whether the value or gradient has, by more than rounding."""
    before = state.point
    moved = some(jnp.abs(now.x - before.x) > 4 * problem.eps * state.progress.reach)
    same_value = jnp.abs(now.fun - before.fun) <= value_error(problem, now.fun)
    same_gradient = largest(now.gradient - before.gradient) <= largest(before.gradient) / 2
    return moved, ~(same_value & same_gradient)


def move(problem: Problem, rules: Rules, limits: Limits, before: Iterate, x: Array) -> Iterate:
    """Iterate from x until it moves or the solve ends. No stored value or gradient is relied on."""
    x = box.feasible(problem, x)
    used = ~before.progress.is_fresh
    # A schedule may have lowered `gtol` since it was met.
    outdated = (before.status == Status.CONVERGED.value) & (limits.gtol >= 0)
    outdated &= before.gradient_norm > limits.gtol

    def has_moved(state: Iterate) -> Array:
        return ~state.search.is_trial & some(state.point.x != x)

    def one_pass(carry: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        state, first, minibatch = carry
        evaluation = iteration.evaluate_trial_point(problem, state)
        evaluation = evaluation._replace(point=evaluation.point._replace(aux=()))
        displaced, different = _changes(problem, before, evaluation.point)
        minibatch |= first & used & different & ~displaced
        fresh = restarted(state, rules.newton_mode, rules.reopens)
        state = select(first & (displaced | different | outdated), fresh, state)
        steps = limits.max_cg_steps
        if steps is None:
            steps = jnp.where(minibatch, count(MINIBATCH_CG_STEPS), limits.maxhev)
        capped = limits._replace(max_cg_steps=steps)
        state, arrived = iteration.move_or_backtrack(problem, rules, capped, state, evaluation)
        wanted = arrived & ~has_moved(state)
        state = iteration.stop_or_find_step(problem, rules, capped, state, evaluation, wanted)
        return state, jnp.asarray(False), minibatch

    def going(carry: tuple[Iterate, Array, Array]) -> Array:
        state, first, _ = carry
        patient = state.nit - before.nit < MOST_REJECTIONS
        return first | (state.running & ~has_moved(state) & patient)

    search = before.search._replace(stretch=jnp.zeros((), x.dtype))
    state = before._replace(point=before.point._replace(x=x), search=search)
    return lax.while_loop(going, one_pass, (state, jnp.asarray(True), jnp.asarray(False)))[0]
