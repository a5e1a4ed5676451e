"""The measurements of a fit: checked, with their gaps marked, and in one dtype."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr.problem.batching import Batched
from jaxtr.problem.columns import Column, array_module, cast, first_entry
from jaxtr.problem.trees import is_traced


class Data(NamedTuple):
    """What the objective needs of one curve."""

    x: Any = None
    y: Any = None
    sigma: Any = None  # a deviation for each point, or one for all
    covariance: Any = None  # of y, in place of those
    whitener: Any = None  # the inverse of its Cholesky factor
    kept: Any = None  # the points that count; None if all do
    fixed: Any = None  # the values of the parameters that do not move


class Policy(NamedTuple):
    omit: bool  # NaN marks a gap
    check: bool  # any other value that is not finite is an error
    counts: bool
    batch_axis: int | None


def offset_of(points: tuple[int, ...], shape: tuple[int, ...]) -> int | None:
    """Where the axes of the points lie in a variable: last, as SciPy has them, or first."""
    spare = len(shape) - len(points)
    return next((k for k in (spare, 0) if k >= 0 and shape[k : k + len(points)] == points), None)


def at_places(variables: Any, points: tuple[int, ...], places: Any) -> Any:
    """Each of the variables at these of the flattened points."""

    def take(values: Any) -> Any:
        if (offset := offset_of(points, values.shape)) is None:
            return values
        shape = *values.shape[:offset], math.prod(points), *values.shape[offset + len(points) :]
        return array_module((values, places)).take(
            values.reshape(shape), places, offset, mode="clip"
        )

    return jax.tree.map(take, variables)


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


@dataclasses.dataclass
class _Placed:
    """A column among the points and the curves."""

    column: Column
    axis: int | None  # of the curves, if they differ in it
    points: tuple[int, ...]

    def moved(self, array: Any) -> Any:
        """With the curves first."""
        return array if self.axis is None else array_module(array).moveaxis(array, self.axis, 0)

    @property
    def _spare_axes(self) -> tuple[int, ...] | None:
        """Once it is moved, those of neither points nor curves. None if it has none of points."""
        own, shape = int(self.axis is not None), self.moved(self.column.values).shape
        if (offset := offset_of(self.points, shape[own:])) is None:
            return None
        return *range(own, own + offset), *range(own + offset + len(self.points), len(shape))

    def gaps(self, omit: bool) -> Any:
        """For each point, or None."""
        values = self.column.values
        missing = self.column.masked if self.column.typed or not omit else values != values
        if missing is None or not (is_traced(missing) or missing.any()):
            return None
        if (spare := self._spare_axes) is not None:
            return self.moved(missing).any(spare)
        advice = "It belongs to no one point of `ydata`, so cannot be omitted."
        return _refuse(self.column, missing, advice)

    def counted(self, kept: Any) -> Any:
        """For each entry, whether any curve keeps its point."""
        if kept is None or (spare := self._spare_axes) is None:
            return True
        xp = array_module(kept)
        if self.axis is None:
            return xp.expand_dims(kept.reshape(-1, *self.points).any(0), spare)
        return xp.moveaxis(xp.expand_dims(kept, spare), 0, self.axis)

    def refuse(self, wrong: Any, kept: Any, advice: str) -> None:
        if not is_traced((wrong, kept)):
            _refuse(self.column, wrong & self.counted(kept), advice)


def _is_sound(column: Column) -> bool:
    values = column.values
    if not isinstance(values, np.ndarray):
        return not is_traced(values)  # it was checked on its device
    return column.masked is None and bool(np.isfinite(values).all())


def _deviations(sigma: Column, whole: tuple[int, ...], y: _Placed) -> _Placed:
    values, size = sigma.values, math.prod(y.points)
    one_for_each_curve = tuple(n if k == y.axis else 1 for k, n in enumerate(whole))
    if values.size == 1:
        shape: tuple[int, ...] = ()
    elif values.shape in (whole, y.points, one_for_each_curve):
        shape = whole if values.ndim == len(whole) else y.points
    else:
        raise ValueError(
            f"`sigma` has shape {values.shape} and `ydata` has {whole}. Give a scalar, a deviation "
            f"for each point, or a covariance matrix of shape {(size, size)}."
        )
    if values.shape != shape:
        values, masked = jax.tree.map(
            lambda a: array_module(a).broadcast_to(a, shape) if shape else a.reshape(()),
            (values, sigma.masked),
        )
        sigma = dataclasses.replace(sigma, values=values, masked=masked)
    return _Placed(sigma, y.axis if shape == whole else None, y.points)


def _check_covariance(sigma: Column, kept: Any) -> None:
    if is_traced((sigma.values, kept)):
        return
    size = len(sigma.values)
    counted = np.ones(size, bool) if kept is None else np.reshape(kept, (-1, size)).any(0)
    matrix = np.where(np.outer(counted, counted), sigma.values, np.eye(size))
    _refuse(sigma, ~np.isfinite(matrix), "A covariance matrix must not contain infs or NaNs.")
    variances = np.diag(matrix)
    _refuse(sigma, np.diag(variances <= 0), "A variance must be above zero.")
    unit = matrix / np.sqrt(np.outer(variances, variances))
    _refuse(sigma, np.abs(unit - unit.T) > 1e-5, "A covariance matrix must be symmetric.")
    try:
        np.linalg.cholesky(unit)
    except np.linalg.LinAlgError:
        raise ValueError("`sigma`, as a covariance matrix, must be positive definite.") from None


def _kept(data: Data, policy: Policy, used: Callable[[Any], Any]) -> Any:
    """The points with no gap, or None for all. Refuses any other value that is not finite."""
    flawed = [p for p in jax.tree.leaves(data[:3]) if not _is_sound(p.column)]
    if not flawed:
        return None
    if isinstance(data.x, dict):
        try:
            wanted = [data.y, data.sigma, *used(data.x)]
        except TypeError as error:
            error.add_note(
                f"`{'`, `'.join(p.column.name for p in flawed)}`: these have gaps. Readers turn "
                "integers with a gap into floats, which cannot index. Drop such rows first."
            )
            raise
        flawed = [p for p in flawed if any(p is other for other in wanted)]
    kept, gaps = None, [gaps for p in flawed if (gaps := p.gaps(policy.omit)) is not None]
    if gaps:
        xp, shape = array_module(gaps), data.y.moved(data.y.column.values).shape
        kept = ~functools.reduce(operator.or_, (xp.broadcast_to(g, shape) for g in gaps))
    advice = 'The data must not contain infs or NaNs: `nan_policy="omit"` leaves out NaNs.'
    for placed in flawed if policy.check else ():
        if not is_traced(values := placed.column.values):
            # An infinite deviation is no fault: it gives its point no weight.
            weighs = placed is not data.sigma or not values.ndim or values != np.inf
            placed.refuse(~np.isfinite(values) & weighs, kept, advice)
    return kept


def _placed(x: Any, y: Column, sigma: Column | None, axis: int | None) -> Data:
    whole = y.values.shape
    points = whole if axis is None else whole[:axis] + whole[axis + 1 :]

    def variable(column: Column) -> _Placed:
        if 0 in column.values.shape and not isinstance(x, dict):
            raise ValueError(f"`{column.name}` is empty.")
        if axis is None:
            return _Placed(column, None, points)
        offset = offset_of(whole, column.values.shape[column.variables :])
        return _Placed(column, None if offset is None else column.variables + offset + axis, points)

    data, size = Data(jax.tree.map(variable, x), _Placed(y, axis, points)), math.prod(points)
    if sigma is None:
        return data
    if sigma.values.dtype.kind == "c":
        raise TypeError("`sigma` must be real: it holds for the real and imaginary parts alike.")
    if size > 1 and whole != sigma.values.shape == (size, size):
        return data._replace(covariance=_Placed(sigma, None, points))
    return data._replace(sigma=_deviations(sigma, whole, data.y))


def collect(
    measured: tuple[Any, Column, Column | None],
    fixed: Any,
    free: int,
    policy: Policy,
    dtype: np.dtype,
    used: Callable[[Data], list[Any]],
) -> Batched:
    """The `Data` of every curve, from the columns of x, y and sigma.

    `used` gives the headings that the model reads, if x is a table.
    """
    placed, many = _placed(*measured, policy.batch_axis), policy.batch_axis is not None
    leaves, structure = jax.tree.flatten(placed)
    mapped = tuple(leaf.axis is not None for leaf in leaves)
    arrays = [cast(p.moved(p.column.values), dtype, p.column.typed) for p in leaves]
    data = jax.tree.unflatten(structure, arrays)._replace(fixed=cast(fixed, dtype))

    def columns_used(table: dict[Any, _Placed]) -> list[_Placed]:
        first = Batched(data, (*mapped, fixed.ndim > 1)).apply(lambda leaf: leaf[0]).tree
        return [table[key] for key in used(first)]

    kept, is_complex = _kept(placed, policy, columns_used), data.y.dtype.kind == "c"
    if policy.counts:
        if measured[2] is not None or is_complex:
            raise ValueError('`loss="poisson"` takes real counts in `ydata`, and no `sigma`.')
        placed.y.refuse(placed.y.column.values < 0, kept, "Counts cannot be negative.")
    if placed.covariance is not None:
        _check_covariance(placed.covariance.column, kept)
    if placed.sigma is not None:
        advice = "A standard deviation must be above zero."
        placed.sigma.refuse(placed.sigma.column.values <= 0, kept, advice)
        xp = jnp if isinstance(data.sigma, jax.Array) else np
        data = data._replace(sigma=xp.where(data.sigma > 0, data.sigma, np.nan))

    size = math.prod(placed.y.points)
    left = size if kept is None or many or is_traced(kept) else np.count_nonzero(kept)
    if left * (1 + is_complex) < free:
        besides = f", with {size - left} omitted," if left < size else ""
        raise ValueError(f"`ydata`{besides} has too few points: {left}, for {free} parameters.")
    if kept is None:
        return Batched(data, (*mapped, fixed.ndim > 1))
    return Batched(data._replace(kept=kept), (*mapped, many, fixed.ndim > 1))
