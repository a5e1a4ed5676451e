"""Pytrees that mix arrays with strings, functions and other things that cannot be traced."""

import dataclasses
import enum
import functools
import numbers
import types
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm" and leaf.dtype.names is None
    return isinstance(leaf, jax.Array)


def is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def is_data(leaf: Any) -> bool:
    """In `args`, floats are traced like arrays, so that a new value compiles nothing."""
    return is_array(leaf) or isinstance(leaf, float | complex)


def unseen_by_jax(leaf: Any) -> Any:
    """A NumPy array as a new view: JAX may hold an old copy. See `_watcher.twins`."""
    return leaf.view() if isinstance(leaf, np.ndarray) else leaf


def entry_name(root: str, path: Any, shape: tuple[int, ...], index: int) -> str:
    place = ", ".join(map(str, np.unravel_index(index, shape)))
    return f"{root}{jax.tree_util.keystr(path)}" + (f"[{place}]" if shape else "")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


_IMMUTABLE = (
    *(types.NoneType, numbers.Number, str, bytes, range, slice, types.EllipsisType, enum.Enum),
    *(type, np.dtype, np.ufunc, types.ModuleType),
    # What a function reads can change, which `Surroundings` tells.
    *(types.FunctionType, jax.stages.Wrapped, jax.custom_jvp, jax.custom_vjp, jnp.ufunc),
)


class _Unique:
    """A key that equals no other, for what may have been changed in place."""


def _is_immutable(leaf: Any) -> bool:
    if isinstance(leaf, functools.partial):
        held = jax.tree.leaves((leaf.func, leaf.args, leaf.keywords))
        return all(isinstance(part, jax.Array) or _is_immutable(part) for part in held)
    return isinstance(leaf, _IMMUTABLE)


def _cache_key(leaf: Any, watchful: bool) -> Any:
    try:
        hash(leaf)
    except TypeError:
        return _Unique()
    if watchful and not _is_immutable(leaf):
        return _Unique()
    return type(leaf), leaf  # 1 and True are equal, but need not act alike


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree with holes where its arrays were."""

    treedef: Any
    key: tuple[Hashable, ...]
    leaves: tuple[Any, ...] = dataclasses.field(compare=False)  # None marks a hole

    reached = ("treedef", "leaves")

    @property
    def is_mutable(self) -> bool:
        return any(isinstance(key, _Unique) for key in self.key)

    def fill(self, arrays: Sequence[Any]) -> Any:
        rest = iter(arrays)
        return self.treedef.unflatten([next(rest) if x is None else x for x in self.leaves])


def skeleton_of(treedef: Any, leaves: tuple[Any, ...], watchful: bool = False) -> Skeleton:
    return Skeleton(treedef, tuple(_cache_key(leaf, watchful) for leaf in leaves), leaves)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Split:
    """Any pytree, in a form whose leaves are all arrays."""

    arrays: tuple[Any, ...]
    skeleton: Skeleton = dataclasses.field(metadata={"static": True})

    @property
    def tree(self) -> Any:
        return self.skeleton.fill(self.arrays)


def split(tree: Any, traced: Callable[[Any], bool] = is_array, watchful: bool = False) -> Split:
    """`watchful` trusts no object to be what it was at the last call, unless it cannot change."""
    leaves, treedef = jax.tree.flatten(tree)
    static = tuple(None if traced(leaf) else leaf for leaf in leaves)
    arrays = (leaf for leaf, kept in zip(leaves, static, strict=True) if kept is None)
    return Split(tuple(map(unseen_by_jax, arrays)), skeleton_of(treedef, static, watchful))


def anonymous(parts: Any) -> Any:
    """The arrays of a `Split` alone, so that nothing else decides which program is reused.

    With `jit` off there is no program, and the functions themselves are called.
    """
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return parts
    return parts and split(parts.arrays, lambda _: True)
