"""What every fit has: parameters, their errors and intervals, a message and a table."""

import collections
import dataclasses
import functools
import numbers
import statistics
import warnings
from typing import Any, Self

import jax
import numpy as np

from jaxtr.fitting import profile, table
from jaxtr.fitting.entries import Entries
from jaxtr.fitting.errors import Estimate
from jaxtr.fitting.precision import on_host, working_in
from jaxtr.problem import memory
from jaxtr.problem.batching import Batched
from jaxtr.problem.bounds import Bounds
from jaxtr.problem.columns import array_module
from jaxtr.problem.intake import X64
from jaxtr.problem.trees import Split, is_traced
from jaxtr.results.messages import tally
from jaxtr.results.result import Result, check_members

_ROUNDED = (
    "The float64 data were rounded to float32, and lost {}: a JAX transformation or a host "
    f"callback keeps JAX's own precision. Fit without it, or {X64}."
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimates(table.Printed):
    _problem: Split  # the objective and the model
    _data: Batched
    _box: Bounds | None
    _result: Result
    _errors: Estimate
    _lost: str = dataclasses.field(metadata={"static": True})  # in rounding the data, if anything

    @property
    def _parameters(self) -> Entries:
        return self._problem.tree[1].parameters

    def _reported(self, free: Any) -> Any:
        return free

    @property
    def _values(self) -> Any:
        free, fixed = on_host((self._result.x, self._data.tree.fixed))
        return self._parameters.spread(self._reported(free), fixed)

    @property
    def x(self) -> Any:
        """The parameters, shaped like `p0`. After a failure, the best that were seen."""
        return self._parameters.shaped(self._values)

    @property
    def success(self) -> Any:
        """Whether the solve converged. The errors may still be NaN."""
        return on_host(self._result.success)

    @property
    def status(self) -> Any:
        """A `Status` code."""
        return on_host(self._result.status)

    @property
    def _is_pinned(self) -> Any:
        if self._box is None:
            return np.zeros(self._result.x.shape[-1], bool)
        return self._box.lower == self._box.upper

    @property
    def _free_covariance(self) -> Any:
        matrix = on_host(self._errors.covariance.matrix)
        if self._box is None:
            return matrix
        xp = array_module((matrix, self._box))
        exact = self._is_pinned[..., None] | self._is_pinned[..., None, :]
        return xp.where(xp.broadcast_to(exact, matrix.shape), 0, matrix)

    def _if_converged(self, errors: Any) -> Any:
        if (success := self.success) is np.True_:  # the usual case, far quicker
            return errors
        xp = array_module((errors, success))
        return xp.where(
            xp.expand_dims(success, tuple(range(success.ndim, errors.ndim))), errors, np.nan
        )

    @property
    def covariance(self) -> Any:
        """The covariance of the parameters."""
        spread = self._parameters.spread
        return self._if_converged(spread(spread(self._free_covariance), axis=-2))

    @property
    def _deviations(self) -> Any:
        variances = self._free_covariance.diagonal(0, -2, -1)
        return self._if_converged(self._parameters.spread(array_module(variances).sqrt(variances)))

    @property
    def standard_errors(self) -> Any:
        """The roots of the diagonal of the covariance, shaped like `x`."""
        return self._parameters.shaped(self._deviations, of_errors=True)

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
        found = self._errors.covariance
        if not self.success or found.success:
            return ""
        if not (found.singular or found.stationary):
            return "Rounding hides the curvature, so there are no standard errors."
        return found._doubt(self._free_labels, np.asarray(self._is_pinned))

    def _outcome(self) -> str:
        """The message of one solve, with the parameters by name."""
        result = on_host(self._result)
        named = collections.OrderedDict(zip(self._free_labels, result.jac, strict=True))
        outcome = dataclasses.replace(result, jac=named).message
        return outcome if self._box is None else outcome.replace("add `bounds`", "narrow `bounds`")

    @property
    def message(self) -> str:
        """What happened, and which numbers can be trusted. Only outside `jit`."""
        if is_traced(self):
            raise TypeError("`message` needs values: read it outside `jit`, and `success` inside.")
        if np.ndim(self.status):
            lacking = np.sum(np.asarray(self.success & ~self._errors.covariance.success))
            parts = [
                tally(np.asarray(self.status)),  # their data differ, and so would their values
                f"Of those that converged, {lacking} lack some errors." * bool(lacking),
            ]
        else:
            parts = [self._outcome(), self._doubt()]
        return " ".join(filter(None, [*parts, self._lost and _ROUNDED.format(self._lost)]))

    def _member(self, index: Any) -> Self:
        check_members(np.shape(self.status), index)
        if np.ndim(self.status[index]):
            raise IndexError("Give one integer for each batch axis, to pick one fit.")

        def pick(tree: Any) -> Any:
            picked = jax.tree.map(lambda leaf: leaf[index], tree)
            return on_host(picked) if any(self._data.mapped) else picked

        if not any(self._data.mapped):  # `vmap` has stacked every leaf
            return pick(self)
        own = pick(dataclasses.replace(self, _problem=None, _data=None, _box=None))  # type: ignore[arg-type]
        data = Batched(self._data.apply(pick).tree, (False,) * len(self._data.mapped))
        return dataclasses.replace(own, _problem=self._problem, _data=data, _box=self._box)

    def _working_on(self, inputs: Any = None) -> Any:
        if np.ndim(self.status) != any(self._data.mapped):
            raise ValueError("These fits were stacked by `vmap`: call their methods inside it.")
        return working_in(self._result.x.dtype == np.float64, (self, inputs, memory.probe()))

    def intervals(self, level: float = 0.6827) -> tuple[Any, Any]:
        """Confidence intervals by profile likelihood: `(lower, upper)`, each shaped like `x`.

        Each end is where the best fit with that parameter held has become worse by the amount that
        `level` allows, scaled as the covariance is. A side that never closes is infinite, or is
        the bound. An end that the search cannot find is NaN, and an `OptimizeWarning` says why.
        All are NaN if the fit has failed, or once a value that the model reads has changed.

        Examples:
            >>> import jax.numpy as jnp, jaxtr
            >>> counts = jaxtr.curve_fit(lambda x, rate: rate, [0, 1, 2], [1, 0, 2], loss="poisson")
            >>> print(*(side.round(2) for side in counts.intervals()))
            [0.53] [1.69]
        """
        if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
            raise ValueError(f"`level` must lie between 0 and 1, as 0.95 does, not {level!r}.")
        with self._working_on() as (dtype, _):
            deviations = dtype.type(statistics.NormalDist().inv_cdf((1 + float(level)) / 2))
            parts = self._data, self._box, self._result, self._errors, deviations
            ends, reasons = on_host(profile.intervals(self._problem, *parts))
        if not is_traced(reasons) and reasons.any():
            from scipy.optimize import OptimizeWarning  # slow to import

            warnings.warn(profile.explain(reasons, self._free_labels), OptimizeWarning, 2)
        spread = functools.partial(self._parameters.spread, fixed=self._data.tree.fixed)
        lower, upper = (
            self._parameters.shaped(spread(self._reported(ends[..., k, :]))) for k in range(2)
        )
        return lower, upper

    def _summary(self) -> str:
        raise NotImplementedError

    def _table(self) -> table.Table:
        own = self._parameters
        parts = self.message, own.labels, self._values, self._deviations
        if np.ndim(self.status):
            return table.of_batch(*parts, self.success)
        notes = np.full(len(own.labels), "fixed", object)
        notes[own.is_free] = np.where(self._is_pinned, "fixed", self._errors.covariance._notes())
        strong = table.correlations(self._free_labels, self._if_converged(self._free_covariance))
        return table.of_one(*parts, notes, self._summary(), *strong)
