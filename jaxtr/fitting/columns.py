"""Numbers as people hold them, to plain arrays."""

import datetime
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr.problem.trees import is_traced
from jaxtr.results.messages import entry_name


class Column(NamedTuple):
    name: str
    values: Any  # float64 or complex128 on the host, unless they are traced. A null is NaN
    masked: Any  # of the same shape; None if no entry is
    is_narrow: bool  # it came as a JAX array of 32 bits or fewer
    variables: bool = False  # its first axis runs over the variables of a tuple, never over curves


def array_module(tree: Any) -> Any:
    """NumPy where it can serve: it compiles nothing, and keeps float64 while x64 is off."""
    return jnp if is_traced(tree) else np


def first_entry(name: str, where: np.ndarray) -> str:
    return entry_name(name, (), where.shape, int(np.argmax(where)))


def _refusal(place: str, value: Any) -> TypeError:
    if isinstance(value, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64):
        return TypeError(
            f"`{place}` is a date or a duration, {value}. Give numbers in a unit of your choice, "
            "such as (t - t[0]) / np.timedelta64(1, 'D') for days since the first."
        )
    kind = "a string" if isinstance(value, str | bytes) else f"of type {type(value).__name__}"
    return TypeError(f"`{place}` is {kind}, {str(value)!r}, and not a number. Convert it first.")


def _from_objects(name: str, entries: np.ndarray) -> np.ndarray:
    values = np.zeros(entries.shape, complex)
    for index, entry in enumerate(entries.flat):
        if entry is None or type(entry).__name__ == "NAType":  # the null of pandas
            entry = np.nan
        if not isinstance(entry, numbers.Number | np.bool_) or isinstance(entry, np.timedelta64):
            raise _refusal(entry_name(name, (), entries.shape, index), entry)
        values.flat[index] = complex(entry)  # type: ignore[arg-type]
    return values if values.imag.any() else values.real


def _stacked(name: str, rows: list[Column]) -> Column:
    for row in rows:
        if row.values.shape != rows[0].values.shape:
            raise ValueError(
                f"`{row.name}` has shape {row.values.shape} and `{rows[0].name}` has "
                f"{rows[0].values.shape}, but their lengths must agree."
            )
    masks = [np.zeros(r.values.shape, bool) if r.masked is None else r.masked for r in rows]
    with jax.numpy_dtype_promotion("standard"):
        values = array_module(rows).stack([row.values for row in rows])
    masked = np.stack(masks)
    return Column(name, values, masked if masked.any() else None, all(r.is_narrow for r in rows))


def _is_flat(entries: list[Any] | tuple[Any, ...]) -> bool:
    return all(issubclass(kind, numbers.Number | None) for kind in set(map(type, entries)))


def read(name: str, given: Any) -> Column:
    """From an array, a masked array, nested lists, or a column of pandas or Polars."""
    if isinstance(given, list | tuple) and not _is_flat(given):
        return _stacked(name, [read(f"{name}[{k}]", entry) for k, entry in enumerate(given)])
    is_narrow = isinstance(given, jax.Array) and (
        given.dtype.itemsize <= (8 if jnp.iscomplexobj(given) else 4)
    )
    if isinstance(given, jax.core.Tracer):
        return Column(name, given, None, is_narrow)
    values, masked = np.asarray(given), None
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        masked = np.ma.getmaskarray(given)
    if values.dtype.kind in "MmSUT" and values.size:
        raise _refusal(entry_name(name, (), values.shape, 0), values.flat[0])
    if values.dtype.kind == "O" or values.dtype.names:
        values = _from_objects(name, values)
    values = np.asarray(values, complex if np.iscomplexobj(values) else float)
    if masked is not None:
        values = np.where(masked, np.nan, values)
    return Column(name, values, masked, is_narrow)


def read_variables(name: str, given: Any) -> Any:
    """The independent variables, as a pytree of columns. A table becomes a dict of its own."""
    if given is None:
        return None
    if isinstance(given, dict) or hasattr(given, "columns"):
        keys = given if isinstance(given, dict) else given.columns
        return {key: read(f"{name}[{key!r}]", given[key]) for key in keys}
    if isinstance(given, list | tuple) and given and hasattr(given[0], "shape"):
        shapes = [getattr(entry, "shape", None) for entry in given]
        # Variables of one shape are stacked, as SciPy does. An open grid cannot be.
        if None not in shapes and len(set(shapes)) > 1 and _broadcast(shapes):
            return tuple(read(f"{name}[{k}]", entry) for k, entry in enumerate(given))
    return read(name, given)._replace(variables=isinstance(given, tuple))


def _broadcast(shapes: list[Any]) -> bool:
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        return False
    return True


def is_column(node: Any) -> bool:
    return isinstance(node, Column)


def cast(values: Any, dtype: np.dtype) -> Any:
    """To the real dtype, or to the complex one of its precision."""
    return values.astype(np.promote_types(dtype, "F") if np.iscomplexobj(values) else dtype)
