"""What `curve_fit` returns."""

import collections
import dataclasses
import functools
import numbers
import statistics
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.core import whitening
from jaxtr.core.arrays import matmul
from jaxtr.core.status import Status
from jaxtr.fitting import curves, profile, table
from jaxtr.fitting.columns import array_module, is_column, read_variables
from jaxtr.fitting.data import Data
from jaxtr.fitting.errors import Estimate
from jaxtr.fitting.model import Model, Parameters
from jaxtr.fitting.precision import on_host, working_in
from jaxtr.problem import compiling
from jaxtr.problem.batching import Batched
from jaxtr.problem.bounds import Bounds
from jaxtr.problem.least_squares import sum_of_squares
from jaxtr.problem.trees import Split, is_traced, split
from jaxtr.results.messages import X64, tally
from jaxtr.results.result import Result, check_members
from jaxtr.running.sensitivity import Theta

_ROUNDED = (
    "The float64 data were rounded to float32, and lost {}: a JAX transformation keeps its own "
    f"precision. Fit outside it, or {X64}."
)


def _curve_twice(free: Array, model: Model, data: Data) -> tuple[Array, Array]:
    return (curves.curve(free, model, data),) * 2


@compiling.jit()
def _predict(theta: Theta, data: Batched, x: Array, errors: Estimate) -> tuple[Array, Array]:
    def one(data: Data, x: Array, errors: Estimate) -> tuple[Array, Array]:
        objective, inputs = curves.with_data(theta, data)
        _, (values,), jvp, _ = objective.jacobian(x, inputs)
        slopes = whitening.products(jvp, errors.basis, x, wide=False)
        variances = jnp.sum(slopes * matmul(errors.middle, slopes), axis=0)
        return values, jnp.sqrt(variances.reshape(-1, *values.shape).sum(axis=0))

    return curves.each(one, data, x, errors)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """What `curve_fit` returns: a pytree that prints as a table, and unpacks as `popt, pcov`.

    Its arrays are NumPy's, unless they are traced. With `batch_axis`, each has a leading axis. The
    matrices are in the order of the model's signature. An error that cannot be trusted is NaN, and
    that of a fixed parameter is zero.

    Attributes:
        chi_square: The sum of the squared residuals, each over its `sigma`, whatever the loss. For
            `"poisson"` it is the deviance.
        dof: The points that were kept, a complex one counting twice, less the free parameters.

    Examples:
        >>> import jaxtr
        >>> fit = jaxtr.curve_fit(lambda x, slope: slope * x, [1, 2, 3], [2.1, 3.9, 6.2])
        >>> print(fit.x.round(3), fit.standard_errors.round(3), fit.dof)
        [2.036] [0.039] 2
    """

    chi_square: Any
    dof: Any
    _problem: Split  # the objective and the model
    _data: Batched
    _box: Bounds | None
    _result: Result
    _errors: Estimate
    _loss: str = dataclasses.field(metadata={"static": True})
    _lost: str = dataclasses.field(metadata={"static": True})  # in rounding the data, if anything

    @property
    def _parameters(self) -> Parameters:
        return self._problem.tree[1].parameters

    @property
    def _values(self) -> Any:
        return self._parameters.spread(self._result.x, self._data.tree.fixed)

    @property
    def x(self) -> Any:
        """The parameters, as a dict if `p0` was one. After a failure, the best that were seen."""
        return self._parameters.shaped(self._values)

    @property
    def success(self) -> Any:
        """Whether the solve converged. The errors may still be NaN."""
        return self._result.success

    @property
    def status(self) -> Any:
        """A `Status` code."""
        return self._result.status

    @property
    def _is_pinned(self) -> Any:
        if self._box is None:
            return np.zeros(self._result.x.shape[-1], bool)
        return self._box.lower == self._box.upper

    @property
    def covariance(self) -> Any:
        """The covariance of the parameters."""
        xp, spread = array_module(self), self._parameters.spread
        matrix, pinned = self._errors.covariance.matrix, self._is_pinned
        exact = xp.broadcast_to(pinned[..., None] | pinned[..., None, :], matrix.shape)
        matrix = xp.where(exact, 0, matrix)
        return xp.where(self.success[..., None, None], spread(spread(matrix), axis=-2), np.nan)

    @property
    def _deviations(self) -> Any:
        xp = array_module(self)
        return xp.sqrt(xp.diagonal(self.covariance, axis1=-2, axis2=-1))

    @property
    def standard_errors(self) -> Any:
        """The roots of the diagonal of the covariance, shaped like `x`."""
        return self._parameters.shaped(self._deviations)

    @property
    def correlation(self) -> Any:
        """The covariance, scaled to a unit diagonal."""
        xp, deviations = array_module(self), self._deviations
        exact = deviations == 0
        units = xp.where(exact, 1, deviations)
        matrix = self.covariance / units[..., None, :] / units[..., None]
        eye = xp.broadcast_to(xp.eye(matrix.shape[-1], dtype=bool), matrix.shape)
        return xp.where(eye & exact[..., None], 1, matrix)

    @property
    def _free_labels(self) -> list[str]:
        return np.array(self._parameters.labels)[self._parameters.is_free].tolist()

    def _doubt(self) -> str:
        """Why a fit that converged lacks some errors, if it does."""
        found = on_host(self._errors.covariance)
        if not self.success or found.success:
            return ""
        if found.singular:
            return found.message
        if not found.stationary:
            return "Rounding hides the curvature, so there are no standard errors."
        names = ", ".join(np.array(self._free_labels)[found.active & ~np.asarray(self._is_pinned)])
        return (
            f"On a bound, and so with no standard error: {names}. The others treat that as known."
        )

    @property
    def message(self) -> str:
        """What happened, and which numbers can be trusted. Only outside `jit`."""
        if is_traced(self):
            raise TypeError("`message` needs values: read it outside `jit`, and `success` inside.")
        result = on_host(self._result)
        if np.ndim(result.status):
            lacking = np.sum(result.success & ~np.asarray(self._errors.covariance.success))
            parts = [
                tally(result.status),  # the curves differ, so their values cannot be compared
                f"Of those that converged, {lacking} lack some errors." * bool(lacking),
            ]
        elif result.status == Status.MAX_ITERATIONS:
            parts = [result.message.replace("`maxiter`", "`maxfev`")]
        else:
            named = collections.OrderedDict(zip(self._free_labels, result.jac, strict=True))
            parts = [dataclasses.replace(result, jac=named).message, self._doubt()]
        return " ".join(filter(None, [*parts, self._lost and _ROUNDED.format(self._lost)]))

    def _pair(self) -> tuple[Any, Any]:
        if is_traced(self) or np.ndim(self.status):
            popt = array_module(self).where(self.success[..., None], self._values, np.nan)
            return popt, self.covariance
        if not self.success:
            raise RuntimeError(f"Optimal parameters not found. {self.message}")
        if doubt := self._doubt():
            from scipy.optimize import OptimizeWarning  # slow to import

            warnings.warn(f"Covariance could not be estimated. {doubt}", OptimizeWarning, 3)
        return self._values, self.covariance

    def __iter__(self) -> Iterator[Any]:
        return iter(self._pair())

    def __getitem__(self, index: Any) -> Any:
        """`fits[i,]` is one curve's fit. So is `fits[i]`, beyond the two entries `(popt, pcov)`.

        Examples:
            >>> import jaxtr
            >>> rows = [[2.1, 3.9, 6.2], [1.0, 2.1, 2.9]]
            >>> fits = jaxtr.curve_fit(lambda x, slope: slope * x, [1, 2, 3], rows, batch_axis=0)
            >>> print(fits[1,].x.round(2), fits[0].shape)
            [0.99] (2, 1)
        """
        if isinstance(index, str):
            raise TypeError(f"A fit is indexed as (popt, pcov). Use `fit.x[{index!r}]`.")
        is_curve = isinstance(index, tuple) or not (isinstance(index, slice) or -2 <= index < 2)
        return self._member(index) if is_curve and np.ndim(self.status) else self._pair()[index]

    def _member(self, index: Any) -> "Fit":
        check_members(np.shape(self.status), index)
        if np.ndim(self.status[index]):
            raise IndexError("Give one integer for each batch axis, to pick one curve's fit.")

        def pick(tree: Any) -> Any:
            return jax.tree.map(lambda leaf: leaf[index], tree)

        if not any(self._data.mapped):  # `vmap` has stacked every leaf
            return pick(self)
        own = {
            name: pick(getattr(self, name)) for name in ("chi_square", "dof", "_result", "_errors")
        }
        data = Batched(self._data.apply(pick).tree, (False,) * len(self._data.mapped))
        return dataclasses.replace(self, _data=data, **own)

    def __len__(self) -> int:
        return 2

    def _working_on(self, inputs: Any = None) -> Any:
        if np.ndim(self.status) != any(self._data.mapped):
            raise ValueError("These fits were stacked by `vmap`: call their methods inside it.")
        return working_in(self._result.x.dtype == np.float64, (self, inputs))

    def predict(self, x: Any) -> tuple[Any, Any]:
        """The curve at `x`, and its standard error: that of the parameters, without the noise.

        `x` takes the forms of `xdata`. In a batch, all curves share it.

        Examples:
            >>> import jaxtr
            >>> fit = jaxtr.curve_fit(lambda x, slope: slope * x, [1, 2, 3], [2.1, 3.9, 6.2])
            >>> print(*(values.round(2) for values in fit.predict([0, 10])))
            [ 0.   20.36] [0.   0.39]
        """
        x = jax.tree.map(lambda column: column.values, read_variables("x", x), is_leaf=is_column)
        fixed, model = self._data.tree.fixed, self._problem.tree[1]
        with self._working_on(x) as dtype:
            many, free = any(self._data.mapped), self._result.x
            fixed = array_module(fixed).broadcast_to(fixed, free.shape[:-1] + fixed.shape[-1:])
            data = Data(curves.in_dtype(x, dtype), None, None, None, None, None, fixed)
            given = Batched(data, (False,) * len(jax.tree.leaves(x)) + (many,))
            theta = curves.staged(sum_of_squares(_curve_twice, has_aux=True), model, given, free)
            values, errors = on_host(_predict(theta, given, free, self._errors))
        sound = self.success.reshape(self.success.shape + (1,) * (errors.ndim - many))
        return values, array_module((sound, errors)).where(sound, errors, np.nan)[()]

    def intervals(self, level: float = 0.6827) -> tuple[Any, Any]:
        """Confidence intervals by profile likelihood: `(lower, upper)`, each shaped like `x`.

        Each end is where the best fit with that parameter held has become worse by the amount that
        `level` allows, scaled as the covariance is. A side that never closes is infinite, or is
        the bound. An end that could not be found is NaN.

        Examples:
            >>> import jax.numpy as jnp, jaxtr
            >>> counts = jaxtr.curve_fit(lambda x, rate: rate, [0, 1, 2], [1, 0, 2], loss="poisson")
            >>> print(*(side.round(2) for side in counts.intervals()))
            [0.53] [1.69]
        """
        if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
            raise ValueError(f"`level` must lie between 0 and 1, as 0.95 does, not {level!r}.")
        with self._working_on() as dtype:
            deviations = dtype.type(statistics.NormalDist().inv_cdf((1 + float(level)) / 2))
            problem = split(self._problem.tree, watchful=True)
            parts = self._data, self._box, self._result, self._errors, deviations
            ends = on_host(profile.intervals(problem, *parts))
        spread = functools.partial(self._parameters.spread, fixed=self._data.tree.fixed)
        lower, upper = (self._parameters.shaped(spread(ends[..., k, :])) for k in range(2))
        return lower, upper

    def _table(self) -> table.Table:
        labels, free = self._parameters.labels, self._parameters.is_free
        values, errors = np.asarray(self._values), np.asarray(self._deviations)
        if np.ndim(self.status):
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                good = np.asarray(self.success)
                values, errors = (np.nanmedian(a[good], axis=0) for a in (values, errors))
            cells = map(table.rounded, values.tolist(), errors.tolist())
            rows = [(label, *pair) for label, pair in zip(labels, cells, strict=True)]
            return table.Table(self.message, [("", "median value", "median error"), *rows], [])

        flags = np.array([self._errors.covariance.active, ~np.asarray(self._is_pinned)])
        active, movable = self._parameters.spread(flags)
        rows = [("", "value", "error")]
        for k, label in enumerate(labels):
            value, error = table.rounded(float(values[k]), float(errors[k]))
            note = "fixed" if not (free[k] and movable[k]) else "on a bound" * bool(active[k])
            rows.append((label, value, note or error))
        name = "The deviance" if self._loss == "poisson" else "χ²"
        summary = f"{name} = {self.chi_square:.5g}, with {self.dof} degrees of freedom"
        summary += f": {self.chi_square / self.dof:.3g} for each." if self.dof > 0 else "."
        correlations = table.strong_correlations(labels, np.asarray(self.correlation))
        return table.Table(self.message, rows, [summary, *correlations])

    def _has_values(self) -> bool:
        return not is_traced(self) and isinstance(self.status, jax.Array | np.ndarray | np.generic)

    def __repr__(self) -> str:
        return self._table().text() if self._has_values() else f"Fit(status={self.status!r})"

    def _repr_html_(self) -> str | None:
        return self._table().html() if self._has_values() else None
