"""The one way in for data. They reach the objective as the numbers they were, or are refused."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxtr.problem import columns
from jaxtr.problem.headings import in_fitting_types
from jaxtr.problem.trees import is_traced

X64 = 'turn on x64 with `jax.config.update("jax_enable_x64", True)` and use float64 parameters'
FEWEST_VALUES = 64  # of float32 across a column's range; with fewer, the rounding shapes the fit
LEAST_SPREAD = FEWEST_VALUES * float(np.finfo("float32").eps)


def as_tuple(args: Any) -> tuple[Any, ...]:
    """Anything but a plain tuple is one argument, a NamedTuple of data included."""
    return args if type(args) is tuple else (args,)


def _name(path: Any) -> str:
    """Of a leaf in a tuple of arguments, or in a dict of keywords."""
    root = getattr(path[0], "key", None) or f"args{jax.tree_util.keystr(path[:1])}"
    return root + jax.tree_util.keystr(path[1:])


def _map_named(function: Callable[[str, Any], Any], args: Any, is_leaf: Any = None) -> Any:
    return jax.tree.map_with_path(lambda at, leaf: function(_name(at), leaf), args, is_leaf=is_leaf)


def _hardly_varies(array: np.ndarray) -> np.ndarray:
    """For each column."""
    array = array if len(array) > 1 else array.ravel()
    with np.errstate(invalid="ignore", over="ignore"):
        spread, size = np.fmax.reduce(array) - (least := np.fmin.reduce(array)), np.abs(least)
        # A spread near float64's own rounding is that of a constant.
        return (spread > 1e-13 * size) & (spread < LEAST_SPREAD * size)


def lacks_spread(array: Any) -> bool:
    """Whether a column of float32 varies, but over only a few of the values that it can hold."""
    readable = not is_traced(array) and getattr(array, "is_fully_addressable", True)
    narrow = getattr(array, "dtype", None) == np.float32
    return bool(readable and narrow and array.size > 1 and _hardly_varies(np.asarray(array)).any())


def spoilt(array: Any) -> np.ndarray:
    """The entries that JAX, with x64 off, would wrap, or round until their column hardly varies."""
    none = np.zeros(0)
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "iuf" or not array.size:
        return none
    if (narrow := jax.dtypes.canonicalize_dtype(array.dtype)).itemsize == array.itemsize:
        return none
    if array.dtype.kind != "f":
        return array[array.astype(narrow) != array]
    if array.ndim < 2 and abs(array.item(-1) - array.item(0)) > LEAST_SPREAD * abs(array.item(0)):
        return none  # the usual case, settled without reading the column
    if array.size < 2 or not (doubtful := _hardly_varies(array)).any():
        return none
    # Two entries of a short column are often that close by chance, but are seldom merged.
    own = np.sort(array.reshape(-1, doubtful.size)[:, doubtful.ravel()], axis=0)
    merged = (np.diff(own, axis=0) > 0) & (np.diff(own.astype(narrow), axis=0) == 0)
    return own[:, merged.any(0)]


def complaint(name: str, values: np.ndarray) -> str:
    if values.dtype.kind == "f":
        return (
            f"The float64 data in {name} lost their spread when JAX rounded them to float32. "
            f"Subtract their mean first, or {X64}."
        )
    return (
        f"{name} holds {values.flat[0]}, which JAX would wrap to fit it in int32. Convert it to "
        f"floats, or {X64}."
    )


def _is_plain(leaf: Any) -> bool:
    return not isinstance(leaf, np.ndarray | np.integer) or (
        leaf.dtype.kind not in "iu" and not np.ma.isMaskedArray(leaf)
    )


def checked(args: Any) -> Any:
    """With no mask dropped, no integer wrapped, and none so narrow that a sum would overflow."""

    def check(name: str, leaf: Any) -> Any:
        if _is_plain(leaf) or leaf.dtype.names:
            return leaf
        if np.ma.is_masked(leaf):
            raise columns.masked(name)
        if (values := np.asarray(leaf)).dtype.kind not in "iu":
            return values
        if (wrapped := spoilt(values)).size:
            raise ValueError(complaint(name, wrapped))
        return values.astype(int) if values.itemsize < 4 else values

    return args if all(map(_is_plain, jax.tree.leaves(args))) else _map_named(check, args)


def complaints(args: Any) -> Iterator[str]:
    for path, leaf in jax.tree.leaves_with_path(args):
        if (values := spoilt(leaf)).size:
            yield complaint(_name(path), values)


def refuse_spoilt(args: Any) -> None:
    """For the front ends that have no result to say it in."""
    if message := " ".join(complaints(args)):
        raise ValueError(message)


def check_captured(constants: list[Any], data: Iterable[tuple[str, Any]]) -> None:
    """Of the data that a function reads, those count that reach its trace: NumPy spoils none."""
    constants = [np.asarray(c) for c in constants if isinstance(c, np.ndarray) and c.size > 1]
    for name, value in data if constants and not jax.config.jax_enable_x64 else ():  # type: ignore[attr-defined]
        keys = columns.headings(value)
        parts = {name: value} if keys is None else {f"{name}[{k!r}]": value[k] for k in keys}
        for label, part in parts.items():
            if not (harmed := spoilt(part := np.asarray(part))).size:
                continue
            narrow = jax.dtypes.canonicalize_dtype(part.dtype)
            for constant in (c for c in constants if c.dtype == narrow):
                has_harmed = np.isin(constant, harmed.astype(narrow)).any()
                if (
                    has_harmed
                    and np.isin(constant[constant == constant], part.astype(narrow)).all()
                ):
                    raise ValueError(complaint(f"`{label}`, which the function reads,", harmed))


def _is_row(node: Any) -> bool:
    return type(node) is list and len(node) > 0 and columns.is_flat(node)


def _is_foreign(node: Any) -> bool:
    """A table, a column or dates: data, but nothing that JAX can take."""
    is_odd = isinstance(node, np.ndarray) and (node.dtype.kind in "OMm" or node.dtype.names)
    return bool(is_odd) or hasattr(type(node), "to_numpy")


def as_arrays(args: Any, refusals: columns.Refusals) -> Any:
    """Lists of numbers and columns as arrays, and tables as dicts of them. All else stays."""

    def read(name: str, node: Any) -> Any:
        if not isinstance(node, Mapping) and columns.headings(node) is not None:
            table = columns.read_table(name, node, refusals)
            gaps = {k: columns.masked(c.name) for k, c in table.items() if c.masked is not None}
            refusals.update(gaps)
            return {key: column.values for key, column in table.items() if key not in gaps}
        is_column = hasattr(type(node), "to_numpy") and np.ndim(node) == 1
        return columns.read(name, node, typed=True).values if _is_row(node) or is_column else node

    return _map_named(read, args, _is_row)


def call(function: Callable[..., Any], args: tuple[Any, ...], dtype: Any) -> Any:
    """`function(*args)`, in a trace. Tables and columns become arrays if it cannot use them."""

    def with_numbers(args: tuple[Any, ...]) -> Any:
        return function(*in_fitting_types(lambda own: function(*own), args, dtype))

    try:
        return with_numbers(args)
    except TypeError:
        if not any(map(_is_foreign, jax.tree.leaves(args))):
            raise

    def read(name: str, node: Any) -> Any:
        return columns.read(name, node, typed=True).values if _is_foreign(node) else node

    with columns.refusing() as refusals:
        return with_numbers(_map_named(read, as_arrays(args, refusals)))
