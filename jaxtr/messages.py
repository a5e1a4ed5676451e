"""Each status in words: what happened, the numbers, and what to try next."""

from typing import Any

import jax
import numpy as np

from jaxtr.core.status import Status

_X64 = 'turn on x64 with `jax.config.update("jax_enable_x64", True)` and use float64 parameters'

_MESSAGES = {
    Status.RUNNING: "Still running {where}.",
    Status.CONVERGED: "Converged {where}.",
    Status.PRECISION_LIMIT: (
        "Reached the limit of precision {where}. x is as accurate as rounding allows, but the "
        "gradient is still above `gtol`. Leave `gtol` unset, raise it, or {precision}."
    ),
    Status.MAX_ITERATIONS: (
        "Ran out of iterations {where}. Raise `maxiter`, or start again from this x."
    ),
    Status.MAX_PRODUCTS: (
        "Ran out of Hessian products ({nhev} used) {where}. Raise `maxhev`, or give a "
        "`preconditioner`."
    ),
    Status.STALLED: (
        "Stalled {where}: no step lowers f, yet the gradient is not small. If you wrote a "
        "derivative, check it with `jax.test_util.check_grads`. If f has a kink or noise here, "
        "smooth it; x may already be its minimiser."
    ),
    Status.UNBOUNDED: (
        "The objective seems unbounded below; stopped {where}. Check its sign, or add `bounds` or "
        "a penalty."
    ),
    Status.NON_FINITE: (
        "Every way down led to a non-finite value or gradient; stopped {where}. If x is at the "
        "edge of the objective's domain, give that edge as `bounds`, or change variables."
    ),
    Status.STOPPED: "Stopped by the callback {where}. Start again from this x to go on.",
    Status.INTERRUPTED: "Interrupted {where}. Start again from this x to go on.",
    Status.EMPTY_BOX: (
        "The bounds hold no point: a lower bound is above its upper bound, or one is NaN. The "
        "order is `Bounds(lower, upper)`."
    ),
}


def _non_finite_start(fun: np.ndarray, gradient: Any) -> str:
    if not np.isfinite(fun):
        return (
            f"The value of the objective is {fun} at the start. Start inside its domain; "
            "`jax.debug_nans(True)` around a plain call finds the operation."
        )
    leaves = [
        f"x{jax.tree_util.keystr(path)}"
        for path, leaf in jax.tree.leaves_with_path(gradient)
        if not np.all(np.isfinite(np.asarray(leaf)))
    ]
    return (
        f"The gradient is not finite at the start, in {', '.join(leaves)}, where f = {fun:.6g}. "
        "A norm or square root at zero does this: start elsewhere, or add a small constant in it."
    )


def explain(
    status: Status, *, fun: np.ndarray, gradient: Any, gradient_norm: float, nit: int, nhev: int
) -> str:
    if status == Status.NON_FINITE and not (np.isfinite(fun) and np.isfinite(gradient_norm)):
        return _non_finite_start(fun, gradient)
    iterations = f"{nit} iteration{'' if nit == 1 else 's'}"
    return _MESSAGES[status].format(
        where=f"after {iterations}, with f = {fun:.6g} and |g| = {gradient_norm:.3g}",
        nhev=nhev,
        precision="rescale f (x64 is already on)" if fun.dtype == np.float64 else _X64,
    )


def tally(statuses: np.ndarray) -> str:
    codes, counts = np.unique(statuses, return_counts=True)
    parts = (f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
    return f"{statuses.size} solves: {', '.join(parts)}."
