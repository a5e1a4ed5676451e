"""The user's bounds, to a box around the flat parameters."""

import dataclasses
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.core.problem import Box
from jaxtr.problem.parameters import Layout, is_complex
from jaxtr.problem.trees import Split, is_data, is_traced, split


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bounds:
    """The box `lower <= x <= upper`.

    Each side is `None`, a scalar, or a pytree prefix of the parameters whose leaves broadcast to
    theirs. `None` or an infinity leaves a variable open on that side; equal bounds fix it.

    Examples:
        >>> import jaxtr
        >>> fun = lambda p: (p["rate"] + 1) ** 2 + (p["level"] - 2) ** 2
        >>> bounds = jaxtr.Bounds(lower={"rate": 0, "level": None})
        >>> x = jaxtr.minimize(fun, {"rate": 1.0, "level": 1.0}, bounds=bounds).x
        >>> float(x["rate"]), round(float(x["level"]), 4)
        (0.0, 2.0)
    """

    lower: Any = None
    upper: Any = None


def split_bounds(bounds: Bounds | None) -> Split | None:
    if bounds is None:
        return None
    if not isinstance(bounds, Bounds):
        raise TypeError(
            "`bounds` must be `jaxtr.Bounds(lower, upper)`. Bare pairs are refused because they "
            "are ambiguous for two variables. For SciPy's `Bounds`, pass "
            "`jaxtr.Bounds(bounds.lb, bounds.ub)`."
        )
    return split_sides(bounds)


def split_sides(tree: Any) -> Split:
    """Integers are traced too, so that a new side compiles nothing."""
    return split(jax.tree.map(lambda b: float(b) if type(b) is int else b, tree), is_data)


def broadcasts(bound: Any, shape: tuple[int, ...]) -> bool:
    sizes = np.shape(bound)[::-1]
    pairs = zip(sizes, shape[::-1], strict=False)
    return len(sizes) <= len(shape) and all(a in (1, b) for a, b in pairs)


def spread(bound: Any, node: Any, open_end: float) -> list[Any]:
    """The bound for each leaf under a node of the parameters."""
    if bound is None or jax.tree_util.all_leaves([bound]):
        return [bound] * len(jax.tree.leaves(node))
    if jax.tree_util.all_leaves([node]) and isinstance(bound, list | tuple):
        row = jax.tree.map(
            lambda b: open_end if b is None else b, bound, is_leaf=lambda b: b is None
        )
        xp = jnp if is_traced(row) else np
        return [xp.asarray(jax.tree.map(lambda b: xp.asarray(b, float), row))]
    bounds, outline = jax.tree.flatten(bound, is_leaf=lambda child: child is not bound)
    nodes, expected = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
    sequences = isinstance(bound, list | tuple) and isinstance(node, list | tuple)
    alike = operator.eq(outline, expected)
    if not alike and not (sequences and len(bounds) == len(nodes)):
        raise ValueError(
            f"A bound has the structure {outline} where the parameters have {expected}. Each side "
            "must be None, a scalar, or a pytree prefix of the parameters."
        )
    return [b for pair in zip(bounds, nodes, strict=True) for b in spread(*pair, open_end)]


def side_of(bound: Any, layout: Layout, open_end: float) -> list[Any]:
    """One side of the box, with an entry for each leaf that moves."""
    treedef = layout.skeleton.treedef
    outline = treedef.unflatten([0] * treedef.num_leaves)
    entries = layout.pick(treedef.unflatten(spread(bound, outline, open_end)))
    for entry, shape, dtype in zip(entries, layout.shapes, layout.dtypes, strict=True):
        if entry is not None and is_complex(dtype):
            raise TypeError("Complex parameters have no order to bound: give None for that leaf.")
        if not broadcasts(entry, shape):
            raise ValueError(
                f"A bound of shape {np.shape(entry)} does not broadcast to its parameter, of "
                f"shape {shape}. Give a scalar, or one bound for each element."
            )
    return [open_end if entry is None else entry for entry in entries]


def check_order(bounds: Split | None, layout: Layout) -> None:
    """Refuse an empty box. Traced bounds cannot be read here; they get a status instead."""
    if bounds is None:
        return
    lowers = side_of(bounds.tree.lower, layout, -np.inf)
    uppers = side_of(bounds.tree.upper, layout, np.inf)
    for lower, upper in zip(lowers, uppers, strict=True):
        if not is_traced((lower, upper)) and not np.all(np.asarray(lower) <= np.asarray(upper)):
            raise ValueError(
                f"The box is empty: lower = {lower} must be at most upper = {upper}, and neither "
                "may be NaN. The order is `Bounds(lower, upper)`; None leaves a side open."
            )


def _inward(lower: Array, upper: Array, dtype: Any) -> tuple[Array, Array]:
    """The sides in a narrow dtype, rounded into the box unless it holds no number of that dtype."""

    def rounded(side: Array, inwards: float) -> tuple[Array, Array]:
        nearest = jax.lax.optimization_barrier(jax.lax.stop_gradient(side).astype(dtype))
        outside = (nearest.astype(side.dtype) - side) * inwards < 0
        inner = jnp.where(
            outside, jnp.nextafter(nearest, jnp.asarray(inwards * np.inf, dtype)), nearest
        )
        return nearest.astype(side.dtype), inner.astype(side.dtype)

    def tied(value: Array, side: Array) -> Array:
        finite = jnp.where(jnp.isfinite(side), side, 0)
        return value + (finite - jax.lax.stop_gradient(finite))  # it still moves with its side

    low, high = rounded(lower, 1), rounded(upper, -1)
    fits = low[1] <= high[1]
    inner = jnp.where(fits, low[1], low[0]), jnp.where(fits, high[1], high[0])
    return tied(inner[0], lower), tied(inner[1], upper)


def to_box(bounds: Split | None, layout: Layout) -> Box | None:
    if bounds is None:
        return None

    def sides(lower: Any, upper: Any, shape: tuple[int, ...], dtype: Any) -> tuple[Array, Array]:
        if is_complex(dtype):
            return jnp.full(shape, complex(lower, lower), dtype), jnp.full(
                shape, complex(upper, upper), dtype
            )
        if dtype.itemsize >= 4:
            return jnp.full(shape, lower, dtype), jnp.full(shape, upper, dtype)
        lower, upper = (jnp.full(shape, side, layout.dtype) for side in (lower, upper))
        return _inward(lower, upper, dtype)

    lowers = side_of(bounds.tree.lower, layout, -np.inf)
    uppers = side_of(bounds.tree.upper, layout, np.inf)
    pairs = map(sides, lowers, uppers, layout.shapes, layout.dtypes)
    return Box(*(layout.flatten(side) for side in zip(*pairs, strict=True)))
