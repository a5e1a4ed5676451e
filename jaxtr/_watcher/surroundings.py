"""All that some functions can read besides their arguments, as it is at one moment."""

import functools
import hashlib
import numbers
import operator
import types
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxtr._watcher import reach
from jaxtr._watcher.holders import Cell, Holder, Items
from jaxtr._watcher.packages import is_of_jax, is_pure

# Beyond these, a new trace is quicker than a look at everything.
MOST_VALUES, MOST_BYTES = 5000, 2**25


def _contents(array: np.ndarray) -> tuple[Any, ...]:
    if array.nbytes <= 4096:
        return array.shape, array.dtype, array.tobytes()
    return array.shape, array.dtype, hashlib.sha256(array.ravel("K").view(np.uint8).data).digest()


def _is_named(holder: Holder, value: Any) -> bool:
    """A module that code reads by name, which `reach` has followed as far as it is used."""
    if not isinstance(value, types.ModuleType):
        return False
    if isinstance(holder, Items):
        return holder.names is not None
    return isinstance(holder, Cell)


class Surroundings:
    """Those of everything in `root`: globals, closures, defaults and attributes, of helpers too.

    Only with `watch` are the arrays read, and can `is_current` hold.

    Attributes:
        is_complete: Nothing was too large or too strange to be watched.
        has_numbers: There are numbers that users can change, and a trace would take for constants.
        uses_jax: Some of the code or the data is JAX's.
        assigns: Some of the user's code assigns to a global or a variable of a closure.
        hides_a_body: JAX may remember the trace of something here that can be given no twin.
        data: The arrays, tables and columns.
    """

    def __init__(self, root: Any, watch: bool = False) -> None:
        self.is_complete, self.has_numbers, self.uses_jax = True, False, False
        self.assigns = self.hides_a_body = False
        self.data: list[Any] = []
        self.holders: list[Holder] = []
        self._watched: list[tuple[Holder, Sequence[Any]]] = []
        queue, seen = [(root, False)], {id(root)}
        for value, is_held in queue:  # the nearest first, in case there are too many
            if isinstance(value, np.ndarray) or hasattr(type(value), "to_numpy"):
                self.data.append(value)
            self.assigns |= reach.assigns(value)
            self.hides_a_body |= _may_be_a_cached_body(value)
            for holder in reach.holders_of(value):
                for part in self._open(holder, MOST_VALUES - len(queue)):
                    held = is_held or holder.watched
                    self.has_numbers |= held and _is_number(part)
                    self.uses_jax |= is_of_jax(part)
                    if id(part) not in seen and not _is_named(holder, part):
                        seen.add(id(part))
                        queue.append((part, held))
        arrays = [value for value in self.data if isinstance(value, np.ndarray)]
        self.is_complete &= sum(array.nbytes for array in arrays) <= MOST_BYTES
        self.has_numbers |= not self.is_complete
        self._arrays = [(a, _contents(a)) for a in arrays] if watch and self.is_complete else None

    def _open(self, holder: Holder, room: int) -> Sequence[Any]:
        if holder is reach.UNKNOWN or holder.size > room:
            self.is_complete = False
            self.hides_a_body |= holder is not reach.UNKNOWN and any(map(callable, holder.values()))
            return ()
        self.holders.append(holder)
        values = holder.values()
        if holder.watched:
            self._watched.append((holder, values))
        return values

    def is_current(self) -> bool:
        """Whether the functions would read today what they did then."""
        if self._arrays is None:
            return False
        for holder, then in self._watched:
            now = holder.values()
            if len(now) != len(then) or not all(map(operator.is_, now, then)):
                return False
        return all(_contents(array) == then for array, then in self._arrays)

    def named_data(self) -> Iterator[tuple[str, Any]]:
        """Each of `data`, with the name of a variable or an attribute that holds it."""
        names = {
            id(holder.get(key)): getattr(holder, "variable", key)
            for holder in self.holders
            for key in holder.keys()  # noqa: SIM118
            if isinstance(key, str)
        }
        yield from ((names.get(id(value), type(value).__name__), value) for value in self.data)


def _is_number(value: Any) -> bool:
    return issubclass(type(value), numbers.Number | np.ndarray) and type(value) is not bool


def _may_be_a_cached_body(value: Any) -> bool:
    """JAX finds these by equality, so a twin would not do. Its caches hold them weakly."""
    cls = type(value)
    if not callable(value) or issubclass(cls, type | types.FunctionType):
        return False
    is_wrapper = issubclass(cls, functools.partial | types.MethodType)
    return (is_wrapper or not is_pure(cls.__module__)) and weakref.getweakrefcount(value) > 0
