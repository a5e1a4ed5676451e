"""Numbers as people hold them, to plain arrays."""

import contextlib
import dataclasses
import datetime
import numbers
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr.core import platform
from jaxtr.problem.trees import entry_name, is_traced

Refusals = dict[Any, Exception]  # by heading; under None, that of a table used as a matrix


@dataclasses.dataclass
class Column:
    name: str
    values: Any  # on the host and in 64 bits, unless traced or `stays_on_device`. A null is NaN
    masked: Any  # of the same shape; None if no entry is
    is_narrow: bool  # it came as a JAX array of 32 bits or fewer
    variables: bool = False  # its first axis runs over the variables of a tuple, never over curves
    typed: bool = False  # its integers or booleans stay so


def array_module(tree: Any) -> Any:
    """NumPy where it can serve: it compiles nothing, and keeps float64 while x64 is off."""
    return jnp if is_traced(tree) else np


def first_entry(name: str, where: np.ndarray) -> str:
    return entry_name(name, (), where.shape, int(np.argmax(where)))


def _is_numeral(entry: Any) -> bool:
    try:
        float(entry)
    except (TypeError, ValueError):
        return False
    return True


def _refusal(name: str, entries: np.ndarray, wrong: Iterable[int]) -> TypeError:
    """One stray word turns a whole column of a file into text, so that word is the one to name."""
    places = list(wrong)
    index = next((k for k in places if not _is_numeral(entries.flat[k])), places[0])
    place, value = entry_name(name, (), entries.shape, index), entries.flat[index]
    if isinstance(value, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64):
        return TypeError(
            f"`{place}` is a date or a duration, {value}. Give numbers in a unit of your choice, "
            "such as (t - t[0]) / np.timedelta64(1, 'D') for days since the first."
        )
    kind = "a string" if isinstance(value, str | bytes) else f"of type {type(value).__name__}"
    return TypeError(f"`{place}` is {kind}, {str(value)!r}, and not a number. Convert it first.")


def masked(name: str) -> ValueError:
    return ValueError(
        f"`{name}` has masked entries, and JAX would drop the mask. Leave out those rows, or pass "
        "its `.filled(0)` and its `.mask` as two arrays."
    )


def _from_objects(name: str, entries: np.ndarray) -> np.ndarray:
    # NAType is the null of pandas.
    flat = [np.nan if e is None or type(e).__name__ == "NAType" else e for e in entries.flat]
    kinds = set(map(type, flat)) - {np.timedelta64}
    kinds = {kind for kind in kinds if issubclass(kind, numbers.Number | np.bool_)}
    if wrong := [k for k, entry in enumerate(flat) if type(entry) not in kinds]:
        raise _refusal(name, entries, wrong)
    values = np.array([complex(entry) for entry in flat], complex).reshape(entries.shape)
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
        parts = [row.values for row in rows]
        values = array_module(parts).stack(parts)
    masked = np.stack(masks)
    return Column(name, values, masked if masked.any() else None, all(r.is_narrow for r in rows))


def is_flat(entries: list[Any] | tuple[Any, ...]) -> bool:
    return all(issubclass(kind, numbers.Number | None) for kind in set(map(type, entries)))


def is_narrow(given: Any) -> bool:
    return isinstance(given, jax.Array) and given.dtype.itemsize <= 4 + 4 * jnp.iscomplexobj(given)


def stays_on_device(given: Any) -> bool:
    """Finite floats on an accelerator, which the host would take longer to read than it to fit."""
    if platform.current().in_turn or not isinstance(given, jax.Array) or is_traced(given):
        return False
    usual = given.dtype == np.float32 or given.dtype == jax.dtypes.canonicalize_dtype(float)
    return usual and bool(_is_finite(given))


_is_finite = jax.jit(lambda values: jnp.isfinite(values).all())


def read(name: str, given: Any, typed: bool = False, of_batch: bool = False) -> Column:
    """From an array, a masked array, nested lists, or a column of pandas or Polars."""
    if of_batch and stays_on_device(given):
        return Column(name, given, None, is_narrow(given))
    if isinstance(given, list | tuple) and not is_flat(given):
        return _stacked(name, [read(f"{name}[{k}]", entry) for k, entry in enumerate(given)])
    if isinstance(given, jax.core.Tracer):
        return Column(
            name, given, None, is_narrow(given), typed=typed and given.dtype.kind in "biu"
        )
    values, masked = np.asarray(given), None
    if isinstance(given, np.ma.MaskedArray) and given.dtype.names is None and given.mask.any():
        masked = np.ma.getmaskarray(given)
        values = np.where(masked, np.nan, values) if values.dtype.kind == "O" else values
    if values.dtype.kind in "MmSUT" and values.size:
        raise _refusal(name, values, range(values.size))
    if values.dtype.kind == "O" or values.dtype.names:
        values = _from_objects(name, values)
    if typed and values.dtype.kind in "biu":
        values = values if values.dtype.kind == "b" else cast(values, np.dtype(float), typed)
        return Column(name, values, masked, is_narrow(given), typed=values.dtype.kind != "f")
    values = np.asarray(values, complex if values.dtype.kind == "c" else float)
    if masked is not None:
        values = np.where(masked, np.nan, values)
    return Column(name, values, masked, is_narrow(given))


def headings(given: Any) -> Any:
    """Those of a dict, a data frame or a structured array; None for anything else."""
    if isinstance(given, np.ndarray):
        return given.dtype.names
    return given if isinstance(given, Mapping) else getattr(given, "columns", None)


def labelled(given: Any) -> Any:
    """A Series with names for its index as a dict. Anything else stays."""
    labels = given.keys() if hasattr(given, "to_numpy") and hasattr(given, "keys") else ()
    if not len(labels) or not all(isinstance(label, str) for label in labels):
        return given
    if len(set(labels)) < len(labels):
        raise ValueError(f"The labels {[*labels]} name one parameter twice.")
    return {label: np.asarray(given[label])[()] for label in labels}


def read_table(name: str, given: Any, refusals: Refusals) -> dict[Any, Column]:
    """The columns that hold numbers. The others get a refusal, in case they are asked for."""
    table = {}
    refusals[None] = TypeError(
        f"`{name}` is a table, which the function gets as a dict of columns, to be read as "
        "`table[heading]`. If it is meant as a matrix, pass one, as from `.to_numpy()`."
    )
    for key in headings(given):
        try:
            table[key] = read(f"{name}[{key!r}]", given[key], typed=True)
        except (TypeError, ValueError) as refusal:
            refusals[key] = refusal
    return table


@contextlib.contextmanager
def refusing() -> Iterator[Refusals]:
    """Refusals by heading, which take the place of the error for a missing column."""
    refusals: Refusals = {}
    try:
        yield refusals
    except (KeyError, TypeError, AttributeError) as error:
        key = error.args[0] if isinstance(error, KeyError) and error.args else ""
        if isinstance(key, str | int) and key in refusals:
            raise refusals[key] from None
        as_matrix = re.search(r"\bdict\b|slice|dtype object", str(error)) or not isinstance(
            key, str
        )
        if as_matrix and None in refusals:
            raise refusals[None] from error
        raise


def read_variables(name: str, given: Any, refusals: Refusals, of_batch: bool = False) -> Any:
    """The independent variables, as a pytree of columns."""
    if given is None:
        return None
    if headings(given) is not None:
        return read_table(name, given, refusals)
    if isinstance(given, list | tuple) and given and hasattr(given[0], "shape"):
        shapes = [getattr(entry, "shape", None) for entry in given]
        # Variables of one shape are stacked, as SciPy does. An open grid cannot be.
        if None not in shapes and len(set(shapes)) > 1 and _broadcast(shapes):
            return tuple(read(f"{name}[{k}]", entry) for k, entry in enumerate(given))
    column = read(name, given, of_batch=of_batch)
    column.variables = isinstance(given, tuple)
    return column


def _broadcast(shapes: list[Any]) -> bool:
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        return False
    return True


def cast(values: Any, dtype: np.dtype, typed: bool = False) -> Any:
    """To the real dtype, or to the complex or integer one of its precision."""
    kind = values.dtype.kind
    if typed and kind != "b":
        whole = values.astype(f"i{dtype.itemsize}")
        return whole if is_traced(whole) or np.array_equal(whole, values) else values.astype(dtype)
    target = values.dtype if typed else np.promote_types(dtype, "F") if kind == "c" else dtype
    return values.astype(target)
