"""From the arguments of `minimize` to a traced problem and a blank state.

Checking and staging a call takes longer than a small solve. What they find depends only on the
call's signature and on what the functions read, so it is remembered by those.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.core.iterate import Iterate
from jaxtr.problem import compiling, intake, memory
from jaxtr.problem.bounds import check_order, split_bounds
from jaxtr.problem.inputs import Inputs, gather
from jaxtr.problem.objective import Objective
from jaxtr.problem.options import Options
from jaxtr.problem.parameters import Layout, as_floats, lay_out
from jaxtr.problem.staging import stage_watched
from jaxtr.problem.trees import Skeleton, Split, is_array, is_data, is_traced, unseen_by_jax
from jaxtr.running import engine
from jaxtr.running.sensitivity import Theta

SMALL = 2**16  # elements, of a blank state that is worth keeping


class Call(NamedTuple):
    theta: Theta
    x: Array
    blank: Iterate | None  # None under a transformation
    args: Split  # in their own structure, which theta may have dropped


class _Known(NamedTuple):
    objective: Objective
    structure: Any  # of the inputs
    places: list[int]  # of their leaves, among those of the call
    moving: list[int]  # likewise
    is_flat: bool  # the start is its own flat form
    blank: Iterate
    args: Skeleton


def _kind(leaf: Any, is_data: Callable[[Any], bool]) -> object:
    if isinstance(leaf, jax.core.Tracer):
        return object()
    if isinstance(leaf, Array):
        return leaf.shape, leaf.dtype, leaf.weak_type, leaf.committed
    if is_array(leaf):
        return leaf.shape, leaf.dtype
    return type(leaf), None if is_data(leaf) else leaf


def _signature(given: Any, data: Any, options: Options) -> tuple[Hashable | None, list[Any]]:
    """None if the call cannot be remembered. Also returns its leaves."""
    (first, outline), (second, form) = jax.tree.flatten(given), jax.tree.flatten(data)
    kinds = [_kind(leaf, is_array) for leaf in first] + [_kind(leaf, is_data) for leaf in second]
    signature = options, outline, form, *kinds
    try:
        hash(signature)
    except TypeError:
        return None, []
    return signature, first + second


@jax.jit
def _flat(layout: Layout, moving: list[Array]) -> Array:
    return jnp.copy(layout.flatten(moving))  # under `jit` this is traced, even from constants


start = compiling.jit("options")(engine.initial)


def _known_from(call: Call, inputs: Inputs, moving: list[Any]) -> _Known | None:
    """None if the objective holds an array of this call, or if the blank is large."""
    ((objective, given), x, blank, _), layout = call, inputs.layout
    if blank is None or x.committed or any(map(is_array, jax.tree.leaves(objective.loss))):
        return None
    if sum(leaf.size for leaf in jax.tree.leaves(blank)) > SMALL:
        return None
    parts = layout.skeleton.leaves, inputs.functions.skeleton.leaves, inputs.args.skeleton.leaves
    holes = [*sum(parts, ()), *(None for _ in jax.tree.leaves(inputs.bounds))]
    arrays = [place for place, leaf in enumerate(holes) if leaf is None]
    moves = [place for place, flag in zip(arrays, layout.moves, strict=False) if flag]
    is_flat = layout.is_lone and moving[0].dtype == x.dtype and not jax.typeof(moving[0]).weak_type
    fixed = [place for place in arrays if place not in moves]
    structure = jax.tree.structure(given)
    return _Known(objective, structure, fixed, moves, is_flat, blank, inputs.args.skeleton)


def _recalled(known: _Known, leaves: list[Any]) -> Call:
    inputs = known.structure.unflatten([unseen_by_jax(leaves[place]) for place in known.places])
    layout, blank = inputs.layout, known.blank
    check_order(inputs.bounds, layout)
    moving = [unseen_by_jax(leaves[place]) for place in known.moving]
    x = moving[0] if known.is_flat else _flat(layout, moving)
    point = blank.point._replace(x=x)
    blank = blank._replace(point=point, best=point, start=x)
    return Call((known.objective, inputs), x, blank, Split(inputs.args.arrays, known.args))


def prepare(
    x0: Any,
    functions: tuple[Any, Any, Any],
    args: Any,
    bounds: Any,
    constraints: Any,
    options: Options,
) -> Call:
    """`functions` are the objective, `hessp` and the preconditioner."""
    x0, signature, (_, calls, probe) = as_floats(x0), None, memory.memories()
    args = intake.checked(intake.as_tuple(args))
    if constraints is None and not isinstance(probe, jax.core.Tracer):
        signature, leaves = _signature((x0, functions), (args, split_bounds(bounds)), options)
        if (entry := calls.recall(signature)) is not None:
            return _recalled(entry.value, leaves)
    layout, moving = lay_out(x0)
    inputs = gather(layout, functions[0], args, bounds, *functions[1:], constraints)
    x = _flat(layout, moving)
    theta, surroundings = stage_watched(x, inputs, options)
    call = Call(theta, x, None if is_traced((theta, x)) else start(theta, x, options), inputs.args)
    if signature is not None and (known := _known_from(call, inputs, moving)):
        calls.keep(signature, memory.Remembered(known, surroundings))
    return call
