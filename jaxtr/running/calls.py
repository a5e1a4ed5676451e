"""From the arguments of `minimize` to a traced problem and a blank state.

Checking and staging a call takes longer than a small solve. What they find depends only on the
call's signature, so it is remembered by that.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.core.iterate import Iterate
from jaxtr.problem import compiling
from jaxtr.problem.bounds import check_order, split_bounds
from jaxtr.problem.inputs import Inputs, gather
from jaxtr.problem.options import Options
from jaxtr.problem.parameters import Layout, as_floats, lay_out
from jaxtr.problem.staging import stage
from jaxtr.problem.trees import Split, is_array, is_data, is_traced
from jaxtr.running import engine
from jaxtr.running.sensitivity import Theta

SMALL = 2**16  # elements, of a blank state that is worth keeping


class Call(NamedTuple):
    theta: Theta
    x: Array
    blank: Iterate | None  # None under a transformation
    args: Split  # in their own structure, which theta may have dropped


class _Known(NamedTuple):
    structure: Any  # of theta
    places: list[int]  # of theta's leaves, among those of the call
    moving: list[int]  # likewise
    is_flat: bool  # the start is its own flat form
    blank: Iterate


@jax.tree_util.register_static
class _Memory:
    def __init__(self) -> None:
        self.calls: dict[Hashable, _Known] = {}


@jax.jit
def _memory() -> tuple[_Memory, Array]:
    """A new one whenever JAX would trace anew: under other settings, or with cleared caches.

    Under `jit`, the array is a tracer.
    """
    return _Memory(), jnp.zeros((), bool)


def probe() -> Array:
    """A tracer under `jit`, whether or not anything in the call is one."""
    return _memory()[1]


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
    """None if staging may find something else next time, or if the blank is large."""
    (theta, x, blank, _), layout = call, inputs.layout
    if blank is None or theta[1] is not inputs or jax.tree.leaves(theta[0]) or x.committed:
        return None
    if sum(leaf.size for leaf in jax.tree.leaves(blank)) > SMALL:
        return None
    parts = layout.skeleton.leaves, inputs.functions.skeleton.leaves, inputs.args.skeleton.leaves
    holes = [*sum(parts, ()), *(None for _ in jax.tree.leaves(inputs.bounds))]
    arrays = [place for place, leaf in enumerate(holes) if leaf is None]
    moves = [place for place, flag in zip(arrays, layout.moves, strict=False) if flag]
    is_flat = layout.is_lone and moving[0].dtype == x.dtype and not jax.typeof(moving[0]).weak_type
    fixed = [place for place in arrays if place not in moves]
    return _Known(jax.tree.structure(theta), fixed, moves, is_flat, blank)


def _recalled(known: _Known, leaves: list[Any]) -> Call:
    theta = known.structure.unflatten([leaves[place] for place in known.places])
    layout, blank = theta[1].layout, known.blank
    check_order(theta[1].bounds, layout)
    moving = [leaves[place] for place in known.moving]
    x = moving[0] if known.is_flat else _flat(layout, moving)
    point = blank.point._replace(x=x)
    return Call(theta, x, blank._replace(point=point, best=point, start=x), theta[1].args)


def prepare(
    x0: Any,
    functions: tuple[Any, Any, Any],
    args: Any,
    bounds: Any,
    constraints: Any,
    options: Options,
) -> Call:
    """`functions` are the objective, `hessp` and the preconditioner."""
    x0, signature, (memory, probe) = as_floats(x0), None, _memory()
    if constraints is None and not isinstance(probe, jax.core.Tracer):
        signature, leaves = _signature((x0, functions), (args, split_bounds(bounds)), options)
        if (known := memory.calls.get(signature)) is not None:
            return _recalled(known, leaves)
    layout, moving = lay_out(x0)
    inputs = gather(layout, functions[0], args, bounds, *functions[1:], constraints)
    x = _flat(layout, moving)
    theta = stage(x, inputs, options)
    call = Call(theta, x, None if is_traced((theta, x)) else start(theta, x, options), inputs.args)
    if signature is not None and (known := _known_from(call, inputs, moving)):
        if len(memory.calls) >= compiling.PROGRAMS_KEPT:
            memory.calls.clear()
        memory.calls[signature] = known
    return call
