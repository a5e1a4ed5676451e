"""How the preconditioned stage takes a solve over, and tries again from its start.

The plain stage has no units, and may have led onto a plateau or into a valley.
"""

import jax.numpy as jnp
from jax import Array

from jaxtr.core.arrays import count, select
from jaxtr.core.iterate import (
    HANDED_ON,
    LAST,
    SECOND,
    TOO_SOFT,
    Attempt,
    Iterate,
    Preconditioned,
    restarted,
)
from jaxtr.core.rules.plain import CRAWL
from jaxtr.core.status import Reason, Status, is_among, is_minimum
from jaxtr.core.subproblem import Task


def no_attempt(x: Array) -> Attempt:
    nowhere = jnp.zeros_like(x, bool)
    return Attempt(count(0), nowhere, count(Status.RUNNING.value), count(0), nowhere)


def _begun(task: Task, state: Preconditioned, afresh: Array, last: Array) -> Iterate:
    """An attempt, from the start or from the best point. No other follows the `last`."""
    begun = restarted(state, task.rules.newton_mode, reopens=True)
    carried = begun.progress._replace(
        first_norm=state.progress.first_norm, excess=state.progress.excess
    )
    return begun._replace(
        point=state.best._replace(x=jnp.where(afresh, state.start, state.best.x)),
        progress=select(afresh, begun.progress, carried),
        stage=jnp.where(last, count(LAST), SECOND),
        cache=state.cache._replace(scale=jnp.zeros_like(state.start), reach=jnp.abs(state.start)),
        attempt=state.attempt._replace(began=state.nit),
    )


def take_over(task: Task, state: Iterate, goes_back: bool = True) -> Iterate:
    """Begin an attempt, if the state has just been handed on."""
    if not isinstance(state, Preconditioned) or state.lagrangian is not None:
        return state
    # Steps that ignored a soft direction may have led astray.
    afresh = ((state.nit == 0) | (state.progress.excess == TOO_SOFT)) & goes_back
    begun = _begun(task, state, afresh, last=afresh | (not goes_back))
    return select(state.running & (state.stage == HANDED_ON), begun, state)


def crawls(task: Task, state: Preconditioned) -> Array:
    """With a formed H, a solve that is going well needs far fewer, and a new start costs little."""
    slow = (state.nit - state.attempt.began >= CRAWL) & (state.stage == SECOND)
    return slow & state.search.is_full & task.rules.formed


def after_attempt(task: Task, state: Preconditioned) -> Iterate:
    """A success wins. Of two failures the answer is the lower end, with its own reason."""
    attempt, status = state.attempt, state.status
    failed = is_among(status, Status.STALLED, Status.UNBOUNDED, Status.NON_FINITE)
    # At a cusp or an edge, two ends of the same kind differ by far more than rounding.
    margin = task.problem.eps ** (1 / 3) * jnp.abs(state.best.fun)
    higher = ~state.running & ~is_minimum(status) & (state.point.fun > state.best.fun + margin)
    explained = attempt.last_reason != Reason.NONE.value
    explained |= attempt.last_status > Status.STALLED.value
    earlier = state._replace(
        status=attempt.last_status,
        reason=attempt.last_reason,
        attempt=attempt._replace(plateau=attempt.last_plateau),
    )
    noted = attempt._replace(
        last_status=status, last_reason=state.reason, last_plateau=attempt.plateau
    )
    again = _begun(task, state._replace(attempt=noted), *jnp.ones(2, bool))
    return select(
        failed & (state.stage == SECOND), again, select(higher & explained, earlier, state)
    )
