"""A tree with its scalars stacked, since a small program's time goes on handling its buffers."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core.arrays import count

T = TypeVar("T")


class Packed(NamedTuple):
    codes: Any  # one of the caller's, and then the tree's counts and flags
    reals: Any  # its other scalars
    arrays: list[Array]


def _field(leaf: Any, dtype: Any) -> int:
    if leaf.ndim == 0 and leaf.dtype in (bool, jnp.int32):
        return 0
    return 1 if leaf.ndim == 0 and leaf.dtype == dtype else 2


def pack(code: Array, tree: Any, dtype: Any) -> Packed:
    parts: tuple[list[Array], ...] = [code], [], []
    for leaf in jax.tree.leaves(tree):
        parts[_field(leaf, dtype)].append(leaf)
    return Packed(jnp.stack([*map(count, parts[0])]), jnp.stack(parts[1]), parts[2])


def unpack(packed: Packed, like: T) -> T:
    sources = iter(packed.codes[1:]), iter(packed.reals), iter(packed.arrays)

    def restore(leaf: Any) -> Any:
        field = _field(leaf, packed.reals.dtype)
        return next(sources[field]) if field else next(sources[0]).astype(leaf.dtype)

    return jax.tree.map(restore, like)


def as_one_kernel(function: Callable[[T], T], tree: T, dtype: Any) -> T:
    """`function(tree)`, as a loop of one turn.

    XLA compiles a small loop into one kernel. A program of many kernels it hands to a pool of
    threads, which takes as long as a small solve.
    """

    def turn(packed: Packed) -> Packed:
        return pack(count(0), function(unpack(packed, tree)), dtype)

    start = pack(lax.optimization_barrier(count(1)), tree, dtype)  # or XLA would unroll it
    return unpack(lax.while_loop(lambda packed: packed.codes[0] > 0, turn, start), tree)
