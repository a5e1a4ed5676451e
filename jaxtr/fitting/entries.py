"""A fit's parameters as one flat array: their labels, which of them are free, and their bounds."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxtr.fitting import table
from jaxtr.fitting.information import check_size
from jaxtr.problem.bounds import Bounds
from jaxtr.problem.columns import array_module, labelled, read
from jaxtr.problem.trees import is_traced


class Entries:
    """Named arrays. A flat array of their entries has those on its last axis."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    @property
    def is_free(self) -> np.ndarray:
        raise NotImplementedError

    def shaped(self, flat: Any, of_errors: bool = False) -> Any:
        """Like `p0`."""
        raise NotImplementedError

    def side(self, side: Any, open_end: float) -> Any:
        """A side of the bounds, flat."""
        raise NotImplementedError

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    @property
    def labels(self) -> list[str]:
        pairs = zip(self.names, self.shapes, strict=True)
        return [label for pair in pairs for label in table.entries(*pair)]

    def pieces(self, flat: Any) -> list[Any]:
        ends = zip(self.shapes, self.sizes, np.cumsum(self.sizes), strict=True)
        return [
            flat[..., end - size : end].reshape(flat.shape[:-1] + shape)[()]
            for shape, size, end in ends
        ]

    def spread(self, free: Any, fixed: Any = None, axis: int = -1) -> Any:
        """An entry for every parameter, from those of the free and the fixed ones, or zeros."""
        if free.shape[axis] == len(self.is_free):
            return free.copy()
        xp, order = array_module((free, fixed)), np.argsort(~self.is_free, kind="stable")
        shape = list(free.shape)
        shape[axis] = len(order) - shape[axis]
        fixed = xp.broadcast_to(xp.zeros((), free.dtype) if fixed is None else fixed, shape)
        return xp.take(xp.concatenate([free, fixed], axis), np.argsort(order), axis)

    def check(self, start: Any) -> None:
        if isinstance(start, np.ndarray) and not np.isfinite(start).all():
            k = np.argmin(np.isfinite(start))
            raise ValueError(f"`p0` must be finite, but is {start[k]} for {self.labels[k]}.")
        if not (size := np.count_nonzero(self.is_free)):
            raise ValueError("No parameter is left to fit: check `p0` and `fixed`.")
        check_size(int(size))


def real(name: str, value: Any) -> Any:
    values = read(name, value).values
    if values.dtype.kind == "c":
        raise TypeError(f"`{name}` must be real: fit real and imaginary parts as two parameters.")
    return values


def by_name(side: Mapping[Any, Any], names: Sequence[Any]) -> list[Any]:
    """None for each parameter that a side of the bounds leaves out."""
    if unknown := set(side) - set(names):
        raise ValueError(f"`bounds` has {min(unknown)!r}, but the parameters are {[*names]}.")
    return [side.get(name) for name in names]


def box_of(bounds: Any, parameters: Entries) -> Bounds | None:
    """The bounds of the flat free parameters, or None if they leave all open."""
    if bounds is None:
        return None
    if isinstance(bounds, Bounds):
        bounds = bounds.lower, bounds.upper
    elif hasattr(bounds, "lb"):
        bounds = bounds.lb, bounds.ub
    if isinstance(bounds, Mapping) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(
            "`bounds` must be a pair (lower, upper) or a `Bounds`. For a pair for each "
            "parameter, write `jaxtr.Bounds(*zip(*pairs))`."
        )
    sides = list(zip(map(labelled, bounds), (-np.inf, np.inf), strict=True))
    if all(isinstance(side, float) and side == end for side, end in sides):
        return None
    free = np.flatnonzero(parameters.is_free)
    lower, upper = (parameters.side(*pair)[free] for pair in sides)
    if is_traced((lower, upper)):
        return Bounds(lower, upper)
    if (empty := np.flatnonzero(~(lower <= upper))).size:
        k = empty[0]
        raise ValueError(
            f"`bounds` leave no room for {parameters.labels[free[k]]}: lower = {lower[k]} and "
            f"upper = {upper[k]}. The order is (all the lower bounds, all the upper bounds)."
        )
    return Bounds(lower, upper) if np.any((lower > -np.inf) | (upper < np.inf)) else None


def moved_inside(start: Any, box: Bounds | None) -> Any:
    """A start that is not strictly inside goes to the middle, or to one beyond a lone bound."""
    if box is None:
        return start
    xp, (lower, upper) = array_module(box), (box.lower, box.upper)
    low, high = xp.where(xp.isfinite(lower), lower, 0), xp.where(xp.isfinite(upper), upper, 0)
    moved = xp.where(xp.isfinite(upper), low / 2 + high / 2, low + 1)
    moved = xp.where(xp.isfinite(lower), moved, high - 1)
    return xp.where((lower < start) & (start < upper), start, moved)
