"""`jax.jit`, for programs that hold a user's function."""

import functools
import weakref
from collections.abc import Callable, Hashable, MutableMapping
from typing import Any

import jax

from jaxtr._watcher import unseen_by_jax
from jaxtr.core import platform
from jaxtr.problem import precision

PROGRAMS_KEPT = 64

_executables: MutableMapping[Any, dict[Hashable, Any]] = weakref.WeakKeyDictionary()


@functools.lru_cache(maxsize=PROGRAMS_KEPT)
def _jitted(function: Callable[..., Any], static: Any, treedef: Hashable, donated: Any = ()) -> Any:
    # JAX frees what it compiled for this wrapper once the wrapper is dropped.
    @functools.wraps(function)
    def wrapper(*args: Any) -> Any:
        # A custom derivative rule is run only now.
        with unseen_by_jax(treedef), precision.full():
            return function(*args)

    return jax.jit(wrapper, static_argnames=static, donate_argnames=donated)


def ahead_of_time(program: Any, given: tuple[Any, ...], rest: tuple[Any, ...], static: Any) -> Any:
    """The executable of `program(*given, *rest, static)`, for a batch's program from `jit`.

    The types of `rest` must follow from those of `given`. Any thread can call the executable,
    where the program itself would be traced again under that thread's settings.
    """
    jitted = _jitted(program.__wrapped__, program.static, jax.tree.structure(given[0]))
    leaves, treedef = jax.tree.flatten(given)
    kinds = tuple((jax.typeof(leaf), getattr(leaf, "sharding", None)) for leaf in leaves)
    known, key = _executables.setdefault(jitted, {}), (treedef, kinds, static)
    if key not in known:
        options = {"xla_cpu_prefer_vector_width": 512} if platform.current().wide_vectors else {}
        known[key] = jitted.lower(*given, *rest, static).compile(options)
    return known[key]


def jit(*static: str, donated: Any = ()) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile for each structure of the first argument, and keep only the latest programs.

    Plain `jax.jit` would keep them all. Each holds hundreds of memory maps, so a loop that passed a
    new lambda every time would run the process out of them.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(*args: Any) -> Any:
            return _jitted(function, static, jax.tree.structure(args[0]), donated)(*args)

        call.static = static  # type: ignore[attr-defined]
        return call

    return decorate
