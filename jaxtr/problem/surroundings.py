"""All that some functions can read besides their arguments, as it is at one moment."""

import contextlib
import functools
import hashlib
import numbers
import operator
import types
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxtr.problem import reach
from jaxtr.problem.holders import Attributes, Holder, Items
from jaxtr.problem.packages import is_of_jax, is_pure, module_of, package_of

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
    return isinstance(holder, Attributes) and isinstance(holder.owner, types.CellType)


class Surroundings:
    """Those of everything in `root`: globals, closures, defaults and attributes, of helpers too.

    Only with `watch` are the arrays read, and can `is_current` hold.

    Attributes:
        is_complete: Nothing was too large or too strange to be watched.
        has_numbers: There are numbers that users can change, and a trace would take for constants.
        uses_jax: Some of the code or the data is JAX's.
    """

    def __init__(self, root: Any, watch: bool = False) -> None:
        self.is_complete, self.has_numbers, self.uses_jax = True, False, False
        self._holders: list[Holder] = []
        self._watched: list[tuple[Holder, Sequence[Any]]] = []
        arrays: list[np.ndarray] = []
        queue, seen = [(root, False)], {id(root)}
        for value, is_held in queue:  # the nearest first, in case there are too many
            if isinstance(value, np.ndarray):
                arrays.append(value)
            for holder in reach.holders_of(value):
                for part in self._open(holder, MOST_VALUES - len(queue)):
                    held = is_held or holder.watched
                    self.has_numbers |= held and _is_number(part)
                    self.uses_jax |= is_of_jax(part)
                    if id(part) not in seen and not _is_named(holder, part):
                        seen.add(id(part))
                        queue.append((part, held))
        self.is_complete &= sum(array.nbytes for array in arrays) <= MOST_BYTES
        self.has_numbers |= not self.is_complete
        self._arrays = [(a, _contents(a)) for a in arrays] if watch and self.is_complete else None

    def _open(self, holder: Holder, room: int) -> Sequence[Any]:
        if holder is reach.UNKNOWN or holder.size > room:
            self.is_complete = False
            return ()
        self._holders.append(holder)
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

    @contextlib.contextmanager
    def unseen_by_jax(self) -> Iterator[None]:
        """Meanwhile, each value that JAX may remember is replaced by an equal one that is new.

        JAX converts a NumPy array once, and hands out that copy for as long as any program holds
        it: with the old contents, and in the old dtype whatever x64 now says. Likewise it keeps the
        trace of a loop's body. Both are found by identity, so a view or a twin neither gets them
        nor leaves one behind.
        """
        new: dict[int, Any] = {}
        replaced = [
            (holder, key, value, twin)
            for holder in self._holders
            for key in holder.keys()  # noqa: SIM118
            if (twin := _twin(value := holder.get(key), new)) is not value
        ]
        try:
            for holder, key, _, twin in replaced:
                holder.put(key, twin)
            yield
        finally:
            for holder, key, value, twin in replaced:
                if holder.get(key) is twin:
                    holder.put(key, value)


def _is_number(value: Any) -> bool:
    return issubclass(type(value), numbers.Number | np.ndarray) and type(value) is not bool


def _twin(value: Any, known: dict[int, Any]) -> Any:
    """The value itself, if there is nothing in it to replace or if that can be done in place."""
    if id(value) not in known:
        known[id(value)] = _new_twin(value, known)
    return known[id(value)]


def _new_twin(value: Any, known: dict[int, Any]) -> Any:
    def twins(*parts: Any) -> list[Any] | None:
        others = [_twin(part, known) for part in parts]
        return None if all(map(operator.is_, parts, others)) else others

    cls = type(value)
    if cls in (np.ndarray, np.memmap, np.matrix):
        return value.view()
    # JAX's caches hold a function weakly, so one with no weak reference is in none of them.
    if cls is types.FunctionType and weakref.getweakrefcount(value):
        return value if is_pure(module_of(value)) else _copy_of(value)
    if cls is tuple or (issubclass(cls, tuple) and hasattr(cls, "_fields")):
        is_short = len(value) <= MOST_VALUES
        return tuple.__new__(cls, parts) if is_short and (parts := twins(*value)) else value
    if cls is types.MethodType and (parts := twins(value.__self__)):
        return cls(value.__func__, *parts)
    if package_of(cls.__module__) == "jaxlib":
        # A jitted method of a tuple can be given other arrays only by passing over the `jit`.
        inner = Attributes(value).get("__wrapped__")
        if type(inner) is types.MethodType and (parts := twins(inner)):
            return parts[0]
    return value


def _copy_of(function: types.FunctionType) -> types.FunctionType:
    """It shares the globals, the closure and the attributes, so what it writes is kept."""
    defaults = function.__defaults__ and tuple(_twin(d, {}) for d in function.__defaults__)
    copy = types.FunctionType(
        function.__code__, function.__globals__, function.__name__, defaults, function.__closure__
    )
    for name in (*functools.WRAPPER_ASSIGNMENTS, "__kwdefaults__", "__dict__"):
        setattr(copy, name, getattr(function, name))
    return copy
