"""The measurements of a fit: checked, with their gaps marked, and in one dtype."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtr.fitting.columns import Column, array_module, cast, first_entry, is_column
from jaxtr.problem.batching import Batched
from jaxtr.problem.trees import is_traced


class Data(NamedTuple):
    """What the objective needs of one curve."""

    x: Any
    y: Any
    sigma: Any  # a deviation for each point, or one for all
    covariance: Any  # of y, in place of those
    whitener: Any  # the inverse of its Cholesky factor
    kept: Any  # the points that count; None if all do
    fixed: Any  # the values of the parameters that do not move


class Policy(NamedTuple):
    omit: bool  # NaN marks a gap
    check: bool  # any other value that is not finite is an error
    counts: bool
    batch_axis: int | None


def offset_of(points: tuple[int, ...], shape: tuple[int, ...]) -> int | None:
    """Where the axes of the points lie in a variable: last, as SciPy has them, or first."""
    spare = len(shape) - len(points)
    return next((k for k in (spare, 0) if k >= 0 and shape[k : k + len(points)] == points), None)


def count_curves(y: Column, batch_axis: Any) -> int | None:
    shape = y.values.shape
    if not shape or 0 in shape:
        raise ValueError(f"`ydata` must not be empty or a scalar, but has shape {shape}.")
    if batch_axis is None:
        return None
    if type(batch_axis) is not int or len(shape) < 2 or not -len(shape) <= batch_axis < len(shape):
        raise ValueError(
            f"`batch_axis` is {batch_axis!r} and `ydata` has shape {shape}. It must be an axis of "
            "`ydata`, with another for the points."
        )
    return shape[batch_axis]


def _refuse(column: Column, wrong: Any, advice: str) -> None:
    if not is_traced(wrong) and np.any(wrong):
        value, others = column.values[wrong].flat[0], int(np.count_nonzero(wrong)) - 1
        more = f", the first of {others + 1} such entries" if others else ""
        raise ValueError(f"`{first_entry(column.name, wrong)}` is {value}{more}. {advice}")


def _missing(column: Column, policy: Policy) -> Any:
    """The entries that are gaps, or None. Refuses any other that is not finite."""
    values, missing = column.values, column.masked
    if is_traced(values):
        return values != values if policy.omit else None
    if (finite := np.isfinite(values)).all():
        return None
    if policy.omit:
        missing = np.isnan(values)
    if policy.check:
        advice = 'The data must not contain infs or NaNs: `nan_policy="omit"` leaves out NaNs.'
        _refuse(column, ~finite if missing is None else ~finite & ~missing, advice)
    return missing


class _Placed(NamedTuple):
    """A column, with the curves on its first axis if they differ in it."""

    values: Any
    own: bool
    gaps: Any  # for each point


def _place(column: Column, axis: int | None, points: tuple[int, ...], missing: Any) -> _Placed:
    def moved(array: Any) -> Any:
        return array if axis is None else array_module(array).moveaxis(array, axis, 0)

    values, own, gaps = moved(column.values), axis is not None, None
    if missing is not None:
        if (offset := offset_of(points, values.shape[own:])) is None:
            _refuse(column, missing, "It belongs to no one point of `ydata`, so cannot be omitted.")
        else:
            inside = range(own + offset, own + offset + len(points))
            gaps = moved(missing).any(tuple(k for k in range(own, values.ndim) if k not in inside))
    return _Placed(values, own, gaps)


def _deviations(sigma: Column, y: Column, points: tuple[int, ...], policy: Policy) -> _Placed:
    values, whole, axis = sigma.values, y.values.shape, policy.batch_axis
    xp, missing = array_module(values), _missing(sigma, policy)
    _refuse(sigma, values <= 0, "A standard deviation must be above zero.")
    values = xp.where(values > 0, values, np.nan)
    if values.size == 1:
        return _Placed(values.reshape(()), False, None)
    if axis is not None and values.shape == tuple(
        size if k == axis else 1 for k, size in enumerate(whole)
    ):
        values = values.reshape(-1)
        gaps = xp.broadcast_to(
            (values != values).reshape(-1, *[1] * len(points)), (len(values), *points)
        )
        return _Placed(values, True, None if missing is None else gaps)
    if values.shape not in (whole, points):
        size = int(np.prod(points))
        raise ValueError(
            f"`sigma` has shape {values.shape} and `ydata` has {whole}. Give a scalar, a deviation "
            f"for each point, or a covariance matrix of shape {(size, size)}."
        )
    axis = axis if values.shape == whole else None
    return _place(sigma._replace(values=values), axis, points, missing)


def _check_covariance(sigma: Column, policy: Policy) -> None:
    if is_traced(matrix := sigma.values):
        return
    _missing(sigma._replace(masked=None), policy._replace(omit=False, check=True))
    variances = np.diag(matrix)
    _refuse(sigma, np.diag(variances <= 0), "A variance must be above zero.")
    unit = matrix / np.sqrt(np.outer(variances, variances))
    _refuse(sigma, np.abs(unit - unit.T) > 1e-5, "A covariance matrix must be symmetric.")
    try:
        np.linalg.cholesky(unit)
    except np.linalg.LinAlgError:
        raise ValueError("`sigma`, as a covariance matrix, must be positive definite.") from None


def collect(
    x: Any, y: Column, sigma: Column | None, fixed: Any, free: int, policy: Policy, dtype: np.dtype
) -> Batched:
    """The `Data` of every curve. `x` is a pytree of columns, each with the axis of its curves."""
    axis, whole = policy.batch_axis, y.values.shape
    points = tuple(size for k, size in enumerate(whole) if k != axis)
    size = int(np.prod(points))

    def variable(column: Column) -> _Placed:
        if 0 in column.values.shape:
            raise ValueError(f"`{column.name}` is empty.")
        offset = offset_of(whole, column.values.shape[column.variables :])
        own = None if axis is None or offset is None else column.variables + offset + axis
        return _place(column, own, points, _missing(column, policy))

    if policy.counts:
        if sigma is not None or np.iscomplexobj(y.values):
            raise ValueError('`loss="poisson"` takes real counts in `ydata`, and no `sigma`.')
        _refuse(y, y.values < 0, "Counts cannot be negative.")
    placed = Data(
        x=jax.tree.map(variable, x, is_leaf=is_column),
        y=_place(y, axis, points, _missing(y, policy)),
        sigma=None,
        covariance=None,
        whitener=None,
        kept=None,
        fixed=_Placed(fixed, fixed.ndim > 1, None),
    )
    if sigma is not None and np.iscomplexobj(sigma.values):
        raise TypeError("`sigma` must be real: it holds for the real and imaginary parts alike.")
    if sigma is not None and size > 1 and whole != sigma.values.shape == (size, size):
        _check_covariance(sigma, policy)
        placed = placed._replace(covariance=_Placed(sigma.values, False, None))
    elif sigma is not None:
        placed = placed._replace(sigma=_deviations(sigma, y, points, policy))

    def is_placed(node: Any) -> bool:
        return isinstance(node, _Placed)

    gaps = [c.gaps for c in jax.tree.leaves(placed, is_leaf=is_placed) if c.gaps is not None]
    xp, shape = array_module(gaps), placed.y.values.shape
    kept = ~xp.stack([xp.broadcast_to(g, shape) for g in gaps]).any(0) if gaps else None
    placed = jax.tree.map(
        lambda c: c._replace(values=cast(c.values, dtype)), placed, is_leaf=is_placed
    )
    placed = placed._replace(kept=None if kept is None else _Placed(kept, axis is not None, None))

    left = size if kept is None or axis is not None or is_traced(kept) else np.count_nonzero(kept)
    if left * (1 + np.iscomplexobj(y.values)) < free:
        besides = f", with {size - left} omitted," if left < size else ""
        raise ValueError(f"`ydata`{besides} has too few points: {left}, for {free} parameters.")
    columns, treedef = jax.tree.flatten(placed, is_leaf=is_placed)
    data = jax.tree.unflatten(treedef, [c.values for c in columns])
    return Batched(data, tuple(c.own for c in columns))
