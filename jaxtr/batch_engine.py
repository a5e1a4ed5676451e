"""The compiled programs behind `minimize_batch`."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtr import engine, implicit
from jaxtr.core import iteration, lanes, model
from jaxtr.core.method import Limits
from jaxtr.core.state import Iterate, Point
from jaxtr.core.status import Status
from jaxtr.problem import compiling
from jaxtr.problem.batching import Batched
from jaxtr.problem.objective import Inputs, stage
from jaxtr.problem.options import Options, in_dtype
from jaxtr.problem.parameters import Layout, as_floats, lay_out
from jaxtr.result import Outcome, Result, outcome_of

# (The most lanes, the array elements that they may hold together.) On a CPU they should stay in
# cache. The figures for accelerators are a guess: none has been run.
CPU_LANES, ACCELERATOR_LANES = (512, 2**20), (16384, 2**28)


@compiling.jit("options")
def prepare(given: Batched, options: Options) -> tuple[Batched, Array]:
    """From the batched (x0, functions, args, bounds): the batched θ, and the flat starts."""

    def flatten(member: Any) -> tuple[Layout, Array]:
        layout, moving = lay_out(as_floats(member[0].tree))
        return layout, layout.flatten(moving)

    layouts, starts = given.vmap(flatten)
    mapped = (True,) * len(layouts.fixed) + given.mapped[len(given.tree[0].arrays) :]
    inputs = Batched(Inputs(layouts, *given.tree[1:]), mapped)
    objective = stage(starts[0], inputs.apply(lambda leaf: leaf[0]).tree, options)
    shared = (False,) * len(jax.tree.leaves(objective))
    # The objective's leaves are what it closes over, which no member has to itself.
    return Batched((objective, inputs.tree), shared + mapped), starts


def width(theta: Batched, size: int, options: Options) -> int:
    """How many members to work on at once."""
    objective, inputs = theta.tree
    n = inputs.layout.flat.size
    each = (objective.output.program.elements + 20 * n) * (n if n <= model.DENSE_LIMIT else 1)
    most, room = CPU_LANES if jax.default_backend() == "cpu" else ACCELERATOR_LANES
    return max(1, min(size, most, room // (each + 8 * options.history)))


def _jobs(theta: Batched, starts: Array, limits: Limits, options: Options) -> lanes.Jobs:
    limits = in_dtype(limits, starts.dtype)

    def begin(members: Array) -> Iterate:
        x = jnp.take(starts, members, axis=0, mode="clip")
        return jax.vmap(lambda x: engine.initial(theta.tree[0], x, options))(x)

    def advance(member: implicit.Theta, state: Iterate) -> Iterate:
        return iteration.advance(member[0].problem(member[1]), options.method, limits, state)

    return lanes.Jobs(
        len(starts), begin, lambda members, now: theta.take(members).vmap(advance, now), outcome_of
    )


def _results(theta: Batched, outcomes: Outcome) -> Result:
    return theta.vmap(engine.result_for, outcomes)


@compiling.jit("options")
def start(theta: Batched, starts: Array, limits: Limits, options: Options) -> lanes.Queue:
    jobs = _jobs(theta, starts, limits, options)
    return lanes.fill(jobs, width(theta, jobs.size, options))


@compiling.jit("options")
def run_slice(
    theta: Batched,
    starts: Array,
    limits: Limits,
    queue: lanes.Queue,
    passes: Array,
    options: Options,
) -> tuple[lanes.Queue, None, Array]:
    queue = lanes.run(_jobs(theta, starts, limits, options), queue, passes)
    return queue, None, ~lanes.is_busy(queue)


@compiling.jit("options")
def results_so_far(
    theta: Batched,
    starts: Array,
    limits: Limits,
    queue: lanes.Queue,
    reason: Array,
    options: Options,
) -> Result:
    """Unfinished members get their best point, and the reason as their status."""
    outcomes = lanes.store(_jobs(theta, starts, limits, options), queue, queue.lanes.running)
    status = jnp.where(outcomes.status == Status.RUNNING.value, reason, outcomes.status)
    return _results(theta, dataclasses.replace(outcomes, status=status))


def _tangents(theta: Batched, varied: implicit.Tangents, outcomes: Outcome) -> Point:
    mapped = tuple(own for own, t in zip(theta.mapped, varied, strict=True) if t is not None)
    together = Batched((theta.tree, varied), theta.mapped + mapped)
    return together.vmap(
        lambda pair, outcome: implicit.tangent(pair[0], pair[1], outcome), outcomes
    )


@compiling.jit("options")
def run_to_end(theta: Batched, starts: Array, limits: Limits, options: Options) -> Result:
    def solve(theta: Batched, rest: tuple[Array, Limits]) -> Outcome:
        jobs = _jobs(theta, *rest, options)
        return lanes.run(jobs, lanes.fill(jobs, width(theta, jobs.size, options))).outcomes

    return _results(theta, implicit.differentiable(solve, _tangents)(theta, (starts, limits)))


@compiling.jit("options", "mesh")
def run_on_mesh(given: Batched, limits: Limits, options: Options, mesh: Mesh) -> Result:
    """Each device works through its own share of the batch, and waits for no other."""
    spread, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    size, padding = given.size, -given.size % math.prod(mesh.axis_sizes)

    def place(array: Array, spec: PartitionSpec) -> Array:
        move = jax.sharding.reshard if mesh.explicit_axes else jax.lax.with_sharding_constraint
        return move(array, NamedSharding(mesh, spec))

    def pad(array: Array) -> Array:
        if padding:
            array = place(array, whole)
            array = jnp.concatenate([array, jnp.repeat(array[-1:], padding, axis=0)])
        return place(array, spread)

    def share(given: Batched, limits: Limits) -> Result:
        return run_to_end(*prepare(given, options), limits, options)

    specs = given.apply(lambda _: spread, lambda _: whole), whole
    runs = jax.shard_map(share, mesh=mesh, in_specs=specs, out_specs=spread, check_vma=False)(
        given.apply(pad, lambda array: place(jnp.asarray(array), whole)), limits
    )
    # An uneven batch cannot stay split, and a process can read only what its devices hold.
    if padding or mesh.is_multi_process:
        return jax.tree.map(lambda array: place(array, whole)[:size], runs)
    return runs
