"""A curve's function and its parameters: their names and their start."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxtr.fitting.entries import Entries, by_name, real
from jaxtr.problem import headings
from jaxtr.problem.columns import array_module, is_flat, labelled, stays_on_device
from jaxtr.problem.compiling import PROGRAMS_KEPT

_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Parameters(Entries):
    """In the order of the signature."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    fixed: tuple[bool, ...]
    by_name: bool

    @functools.cached_property
    def is_free(self) -> np.ndarray:
        return ~np.repeat(self.fixed, self.sizes)

    def shaped(self, flat: Any, of_errors: bool = False) -> Any:
        return dict(zip(self.names, self.pieces(flat), strict=True)) if self.by_name else flat

    def side(self, side: Any, open_end: float) -> Any:
        names, size = self.names, len(self.is_free)
        if isinstance(side, Mapping):
            side = by_name(side, names)
        if isinstance(side, list | tuple) and len(side) == len(names):
            pieces = list(zip(side, self.shapes, strict=True))
        else:
            pieces = [(side, (size,))]
        xp, parts = array_module(side), []
        for piece, shape in pieces:
            values = xp.asarray(open_end if piece is None else real("bounds", piece), float)
            if values.size != 1 and values.shape != shape:
                raise ValueError(
                    f"Each side of `bounds` must be a scalar, a dict, or one value for each of "
                    f"{[*names]}, but one has shape {values.shape}."
                )
            parts.append(xp.broadcast_to(values.ravel(), math.prod(shape)))
        return xp.concatenate(parts)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """Released pickles hold its structure as a pytree, so it can gain no field."""

    f: Callable[..., Any]
    parameters: Parameters

    def __call__(self, x: Any, free: Array, fixed: Array) -> Any:
        own, pieces = self.parameters, []
        for flat, held in ((free, False), (fixed, True)):
            sizes = [size for size, flag in zip(own.sizes, own.fixed, strict=True) if flag == held]
            pieces.append(iter(lax.split(flat, sizes) if sizes else ()))
        values = [next(pieces[k]).reshape(s) for k, s in zip(own.fixed, own.shapes, strict=True)]

        def at(x: Any) -> Any:
            if own.by_name:
                return self.f(x, **dict(zip(own.names, values, strict=True)))
            return self.f(x, *values)

        return at(headings.in_fitting_types(at, x, free.dtype) if isinstance(x, dict) else x)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MixingModel(Model):
    """One that mixes its points, of which some are omitted."""

    lengths: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # that the curves keep


def _names(f: Callable[..., Any], keys: tuple[str, ...] | None, count: int | None) -> list[str]:
    try:
        signature = inspect.signature(f)
    except ValueError:  # some built-in functions have none
        signature = inspect.signature(lambda *p, **named: None)
    declared = list(signature.parameters.values())
    positional = [p.name for p in declared if p.kind in _POSITIONAL][1:]
    if count is None and not positional:
        raise ValueError("The signature of `f` names no parameters after x, so give `p0`.")
    try:
        if keys is not None:
            signature.bind(None, **dict.fromkeys(keys))
            return list(dict.fromkeys([*(p.name for p in declared if p.name in keys), *keys]))
        signature.bind(None, *range(count or len(positional)))
    except TypeError as error:
        raise TypeError(
            f"`p0` does not match the signature of `f`, {signature}: {error}."
        ) from None
    rest = next((p.name for p in declared if p.kind is p.VAR_POSITIONAL), "p")
    return [*positional, *(f"{rest}[{k}]" for k in range((count or 0) - len(positional)))][:count]


_known_names = functools.lru_cache(maxsize=PROGRAMS_KEPT)(_names)  # a signature is slow to read
_known_parameters = functools.lru_cache(maxsize=PROGRAMS_KEPT)(Parameters)


def _entries(p0: Any) -> Any:
    """The start of each parameter of a sequence."""
    if isinstance(p0, list | tuple) and set(map(type, p0)) <= {int, float}:
        return np.array(p0, float)
    if isinstance(p0, list | tuple) and not is_flat(p0) and any(np.ndim(p) == 0 for p in p0):
        return [real(f"p0[{k}]", entry) for k, entry in enumerate(p0)]
    values = real("p0", p0)
    return values.T if values.ndim else values[None]


def _flat(entries: Any, curves: int | None) -> tuple[tuple[tuple[int, ...], ...], Any]:
    """The shape of each parameter, and all of them in one array."""
    if isinstance(entries, np.ndarray) and entries.ndim == 1:
        return ((),) * len(entries), entries
    own = [entry.shape[:1] == (curves,) for entry in entries]
    shapes = tuple(entry.shape[each:] for entry, each in zip(entries, own, strict=True))
    xp, lead = array_module(entries), (curves,) * any(own)
    parts = [
        xp.broadcast_to(xp.asarray(entry, float), lead + shape).reshape(*lead, -1)
        for entry, shape in zip(entries, shapes, strict=True)
    ]
    return shapes, xp.concatenate(parts, axis=-1) if parts else np.zeros(0)


def start_of(
    f: Callable[..., Any], p0: Any, fixed: str | Iterable[str] | None, curves: int | None
) -> tuple[Model, Any]:
    """The model, and the flat start: with a leading axis if each curve has its own."""
    if not callable(f):
        raise TypeError(f"`f` must be a function (x, *parameters) -> y, not {f!r}.")
    names_of, labels = _known_names if inspect.isfunction(f) else _names, labelled(p0)
    if labels is not p0 and set(labels) & set(inspect.signature(f).parameters):
        # Labels that are those of a sequence only put it in order, so that `x` stays an array.
        names = names_of(f, tuple(labels), len(labels))
        is_sequence = names == [*inspect.signature(f).parameters][1 : len(names) + 1]
        p0 = np.stack([labels[name] for name in names], -1) if is_sequence else labels
    named = isinstance(p0, Mapping)
    if named:
        names = names_of(f, tuple(p0), len(p0))
        shapes, start = _flat([real(f"p0[{name!r}]", p0[name]) for name in names], curves)
    elif getattr(p0, "shape", ())[:-1] == (curves,) and stays_on_device(p0):
        names, shapes, start = names_of(f, None, p0.shape[1]), ((),) * p0.shape[1], p0
    else:
        entries = np.ones(len(names_of(f, None, None))) if p0 is None else _entries(p0)
        names, (shapes, start) = names_of(f, None, len(entries)), _flat(entries, curves)
    if not named and any(shapes):
        raise ValueError(
            "`p0` must hold one number for each parameter or, with `batch_axis`, one row of them "
            "for each curve. A dict may hold arrays."
        )
    held = {fixed} if isinstance(fixed, str) else set(() if fixed is None else fixed)
    if unknown := held - set(names):
        raise ValueError(f"`fixed` has {min(unknown, key=str)!r}, but the parameters are {names}.")
    parameters = _known_parameters(
        tuple(names), shapes, tuple(name in held for name in names), named
    )
    parameters.check(start if curves is None else None)
    return Model(f, parameters), start
