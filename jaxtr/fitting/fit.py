"""What `curve_fit` returns."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.core import whitening
from jaxtr.core.arrays import matmul
from jaxtr.fitting import curves
from jaxtr.fitting.data import Data
from jaxtr.fitting.errors import Estimate
from jaxtr.fitting.estimates import Estimates
from jaxtr.fitting.model import Model
from jaxtr.fitting.precision import on_host
from jaxtr.problem import columns, compiling
from jaxtr.problem.batching import Batched
from jaxtr.problem.columns import array_module
from jaxtr.problem.least_squares import sum_of_squares
from jaxtr.problem.trees import is_traced
from jaxtr.running.sensitivity import Theta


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

    return curves.each(theta, one, data, x, errors)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Estimates):
    """What `curve_fit` returns: a pytree that prints as a table, and unpacks as `popt, pcov`.

    Its arrays are NumPy's, unless they are traced. With `batch_axis`, each has a leading axis, and
    leaves an accelerator only when it is read. The
    matrices are in the order of the model's signature. An error that cannot be trusted is NaN, and
    that of a fixed parameter is zero.

    Attributes:
        chi_square: The sum of the squared residuals, each over its `sigma`, whatever the loss. For
            `"poisson"` it is the deviance.
        dof: The points that were kept, a complex one counting twice, less the free parameters
            that are not redundant.

    Examples:
        >>> import jaxtr
        >>> fit = jaxtr.curve_fit(lambda x, slope: slope * x, [1, 2, 3], [2.1, 3.9, 6.2])
        >>> print(fit.x.round(3), fit.standard_errors.round(3), fit.dof)
        [2.036] [0.039] 2
    """

    chi_square: Any
    dof: Any
    _loss: str = dataclasses.field(metadata={"static": True})

    def _outcome(self) -> str:
        return super()._outcome().replace("`maxiter`", "`maxfev`")

    def _summary(self) -> str:
        name = "The deviance" if self._loss == "poisson" else "χ²"
        summary = f"{name} = {self.chi_square:.5g}, with {self.dof} degrees of freedom"
        return summary + (f": {self.chi_square / self.dof:.3g} for each." if self.dof > 0 else ".")

    def _pair(self) -> tuple[Any, Any]:
        if not isinstance(self.status, np.generic) and (is_traced(self) or np.ndim(self.status)):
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
        """`fits[i,]` is one curve's fit. Without the comma, this indexes `(popt, pcov)`.

        Examples:
            >>> import jaxtr
            >>> rows = [[2.1, 3.9, 6.2], [1.0, 2.1, 2.9]]
            >>> fits = jaxtr.curve_fit(lambda x, slope: slope * x, [1, 2, 3], rows, batch_axis=0)
            >>> print(fits[1,].x.round(2), fits[0].shape)
            [0.99] (2, 1)
        """
        if isinstance(index, str):
            raise TypeError(f"A fit is indexed as (popt, pcov). Use `fit.x[{index!r}]`.")
        if isinstance(index, tuple) and np.ndim(self.status):
            return self._member(index)
        if np.ndim(self.status) and not (isinstance(index, slice) or -2 <= index < 2):
            raise IndexError(
                f"A fit is indexed as (popt, pcov). For one curve, write `fits[{index},]`."
            )
        return self._pair()[index]

    def __len__(self) -> int:
        return 2

    def predict(self, x: Any) -> tuple[Any, Any]:
        """The curve at `x`, and its standard error: that of the parameters, without the noise.

        `x` takes the forms of `xdata`. In a batch, all curves share it.

        Examples:
            >>> import jaxtr
            >>> fit = jaxtr.curve_fit(lambda x, slope: slope * x, [1, 2, 3], [2.1, 3.9, 6.2])
            >>> print(*(values.round(2) for values in fit.predict([0, 10])))
            [ 0.   20.36] [0.   0.39]
        """
        fixed, model = self._data.tree.fixed, self._problem.tree[1]
        with columns.refusing() as refusals, self._working_on(x) as (dtype, _):
            x = columns.read_variables("x", x, refusals)
            x = jax.tree.map(lambda c: columns.cast(c.values, dtype, c.typed), x)
            many, free = any(self._data.mapped), self._result.x
            fixed = array_module(fixed).broadcast_to(fixed, free.shape[:-1] + fixed.shape[-1:])
            data = Data(x, fixed=fixed)
            given = Batched(data, (False,) * len(jax.tree.leaves(x)) + (many,))
            theta = curves.staged(sum_of_squares(_curve_twice, has_aux=True), model, given, free)
            values, errors = on_host(_predict(theta, given, free, self._errors))
        sound = self.success & ~on_host(self._errors.covariance.singular)
        sound = sound.reshape(sound.shape + (1,) * (errors.ndim - many))
        return values, array_module((sound, errors)).where(sound, errors, np.nan)[()]
