"""A batch as a queue: a fixed set of lanes, each refilled as soon as its solve ends.

Under plain vmap every member waits for the slowest. Here only the lanes do, and only for a pass.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtr.core.arrays import count, select
from jaxtr.core.state import Iterate
from jaxtr.core.status import Status

TAIL = 4  # lanes for the last members


class Queue(NamedTuple):
    lanes: Iterate
    members: Array  # the one in each lane; the size of the batch where a lane is empty
    taken: Array  # how many members have been given a lane
    outcomes: Any  # of every member


class Jobs(NamedTuple):
    """The work to do. `begin` and `advance` act on all the lanes at once."""

    size: int
    begin: Callable[[Array], Iterate]  # members -> their first states
    advance: Callable[[Array, Iterate], Iterate]  # members, states -> the states a pass later
    outcome: Callable[[Iterate], Any]  # of one state


def _load(jobs: Jobs, members: Array) -> Iterate:
    lanes = jobs.begin(members)
    # An empty lane counts as stopped, so that it holds up no inner loop.
    return lanes._replace(status=jnp.where(members < jobs.size, lanes.status, Status.STOPPED.value))


def fill(jobs: Jobs, width: int) -> Queue:
    members = jnp.arange(jobs.size, dtype=jnp.int32)
    outcomes = jax.vmap(jobs.outcome)(jobs.begin(members))
    return Queue(_load(jobs, members[:width]), members[:width], count(width), outcomes)


def store(jobs: Jobs, queue: Queue, wanted: Array) -> Any:
    """The outcomes, with those of the wanted lanes written in."""
    places = jnp.where(wanted, queue.members, jobs.size)
    latest = jax.vmap(jobs.outcome)(queue.lanes)
    return jax.tree.map(
        lambda old, new: old.at[places].set(new, mode="drop"), queue.outcomes, latest
    )


def is_busy(queue: Queue) -> Array:
    return jnp.any(queue.lanes.running)


def _work(
    jobs: Jobs, queue: Queue, passes: Array, wanted: Callable[[Queue], Array]
) -> tuple[Queue, Array]:
    """Advance and refill the lanes while that is wanted. Also returns the passes left."""

    def one_pass(carry: tuple[Queue, Array]) -> tuple[Queue, Array]:
        queue = carry[0]._replace(lanes=jobs.advance(carry[0].members, carry[0].lanes))
        ended = ~queue.lanes.running
        rank = jnp.cumsum(ended, dtype=jnp.int32)
        members = jnp.where(ended, jnp.minimum(queue.taken + rank - 1, jobs.size), queue.members)
        lanes = jax.vmap(select)(ended, _load(jobs, members), queue.lanes)
        taken = jnp.minimum(queue.taken + rank[-1], jobs.size)
        return Queue(lanes, members, taken, store(jobs, queue, ended)), carry[1] - 1

    return lax.while_loop(lambda c: wanted(c[0]) & (c[1] > 0), one_pass, (queue, passes))


def run(jobs: Jobs, queue: Queue, passes: ArrayLike = 2**31 - 1) -> Queue:
    """Work until every member has finished, or for so many passes."""
    if len(queue.members) < 16 * TAIL:
        return _work(jobs, queue, count(passes), is_busy)[0]

    # The last few members may need many passes, which should not pay for empty lanes.
    queue, left = _work(jobs, queue, count(passes), lambda now: jnp.sum(now.lanes.running) > TAIL)
    busy = jnp.argsort(~queue.lanes.running)[:TAIL]
    slots = queue.lanes, queue.members
    lanes, members = jax.tree.map(lambda leaf: leaf[busy], slots)
    tail, _ = _work(jobs, queue._replace(lanes=lanes, members=members), left, is_busy)
    lanes, members = jax.tree.map(lambda old, new: old.at[busy].set(new), slots, tail[:2])
    return tail._replace(lanes=lanes, members=members)
