"""A curve's function and its parameters: their names, their start and their bounds."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxtr.fitting.columns import array_module, read
from jaxtr.problem.bounds import Bounds
from jaxtr.problem.trees import is_traced

_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Parameters:
    """In the order of the signature. A flat array of them has them on its last axis."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    fixed: tuple[bool, ...]
    by_name: bool

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    @property
    def is_free(self) -> np.ndarray:
        return ~np.repeat(self.fixed, self.sizes)

    @property
    def labels(self) -> list[str]:
        return [
            name + (str(list(index)) if index else "")
            for name, shape in zip(self.names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def shaped(self, flat: Any) -> Any:
        """Like `p0`."""
        if not self.by_name:
            return flat
        ends = zip(self.names, self.shapes, self.sizes, np.cumsum(self.sizes), strict=True)
        return {
            name: flat[..., end - size : end].reshape(flat.shape[:-1] + shape)[()]
            for name, shape, size, end in ends
        }

    def spread(self, free: Any, fixed: Any = None, axis: int = -1) -> Any:
        """An entry for every parameter, from those of the free and the fixed ones, or zeros."""
        xp, order = array_module((free, fixed)), np.argsort(~self.is_free, kind="stable")
        shape = list(free.shape)
        shape[axis] = len(order) - shape[axis]
        if fixed is None or not shape[axis]:
            fixed = xp.zeros((), free.dtype)
        both = xp.concatenate([free, xp.broadcast_to(fixed, shape)], axis)
        return xp.take(both, np.argsort(order), axis)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    f: Callable[..., Any]
    parameters: Parameters

    def __call__(self, x: Any, free: Array, fixed: Array) -> Any:
        own, pieces = self.parameters, []
        for flat, held in ((free, False), (fixed, True)):
            sizes = [size for size, flag in zip(own.sizes, own.fixed, strict=True) if flag == held]
            pieces.append(iter(lax.split(flat, sizes) if sizes else ()))
        values = [next(pieces[k]).reshape(s) for k, s in zip(own.fixed, own.shapes, strict=True)]
        if own.by_name:
            return self.f(x, **dict(zip(own.names, values, strict=True)))
        return self.f(x, *values)


def _names(f: Callable[..., Any], p0: Any, count: int | None) -> list[str]:
    try:
        signature = inspect.signature(f)
    except ValueError:  # some built-in functions have none
        signature = inspect.signature(lambda *p, **named: None)
    declared = list(signature.parameters.values())
    positional = [p.name for p in declared if p.kind in _POSITIONAL][1:]
    if count is None and not positional:
        raise ValueError("The signature of `f` names no parameters after x, so give `p0`.")
    try:
        if isinstance(p0, Mapping):
            signature.bind(None, **p0)
            return list(dict.fromkeys([*(p.name for p in declared if p.name in p0), *p0]))
        signature.bind(None, *range(count or len(positional)))
    except TypeError as error:
        raise TypeError(
            f"`p0` does not match the signature of `f`, {signature}: {error}."
        ) from None
    rest = next((p.name for p in declared if p.kind is p.VAR_POSITIONAL), "p")
    return [*positional, *(f"{rest}[{k}]" for k in range((count or 0) - len(positional)))][:count]


def _real(name: str, value: Any) -> Any:
    values = read(name, value).values
    if np.iscomplexobj(values):
        raise TypeError(f"`{name}` must be real: fit real and imaginary parts as two parameters.")
    return values


def _entries(p0: Any) -> list[Any]:
    """The start of each parameter of a sequence."""
    if isinstance(p0, list | tuple) and any(np.ndim(entry) == 0 for entry in p0):
        return [_real(f"p0[{k}]", entry) for k, entry in enumerate(p0)]
    values = _real("p0", p0)
    return list(values.T) if values.ndim else [values]


def start_of(
    f: Callable[..., Any], p0: Any, fixed: str | Iterable[str] | None, curves: int | None
) -> tuple[Model, Any]:
    """The model, and the flat start: with a leading axis if each curve has its own."""
    if not callable(f):
        raise TypeError(f"`f` must be a function (x, *parameters) -> y, not {f!r}.")
    by_name = isinstance(p0, Mapping)
    if p0 is None:
        names = _names(f, p0, None)
        entries = [np.ones(())] * len(names)
    elif by_name:
        names = _names(f, p0, len(p0))
        entries = [_real(f"p0[{name!r}]", p0[name]) for name in names]
    else:
        entries = _entries(p0)
        names = _names(f, p0, len(entries))

    own = [entry.shape[:1] == (curves,) for entry in entries]
    shapes = tuple(entry.shape[each:] for entry, each in zip(entries, own, strict=True))
    if not by_name and any(shapes):
        raise ValueError(
            "`p0` must hold one number for each parameter or, with `batch_axis`, one row of them "
            "for each curve. A dict may hold arrays."
        )
    for name, entry in zip(names, entries, strict=True):
        if curves is None and not is_traced(entry) and not np.isfinite(entry).all():
            raise ValueError(f"`p0` must be finite, but is {entry} for {name}.")
    held = {fixed} if isinstance(fixed, str) else set(() if fixed is None else fixed)
    if unknown := held - set(names):
        raise ValueError(f"`fixed` has {min(unknown, key=str)!r}, but the parameters are {names}.")
    if held == set(names):
        raise ValueError("No parameter is left to fit: check `p0` and `fixed`.")

    parameters = Parameters(tuple(names), shapes, tuple(name in held for name in names), by_name)
    xp, lead = array_module(entries), (curves,) * any(own)
    parts = [
        xp.broadcast_to(xp.asarray(entry, float), lead + shape).reshape(*lead, -1)
        for entry, shape in zip(entries, shapes, strict=True)
    ]
    return Model(f, parameters), xp.concatenate(parts, axis=-1)


def _side(side: Any, parameters: Parameters, open_end: float) -> Any:
    names, size = parameters.names, len(parameters.is_free)
    if isinstance(side, Mapping):
        if unknown := set(side) - set(names):
            raise ValueError(f"`bounds` has {min(unknown)!r}, but the parameters are {[*names]}.")
        side = [side.get(name) for name in names]
    if isinstance(side, list | tuple) and len(side) == len(names):
        pieces = list(zip(side, parameters.shapes, strict=True))
    else:
        pieces = [(side, (size,))]
    xp, parts = array_module(side), []
    for piece, shape in pieces:
        values = xp.asarray(open_end if piece is None else _real("bounds", piece), float)
        if values.size != 1 and values.shape != shape:
            raise ValueError(
                f"Each side of `bounds` must be a scalar, a dict, or one value for each of "
                f"{[*names]}, but one has shape {values.shape}."
            )
        parts.append(xp.broadcast_to(values.ravel(), math.prod(shape)))
    return xp.concatenate(parts)


def box_of(bounds: Any, parameters: Parameters) -> Bounds | None:
    """The bounds of the flat free parameters, or None if they leave all open."""
    if bounds is None:
        return None
    if isinstance(bounds, Bounds):
        bounds = bounds.lower, bounds.upper
    elif hasattr(bounds, "lb"):
        bounds = bounds.lb, bounds.ub
    if isinstance(bounds, Mapping) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError("`bounds` must be a pair (lower, upper) or a `Bounds`.")
    free = np.flatnonzero(parameters.is_free)
    lower, upper = (
        _side(side, parameters, end)[free]
        for side, end in zip(bounds, (-np.inf, np.inf), strict=True)
    )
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
