"""Keeps JAX from using what it remembers of a user's values.

JAX converts a NumPy array once, and hands out that copy for as long as any program holds it: with
the old contents, and in the old dtype whatever x64 now says. Likewise it keeps the trace of a
loop's body. Both are found by identity, so an equal twin neither gets them nor leaves one behind.
"""

import contextlib
import functools
import operator
import threading
import types
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxtr._watcher.holders import Attributes, Holder
from jaxtr._watcher.packages import is_users_function, package_of
from jaxtr._watcher.surroundings import MOST_VALUES, Surroundings

_EPOCH = jax.make_user_context(None)  # a key of all JAX's caches of traces
_TRACING = threading.RLock()  # one thread would take another's twin for the value to put back


@contextlib.contextmanager
def unseen_by_jax(root: Any, lasting: bool = False) -> Iterator[None]:
    """Meanwhile, the functions in `root` read twins. If it is `lasting`, no thread waits for it."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.nullcontext() if lasting else _TRACING)
        found = Surroundings(root)
        if found.data and not found.assigns:
            # Copies with their own globals and closures keep the twins from other threads.
            ours = (each for each in found.holders if not each.watched or each.owner is root)
            stack.enter_context(_replaced(ours, functools.partial(_private, known={})))
            found = Surroundings(root)
        stack.enter_context(_replaced(found.holders, functools.partial(_twin, known={})))
        if found.hides_a_body:
            stack.enter_context(_EPOCH(object()))
        yield


@contextlib.contextmanager
def _replaced(holders: Iterable[Holder], other: Callable[[Any], Any]) -> Iterator[None]:
    replaced = [
        (holder, key, value, new)
        for holder in holders
        for key in holder.keys()  # noqa: SIM118
        if (new := other(value := holder.get(key))) is not value
    ]
    try:
        for holder, key, _, new in replaced:
            holder.put(key, new)
        yield
    finally:
        for holder, key, value, new in replaced:
            if holder.get(key) is new:
                holder.put(key, value)


def _rebuilt(value: Any, other: Callable[[Any], Any]) -> Any:
    """A tuple or a method cannot be written to, so it is made anew if any part of it is."""

    def changed(*parts: Any) -> list[Any] | None:
        others = [other(part) for part in parts]
        return None if all(map(operator.is_, parts, others)) else others

    cls = type(value)
    if cls is tuple or (issubclass(cls, tuple) and hasattr(cls, "_fields")):
        is_short = len(value) <= MOST_VALUES
        return tuple.__new__(cls, parts) if is_short and (parts := changed(*value)) else value
    if cls is types.MethodType and (parts := changed(value.__func__, value.__self__)):
        return cls(*parts)
    if package_of(cls.__module__) == "jaxlib":
        # A jitted method of a tuple can be given other arrays only by passing over the `jit`.
        inner = Attributes(value).get("__wrapped__")
        if type(inner) is types.MethodType and (parts := changed(inner.__self__)):
            return types.MethodType(inner.__func__, *parts)
    return value


def _twin(value: Any, known: dict[int, Any]) -> Any:
    """The value itself, if there is nothing in it to replace or if that can be done in place."""
    if id(value) not in known:
        if type(value) in (np.ndarray, np.memmap, np.matrix):
            known[id(value)] = value.view()
        # JAX's caches hold a function weakly, so one with no weak reference is in none of them.
        elif is_users_function(value) and weakref.getweakrefcount(value):
            known[id(value)] = copy = _copy_of(value, value.__globals__, value.__closure__)
            copy.__defaults__ = _twin(value.__defaults__, known)
        else:
            known[id(value)] = _rebuilt(value, functools.partial(_twin, known=known))
    return known[id(value)]


def _private(value: Any, known: dict[int, Any]) -> Any:
    """A function that shares no variable with the user's, nor do the helpers that it names."""
    if id(value) in known:
        return known[id(value)]
    if type(value) is functools.partial:
        return functools.partial(_private(value.func, known), *value.args, **value.keywords)
    if not is_users_function(value):
        return _rebuilt(value, functools.partial(_private, known=known))
    shared, cells = value.__globals__, value.__closure__ or ()
    own = known.setdefault(id(shared), dict(shared))
    copy = known[id(value)] = _copy_of(value, own, tuple(types.CellType() for _ in cells))
    for old, new in zip(cells, copy.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # an empty cell
            new.cell_contents = _private(old.cell_contents, known)
    own |= {n: _private(shared[n], known) for n in value.__code__.co_names if n in shared}
    return copy


def _copy_of(function: Any, own: dict[str, Any], cells: Any) -> types.FunctionType:
    copy = types.FunctionType(function.__code__, own, None, function.__defaults__, cells)
    for name in (*functools.WRAPPER_ASSIGNMENTS, "__kwdefaults__", "__dict__"):
        setattr(copy, name, getattr(function, name))
    return copy
