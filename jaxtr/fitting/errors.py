"""The errors of fitted parameters, and why any are missing."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxtr.fitting import table
from jaxtr.problem.trees import is_traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Covariance(table.Printed):
    """What `covariance` returns: a pytree of arrays that prints as a table.

    A number that cannot be trusted is NaN. With `of`, so are the errors that were not asked for,
    and `matrix`, `active` and `success` are about the chosen entries alone.

    Attributes:
        matrix: The n by n covariance, in the order of the flattened parameters.
        standard_errors: The roots of its diagonal, in the shape of the parameters.
        success: No bound is active, the curvature is regular, and x is a minimiser.
        singular: The data do not determine every parameter, or leave no degrees of freedom.
            Those that they do determine keep their errors.
        active: For each flattened parameter, whether it is on a bound. The errors of the others
            hold these fixed.
        stationary: Whether x is at a minimiser, to a tenth of a standard error.
    """

    matrix: Array
    standard_errors: Any
    success: Array
    singular: Array
    active: Array
    stationary: Array
    _undetermined: Any = None  # for each flattened parameter, where that could be told
    _finite: Any = None  # the value and the gradient are
    _x: Any = None  # flattened
    _places: Any = None  # among the flattened parameters, of those that `of` chose

    def _doubt(self, labels: list[str], pinned: Any = False) -> str:
        """Why some errors are missing."""
        if self._finite is not None and not self._finite:
            return (
                "The value or the gradient is not finite at x, so there are no standard errors. "
                "Check x and the data for NaN and infinities."
            )
        parts = []
        if self._undetermined is not None and np.any(self._undetermined):
            parts.append(
                f"The curvature is singular: the data do not determine "
                f"{table.listed(labels, self._undetermined)}. Only the others have standard "
                "errors. Remove or fix a redundant parameter, or add data."
            )
        elif self.singular:
            return (
                "The curvature is singular or indefinite, or no degrees of freedom are left, so "
                "there are no standard errors. Remove or fix a redundant parameter, or add data."
            )
        elif not self.stationary:
            return "x is not a minimiser: check the fit's status, and pass its `args` and `bounds`."
        if np.any(active := np.asarray(self.active) & np.logical_not(pinned)):
            parts.append(
                f"On a bound, and so with no standard error: {table.listed(labels, active)}. The "
                "other errors treat what is on a bound as known."
            )
        return " ".join(parts)

    @property
    def _labels(self) -> list[str]:
        labels = table.labels_of("x", self.standard_errors, batch := np.ndim(self.success))
        places = range(len(labels)) if self._places is None else self._places[(0,) * batch].tolist()
        return [labels[k] for k in places]

    @property
    def message(self) -> str:
        """Which numbers can be trusted, and why. Only outside `jit`."""
        if is_traced(self):
            raise TypeError("`message` needs values: read it outside `jit`, and `success` inside.")
        if self.success.ndim:
            return f"{int(self.success.sum())} of {self.success.size} covariances are sound."
        return "The covariance is sound." if self.success else self._doubt(self._labels)

    def _notes(self) -> Any:
        notes = np.where(self.active, "on a bound", "")
        if self._undetermined is None:
            return notes
        return np.where(self._undetermined, "undetermined", notes)

    def _table(self) -> table.Table:
        matrix = np.asarray(self.matrix)
        values = np.full(matrix.shape[:-1], np.nan) if self._x is None else self._x
        parts = self.message, self._labels, values, np.sqrt(matrix.diagonal(0, -2, -1))
        if np.ndim(self.success):
            return table.of_batch(*parts, self.success)
        return table.of_one(*parts, self._notes(), *table.correlations(self._labels, matrix))


class Estimate(NamedTuple):
    """The covariance as T'CT. Its factors keep the digits that correlation costs the product."""

    covariance: Covariance
    basis: Array  # T, as rows; zero for a parameter on a bound
    middle: Array  # C; NaN if it cannot be trusted
    scale: Array  # the covariance over the inverse of the curvature
