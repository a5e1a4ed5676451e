"""`likelihood_fit`: a likelihood of your own, with the table, errors and intervals of a curve."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.core.status import Reason, Status
from jaxtr.fitting import curves, edges, solving, table
from jaxtr.fitting.data import Data
from jaxtr.fitting.entries import box_of
from jaxtr.fitting.estimates import Estimates
from jaxtr.fitting.paths import Paths, paths_of
from jaxtr.fitting.precision import on_host
from jaxtr.problem import columns, intake
from jaxtr.problem.batching import Batched
from jaxtr.problem.bounds import Bounds
from jaxtr.problem.inputs import split_args
from jaxtr.problem.options import DEFAULT_MAXITER
from jaxtr.problem.parameters import is_inexact
from jaxtr.problem.trees import is_array, is_traced
from jaxtr.results.data import not_finite

RUN_OFF = 10  # the factor by which a parameter must have grown or shrunk, to be named


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Likelihood:
    nll: Callable[..., Any]
    args: tuple[Any, ...]
    parameters: Paths


def negative_log_likelihood(free: Array, model: Likelihood, data: Data) -> Array:
    own = model.parameters
    nll = functools.partial(model.nll, own.shaped(own.spread(free, data.fixed)))
    return intake.call(nll, model.args, free.dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class LikelihoodFit(Estimates):
    """What `likelihood_fit` returns: a pytree that prints as a table.

    Its arrays are NumPy's, unless they are traced. The matrices are in the order of the table,
    which is that of the flattened parameters. An error that cannot be trusted is NaN, and that of
    a fixed parameter is zero.

    Examples:
        >>> import jax.numpy as jnp, jaxtr
        >>> fit = jaxtr.likelihood_fit(lambda rate: 4 * rate - 16 * jnp.log(rate), 1.0)
        >>> print(fit.x.round(3), fit.standard_errors.round(3), fit.aic.round(2))
        4.0 1.0 -10.36
    """

    _start: Any
    _edges: Bounds | None = None  # as they were given; `_box` lies just inside

    def _reported(self, free: Any) -> Any:
        return edges.on_bounds(free, self._box, self._edges)

    @property
    def log_likelihood(self) -> Any:
        """Minus the value of `nll` at `x`."""
        x, slope = self._result.x, self._result.jac
        xp, gap = columns.array_module(self), x - self._reported(x)
        return (xp.where(xp.isfinite(slope), slope, 0) * gap).sum(-1) - self._result.fun

    @property
    def aic(self) -> Any:
        """Akaike's criterion: twice the parameters that are not fixed, less twice that."""
        return 2 * ((~self._is_pinned).sum(-1).astype(self._result.fun.dtype) - self.log_likelihood)

    def __getitem__(self, index: Any) -> "LikelihoodFit":
        """One of the fits that `vmap` has stacked, with its own table and message."""
        return self._member(index)

    def _run_off(self) -> np.ndarray:
        """The parameters that have gone the most orders of magnitude towards zero or infinity."""
        x, start = np.abs(self._result.x), np.abs(self._start)
        with np.errstate(all="ignore"):
            orders = np.log(np.fmax(x / np.maximum(start, 1), start / x))
        finite = orders[np.isfinite(orders)]
        return orders >= max(np.log(RUN_OFF), finite.max(initial=0) / 2)

    def _outcome(self) -> str:
        outcome = super()._outcome().replace("Raise `maxiter`, or start", "Start")
        if not np.isfinite(self._result.fun):
            return " ".join([*not_finite(split_args(self._problem.tree[1].args)), outcome])
        if self.status == Status.CONVERGED or self._result.reason == Reason.PLATEAU:
            return outcome
        if not (chosen := self._run_off()).any():
            return outcome
        pairs = zip(self._free_labels, self._result.x, strict=True)
        names = table.listed([f"{label} = {value:.3g}" for label, value in pairs], chosen)
        return f"{outcome} The likelihood may have no maximum: it was still rising at {names}."

    def _summary(self) -> str:
        return f"The log-likelihood is {self.log_likelihood:.7g}, and the AIC is {self.aic:.7g}."


def _in_dtype(leaf: Any, dtype: np.dtype) -> Any:
    if is_inexact(leaf):
        return columns.cast(leaf, dtype)
    # JAX's own unsigned words may be random keys.
    is_whole = is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer)
    is_narrow = is_whole and (leaf.dtype.itemsize < 4 or not isinstance(leaf, Array))
    return columns.cast(leaf, dtype, typed=True) if is_narrow else leaf


def _check_reading(bounds: Any) -> None:
    """SciPy's `minimize` takes a pair for each parameter, and its `curve_fit` two sides."""
    if is_traced(bounds) or any(hasattr(part, "keys") for part in jax.tree.leaves(bounds)):
        return
    try:
        (a, b), (c, d) = bounds
        lower = np.array([-np.inf if end is None else end for end in (a, c)], float)
        upper = np.array([np.inf if end is None else end for end in (b, d)], float)
    except (TypeError, ValueError):
        return
    # Equal ends are how SciPy's users fix a parameter, but as often they are a side: [0, 0].
    is_pair = lower <= upper if type(bounds) is list and type(bounds[0]) is tuple else lower < upper
    if lower.ndim == upper.ndim == 1 and is_pair.all() and upper[0] != lower[1]:
        raise ValueError(
            "`bounds` could be two sides, or a pair for each parameter. For two sides write "
            f"`jaxtr.Bounds([{a}, {b}], [{c}, {d}])`, and for two pairs "
            f"`jaxtr.Bounds([{a}, {c}], [{b}, {d}])`."
        )


def likelihood_fit(
    nll: Callable[..., Any],
    p0: Any,
    args: Any = (),
    *,
    bounds: Bounds | tuple[Any, Any] | None = None,
    fixed: str | Iterable[str] | Any = (),
) -> LikelihoodFit:
    """Maximise a likelihood, and find the errors of up to 2,000 parameters.

    It works in float64, with x64 on or off, unless all the arrays in `args` are JAX arrays of 32
    bits. Under `jit` or `grad` it has JAX's precision. A likelihood with no maximum is no success.

    Args:
        nll: `(p, *args) -> scalar`: the negative log-likelihood, summed over the data and not
            averaged. It is written in `jax.numpy`.
        p0: The start: any pytree of real numbers, as for `minimize`.
        args: A tuple of further arguments, or a single one. A list of numbers or a column of pandas
            or Polars becomes an array, and a data frame a dict of arrays.
        bounds: A `Bounds` or `(lower, upper)`. A side is a scalar or a pytree prefix of `p0`, in
            which a dict may leave names out. Two pairs that could also be one for each of two
            parameters need `Bounds`.
        fixed: What keeps its value from `p0`: names as the table gives them, such as `"sigma"`,
            `"slopes"` or `"slopes[2]"`, or a mask shaped like `p0`.

    Returns:
        A `LikelihoodFit`. Numerical trouble is reported in its `success` and `message`.

    Examples:
        >>> import jax.numpy as jnp, jaxtr
        >>> def nll(p, y):
        ...     return jnp.sum(jnp.log(p["sigma"]) + ((y - p["mean"]) / p["sigma"]) ** 2 / 2)
        >>> fit = jaxtr.likelihood_fit(nll, {"mean": 0, "sigma": 1}, [1.0, 2.0, 6.0])
        >>> print(fit.x["mean"].round(3), fit.standard_errors["mean"].round(3))
        3.0 1.247
    """
    if not callable(nll):
        raise TypeError(f"`nll` must be a function (p, *args) -> scalar, not {nll!r}.")
    parameters, first = paths_of(columns.labelled(p0), columns.labelled(fixed))
    _check_reading(bounds)
    box, free = box_of(bounds, parameters), parameters.is_free

    def pose(dtype: np.dtype) -> solving.Posed:
        start, held, sides = curves.in_dtype((first[free], first[~free], box), dtype)
        own = jax.tree.map(lambda leaf: _in_dtype(leaf, dtype), args)
        model = Likelihood(nll, own, parameters)
        return solving.Posed(
            negative_log_likelihood, model, Batched(Data(fixed=held), (False,)), start, sides, sides
        )

    with columns.refusing() as refusals:
        args = intake.as_arrays(intake.as_tuple(args), refusals)
        arrays = list(filter(is_array, jax.tree.leaves(args)))
        wide = [a for a in arrays if not columns.is_narrow(a)] if arrays else None
        inputs = nll, args, first, box
        shared, _ = solving.fit(pose, wide, inputs, np.int32(DEFAULT_MAXITER), True)
    given = curves.in_dtype(box, shared[3].x.dtype)
    return LikelihoodFit(*shared, on_host(first[free]), given)
