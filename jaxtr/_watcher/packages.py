"""Which code is read to find what it depends on, and which is taken on trust."""

import functools
import sys
import sysconfig
import types
from typing import Any

# The functions of these depend on their arguments alone. Leaving one out costs only time.
_OF_JAX = {"jax", "jaxlib", "jaxtr", "chex", "optax", "equinox", "flax", "diffrax", "lineax"}
_OF_JAX |= {"jaxtyping", "numpyro", "optimistix"}
_PURE = _OF_JAX | {"numpy", "scipy", "ml_dtypes", "math", "cmath"}
_PURE |= {"abc", "builtins", "collections", "contextlib", "copy", "dataclasses", "enum", "numbers"}
_PURE |= {"functools", "itertools", "operator", "reprlib", "types", "typing", "warnings"}
# All but these, which read a file, a random state or any name.
IMPURE = (
    *("numpy.random", "numpy.load", "numpy.genfromtxt", "numpy.fromfile", "numpy.memmap"),
    *("jax.numpy.load", "scipy.io"),
    *(f"builtins.{name}" for name in ("eval", "exec", "globals", "input", "__import__")),
)


def package_of(module: Any) -> str:
    return module.partition(".")[0].lstrip("_") if isinstance(module, str) else ""


def module_of(value: Any) -> Any:
    """The name of the one that defines it, whatever `functools.wraps` has made it say."""
    if type(value) is types.FunctionType:
        return value.__globals__.get("__name__")
    if issubclass(type(value), types.ModuleType):
        return vars(value).get("__name__")
    return (value if issubclass(type(value), type) else type(value)).__module__


def is_pure(module: Any) -> bool:
    return package_of(module) in _PURE


def is_users_function(value: Any) -> bool:
    return type(value) is types.FunctionType and not is_pure(module_of(value))


def is_of_jax(value: Any) -> bool:
    return package_of(module_of(value)) in _OF_JAX


@functools.cache
def is_foreign(module: Any) -> bool:
    """An installed module that makes no use of JAX, and would take too long to read."""
    contents = getattr(sys.modules.get(module), "__dict__", {})
    path = contents.get("__file__") or ""
    installed = path.startswith(sysconfig.get_path("stdlib")) or "-packages" in path
    return installed and not any(map(is_of_jax, list(contents.values())))
