"""Control flow that stays cheap under vmap, and that XLA compiles quickly."""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxtr.core import platform
from jaxtr.core.arrays import barrier, count, select

T = TypeVar("T")


def _divided_by_one(a: Array) -> Array:
    if jnp.ndim(a) or jax.dtypes.issubdtype(jax.typeof(a).dtype, jax.dtypes.prng_key):
        return a
    a = jnp.asarray(a)
    number = a.astype("int32") if a.dtype == bool else a
    one = lax.optimization_barrier(jnp.ones((), number.dtype))
    return lax.div(number, one).astype(a.dtype)


def once(tree: T) -> T:
    """The same tree, computed once. XLA would repeat the work in each kernel that reads it."""
    tree = barrier(tree)
    if platform.KEEPS_BARRIERS or not platform.current().barriers:
        return tree
    # XLA never repeats a division.
    return jax.tree.map(_divided_by_one, tree)


def decided(*flags: Array) -> list[Array]:
    """The same flags, computed once and by one kernel, as the bits of one number."""
    if not platform.current().barriers:
        return [*flags]
    bits = once(sum(flag.astype("int32") * (1 << place) for place, flag in enumerate(flags)))
    return [jnp.not_equal(bits & (1 << place), 0) for place in range(len(flags))]


def sharing_memory(function: Callable[[T], T], value: T, elements: int) -> T:
    """`function(value)`, which needs so many elements. Under vmap the members take turns: singly
    on a CPU, and on an accelerator as many at a time as there is room for."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return function(value)
    closed, output = jax.make_jaxpr(function, return_shape=True)(value)
    together = 0 if platform.current().in_turn else platform.room() // elements

    def run(operands: list[Array]) -> Any:
        constants = len(closed.consts)
        return jax.core.eval_jaxpr(closed.jaxpr, operands[:constants], *operands[constants:])

    call = custom_vmap(run)

    @call.def_vmap
    def rule(size: int, mapped: list[list[bool]], operands: list[Array]) -> tuple[Any, Any]:
        def member(k: Array) -> Any:
            own = [a[k] if flag else a for a, flag in zip(operands, mapped[0], strict=True)]
            return run(own) if together > 1 else call(own)

        outputs = lax.map(member, jnp.arange(size), batch_size=together if together > 1 else None)
        return outputs, [True] * len(outputs)

    outputs = call([*closed.consts, *jax.tree.leaves(value)])
    return jax.tree.unflatten(jax.tree.structure(output), outputs)


def only_if(condition: Array, update: Callable[[Array, T], T], value: T) -> T:
    """`update(condition, value)` if the condition holds, else the value.

    Under vmap, `lax.cond` copies shared data for each member and runs both branches. This does
    neither. Costly work must depend on an argument, or XLA hoists it out and always does it.
    """

    def body(carry: tuple[Array, T]) -> tuple[Array, T]:
        return carry[0] & False, update(*carry)

    return lax.while_loop(lambda carry: carry[0], body, (condition, value))[1]


def masked(condition: Array, update: Callable[[Array, T], T], value: T) -> T:
    """As `only_if`, with no loop: the work is always done."""
    return select(condition, update(jnp.asarray(True), value), value)


def _kind(a: Array) -> int:
    return 2 + (a.dtype.kind == "b") if a.ndim else int(a.dtype.kind in "bi")


def _packed(tree: Any, places: Any) -> Any:
    """The real scalars as one array, the counts and flags as another, and the masks as the bits of
    a third."""

    def stacked(scalars: list[Array]) -> Array:  # XLA would not fuse `jnp.stack`
        own = places[: len(scalars)] - 1
        return lax.select_n(own, *(jnp.broadcast_to(a, own.shape) for a in scalars))

    leaves = jax.tree.leaves(tree)
    reals, counts, arrays, masks = ([a for a in leaves if _kind(a) == kind] for kind in range(4))
    bits = sum(count(mask) << place for place, mask in enumerate(masks))
    return stacked(reals), stacked([*map(count, counts)]), arrays, bits


def while_packed(going: Callable[[T], Array], body: Callable[..., T], start: T, *given: Any) -> T:
    """`lax.while_loop`, in few kernels. XLA makes one for each array that is carried, and for each
    small step that it can hoist. So the carry is packed, and what is `given` seems to change."""
    # From zero, these too would be a kernel.
    places = jnp.array([*range(1, len(jax.tree.leaves(start)) + 1)], "int32")

    def unpacked(packed: Any) -> T:
        sources = *map(iter, packed[:3]), ((packed[3] >> place) & 1 for place in itertools.count())
        return jax.tree.map(lambda a: next(sources[_kind(a)]).astype(a.dtype), start)

    def step(packed: Any) -> Any:
        packed, own, fixed = lax.optimization_barrier((packed, places, given))
        return _packed(body(unpacked(packed), *fixed), own)

    return unpacked(lax.while_loop(lambda now: going(unpacked(now)), step, _packed(start, places)))
