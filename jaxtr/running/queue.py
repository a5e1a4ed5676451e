"""A run of a batch's members as a queue, which can be paused: in turn, or in lanes.

Under plain vmap every member waits for the slowest. Here lanes are refilled as their solves end,
and the last few move to narrower ones. Data are gathered, and ends judged, only between passes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core import iteration, stages
from jaxtr.core.arrays import count, select
from jaxtr.core.iterate import HANDED_ON, Iterate
from jaxtr.core.iteration import Ending
from jaxtr.core.lockstep import Paused
from jaxtr.core.status import Status
from jaxtr.core.subproblem import Task
from jaxtr.core.tolerances import UNLIMITED
from jaxtr.problem.batching import Batched
from jaxtr.running.strategy import Strategy

REFILL = 8  # once one lane in so many is idle; on a CPU, 3 to 10 differ by under a tenth


class Queue(NamedTuple):
    lanes: Iterate  # in turn, one state with no leading axis
    paused: Paused | None
    members: Any  # the place in the order of the one in each lane
    first: Any  # of the run; None if that is the whole batch
    taken: Any  # the next member to start
    end: Any
    outcomes: Any  # a row for each member of the run, from the first, or of the whole batch

    @property
    def active(self) -> Array:
        """The lanes at work. A member that has been handed on waits for another queue."""
        return self.lanes.running & (self.lanes.stage != HANDED_ON)

    @property
    def is_busy(self) -> Array:
        return jnp.any(self.active) | (self.taken < self.end)


class Jobs(NamedTuple):
    """The work to do. The functions act on one member."""

    strategy: Strategy
    given: Batched
    order: Array | None  # in which the members go, if not all do
    begin: Callable[[Any], Iterate]
    task: Callable[[Any], Task]
    in_turn: Callable[[Any, Iterate, Array], Iterate]  # for up to so much work
    outcome: Callable[[Iterate], Any]

    def which(self, places: Array) -> Array:
        return places if self.order is None else self.order.at[places].get(mode="clip")

    def row(self, queue: Queue, places: Array) -> Array:
        return self.which(places) if queue.first is None else places - queue.first


class _Lane(NamedTuple):
    state: Iterate
    ending: Ending
    paused: Paused | None
    live: Array


def idle(jobs: Jobs, rows: int) -> Queue:
    """A queue with nothing to do, and room for a run of so many members."""
    width, member = jobs.strategy.width, jobs.given.member(0)
    state, paused = jobs.begin(member), None
    if jobs.strategy.lockstep:
        paused = jax.eval_shape(
            lambda: stages.in_lockstep(jobs.task(member), state, state.running, None)[2]
        )
    # An empty lane counts as stopped, so that it holds up no inner loop.
    state, paused = jax.tree.map(jnp.zeros_like, (state, paused))
    lane = state._replace(status=count(Status.STOPPED.value)), paused, count(0)
    if width:
        lane = jax.tree.map(lambda leaf: lax.broadcast(leaf, (width,)), lane)
    outcomes = jax.tree.map(
        lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), jax.eval_shape(jobs.outcome, state)
    )
    return Queue(*lane, count(0), count(0), count(0), outcomes)


def _next_in_turn(jobs: Jobs, queue: Queue, work: Array) -> tuple[Queue, Array]:
    resumed = queue.active
    place = queue.taken - count(resumed)
    member = jobs.given.member(jobs.which(place))
    before = lax.cond(resumed, lambda: queue.lanes, lambda: jobs.begin(member))
    after = jobs.in_turn(member, before, work)

    def write(rows: Array, row: Array) -> Array:
        index = jobs.row(queue, place)
        return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)

    outcomes = jax.tree.map(write, queue.outcomes, jobs.outcome(after))
    spent = (after.nfev - before.nfev) + (after.nhev - before.nhev)
    return queue._replace(lanes=after, members=place, taken=place + 1, outcomes=outcomes), spent


def _passes(
    one_pass: Callable[[Any, _Lane], _Lane], given: Batched, lanes: _Lane, few: Any, work: Array
) -> tuple[_Lane, Array]:
    """Until only so `few` are live. Also returns the work that is left."""

    def turn(carry: tuple[_Lane, Array]) -> tuple[_Lane, Array]:
        before, after = carry[0], given.vmap(one_pass, carry[0])
        inner = 0 if before.paused else jnp.max(after.state.nhev - before.state.nhev)
        return after, carry[1] - 1 - inner

    def going(carry: tuple[_Lane, Array]) -> Array:
        return (jnp.sum(carry[0].live, dtype=jnp.int32) > few) & (carry[1] > 0)

    return lax.while_loop(going, turn, (lanes, work))


def _narrowed(
    one_pass: Callable[[Any, _Lane], _Lane], given: Batched, width: int, lanes: _Lane, work: Array
) -> tuple[_Lane, Array]:
    """The passes of the last live lanes, gathered into so many."""
    places = jnp.flatnonzero(lanes.live, size=width, fill_value=jnp.argmin(lanes.live))
    few = jax.tree.map(lambda leaf: jnp.take(leaf, places, axis=0, mode="clip"), lanes)
    few, work = _passes(one_pass, given.take(places), few, 0, work)
    ranks = jnp.cumsum(lanes.live, dtype=jnp.int32) - 1
    back = jax.tree.map(lambda leaf: jnp.take(leaf, ranks, axis=0, mode="clip"), few)
    return jax.vmap(select)(lanes.live, back, lanes), work


def _round_of_lanes(jobs: Jobs, queue: Queue, work: Array) -> tuple[Queue, Array]:
    """Fill the idle lanes, make passes until enough have ended, and judge those."""
    width, narrow, _ = jobs.strategy
    following = queue.taken + jnp.cumsum(~queue.active, dtype=jnp.int32) - 1
    refilled = ~queue.active & (following < queue.end)
    members, used = jnp.where(refilled, following, queue.members), refilled | queue.active
    taken = queue.taken + jnp.sum(refilled, dtype=jnp.int32)
    given = jobs.given.take(jobs.which(members))

    def opened(member: Any, fresh: Array, state: Iterate, paused: Any, live: Array) -> _Lane:
        state = select(fresh, jobs.begin(member), state)
        return _Lane(state, iteration.not_ended(jobs.task(member)), paused, live)

    @jax.jit  # traced once for both widths
    def one_pass(member: Any, lane: _Lane) -> _Lane:
        task, paused = jobs.task(member), None
        if lane.paused is None:
            state, ending = stages.advance(task, lane.state, lane.live)
            state = select(lane.live, state, lane.state)
        else:
            state, ending, paused = stages.in_lockstep(task, lane.state, lane.live, lane.paused)
        return _Lane(
            state, select(lane.live, ending, lane.ending), paused, lane.live & ~ending.ended
        )

    def concluded(member: Any, lane: _Lane) -> Iterate:
        return stages.conclude(jobs.task(member), lane.state, lane.ending)

    lanes = given.vmap(opened, refilled, queue.lanes, queue.paused, used)
    is_last = taken >= queue.end
    few = jnp.where(is_last, narrow, width - max(width // REFILL, 1))
    lanes, left = _passes(one_pass, given, lanes, few, work)
    if narrow:
        lanes, left = lax.cond(
            is_last & (left > 0) & jnp.any(lanes.live),
            lambda: _narrowed(one_pass, given, narrow, lanes, left),
            lambda: (lanes, left),
        )
    states = given.vmap(concluded, lanes)

    def write(rows: Array, latest: Array) -> Array:
        places = jnp.where(used, jobs.row(queue, members), len(rows))
        return rows.at[places].set(latest, mode="drop")

    outcomes = jax.tree.map(write, queue.outcomes, jax.vmap(jobs.outcome)(states))
    after = Queue(states, lanes.paused, members, queue.first, taken, queue.end, outcomes)
    return after, work - left


def run(jobs: Jobs, queue: Queue, work: Array | None = None) -> tuple[Queue, Array, Array]:
    """Go on to the end of the run, or for about so many evaluations and products in each lane.

    Also returns the work that is left over, and whether the queue is still busy.
    """

    def step(carry: tuple[Queue, Array]) -> tuple[Queue, Array]:
        queue, spent = (_round_of_lanes if jobs.strategy.width else _next_in_turn)(jobs, *carry)
        return queue, carry[1] if work is None else carry[1] - spent

    start = queue, count(UNLIMITED if work is None else work)
    queue, left = lax.while_loop(lambda carry: carry[0].is_busy & (carry[1] > 0), step, start)
    return queue, left, queue.is_busy
