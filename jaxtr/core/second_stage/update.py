"""One move of the iteration, for a caller that may change x or the objective between moves."""

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core import bounds
from jaxtr.core.arrays import select, some
from jaxtr.core.method import Limits
from jaxtr.core.problem import Problem
from jaxtr.core.second_stage import iteration
from jaxtr.core.second_stage.rules import Rules
from jaxtr.core.second_stage.state import Iterate, restarted
from jaxtr.core.update import MOST_REJECTIONS, capped, changes, is_outdated


def move(problem: Problem, rules: Rules, limits: Limits, before: Iterate, x: Array) -> Iterate:
    """Iterate from x until it moves or the solve ends. No stored value or gradient is relied on."""
    x = bounds.feasible(problem, x)
    used = ~before.progress.is_fresh
    outdated = is_outdated(limits, before.status, before.gradient_norm)

    def has_moved(state: Iterate) -> Array:
        return ~state.search.is_trial & some(state.point.x != x)

    def one_pass(carry: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        state, first, minibatch = carry
        evaluation = iteration.evaluate_trial_point(problem, state)
        evaluation = evaluation._replace(point=evaluation.point._replace(aux=()))
        displaced, different = changes(
            problem.eps, before.point, evaluation.point, before.progress.reach
        )
        minibatch |= first & used & different & ~displaced
        fresh = restarted(state, rules.newton_mode, rules.reopens)._replace(start=x)
        state = select(first & (displaced | different | outdated), fresh, state)
        now = capped(limits, minibatch)
        state, arrived = iteration.move_or_backtrack(problem, rules, now, state, evaluation)
        wanted = arrived & ~has_moved(state)
        state = iteration.stop_or_find_step(problem, rules, now, state, evaluation, wanted)
        return state, jnp.asarray(False), minibatch

    def going(carry: tuple[Iterate, Array, Array]) -> Array:
        state, first, _ = carry
        patient = state.nit - before.nit < MOST_REJECTIONS
        return first | (state.running & ~has_moved(state) & patient)

    search = before.search._replace(stretch=jnp.zeros((), x.dtype))
    state = before._replace(point=before.point._replace(x=x), search=search)
    return lax.while_loop(going, one_pass, (state, jnp.asarray(True), jnp.asarray(False)))[0]
