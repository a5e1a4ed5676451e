"""`minimize`: one solve, from start to end."""

from collections.abc import Callable
from typing import Any

from jaxtr.core.arrays import count
from jaxtr.core.iterate import Iterate
from jaxtr.core.method import Limits, Method
from jaxtr.problem import devices
from jaxtr.problem.bounds import Bounds
from jaxtr.problem.constraints import flat_multipliers
from jaxtr.problem.options import Options, limits_from, options_from
from jaxtr.problem.trees import is_traced
from jaxtr.results.data import with_data_checked
from jaxtr.results.result import Result
from jaxtr.running import calls, engine, slices, sparsity, transformed
from jaxtr.running import progress as host
from jaxtr.running.sensitivity import Theta
from jaxtr.solver import State, state_of


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Method = "default",
    gtol: Any = None,
    maxiter: Any = None,
    maxhev: Any = None,
    bounds: Bounds | None = None,
    constraints: Any = None,
    multipliers: Any = None,
    has_aux: bool = False,
    derivatives: str = "auto",
    hessp: Callable[..., Any] | None = None,
    preconditioner: Callable[..., Any] | None = None,
    history: bool | int = False,
    progress: bool = False,
    callback: Callable[[State], Any] | None = None,
) -> Result:
    """Find a local minimiser of a JAX function.

    The solve is compiled on the first call. New values of `x0`, `args`, `bounds`, `gtol` or the
    limits compile nothing. Outside `jit`, each call sees today's values of the globals, closures
    and attributes that `fun` reads; inside your own `jit`, JAX captures them once.

    It works under `jit`, `vmap` and `scan`, and `x`, `fun` and `aux` can be differentiated with
    respect to `args`, `bounds`, the sides of constraints and values that `fun` closes over.

    Args:
        fun: `(x, *args) -> scalar`.
        x0: The start: any pytree. In plain dicts, lists and tuples every number moves, and a list
            or tuple of scalars is one array. Inside a module, only floating and complex arrays do.
        args: A tuple of further arguments, or a single one. Arrays and floats are traced;
            integers, strings and functions are static.
        method: `"default"`, `"paper"`, `"steihaug"`, or a `Method`.
        gtol: Stop when the gradient's Euclidean norm is at most this. `None` solves as accurately
            as the dtype allows, whatever the units; for the paper's two methods it means 1e-6.
        maxiter: The most iterations. `None` is 10,000, or 1,000 for the paper's two methods.
        maxhev: The most Hessian-vector products. `None` sets no limit.
        bounds: A `Bounds`. The objective is never evaluated outside them.
        constraints: A `Constraint`, or a list or dict of them. Unlike bounds, they may be violated
            on the way. With them, `gtol` also bounds the violation and the complementarity.
        multipliers: Those of an earlier result, for a warm start. Without them, they are estimated
            if `x0` is nearly optimal.
        has_aux: `fun` returns `(value, aux)`.
        derivatives: `"auto"`, `"forward-over-reverse"`, `"reverse-over-reverse"`, `"forward"` or
            `"differences"`.
        hessp: `(x, v, *args) -> Hv`, in place of automatic products.
        preconditioner: `(x, v, *args) -> approximately inv(H) v`; symmetric positive definite.
        history: How many iterations to record in `result.history`; `True` is 1,000.
        progress: Show a progress bar. Not under a JAX transformation.
        callback: Called with the state after each iteration. It ends the solve by returning `True`
            or raising `StopIteration`. Not under a JAX transformation.

    Returns:
        A `Result`. Numerical trouble is reported in its `status`, and never raised.

    Examples:
        >>> import jax.numpy as jnp, jaxtr
        >>> def rosenbrock(x, a):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (a - x[0]) ** 2
        >>> result = jaxtr.minimize(rosenbrock, [-1.2, 1], args=(2.0,))
        >>> [round(float(value), 3) for value in result.x]
        [2.0, 4.0]

    References:
        M. Tang and Y. Yuan, "Using truncated conjugate gradient method in trust-region method with
        two subproblems and backtracking line search", Computational & Applied Mathematics, 2010.
    """
    options = options_from(method, has_aux, derivatives, history)
    limits = limits_from(options.method, gtol, maxiter, maxhev)
    host.check_callback(callback)
    functions = fun, hessp, preconditioner
    call = calls.prepare(x0, functions, args, bounds, constraints, options)
    multipliers = flat_multipliers(multipliers, call.theta[0].outline, call.x.dtype)
    limits = limits._replace(multipliers=multipliers)
    return with_data_checked(solve(call, limits, options, progress, callback), call.args)


def solve(
    call: calls.Call,
    limits: Limits,
    options: Options,
    progress: bool = False,
    callback: Callable[[State], Any] | None = None,
) -> Result:
    theta, x, blank, _ = call
    if blank is None or is_traced(limits):
        host.refuse_when_traced(progress, callback)
        return transformed.solve(sparsity.differentiated(theta, limits, x), limits, x, options)
    if (multipliers := limits.multipliers) is not None:
        blank = calls.start(theta, x, options, multipliers)
        limits = limits._replace(multipliers=None)
    with devices.working_on(devices.holding((theta, x))):
        result = _run_on_host(theta, limits, blank, options, progress, callback)
        if result._lacks_a_gradient() and not theta[0].falls_back_throughout:
            # Differences are compiled only now that they are known to be needed.
            theta = theta[0].with_fallback(), theta[1]
            result = _run_on_host(theta, limits, blank, options, progress, callback)
    return result


def _run_on_host(
    theta: Theta,
    limits: Limits,
    iterate: Iterate,
    options: Options,
    progress: bool,
    callback: Callable[[State], Any] | None,
) -> Result:
    form = theta[1].layout, theta[0].aux_skeleton, theta[0].outline, options.method
    run = slices.Slices(theta, limits, options.method, watched=progress or callback is not None)

    def consult(iterate: Iterate) -> bool:
        assert callback is not None
        return int(iterate.nit) > 0 and host.asks_to_stop(callback, state_of(iterate, *form))

    with host.bar(progress, None, "it") as display:
        watchers: list[Any] = [lambda now: host.show_iterate(display, now)] if progress else []
        if callback is None:
            work = host.first_slice(theta[0].output.program)
            iterate, result, stopped = host.drive(run, iterate, work, watchers)
        else:
            iterate, result, stopped = host.drive(run, iterate, None, [*watchers, consult])
    if stopped is None:
        return result
    return engine.result(iterate._replace(status=count(stopped.value)), *form)
