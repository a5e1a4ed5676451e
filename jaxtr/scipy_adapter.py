"""`scipy_method`: jaxtr as a custom method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxtr.minimizer import minimize
from jaxtr.problem import host
from jaxtr.problem.bounds import Bounds
from jaxtr.solver import State

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_OPTIONS = ("method", "gtol", "maxiter", "maxhev", "progress")


def _bounds(bounds: Any, size: int) -> Bounds | None:
    if bounds is None or isinstance(bounds, Bounds):
        return bounds
    if hasattr(bounds, "lb"):
        return Bounds(np.asarray(bounds.lb, float), np.asarray(bounds.ub, float))
    pairs = list(bounds)
    if len(pairs) not in (1, size) or any(np.shape(pair) != (2,) for pair in pairs):
        raise ValueError(f"`bounds` must hold a (min, max) pair for each of the {size} variables.")
    lower = [-np.inf if low is None else low for low, _ in pairs]
    upper = [np.inf if high is None else high for _, high in pairs]
    return Bounds(np.array(lower, float), np.array(upper, float))


def _watcher(callback: Callable[..., Any], result_type: type) -> Callable[[State], None]:
    """SciPy tells its two forms of callback apart by the name of the parameter."""
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-in methods have no signature
        wants_result = False

    def watch(state: State) -> None:
        x = np.array(state.x)
        if wants_result:
            callback(intermediate_result=result_type(x=x, fun=float(state.fun), nit=int(state.nit)))
        else:
            callback(x)

    return watch


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    disp: bool = False,
    **options: Any,
) -> "OptimizeResult":
    """Pass this as the `method` of `scipy.optimize.minimize`. It works in float64.

    With no `jac`, `fun` must be written in JAX. With one, it may be plain NumPy; products then
    come from `hess` or `hessp` or, failing those, from differences of `jac`.

    `tol` sets `gtol`. The `options` are `gtol`, `maxiter`, `maxhev`, `method` and `progress`, as
    for `minimize`, and `disp`, which prints the outcome. `status` is a `Status` code.

    Example:
        >>> import jaxtr
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=jaxtr.scipy_method).x.round(9)
        array([1., 1.])
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning  # slow to import

    if constraints is not None and (not isinstance(constraints, list | tuple) or constraints):
        raise ValueError("jaxtr handles bounds but no constraints: use 'trust-constr' or 'SLSQP'.")
    # SciPy may come to pass further parameters, as None when the user gave none.
    unknown = [
        name for name, value in options.items() if name not in _OPTIONS and value is not None
    ]
    if hess is not None and not callable(hess):
        unknown, hess = [*unknown, "hess"], None
    if unknown:
        warnings.warn(f"jaxtr ignores {', '.join(unknown)}.", OptimizeWarning, stacklevel=3)
    keywords: dict[str, Any] = {"gtol": tol}
    keywords |= {name: options[name] for name in _OPTIONS if name in options}
    x0 = np.atleast_1d(np.asarray(x0, np.float64))

    functions = host.HostObjective(fun, jac, hess, hessp, args)
    with jax.enable_x64(True), functions.ticket() as ticket:
        objective: Callable[..., Any] = host.Ticketed(fun)
        if callable(jac):
            objective, args, keywords["derivatives"] = host.value, (), "differences"
        result = minimize(
            objective,
            x0,
            (ticket, *args),
            bounds=_bounds(bounds, x0.size),
            hessp=None if hess is None and hessp is None else host.product,
            callback=callback and _watcher(callback, OptimizeResult),
            **keywords,
        )
        counts = {
            name: int(getattr(result, name)) for name in ("status", "nit", "nfev", "njev", "nhev")
        }
        outcome = OptimizeResult(
            x=np.array(result.x),
            fun=float(result.fun),
            jac=np.array(result.jac),
            success=bool(result.success),
            message=result.message,
            **counts,
        )
    if disp:
        print(outcome.message)
    return outcome
