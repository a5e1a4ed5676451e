"""A run of a batch's members as a queue, which can be paused: in turn, or in lanes.

Under plain vmap every member waits for the slowest. A lane is refilled as soon as its solve ends.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core.arrays import count, select
from jaxtr.core.iterate import HANDED_ON, Iterate
from jaxtr.core.status import Status


class Queue(NamedTuple):
    lanes: Iterate  # in turn, one state with no leading axis
    members: Any  # the one in each lane
    first: Any  # of the run
    taken: Any  # the next member to start
    end: Any
    outcomes: Any  # a row for each member of the run, from the first

    @property
    def active(self) -> Array:
        """The lanes at work. A member that has been handed on waits for another queue."""
        return self.lanes.running & (self.lanes.stage != HANDED_ON)

    @property
    def is_busy(self) -> Array:
        return jnp.any(self.active) | (self.taken < self.end)


class Jobs(NamedTuple):
    """The work to do. The functions act on one member in turn, and otherwise on all lanes."""

    width: int  # how many lanes; zero is in turn
    begin: Callable[[Array], Iterate]
    advance: Callable[[Array, Iterate, Array], Iterate]  # a pass, or in turn up to so much work
    outcome: Callable[[Iterate], Any]


def idle(jobs: Jobs, rows: int) -> Queue:
    """A queue with nothing to do, and room for a run of so many members."""
    members = jnp.zeros((jobs.width,) if jobs.width else (), jnp.int32)
    # An empty lane counts as stopped, so that it holds up no inner loop.
    lanes = jobs.begin(members)._replace(status=members + Status.STOPPED.value)
    outcomes = jax.tree.map(
        lambda leaf: jnp.zeros((rows, *leaf.shape[members.ndim :]), leaf.dtype),
        jax.eval_shape(jobs.outcome, lanes),
    )
    return Queue(lanes, members, count(0), count(0), count(0), outcomes)


def _next_in_turn(jobs: Jobs, queue: Queue, work: Array) -> tuple[Queue, Array]:
    resumed = queue.active
    member = queue.taken - count(resumed)
    before = lax.cond(resumed, lambda: queue.lanes, lambda: jobs.begin(member))
    after = jobs.advance(member, before, work)

    def write(rows: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(
            rows, row, member - queue.first, 0, allow_negative_indices=False
        )

    outcomes = jax.tree.map(write, queue.outcomes, jobs.outcome(after))
    spent = (after.nfev - before.nfev) + (after.nhev - before.nhev)
    return queue._replace(lanes=after, members=member, taken=member + 1, outcomes=outcomes), spent


def _pass_of_lanes(jobs: Jobs, queue: Queue, work: Array) -> tuple[Queue, Array]:
    following = queue.taken + jnp.cumsum(~queue.active, dtype=jnp.int32) - 1
    refilled = ~queue.active & (following < queue.end)
    members = jnp.where(refilled, following, queue.members)
    before = jax.vmap(select)(refilled, jobs.begin(members), queue.lanes)
    after = jobs.advance(members, before, work)

    def write(rows: Array, latest: Array) -> Array:
        places = jnp.where(refilled | queue.active, members - queue.first, len(rows))
        return rows.at[places].set(latest, mode="drop")

    outcomes = jax.tree.map(write, queue.outcomes, jobs.outcome(after))
    taken = queue.taken + jnp.sum(refilled, dtype=jnp.int32)
    spent = jobs.width * (1 + jnp.max(after.nhev - before.nhev))
    return queue._replace(lanes=after, members=members, taken=taken, outcomes=outcomes), spent


def run(jobs: Jobs, queue: Queue, work: Array | None = None) -> tuple[Queue, Array, Array]:
    """Go on to the end of the run, or for about so many evaluations and products.

    Also returns the work that is left over, and whether the queue is still busy.
    """

    def step(carry: tuple[Queue, Array]) -> tuple[Queue, Array]:
        queue, spent = (_pass_of_lanes if jobs.width else _next_in_turn)(jobs, *carry)
        return queue, carry[1] if work is None else carry[1] - spent

    start = queue, count(1 if work is None else work)
    queue, left = lax.while_loop(lambda carry: carry[0].is_busy & (carry[1] > 0), step, start)
    return queue, left, queue.is_busy
