"""Pytrees that mix arrays with strings, functions and other things that cannot be traced."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np


def is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm" and leaf.dtype.names is None
    return isinstance(leaf, jax.Array)


def is_data(leaf: Any) -> bool:
    """In `args`, floats are traced like arrays, so that a new value compiles nothing."""
    return is_array(leaf) or isinstance(leaf, float | complex)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _cache_key(leaf: Any) -> Any:
    try:
        hash(leaf)
    except TypeError:
        # It may be changed in place, so a program compiled for it is never reused.
        return object()
    return type(leaf), leaf  # 1 and True are equal, but need not act alike


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree with holes where its arrays were."""

    treedef: Any
    key: tuple[Hashable, ...]
    leaves: tuple[Any, ...] = dataclasses.field(compare=False)  # None marks a hole

    def fill(self, arrays: Sequence[Any]) -> Any:
        rest = iter(arrays)
        return self.treedef.unflatten([next(rest) if x is None else x for x in self.leaves])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Split:
    """Any pytree, in a form whose leaves are all arrays."""

    arrays: tuple[Any, ...]
    skeleton: Skeleton = dataclasses.field(metadata={"static": True})

    @property
    def tree(self) -> Any:
        return self.skeleton.fill(self.arrays)


def split(tree: Any, traced: Callable[[Any], bool] = is_array) -> Split:
    leaves, treedef = jax.tree.flatten(tree)
    static = tuple(None if traced(leaf) else leaf for leaf in leaves)
    arrays = tuple(leaf for leaf, kept in zip(leaves, static, strict=True) if kept is None)
    return Split(arrays, Skeleton(treedef, tuple(map(_cache_key, static)), static))
