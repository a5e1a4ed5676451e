"""Which of the user's arrays differ between the members of a batch."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr.problem.trees import Split


def axes_of(name: str, prefix: Any, parts: Split | None) -> list[int | None]:
    """The batch axis of each array, from a pytree prefix as `jax.vmap` takes it."""
    if parts is None:
        return []
    try:
        spread = jax.tree.map(
            lambda axis, subtree: _Axes([axis] * len(jax.tree.leaves(subtree))),
            prefix,
            parts.tree,
            is_leaf=lambda axis: axis is None,
        )
    except ValueError as error:
        raise ValueError(
            f"`{name}` must be an integer, None, or a pytree prefix with one of those for each "
            f"entry, as in `jax.vmap`; got {prefix!r}."
        ) from error
    flat = [axis for group in jax.tree.leaves(spread) for axis in group.axes]
    axes = [axis for axis, leaf in zip(flat, parts.skeleton.leaves, strict=True) if leaf is None]
    for index, (axis, array) in enumerate(zip(axes, parts.arrays, strict=True)):
        rank = np.ndim(array)
        if name == "bounds_axis" and rank == 0:
            axes[index] = None  # a scalar bound holds for every member
        elif axis is not None and not (isinstance(axis, int) and -rank <= axis < rank):
            raise ValueError(
                f"`{name}` asks for axis {axis!r} of an array of shape {np.shape(array)}. Stack "
                "the members along an axis, or give None for what they share."
            )
    return axes


@dataclasses.dataclass
class _Axes:
    axes: list[int | None]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batched:
    """A pytree in which some leaves have a leading batch axis, and the others are shared."""

    tree: Any
    mapped: tuple[bool, ...] = dataclasses.field(metadata={"static": True})

    @property
    def size(self) -> int:
        return next(len(leaf) for leaf, own in self._leaves() if own)

    def _leaves(self) -> list[tuple[Any, bool]]:
        return list(zip(jax.tree.leaves(self.tree), self.mapped, strict=True))

    def apply(
        self, to_own: Callable[[Any], Any], to_shared: Callable[[Any], Any] = lambda leaf: leaf
    ) -> "Batched":
        leaves = [(to_own if own else to_shared)(leaf) for leaf, own in self._leaves()]
        return Batched(jax.tree.unflatten(jax.tree.structure(self.tree), leaves), self.mapped)

    def take(self, members: Array) -> "Batched":
        return self.apply(lambda leaf: jnp.take(leaf, members, axis=0, mode="clip"))

    def member(self, index: Any) -> Any:
        def pick(leaf: Array) -> Array:
            return lax.dynamic_index_in_dim(leaf, index, 0, False, allow_negative_indices=False)

        return self.apply(pick).tree

    def map(self, function: Callable[..., Any], *others: Any, width: int = 0) -> Any:
        """As `vmap`, but for one member after another, or for so many at a time."""
        size = len(jax.tree.leaves(others)[0]) if others else self.size
        if width <= 1:
            members = jnp.arange(size, dtype=jnp.int32)
            return lax.map(lambda own: function(self.member(own[0]), *own[1:]), (members, *others))

        def block(members: Array) -> Any:
            own = jax.tree.map(lambda leaf: jnp.take(leaf, members, axis=0, mode="clip"), others)
            return self.take(members).vmap(function, *own)

        # The last block is padded, where `lax.map` would compile another program for it.
        blocks = math.ceil(size / width)
        members = jnp.arange(blocks * math.ceil(size / blocks), dtype=jnp.int32)
        outputs = lax.map(block, members.reshape(blocks, -1))
        return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:size], outputs)

    def vmap(self, function: Callable[..., Any], *others: Any) -> Any:
        """`function(member's tree, *others)` for each member. The others are all mapped."""
        leaves, treedef = jax.tree.flatten(self.tree)
        axes = [0 if own else None for own in self.mapped]
        return jax.vmap(
            lambda leaves, others: function(jax.tree.unflatten(treedef, leaves), *others), (axes, 0)
        )(leaves, others)


def batched(tree: Any, axes: list[int | None]) -> Batched:
    leaves, treedef = jax.tree.flatten(tree)
    pairs = list(zip(leaves, axes, strict=True))
    sizes = {np.shape(leaf)[axis] for leaf, axis in pairs if axis is not None}
    if not sizes:
        raise ValueError("Nothing is batched: set `x0_axis`, `in_axes` or `bounds_axis`.")
    if len(sizes) > 1 or 0 in sizes:
        raise ValueError(
            f"The batch axes must have one size, above zero, but have {sorted(sizes)}. For one "
            "start that all members share, pass `x0_axis=None`."
        )
    moved = [jnp.moveaxis(leaf, axis, 0) if axis else leaf for leaf, axis in pairs]
    return Batched(jax.tree.unflatten(treedef, moved), tuple(axis is not None for axis in axes))
