"""`jax.jit`, for programs that hold a user's function."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

PROGRAMS_KEPT = 64


@functools.lru_cache(maxsize=PROGRAMS_KEPT)
def _jitted(function: Callable[..., Any], static: tuple[str, ...], _: Hashable) -> Any:
    # JAX frees what it compiled for this wrapper once the wrapper is dropped.
    @functools.wraps(function)
    def wrapper(*args: Any) -> Any:
        return function(*args)

    return jax.jit(wrapper, static_argnames=static)


def jit(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile for each structure of the first argument, and keep only the latest programs.

    Plain `jax.jit` would keep them all. Each holds hundreds of memory maps, so a loop that passed a
    new lambda every time would run the process out of them.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(*args: Any) -> Any:
            return _jitted(function, static, jax.tree.structure(args[0]))(*args)

        return call

    return decorate
