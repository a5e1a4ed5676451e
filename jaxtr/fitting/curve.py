"""`curve_fit`: a model, some measurements, and error bars."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxtr.fitting import curves, gaps, solving
from jaxtr.fitting.data import Data, Policy, collect, count_curves
from jaxtr.fitting.entries import box_of, moved_inside
from jaxtr.fitting.fit import Fit
from jaxtr.fitting.model import start_of
from jaxtr.problem import columns, headings
from jaxtr.problem.bounds import Bounds
from jaxtr.problem.least_squares import LOSSES
from jaxtr.problem.options import DEFAULT_MAXITER, limit
from jaxtr.problem.tracing import TRACING_ERRORS
from jaxtr.problem.trees import is_traced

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
        xdata: An array; a tuple of them for several variables; or a dict, data frame or structured
            array, which `f` gets as a dict of its columns of numbers.
        ydata: Real or complex, of any shape.
        p0: The start. A sequence calls `f(x, *p)`. A dict calls `f(x, **p)`, may hold arrays, and
            gives results by name. The labels of a Series are read. `None` is a one for each
            parameter, moved inside the bounds.
        sigma: A standard deviation for all points or for each, or the covariance matrix of `ydata`.
            An infinite deviation gives its point no weight.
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

    many = batch_axis is not None
    y = columns.read("ydata", ydata, of_batch=many)
    sigma = None if sigma is None else columns.read("sigma", sigma, of_batch=many)
    count = count_curves(y, batch_axis)
    axis = None if batch_axis is None else batch_axis % y.values.ndim
    omit = nan_policy == "omit"
    # One curve of a batch with gaps fails alone.
    check = (check_finite is None or bool(check_finite)) and not (omit and axis is not None)
    policy = Policy(omit, check, loss == "poisson", axis)

    model, first = start_of(f, p0, fixed, count)
    box, free = box_of(bounds, model.parameters), model.parameters.is_free
    start = first[..., free] if p0 is not None else moved_inside(first[free], box)
    size = start.shape[-1]
    if many and start.ndim == 1:
        start = columns.array_module(start).broadcast_to(start, (count, size))

    def pose(x: Any, dtype: np.dtype) -> solving.Posed:
        x0, sides = curves.in_dtype((start, box), dtype)

        def used(data: Data) -> list[Any]:
            return headings.used(model, data.x, x0[0] if count else x0, data.fixed)

        data = collect((x, y, sigma), first[..., ~free], size, policy, dtype, used)
        if isinstance(p0, Mapping) and x0.ndim > 1 and len(x0) > 1:
            curves.check_starts(model, p0, data.apply(lambda leaf: leaf[0]).tree, dtype)
        return solving.Posed(fun, *gaps.completed(model, data, x0), x0, sides)

    try:
        with columns.refusing() as refusals:
            x = columns.read_variables("xdata", xdata, refusals, many)
            measured = jax.tree.leaves((x, y))
            wide = [column.values for column in measured if not column.is_narrow]
            inputs = [c.values for c in measured], sigma and sigma.values, first, box, fun, f
            posing = functools.partial(pose, x)
            shared, (chi_square, dof) = solving.fit(
                posing, wide, inputs, maxiter, bool(absolute_sigma)
            )
    except (*TRACING_ERRORS, jax.errors.NonConcreteBooleanIndexError) as error:
        raise TypeError(_NUMPY_MODEL) from error
    return Fit(*shared, chi_square, dof, loss)
