"""Keeps a trace from inheriting the dtypes of one that was made before x64 was switched.

JAX remembers the dtype that it gave a captured NumPy array, for as long as any program holds it.
"""

import gc
import weakref
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxtr.problem import compiling

T = TypeVar("T")

# For each setting of x64, the captured arrays that were traced under it, by identity.
_seen: dict[bool, Any] = {on: weakref.WeakValueDictionary() for on in (False, True)}


class _Inherited(Exception):
    pass


def check(constants: Iterable[Any]) -> None:
    on = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
    for constant in constants:
        if not isinstance(constant, jax.Array) and np.ndim(constant):
            if id(constant) in _seen[not on]:
                raise _Inherited
            _seen[on][id(constant)] = constant


def afresh(trace: Callable[[], T]) -> T:
    """`trace()`, a second time and with nothing remembered if `check` objects."""
    try:
        return trace()
    except _Inherited:
        pass  # until this block ends, the traceback holds the array
    for arrays in _seen.values():
        arrays.clear()
    compiling.forget()
    gc.collect()
    return trace()
