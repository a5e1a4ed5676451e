"""The user's pytree of parameters, to one real array and back."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr.core.arrays import Operator
from jaxtr.problem.trees import Skeleton, is_array, is_traced, split


def _is_number(leaf: Any) -> bool:
    if is_array(leaf):
        return jnp.issubdtype(leaf.dtype, jnp.number)
    return isinstance(leaf, int | float | complex) and not isinstance(leaf, bool)


def is_inexact(leaf: Any) -> bool:
    return is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def is_complex(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.complexfloating)


def is_opaque(node: Any) -> bool:
    """A leaf or a module: anything but a plain container."""
    return not isinstance(node, dict | list | tuple)


def _is_row(node: Any) -> bool:
    plain = type(node) in (list, tuple) and len(node) > 0
    return plain and all(_is_number(entry) and not getattr(entry, "ndim", 0) for entry in node)


def _floating(numbers: Sequence[Any]) -> np.dtype:
    if all(type(number) in (int, float) for number in numbers):  # the usual case, far quicker
        return jax.dtypes.canonicalize_dtype(np.float64)
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(float, *(n for n in numbers if not isinstance(n, int)))


def as_floats(tree: Any) -> Any:
    """In plain containers, make every number a floating array and a row of scalars one array."""
    if is_inexact(tree):
        return tree

    def convert(node: Any) -> Any:
        if _is_row(node):
            dtype = _floating(node)
            if not is_traced(node):
                return np.array(node, dtype)
            return jnp.stack([jnp.asarray(entry, dtype) for entry in node])
        if not _is_number(node) or is_inexact(node):
            return node
        return (jnp if isinstance(node, Array) else np).asarray(node, _floating([node]))

    return jax.tree.map(convert, tree, is_leaf=lambda node: _is_row(node) or is_opaque(node))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf that moves sits in the flat array, and the leaves that do not move.

    A lone real array keeps its shape, and so its sharding. A complex leaf is its real parts, then
    its imaginary parts.
    """

    fixed: tuple[Array, ...]
    skeleton: Skeleton = dataclasses.field(metadata={"static": True})
    moves: tuple[bool, ...] = dataclasses.field(metadata={"static": True})  # for each array
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})
    dtypes: tuple[np.dtype, ...] = dataclasses.field(metadata={"static": True})

    @property
    def dtype(self) -> np.dtype:
        """That of the flat array. Half precision is too coarse for CG."""
        return np.dtype("float64" if min(self.resolutions) < 1e-10 else "float32")

    @property
    def resolutions(self) -> list[float]:
        return [float(jnp.finfo(dtype).eps) for dtype in self.dtypes]

    @property
    def is_lone(self) -> bool:
        return len(self.dtypes) == 1 and not is_complex(self.dtypes[0])

    @property
    def sizes(self) -> list[int]:
        pairs = zip(self.shapes, self.dtypes, strict=True)
        return [math.prod(shape) * (2 if is_complex(dtype) else 1) for shape, dtype in pairs]

    @property
    def flat(self) -> jax.ShapeDtypeStruct:
        shape = self.shapes[0] if self.is_lone else (sum(self.sizes),)
        return jax.ShapeDtypeStruct(shape, self.dtype)

    def flatten(self, moving: Sequence[Array]) -> Array:
        if self.is_lone:
            return jnp.asarray(moving[0], self.dtype)
        parts = []
        for leaf, dtype in zip(moving, self.dtypes, strict=True):
            parts += [jnp.real(leaf), jnp.imag(leaf)] if is_complex(dtype) else [leaf]
        return jnp.concatenate([jnp.asarray(part, self.dtype).ravel() for part in parts])

    def unflatten(self, x: Array) -> list[Array]:
        if self.is_lone:
            return [x.astype(self.dtypes[0])]
        leaves = []
        for part, shape, dtype in zip(
            lax.split(x, self.sizes), self.shapes, self.dtypes, strict=True
        ):
            part = part.astype(jnp.finfo(dtype).dtype)
            leaf = lax.complex(*jnp.split(part, 2)) if is_complex(dtype) else part
            leaves.append(leaf.reshape(shape))
        return leaves

    def arrays(self, moving: Sequence[Any], fixed: Sequence[Any] | None = None) -> tuple[Any, ...]:
        """All the arrays of the tree, in order."""
        sources = iter(self.fixed if fixed is None else fixed), iter(moving)
        return tuple(next(sources[moves]) for moves in self.moves)

    def tree(self, x: Array) -> Any:
        return self.skeleton.fill(self.arrays(self.unflatten(x)))

    def tangent_tree(self, v: Array, conjugate: bool = False) -> Any:
        """Like `tree`, with None for what does not move. `jax.grad` gives the conjugate form."""
        moving = [leaf.conj() if conjugate else leaf for leaf in self.unflatten(v)]
        return self.with_gaps(self.arrays(moving, [None] * len(self.fixed)))

    def with_gaps(self, arrays: Sequence[Any]) -> Any:
        """The tree of these arrays, with None for every leaf that is not an array."""
        rest = iter(arrays)
        leaves = [next(rest) if leaf is None else None for leaf in self.skeleton.leaves]
        return self.skeleton.treedef.unflatten(leaves)

    def pick(self, tree: Any) -> list[Any]:
        """The entries of a tree like the parameters that stand where they move."""
        entries = self.skeleton.treedef.flatten_up_to(tree)
        holes = [e for e, leaf in zip(entries, self.skeleton.leaves, strict=True) if leaf is None]
        return [entry for entry, moves in zip(holes, self.moves, strict=True) if moves]

    def rounding(self) -> tuple[Operator, Array] | None:
        """For leaves coarser than the flat array: their rounding, and their eps by element."""
        coarse = [eps * (eps > float(jnp.finfo(self.dtype).eps)) for eps in self.resolutions]
        if not any(coarse):
            return None
        pieces = [jnp.full(n, eps, self.dtype) for n, eps in zip(self.sizes, coarse, strict=True)]

        def rounded(x: Array) -> Array:
            # Without the barrier, XLA drops a conversion that is undone at once.
            return self.flatten(lax.optimization_barrier(self.unflatten(x)))

        return rounded, jnp.concatenate(pieces).reshape(self.flat.shape)


def lay_out(tree: Any, frozen: Any = False) -> tuple[Layout, list[Array]]:
    """The layout of a tree, and the leaves that move: floating arrays that are not frozen."""
    parts = split(tree)
    flags = [frozen] * len(parts.skeleton.leaves)
    if not isinstance(frozen, bool):
        flags = jax.tree.leaves(jax.tree.broadcast(frozen, tree))
    held = [flag for flag, leaf in zip(flags, parts.skeleton.leaves, strict=True) if leaf is None]
    moves = tuple(
        is_inexact(leaf) and leaf.size > 0 and not flag
        for leaf, flag in zip(parts.arrays, held, strict=True)
    )
    moving = [leaf for leaf, flag in zip(parts.arrays, moves, strict=True) if flag]
    if not moving:
        raise ValueError(
            "The parameters hold nothing to optimise. Numbers in plain dicts, lists and tuples "
            "move; inside a module or dataclass only floating arrays do, so use `jnp.array(1.0)`."
        )
    fixed = tuple(leaf for leaf, flag in zip(parts.arrays, moves, strict=True) if not flag)
    shapes = tuple(leaf.shape for leaf in moving)
    dtypes = tuple(map(jax.dtypes.canonicalize_dtype, (leaf.dtype for leaf in moving)))
    return Layout(fixed, parts.skeleton, moves, shapes, dtypes), moving
