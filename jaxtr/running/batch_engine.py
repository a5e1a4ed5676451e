"""The compiled programs behind `minimize_batch`."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.core import handover, stages
from jaxtr.core.arrays import count, select
from jaxtr.core.iterate import Iterate
from jaxtr.core.method import Limits
from jaxtr.core.problem import Point
from jaxtr.core.status import Status
from jaxtr.problem import compiling, devices
from jaxtr.problem.batching import Batched
from jaxtr.problem.inputs import Inputs
from jaxtr.problem.objective import Objective
from jaxtr.problem.options import Options
from jaxtr.problem.parameters import Layout, as_floats, lay_out
from jaxtr.problem.staging import stage
from jaxtr.problem.trees import anonymous, is_key
from jaxtr.results.result import Outcome, Result, outcome_of
from jaxtr.running import engine, implicit, progress, queue, strategy
from jaxtr.running.sensitivity import Theta
from jaxtr.running.workers import Workers, shareable

LONGEST_RUN, RUN_ELEMENTS = 4096, 2**22  # members, and the numbers that their outcomes may hold
LEAST_WORK = 50  # evaluations and products that even an easy solve takes
REFILLS = 4  # of each lane in a run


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


def _with_starts(theta: Batched, starts: Array) -> Batched:
    return Batched((theta.tree, starts), (*theta.mapped, True))


def _width(given: Batched, options: Options) -> int:
    (objective, inputs), _ = given.tree
    return strategy.width(objective, inputs.layout.flat.size, given, options.history)


class Handed(NamedTuple):
    """The outcomes of a batch's plain stage, and its members with those that go on put first."""

    outcomes: Outcome
    order: Any


def _jobs(
    theta: Batched, starts: Array, limits: Limits, handed: Handed | None, options: Options
) -> queue.Jobs:
    """Those of the first stage or, for what it has handed on, of the second."""
    given, method = _with_starts(theta, starts), options.method
    width, plain = _width(given, options), not (handed or engine.is_constrained(theta.tree))
    if handed is not None:
        rows = _restored(handed.outcomes, _unbegun(theta, starts, options))
        mapped = (*given.mapped, *(True for _ in jax.tree.leaves(rows)))
        given = Batched((*given.tree, rows), mapped)

    def begin(member: tuple[Any, ...]) -> Iterate:
        own, x, *row = member
        if handed is None:
            return engine.initial(own, x, options)
        task = engine.task(own, limits, method, x, second=True)
        waiting = engine.for_second_stage(task, engine.handed_on(own, x, row[0], options))
        return handover.take_over(task, waiting)

    def one_pass(member: tuple[Any, ...], state: Iterate) -> Iterate:
        return stages.one_pass(
            engine.task(member[0], limits, method, state.start, not plain), state
        )

    def which(places: Array) -> Array:
        return places if handed is None else handed.order.at[places].get(mode="clip")

    def in_turn(k: Array, state: Iterate, work: Array) -> Iterate:
        own = given.member(which(k))[0]
        if plain:
            return engine.plain(own, limits, state, method, work)
        return engine.second(
            engine.task(own, limits, method, state.start, second=True), state, work
        )

    def outcome(state: Iterate) -> Outcome:
        return _storable(outcome_of(state, method))

    if not width:
        return queue.Jobs(0, lambda k: begin(given.member(which(k))), in_turn, outcome)
    return queue.Jobs(
        width,
        lambda places: given.take(which(places)).vmap(begin),
        lambda places, lanes, _: given.take(which(places)).vmap(one_pass, lanes),
        jax.vmap(outcome),
    )


def _storable(outcome: Outcome) -> Outcome:
    """The outcome in arrays that NumPy can hold, which a random key in aux is not."""
    return jax.tree.map(lambda a: jax.random.key_data(a) if is_key(a) else a, outcome)


def _restored(stored: Outcome, like: Outcome) -> Outcome:
    def restore(data: Array, leaf: Array) -> Array:
        return (
            jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf)) if is_key(leaf) else data
        )

    return jax.tree.map(restore, stored, like)


def _unbegun(theta: Batched, starts: Array, options: Options) -> Outcome:
    def blank(member: Theta, x: Array) -> Outcome:
        return outcome_of(engine.initial(member, x, options), options.method)

    return theta.vmap(blank, starts)


@compiling.jit("options")
def _run_slice(
    theta: Batched,
    starts: Array,
    limits: Limits,
    handed: Handed | None,
    now: queue.Queue,
    work: Array,
    options: Options,
) -> tuple[queue.Queue, Array, Array]:
    return queue.run(_jobs(theta, starts, limits, handed, options), now, work)


@compiling.jit("options", "rows")
def _idle(
    theta: Batched,
    starts: Array,
    limits: Limits,
    handed: Handed | None,
    options: Options,
    rows: int,
) -> queue.Queue:
    return queue.idle(_jobs(theta, starts, limits, handed, options), rows)


def workers_for(
    theta: Batched,
    starts: Array,
    limits: Limits,
    options: Options,
    most: int,
    outcomes: Outcome | None = None,
) -> Workers:
    """At most so many threads, and one where more would not be safe.

    Given the outcomes of the plain stage, they run the second on the members that it handed on.
    """
    size, program = len(starts), theta.tree[0].output.program
    width = _width(_with_starts(theta, starts), options)
    if width:
        # Rounding may depend on a member's lane, so the runs must not depend on the workers.
        shortest = rows = min(size, REFILLS * width) if devices.is_cpu() else size
    else:
        each = 3 * math.prod(starts.shape[1:]) + 70 * options.history
        rows = min(size, LONGEST_RUN, 1 + RUN_ELEMENTS // each)
        shortest = min(rows, 1 + progress.first_slice(program) // LEAST_WORK)

    members, handed = None, None
    if outcomes is not None:
        members = np.flatnonzero(outcomes.status == Status.RUNNING.value)
        # Padded, so that their number compiles nothing. A copy, since the workers write there.
        handed = Handed(jax.tree.map(np.copy, outcomes), np.resize(members, size).astype(np.int32))
    fixed = jax.device_put((theta, starts, limits, handed))  # once, and not for each slice
    idle = _idle(*fixed, options, rows)
    advance, safe = shareable(_run_slice, program, fixed, (idle, np.int32(1)), options)
    if outcomes is None:
        outcomes = jax.tree.map(lambda a: np.zeros((size, *a.shape[1:]), a.dtype), idle.outcomes)
    return Workers(advance, idle, outcomes, members, shortest, most if safe else 1)


@compiling.jit("options")
def results_so_far(
    theta: Batched, starts: Array, stored: Outcome, reason: Array, options: Options
) -> Result:
    """Unfinished members get their best point, and the reason as their status."""
    unbegun = _unbegun(theta, starts, options)
    outcomes = jax.vmap(select)(stored.nfev > 0, _restored(stored, unbegun), unbegun)
    status = jnp.where(outcomes.status == Status.RUNNING.value, reason, outcomes.status)
    return theta.vmap(engine.result_for, dataclasses.replace(outcomes, status=status))


def _tangents(theta: Batched, varied: implicit.Tangents, outcomes: Outcome) -> Point:
    mapped = tuple(own for own, t in zip(theta.mapped, varied, strict=True) if t is not None)
    together = Batched((theta.tree, varied), theta.mapped + mapped)
    return together.vmap(
        lambda pair, outcome: implicit.tangent(pair[0], pair[1], outcome), outcomes
    )


def _side_by_side(theta: Batched, starts: Array, limits: Limits, options: Options) -> Outcome:
    """A queue for each stage, in traced code."""

    def run(handed: Handed | None, end: Any) -> Outcome:
        jobs = _jobs(theta, starts, limits, handed, options)
        return queue.run(jobs, queue.idle(jobs, size)._replace(end=count(end)))[0].outcomes

    outcomes = run(None, size := len(starts))
    if outcomes.way is None:
        return outcomes
    waiting = outcomes.status == Status.RUNNING.value
    order = jnp.flatnonzero(waiting, size=size, fill_value=size).astype(jnp.int32)
    later = run(Handed(outcomes, order), jnp.sum(waiting))
    return jax.tree.map(lambda rows, new: rows.at[order].set(new, mode="drop"), outcomes, later)


@compiling.jit("options")
def run_to_end(theta: Batched, starts: Array, limits: Limits, options: Options) -> Result:
    def solve(theta: Batched, rest: tuple[Array, Limits]) -> Outcome:
        starts, limits = rest
        if not _width(_with_starts(theta, starts), options):
            return theta.map(lambda member, x: engine.solve(options, member, (limits, x)), starts)
        stored = _side_by_side(theta, starts, limits, options)
        return _restored(stored, _unbegun(theta, starts, options))

    outcomes = implicit.differentiable(solve, _tangents)(theta, (starts, limits))
    return theta.vmap(engine.result_for, outcomes)
