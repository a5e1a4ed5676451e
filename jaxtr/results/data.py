"""Faults in the user's data that explain how a solve ended. They are looked for on the host."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.core.status import Reason, Status
from jaxtr.problem.intake import complaints, lacks_spread, spoilt
from jaxtr.problem.trees import Split, entry_name, is_data, is_traced
from jaxtr.results.result import Result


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


@jax.jit
def _demoted(status: Array, reason: Array, doubted: Any) -> dict[str, Array]:
    wrong = doubted & (status == Status.CONVERGED.value)
    status = jnp.where(wrong, Status.STALLED.value, status)
    reason = jnp.where(wrong, Reason.PRECISION.value, reason)
    return {"status": status, "reason": reason, "success": status == Status.CONVERGED.value}


def after_lost_spread(result: Result, surely: bool) -> Result:
    """No success, if the rounding has `surely` shaped the fit, or if it has left it singular."""
    fields: dict[str, Any] = _demoted(
        result.status, result.reason, surely or result._remarks.singular
    )
    return dataclasses.replace(result, **fields)


def _is_in_doubt(result: Result) -> bool:
    if is_traced(result.status):
        return True
    status, singular = np.asarray(result.status), np.asarray(result._remarks.singular)
    return bool(np.any(singular | (status == Status.STALLED.value)))


def with_data_checked(result: Result, args: Split) -> Result:
    """The result, with the faults of the arguments that are not traced in its message."""
    lost = any(spoilt(array).size for array in args.arrays)
    faults = list(complaints(args.tree)) if lost else []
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
    result = after_lost_spread(result, lost) if faults else result
    if is_traced(result.status) or result.status.ndim:
        return result
    if np.asarray(result.status) == Status.NON_FINITE.value:
        faults = [*not_finite(args), *faults]
    # Not a field, since text in the tree's structure would keep results from being stacked.
    object.__setattr__(result, "_data_faults", tuple(faults))
    return result
