"""`curve_fit`: a model, some measurements, and error bars."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.batch import minimize_batch
from jaxtr.fitting import columns, curves, errors
from jaxtr.fitting.data import Data, Policy, collect, count_curves
from jaxtr.fitting.fit import Fit
from jaxtr.fitting.model import Model, box_of, moved_inside, start_of
from jaxtr.fitting.precision import on_host, working_in
from jaxtr.minimizer import minimize
from jaxtr.problem import compiling
from jaxtr.problem.batching import Batched
from jaxtr.problem.bounds import Bounds
from jaxtr.problem.least_squares import LOSSES
from jaxtr.problem.options import DEFAULT_MAXITER, limit
from jaxtr.problem.tracing import TRACING_ERRORS
from jaxtr.problem.trees import is_traced, split
from jaxtr.results.data import after_lost_spread, loses_spread
from jaxtr.results.result import Result
from jaxtr.running import workers
from jaxtr.running.sensitivity import Theta

_METHODS, _JACOBIANS = (None, "lm", "trf", "dogbox"), (None, "2-point", "3-point", "cs")
_NUMPY_MODEL = (
    "`f` must be written in JAX, which traces it to take its derivatives. Run `import jax.numpy as "
    "jnp`, and write `jnp.exp` for `np.exp` or `math.exp`, `jax.scipy.special` for "
    "`scipy.special`, and `jnp.where` for an `if` or a mask."
)


def _check_options(method: Any, jac: Any, loss: str, nan_policy: Any, rest: dict[str, Any]) -> None:
    if not rest.get("full_output"):
        rest.pop("full_output", None)
    if rest:
        raise TypeError(
            f"jaxtr's `curve_fit` does not take `{'`, `'.join(rest)}`. It scales the parameters "
            "itself, solves as accurately as the dtype allows, and returns all that it knows."
        )
    for name, value, allowed in (
        ("method", method, _METHODS),
        ("jac", None if callable(jac) else jac, _JACOBIANS),
        ("loss", loss, (*LOSSES, "poisson")),
        ("nan_policy", nan_policy, (None, "raise", "omit")),
    ):
        if not isinstance(value, str | None) or value not in allowed:
            raise ValueError(f"`{name}` must be one of {[*allowed]}, not {value!r}.")


@compiling.jit("absolute")
def _summarise(theta: Theta, data: Batched, x: Array, members: Array | None, absolute: bool) -> Any:
    def one(data: Data, x: Array) -> tuple[Array, Array, errors.Estimate]:
        objective, inputs = own = curves.with_data(theta, data)
        kept = jnp.asarray(curves.numbers_kept(data), jnp.int32)
        chi_square = 2 * dataclasses.replace(objective, loss=None).value(x, inputs)[0]
        return chi_square, kept - x.size, errors.estimate(own, x, absolute, kept)

    if members is None:
        return curves.each(one, data, x)
    return jax.lax.map(lambda k: one(data.member(k), x[k]), members)


def _summary(theta: Theta, data: Batched, x: Array, absolute: bool) -> Any:
    """χ², the degrees of freedom and the errors."""
    if x.ndim == 1 or is_traced((theta, data, x)):
        return _summarise(theta, data, x, None, absolute)
    return workers.in_runs(_summarise, theta[0].output.program, len(x), absolute, theta, data, x)


def _solve(
    fun: Callable[..., Any], model: Model, data: Batched, start: Any, **keywords: Any
) -> Result:
    if not any(data.mapped):
        return minimize(fun, start, (model, data.tree), **keywords)
    axes = data.apply(lambda _: 0, lambda _: None).tree
    return minimize_batch(fun, start, (model, data.tree), (None, axes), **keywords)


def _lost_in_float32(measured: list[columns.Column]) -> str:
    wide = [c.values for c in measured if not (c.is_narrow or is_traced(c.values))]
    if any(loses_spread(np.atleast_1d(values).T) for values in wide):
        return "their spread"
    with np.errstate(over="ignore"):
        exact = all(np.array_equal(v, columns.cast(v, np.dtype("f")), equal_nan=True) for v in wide)
    return "" if exact else "all but seven digits"


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Bounds | tuple[Any, Any] | None = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    fixed: str | Iterable[str] | None = None,
    loss: str = "linear",
    f_scale: Any = 1.0,
    nan_policy: str | None = "raise",
    batch_axis: int | None = None,
    maxfev: Any = None,
    max_nfev: Any = None,
    **refused: Any,
) -> Fit:
    """Fit `ydata ≈ f(xdata, *parameters)`, with the arguments of SciPy's `curve_fit`.

    It works in float64, with x64 on or off, unless all the data are float32 JAX arrays. Under `jit`
    or `grad` it has JAX's precision, and data that are traced cannot be checked: a fault in them
    is a failed fit.

    Args:
        f: The model, written in `jax.numpy`. It gives an array shaped like `ydata`.
        xdata: An array; a tuple of them for several variables; or a dict or data frame, which `f`
            gets as a dict of arrays.
        ydata: Real or complex, of any shape.
        p0: The start. A sequence calls `f(x, *p)`. A dict calls `f(x, **p)`, may hold arrays, and
            gives results by name. `None` is a one for each parameter, moved inside the bounds.
        sigma: A standard deviation for all points or for each, or the covariance matrix of `ydata`.
        absolute_sigma: Take `sigma` at its word. Otherwise the errors are scaled by the scatter.
        check_finite: `False` lets infinities and NaNs through, to end in a failed fit.
        bounds: A `Bounds` or `(lower, upper)`. A side is a scalar, a sequence or a dict by name.
        method: SciPy's names are accepted, and change nothing.
        jac: Accepted and not used: the derivatives come from `f`.
        fixed: The names of parameters that keep their `p0`.
        loss: One of those of `sum_of_squares`, or `"poisson"` for counts.
        f_scale: The residual, in units of `sigma`, from which a point counts as an outlier.
        nan_policy: `"omit"` leaves out points that have a NaN. Masked points are always left out.
        batch_axis: The axis of `ydata` along which independent curves lie. They share `xdata` and
            `sigma`, unless those have the shape of `ydata`. `p0` may have a row for each curve.
        maxfev: The most iterations, each of which evaluates `f` at least once. `None` is 10,000.
        max_nfev: Another of SciPy's names for `maxfev`.
        **refused: Any other option of SciPy's is an error that names it.

    Returns:
        A `Fit`. It unpacks as `popt, pcov`, which raises `RuntimeError` if the fit failed.

    Examples:
        >>> import jax.numpy as jnp, jaxtr
        >>> def decay(t, level, rate):
        ...     return level * jnp.exp(-rate * t)
        >>> popt, pcov = jaxtr.curve_fit(decay, [0, 1, 2, 3], [8.1, 3.9, 2.0, 1.1])
        >>> print(popt.round(2))
        [8.07 0.7 ]
    """
    _check_options(method, jac, loss, nan_policy, refused)
    fun = curves.objective(loss, f_scale)
    maxiter = limit("maxfev", max_nfev if maxfev is None else maxfev, DEFAULT_MAXITER)
    if not is_traced(maxiter):
        maxiter = maxiter or DEFAULT_MAXITER  # zero is SciPy's word for the default

    x, y = columns.read_variables("xdata", xdata), columns.read("ydata", ydata)
    sigma = None if sigma is None else columns.read("sigma", sigma)
    count = count_curves(y, batch_axis)
    axis = None if batch_axis is None else batch_axis % y.values.ndim
    omit = nan_policy == "omit"
    # One curve of a batch with gaps fails alone.
    check = (check_finite is None or bool(check_finite)) and not (omit and axis is not None)
    policy = Policy(omit, check, loss == "poisson", axis)

    model, first = start_of(f, p0, fixed, count)
    box, free = box_of(bounds, model.parameters), model.parameters.is_free
    start = first[..., free] if p0 is not None else moved_inside(first[free], box)
    errors.check_size(size := start.shape[-1])
    if count is not None:
        start = columns.array_module(start).broadcast_to(start, (count, size))
    measured = jax.tree.leaves((x, y), is_leaf=columns.is_column)
    wide = not all(column.is_narrow for column in measured)

    def prepare(dtype: np.dtype) -> tuple[Any, Bounds | None, Batched, Theta]:
        x0, sides = curves.in_dtype((start, box), dtype)
        data = collect(x, y, sigma, first[..., ~free], size, policy, dtype)
        data = curves.completed(model, data, x0)
        return x0, sides, data, curves.staged(fun, model, data, x0, sides)

    def fit(x0: Any, sides: Bounds | None, data: Batched, theta: Theta) -> Fit:
        result = _solve(fun, model, data, x0, bounds=sides, maxiter=maxiter)
        lost = _lost_in_float32(measured) if x0.dtype == np.float32 else ""
        if lost == "their spread":
            result = after_lost_spread(result)
        summary = _summary(theta, data, result.x, bool(absolute_sigma))
        (chi_square, dof, estimate), result, data = map(on_host, (summary, result, data))
        return Fit(chi_square, dof, split((fun, model)), data, sides, result, estimate, loss, lost)

    try:
        with working_in(wide, (x, y, sigma, first, box, fun, model, maxiter)) as dtype:
            prepared = prepare(dtype)
            if not is_traced(prepared):
                return fit(*prepared)
        # Only the trace shows whether `f` closes over a value that is being transformed.
        with working_in(wide, prepared) as allowed:
            return fit(*(prepared if allowed == dtype else prepare(allowed)))
    except (*TRACING_ERRORS, jax.errors.NonConcreteBooleanIndexError) as error:
        raise TypeError(_NUMPY_MODEL) from error
