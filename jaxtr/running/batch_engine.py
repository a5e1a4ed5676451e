"""The compiled programs behind `minimize_batch`."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr.core import handover, platform
from jaxtr.core.arrays import count, select
from jaxtr.core.iterate import Iterate
from jaxtr.core.method import Limits
from jaxtr.core.status import Status
from jaxtr.core.subproblem import Task
from jaxtr.problem import compiling
from jaxtr.problem.batching import Batched
from jaxtr.problem.inputs import Inputs
from jaxtr.problem.objective import Objective
from jaxtr.problem.options import Options
from jaxtr.problem.parameters import Layout, as_floats, lay_out
from jaxtr.problem.staging import stage
from jaxtr.problem.trees import anonymous, is_key
from jaxtr.results.result import Outcome, Result, outcome_of
from jaxtr.running import engine, progress, queue, strategy
from jaxtr.running.sensitivity import Theta
from jaxtr.running.workers import OneQueue, Team, Workers, shareable

LONGEST_RUN, RUN_ELEMENTS = 4096, 2**22  # members, and the numbers that their outcomes may hold
LEAST_WORK = 50  # evaluations and products that even an easy solve takes
REFILLS = 12  # of each lane in a run


@compiling.jit()
def _flatten(given: Batched) -> tuple[Layout, Array, Array]:
    """The layouts, the flat starts, and the first of those."""

    def flatten(member: Any) -> tuple[Layout, Array]:
        layout, moving = lay_out(as_floats(member[0].tree))
        return layout, layout.flatten(moving)

    layouts, starts = given.vmap(flatten)
    return layouts, starts, starts[0]


def laid_out(given: Batched) -> tuple[Batched, Array, Array]:
    """From the batched (x0, functions, args, bounds, sides): inputs, flat starts and the first."""
    layouts, starts, first = _flatten(
        Batched((given.tree[0], *map(anonymous, given.tree[1:])), given.mapped)
    )
    mapped = (True,) * len(layouts.fixed) + given.mapped[len(given.tree[0].arrays) :]
    return Batched(Inputs(layouts, *given.tree[1:]), mapped), starts, first


def first_of(inputs: Batched) -> Inputs:
    return inputs.apply(lambda leaf: leaf[0]).tree


def theta_of(objective: Objective, inputs: Batched) -> Batched:
    shared = (False,) * len(jax.tree.leaves(objective))
    # The objective's leaves are what it closes over, which no member has to itself.
    return Batched((objective, inputs.tree.anonymous()), shared + inputs.mapped)


def prepare(given: Batched, options: Options) -> tuple[Batched, Array]:
    """The batched θ, and the flat starts."""
    inputs, starts, first = laid_out(given)
    return theta_of(stage(first, first_of(inputs), options)[0], inputs), starts


def posed(theta: Batched, limits: Limits, starts: Array) -> Batched:
    """The batched (θ, limits, start)."""
    shared = (False,) * len(jax.tree.leaves(limits))
    return Batched((theta.tree, limits, starts), (*theta.mapped, *shared, True))


class Handed(NamedTuple):
    """The outcomes of a batch's plain stage, and its members with those that go on put first."""

    outcomes: Outcome
    order: Any
    count: Any


@jax.jit
def _handed(outcomes: Outcome) -> tuple[Array, Array]:
    """The order is padded, so that the count compiles nothing."""
    waiting = outcomes.status == Status.RUNNING.value
    order = jnp.flatnonzero(waiting, size=len(waiting)).astype(jnp.int32)
    return order, jnp.sum(waiting, dtype=jnp.int32)


def is_second(given: Batched, handed: bool = False) -> bool:
    return handed or engine.is_constrained(given.tree[0])


def _jobs(given: Batched, handed: Handed | None, options: Options) -> queue.Jobs:
    """Those of the first stage or, for what it has handed on, of the second."""
    second, method = is_second(given, handed is not None), options.method
    chosen = strategy.choose(given, options, second)
    if handed is not None:
        rows = _restored(handed.outcomes, _unbegun(given, options))
        given = Batched(
            (*given.tree, rows), (*given.mapped, *(True for _ in jax.tree.leaves(rows)))
        )

    def task(member: tuple[Any, ...]) -> Task:
        return engine.task(member[0], member[1], method, member[2], second)

    def begin(member: tuple[Any, ...]) -> Iterate:
        theta, limits, x, *row = member
        if handed is None:
            state = engine.initial(theta, x, options, limits.multipliers)
            return engine.for_second_stage(task(member), state) if second else state
        own, waiting = task(member), engine.handed_on(theta, x, row[0], options)
        return handover.take_over(own, engine.for_second_stage(own, waiting))

    def in_turn(member: tuple[Any, ...], state: Iterate, work: Array) -> Iterate:
        if second:
            return engine.second(task(member), state, work)
        return engine.plain(member[0], member[1], state, method, work)

    def outcome(state: Iterate) -> Outcome:
        return _storable(outcome_of(state, method))

    return queue.Jobs(chosen, given, handed and handed.order, begin, task, in_turn, outcome)


def _storable(outcome: Outcome) -> Outcome:
    """The outcome in arrays that NumPy can hold, which a random key in aux is not."""
    return jax.tree.map(lambda a: jax.random.key_data(a) if is_key(a) else a, outcome)


def _restored(stored: Outcome, like: Outcome) -> Outcome:
    def restore(data: Array, leaf: Array) -> Array:
        return (
            jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf)) if is_key(leaf) else data
        )

    return jax.tree.map(restore, stored, like)


def _unbegun(given: Batched, options: Options) -> Outcome:
    def blank(member: tuple[Theta, Limits, Array]) -> Outcome:
        return outcome_of(engine.initial(member[0], member[2], options), options.method)

    return given.vmap(blank)


@compiling.jit("options")
def _run_slice(
    given: Batched, handed: Handed | None, now: queue.Queue, work: Array, options: Options
) -> tuple[queue.Queue, Array, Array]:
    return queue.run(_jobs(given, handed, options), now, work)


@compiling.jit("options", "rows")
def _idle(given: Batched, handed: Handed | None, options: Options, rows: int) -> queue.Queue:
    return queue.idle(_jobs(given, handed, options), rows)


def _for_all(idle: queue.Queue, handed: Handed | None) -> queue.Queue:
    """The queue whose one run is the whole batch."""
    if handed is None:
        return idle._replace(first=None, end=np.int32(len(idle.outcomes.status)))
    return idle._replace(first=None, end=handed.count, outcomes=handed.outcomes)


def _runs(given: Batched, width: int, work: int, history: int) -> tuple[int, int]:
    """The least and the most members that a thread takes at a time."""
    size = given.size
    if not platform.current().in_turn:
        return size, size
    if width:  # rounding may depend on a member's lane, so the runs must not depend on the workers
        return (min(size, REFILLS * width),) * 2
    each = 3 * math.prod(given.tree[2].shape[1:]) + 70 * history
    rows = min(size, LONGEST_RUN, 1 + RUN_ELEMENTS // each)
    return min(rows, 1 + work // LEAST_WORK), rows


def team_for(given: Batched, options: Options, most: int, outcomes: Outcome | None = None) -> Team:
    """One queue; or at most so many threads, and one where more would not be safe.

    Given the outcomes of the plain stage, it runs the second on the members that were handed on.
    """
    size, program = given.size, given.tree[0][0].output.program
    width = strategy.choose(given, options, is_second(given, outcomes is not None)).width
    work = progress.first_slice(program, width or 1)
    (shortest, rows), handed = _runs(given, width, work, options.history), None
    if outcomes is not None:
        handed = Handed(outcomes, *_handed(outcomes))
    # Once, and not for each slice.
    fixed = jax.tree.map(
        lambda a: a if isinstance(a, Array) else jax.device_put(a), (given, handed)
    )
    idle = _idle(*fixed, options, rows)
    idle = _for_all(idle, fixed[1]) if shortest == size else idle
    advance, safe = shareable(_run_slice, program, fixed, (idle, np.int32(1)), options)
    if shortest == size:
        return OneQueue(advance, idle, work)
    members = handed and np.asarray(handed.order)[: int(handed.count)]
    if outcomes is None:
        outcomes = jax.tree.map(lambda a: np.zeros((size, *a.shape[1:]), a.dtype), idle.outcomes)
    else:  # a copy, since the threads write there
        outcomes = jax.tree.map(np.array, outcomes)
    return Workers(advance, idle, outcomes, members, shortest, most if safe else 1, work)


@compiling.jit("options")
def results_so_far(given: Batched, stored: Outcome, reason: Array, options: Options) -> Result:
    """Unfinished members get their best point, and the reason as their status."""
    unbegun = _unbegun(given, options)
    outcomes = jax.vmap(select)(stored.nfev > 0, _restored(stored, unbegun), unbegun)
    status = jnp.where(outcomes.status == Status.RUNNING.value, reason, outcomes.status)
    outcomes = dataclasses.replace(outcomes, status=status)
    return given.vmap(lambda member, outcome: engine.result_for(member[0], outcome), outcomes)


def _stage(given: Batched, handed: Handed | None, options: Options) -> Outcome:
    jobs = _jobs(given, handed, options)
    return queue.run(jobs, _for_all(queue.idle(jobs, given.size), handed))[0].outcomes


def _is_handed_on(outcomes: Outcome) -> Array:
    return jnp.any(outcomes.status == Status.RUNNING.value)


@compiling.jit("options")
def _first_stage(given: Batched, options: Options) -> tuple[Result, Outcome, Array]:
    outcomes = _stage(given, None, options)
    results = results_so_far(given, outcomes, count(Status.RUNNING.value), options)
    return results, outcomes, _is_handed_on(outcomes)


def at_once(given: Batched, options: Options) -> tuple[Result, Outcome, Any] | None:
    """The first stage in one call, and whether it hands any on; or None unless it is sure to be
    brief. Passing the lanes in and out, so that it could pause, would add a third to its time."""
    chosen = strategy.choose(given, options, is_second(given))
    if not chosen.lockstep or given.size > REFILLS * chosen.width:
        return None
    return shareable(_first_stage, given.tree[0][0].output.program, (given,), (), options)[0]()


def side_by_side(given: Batched, options: Options) -> Outcome:
    """A queue for each stage, in traced code."""

    def second(outcomes: Outcome) -> Outcome:
        return _stage(given, Handed(outcomes, *_handed(outcomes)), options)

    outcomes = _stage(given, None, options)
    if outcomes.way is not None:
        outcomes = lax.cond(_is_handed_on(outcomes), second, lambda own: own, outcomes)
    return _restored(outcomes, _unbegun(given, options))
