"""`scipy_method`: jaxtr as a custom method of `scipy.optimize.minimize`."""

import contextlib
import inspect
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxtr._watcher import Surroundings, unseen_by_jax
from jaxtr.core.status import Status
from jaxtr.minimizer import minimize
from jaxtr.problem import devices, host
from jaxtr.problem.constraints import Constraint
from jaxtr.problem.scipy_forms import bounds_from, constraints_from
from jaxtr.results.result import Result
from jaxtr.solver import State

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_OPTIONS = ("method", "gtol", "maxiter", "maxhev", "progress")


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


def _solve(
    functions: host.HostObjective,
    x0: np.ndarray,
    bounds: Any,
    constraints: Any,
    callback: Callable[[State], None] | None,
    keywords: dict[str, Any],
) -> Result:
    box, args = bounds_from(bounds, x0.size), functions.args
    conditions = constraints_from(constraints, x0, box, functions)
    objective: Callable[..., Any] = host.Ticketed(functions.fun)
    if callable(functions.jac):
        objective, keywords = host.value, keywords | {"derivatives": "differences"}
        # The host has its own copy of `args`, but a `jaxtr.Constraint` is traced with them.
        given = constraints if isinstance(constraints, list | tuple) else [constraints]
        args = args if any(isinstance(each, Constraint) for each in given) else ()
    # An accelerator would only wait for the host, at each evaluation.
    cpu = jax.local_devices(backend="cpu") if callable(functions.jac) else []
    with functions.ticket() as ticket, devices.working_on(cpu):
        result = minimize(
            objective,
            x0,
            (ticket, *args),
            bounds=box,
            constraints=conditions,
            hessp=None if functions.hess is None and functions.hessp is None else host.product,
            callback=callback,
            **keywords,
        )
    if functions.error is not None:
        raise functions.error
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt  # as SciPy's own methods do, or a caller's loop would go on
    return result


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
    come from `hess` or `hessp` or, failing those, from differences of `jac`. The same holds for
    each of the `constraints`: a dict, a `LinearConstraint` or a `NonlinearConstraint`.

    `tol` sets `gtol`. The `options` are `gtol`, `maxiter`, `maxhev`, `method` and `progress`, as
    for `minimize`, and `disp`, which prints the outcome. `status` is a `Status` code.

    Examples:
        >>> import jaxtr
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=jaxtr.scipy_method).x.round(9)
        array([1., 1.])
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning  # slow to import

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

    given: list[Any] = [fun, jac, hess, hessp, args, constraints, callback]
    # The user's code runs with x64 on throughout, on the host too.
    shield = unseen_by_jax(given, lasting=True)
    with shield if Surroundings(given).uses_jax else contextlib.nullcontext(), jax.enable_x64(True):
        *functions, constraints, callback = given
        watcher = None if callback is None else _watcher(callback, OptimizeResult)
        result = _solve(host.HostObjective(*functions), x0, bounds, constraints, watcher, keywords)
        counts = {
            name: int(getattr(result, name))
            for name in ("status", "reason", "nit", "nfev", "njev", "nhev")
        }
        outcome = OptimizeResult(
            x=np.array(result.x),
            fun=float(result.fun),
            jac=np.array(result.jac),
            success=bool(result.success),
            message=result.message,
            **counts,
        )
        if result.violation is not None:
            outcome.multipliers = jax.tree.map(np.array, result.multipliers)
            outcome.constr_violation = outcome.maxcv = float(np.asarray(result.violation))
    if disp:
        print(outcome.message)
    return outcome
