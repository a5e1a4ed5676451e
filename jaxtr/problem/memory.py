"""Remembers a trace of the user's functions for as long as nothing that they read has changed."""

from collections.abc import Callable, Hashable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._watcher import Surroundings, unseen_by_jax
from jaxtr.problem import compiling, intake, precision
from jaxtr.problem.tracing import Traced, trace
from jaxtr.problem.trees import Split, anonymous, is_traced

T = TypeVar("T")


class Remembered(NamedTuple, Generic[T]):
    value: T
    surroundings: Surroundings | None  # None if it holds for this call alone


@jax.tree_util.register_static
class Memory:
    def __init__(self) -> None:
        self._entries: dict[Hashable, Remembered[Any]] = {}

    def recall(self, key: Hashable) -> Remembered[Any] | None:
        entry = self._entries.get(key)
        return entry if entry and entry.surroundings and entry.surroundings.is_current() else None

    def keep(self, key: Hashable, entry: Remembered[Any]) -> None:
        self._entries.pop(key, None)
        if entry.surroundings is not None:
            self._entries[key] = entry
        for oldest in list(self._entries)[: -compiling.PROGRAMS_KEPT]:
            self._entries.pop(oldest, None)


@jax.jit
def memories() -> tuple[Memory, Memory, Array]:
    """One for traces and one for calls of `minimize`, and an array that is a tracer under `jit`.

    They are new whenever JAX would trace anew: under other settings, or with cleared caches.
    """
    return Memory(), Memory(), jnp.zeros((), bool)


def probe() -> Array:
    """A tracer under `jit`, whether or not anything in the call is one."""
    return memories()[-1]


def current(make: Callable[[bool], T], given: Any, purpose: Hashable, keep: bool) -> Remembered[T]:
    """`make(lift)`, which traces the functions in the static part of `given`, as they are now.

    With `lift`, the numbers in a trace should be inputs, since the next call may bring others.
    """
    (memory, _, tracer), (leaves, treedef) = memories(), jax.tree.flatten(given)
    eager = not isinstance(tracer, jax.core.Tracer)
    keep = keep and eager and not jax.config.jax_disable_jit  # type: ignore[attr-defined]
    key = keep and (purpose, treedef, *map(jax.typeof, leaves))
    if keep and (entry := memory.recall(key)) is not None:
        return entry
    surroundings = Surroundings(treedef, watch=keep)
    with unseen_by_jax(treedef), precision.full():
        value = make(eager and surroundings.has_numbers)
    intake.check_captured(jax.tree.leaves(value), surroundings.named_data())
    if not eager or is_traced(value):
        return Remembered(value, None)
    value = jax.tree.map(lambda a: a if isinstance(a, Array) else jax.device_put(a), value)
    if not keep:
        return Remembered(value, None)
    if surroundings.is_complete and not surroundings.is_current():
        # The functions write too, if only to count their calls.
        surroundings = Surroundings(treedef, watch=True)
    memory.keep(key, entry := Remembered(value, surroundings if surroundings.is_complete else None))
    return entry


@compiling.jit()
def _run(traced: Traced, *inputs: Any) -> list[Array]:
    return traced(*inputs)


def jit(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit`, for a function that calls those in its first argument as they are now."""

    def call(functions: Split, *rest: Any) -> T:
        given, keep = (functions, *rest), not functions.skeleton.is_mutable
        traced = current(lambda lift: trace(function, given, lift), given, function, keep).value
        return traced.program.output.fill(_run(traced.shared(), anonymous(functions), *rest))

    return call
