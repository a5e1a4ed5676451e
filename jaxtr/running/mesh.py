"""A batch on several devices. Each works through its own share, and waits for no other."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtr.core.method import Limits
from jaxtr.problem import compiling, devices, memory, staging
from jaxtr.problem.batching import Batched
from jaxtr.problem.objective import Objective
from jaxtr.problem.options import Options
from jaxtr.problem.trees import anonymous
from jaxtr.results.result import Result
from jaxtr.running import batch_engine, transformed


def _place(array: Array, mesh: Mesh, *axes: Any) -> Array:
    move = jax.sharding.reshard if mesh.explicit_axes else jax.lax.with_sharding_constraint
    return move(jnp.asarray(array), NamedSharding(mesh, PartitionSpec(*axes)))


def _padding(given: Batched, mesh: Mesh) -> int:
    return -given.size % math.prod(mesh.axis_sizes)


def _in_shares(share: Callable[..., Any], mesh: Mesh, given: Batched, *common: Any) -> Any:
    spread, whole, padding = PartitionSpec(mesh.axis_names), PartitionSpec(), _padding(given, mesh)

    def pad(array: Array) -> Array:
        if padding:
            array = _place(array, mesh)
            array = jnp.concatenate([array, jnp.repeat(array[-1:], padding, axis=0)])
        return _place(array, mesh, mesh.axis_names)

    def copy(array: Array) -> Array:
        return _place(array, mesh)

    specs = given.apply(lambda _: spread, lambda _: whole), *(whole for _ in common)
    return jax.shard_map(share, mesh=mesh, in_specs=specs, out_specs=spread, check_vma=False)(
        given.apply(pad, copy), *jax.tree.map(copy, common)
    )


def _anonymous(given: Batched) -> Batched:
    x0, functions, args, *rest = given.tree
    return Batched((x0, anonymous(functions), anonymous(args), *rest), given.mapped)


def _traced(given: Batched, options: Options, mesh: Mesh, lift: bool) -> Objective:
    """With the types that a device will see, which only `shard_map` can give."""
    found, treedef = [], jax.tree.structure(given)

    def share(own: Batched) -> None:
        inputs, _, first = batch_engine.laid_out(jax.tree.unflatten(treedef, jax.tree.leaves(own)))
        found.append(staging.trace_objective(batch_engine.first_of(inputs), first, options, lift))

    jax.eval_shape(lambda whole: _in_shares(share, mesh, whole), _anonymous(given))
    return found[0]


@compiling.jit("options", "mesh")
def _run(
    problem: tuple[Objective, Batched], limits: Limits, options: Options, mesh: Mesh
) -> Result:
    objective, given = problem

    def share(given: Batched, objective: Objective, limits: Limits) -> Result:
        inputs, starts, _ = batch_engine.laid_out(given)
        theta = batch_engine.theta_of(objective, inputs)
        return transformed.solve_batch(theta, limits, starts, options)

    runs = _in_shares(share, mesh, given, objective, limits)
    # An uneven batch cannot stay split, and a process can read only what its devices hold.
    if _padding(given, mesh) or mesh.is_multi_process:
        return jax.tree.map(lambda array: _place(array, mesh)[: given.size], runs)
    return runs


def run(given: Batched, limits: Limits, options: Options, mesh: Mesh) -> Result:
    """`given` is the batched (x0, functions, args, bounds, sides)."""
    functions, args = given.tree[1:3]
    keep = not (functions.skeleton.is_mutable or args.skeleton.is_mutable)
    with devices.working_on(mesh.local_devices):
        objective, _ = memory.current(
            lambda lift: _traced(given, options, mesh, lift), given, (options, mesh), keep
        )
        problem = staging.with_loss(objective, functions), _anonymous(given)
        return _run(problem, limits, options, mesh)
