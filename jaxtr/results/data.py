"""Faults in the user's data that explain how a solve ended. They are looked for on the host."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.core.status import Reason, Status
from jaxtr.problem.trees import Split, is_data, is_traced
from jaxtr.results.messages import X64, entry_name
from jaxtr.results.result import Result

FEWEST_VALUES = 64  # of float32 across a column's range; with fewer, the rounding shapes the fit
LEAST_SPREAD = FEWEST_VALUES * float(np.finfo("float32").eps)


def _concrete(args: Split) -> Iterator[tuple[Any, Any]]:
    for path, leaf in jax.tree.leaves_with_path(args.tree):
        if (
            is_data(leaf)
            and not is_traced(leaf)
            and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
        ):
            yield path, leaf


def not_finite(args: Split) -> Iterator[str]:
    for path, leaf in _concrete(args):
        if not getattr(leaf, "is_fully_addressable", True):
            continue
        values = np.asarray(leaf)
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            others = f", and {bad.size - 1} more of its entries are not finite" * (bad.size > 1)
            name = entry_name("args", path, values.shape, bad[0])
            yield f"{name} is {values.flat[bad[0]]}{others}."


def _hardly_varies(array: np.ndarray) -> bool:
    columns = array if len(array) > 1 else array.ravel()
    with np.errstate(invalid="ignore", over="ignore"):
        spread, size = np.ptp(columns, axis=0), np.abs(columns[0])
        # A spread near float64's own rounding is that of a constant.
        return bool(np.any((spread > 1e-13 * size) & (spread < LEAST_SPREAD * size)))


def lacks_spread(array: Any) -> bool:
    """Whether a column of float32 varies, but over only a few of the values that it can hold."""
    readable = not is_traced(array) and getattr(array, "is_fully_addressable", True)
    narrow = getattr(array, "dtype", None) == np.float32
    return readable and narrow and array.size > 1 and _hardly_varies(np.asarray(array))


def loses_spread(array: Any) -> bool:
    """Whether a float64 column varies, but hardly does once JAX has rounded it to float32."""
    if not isinstance(array, np.ndarray) or array.dtype != np.float64 or array.size < 2:
        return False
    if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype:
        return False
    if array.ndim == 1 and abs(array.item(-1) - array.item(0)) > LEAST_SPREAD * abs(array.item(0)):
        return False  # the usual case, settled without reading the column
    return _hardly_varies(array)


@jax.jit
def _demoted(status: Array, reason: Array, singular: Array) -> dict[str, Array]:
    wrong = singular & (status == Status.CONVERGED.value)
    status = jnp.where(wrong, Status.STALLED.value, status)
    reason = jnp.where(wrong, Reason.PRECISION.value, reason)
    return {"status": status, "reason": reason, "success": status == Status.CONVERGED.value}


def after_lost_spread(result: Result) -> Result:
    """A fit that the rounding of its data has left singular is no success."""
    fields: dict[str, Any] = _demoted(result.status, result.reason, result._remarks.singular)
    return dataclasses.replace(result, **fields)


def _is_in_doubt(result: Result) -> bool:
    if is_traced(result.status):
        return True
    status, singular = np.asarray(result.status), np.asarray(result._remarks.singular)
    return bool(np.any(singular | (status == Status.STALLED.value)))


def with_data_checked(result: Result, args: Split) -> Result:
    """The result, with the faults of the arguments that are not traced in its message."""
    faults = []
    if any(map(loses_spread, args.arrays)):
        faults = [
            f"The float64 data in args{jax.tree_util.keystr(path)} lost their spread when JAX "
            f"rounded them to float32. Subtract their mean first, or {X64}."
            for path, leaf in _concrete(args)
            if loses_spread(leaf)
        ]
    # These may be on a device, so they are read only if they can matter.
    if any(getattr(array, "dtype", None) == np.float32 for array in args.arrays) and _is_in_doubt(
        result
    ):
        faults += [
            f"The float32 data in args{jax.tree_util.keystr(path)} have too few distinct values "
            "for their size. Subtract their mean before you round them to float32."
            for path, leaf in _concrete(args)
            if lacks_spread(leaf)
        ]
    result = after_lost_spread(result) if faults else result
    if is_traced(result.status) or result.status.ndim:
        return result
    if np.asarray(result.status) == Status.NON_FINITE.value:
        faults = [*not_finite(args), *faults]
    # Not a field, since text in the tree's structure would keep results from being stacked.
    object.__setattr__(result, "_data_faults", tuple(faults))
    return result
