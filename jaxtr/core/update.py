"""One move of the iteration, for a caller that may change x or the objective between moves."""

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core import box, iteration
from jaxtr.core.arrays import count, largest, select
from jaxtr.core.line_search import rounding_error
from jaxtr.core.method import Limits, Method
from jaxtr.core.state import REVISIT, START, Iterate, Point, Problem, initial

MOST_REJECTIONS = 30
MINIBATCH_CG_STEPS = 10  # an accurate Newton step would only fit the batch's noise


def _changes(state: Iterate, now: Point, eps: float) -> tuple[Array, Array]:
    """Whether x has changed, and whether the value or gradient has, by more than rounding."""
    before = state.point
    moved = jnp.any(jnp.abs(now.x - before.x) > 4 * eps * state.watch.reach)
    same_value = jnp.abs(now.fun - before.fun) <= rounding_error(now.fun, eps)
    same_gradient = largest(now.gradient - before.gradient) <= largest(before.gradient) / 2
    return moved, ~(same_value & same_gradient)


def _restarted(state: Iterate) -> Iterate:
    """Forget all that was seen of f. The radius, mode, scale and memory are hints, and stay."""
    fresh = initial(state.point.x)
    metric = state.metric._replace(current=fresh.metric.current)
    return state._replace(
        search=fresh.search, watch=fresh.watch, status=fresh.status, metric=metric
    )


def move(problem: Problem, method: Method, limits: Limits, before: Iterate, x: Array) -> Iterate:
    """Iterate from x until it moves or the solve ends. No stored value or gradient is relied on."""
    x = box.feasible(problem, x)
    used = before.search.phase != START

    def has_moved(state: Iterate) -> Array:
        return (state.search.phase == REVISIT) & jnp.any(state.point.x != x)

    def one_pass(carry: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        state, first, minibatch = carry
        trial, curvature = iteration.evaluate(problem, state)
        trial = trial._replace(aux=())
        displaced, different = _changes(before, trial, problem.eps)
        minibatch |= first & used & different & ~displaced
        state = select(first & (displaced | different), _restarted(state), state)
        steps = limits.max_cg_steps
        if steps is None:
            steps = jnp.where(minibatch, count(MINIBATCH_CG_STEPS), limits.maxhev)
        capped = limits._replace(max_cg_steps=steps)
        state, arrived = iteration.conclude(problem, method, capped, state, trial)
        wanted = arrived & ~has_moved(state)
        state = iteration.plan(problem, method, capped, state, curvature, wanted)
        return state, jnp.asarray(False), minibatch

    def going(carry: tuple[Iterate, Array, Array]) -> Array:
        state, first, _ = carry
        return first | (
            state.running & ~has_moved(state) & (state.nit - before.nit < MOST_REJECTIONS)
        )

    search = before.search._replace(
        phase=jnp.where(used, REVISIT, before.search.phase), stretch=jnp.zeros((), x.dtype)
    )
    state = before._replace(point=before.point._replace(x=x), search=search)
    return lax.while_loop(going, one_pass, (state, jnp.asarray(True), jnp.asarray(False)))[0]
