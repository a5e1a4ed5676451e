"""SciPy's ways of writing bounds and constraints, to ours."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtr.core.problem import Box
from jaxtr.problem import host
from jaxtr.problem.bounds import Bounds, split_bounds, to_box
from jaxtr.problem.constraints import Constraint
from jaxtr.problem.parameters import lay_out


def _is_pair(pair: Any) -> bool:
    sized = isinstance(pair, list | tuple) or np.ndim(pair) > 0
    return sized and len(pair) == 2 and all(np.size(side) == 1 for side in pair)


def bounds_from(bounds: Any, size: int) -> Bounds | None:
    if bounds is None or isinstance(bounds, Bounds):
        return bounds
    if hasattr(bounds, "lb"):
        return Bounds(np.asarray(bounds.lb, float), np.asarray(bounds.ub, float))
    pairs = list(bounds)
    if len(pairs) not in (1, size) or not all(map(_is_pair, pairs)):
        raise ValueError(f"`bounds` must hold a (min, max) pair for each of the {size} variables.")
    lower = [-np.inf if low is None else np.asarray(low).item() for low, _ in pairs]
    upper = [np.inf if high is None else np.asarray(high).item() for _, high in pairs]
    return Bounds(np.array(lower, float), np.array(upper, float))


def _linear(matrix: Any, name: str, size: int) -> Callable[..., Array]:
    if matrix.shape[1] != size:
        raise ValueError(f"The matrix of {name} has shape {matrix.shape}, for {size} variables.")
    if not hasattr(matrix, "tocoo"):
        dense = np.asarray(matrix, float)
        return host.Ticketed(lambda x, *_: dense @ x)
    entries = matrix.tocoo()
    data, rows = entries.data.astype(float), matrix.shape[0]
    return host.Ticketed(
        lambda x, *_: jax.ops.segment_sum(data * x[entries.col], entries.row, rows)
    )


def _parts(given: Any, name: str) -> tuple[Any, Any, tuple[Any, ...], Any, Any]:
    """The function, its Jacobian, their arguments, and the two sides."""
    if hasattr(given, "fun") and hasattr(given, "lb"):
        return given.fun, given.jac, (), given.lb, given.ub
    kind = str(given.get("type")).lower() if isinstance(given, dict) else None
    if kind not in ("eq", "ineq") or not callable(given.get("fun")):
        raise ValueError(
            f"{name} must be a `LinearConstraint`, a `NonlinearConstraint`, or a dict with a "
            '"fun" and a "type" of "eq" or "ineq".'
        )
    upper = 0.0 if kind == "eq" else np.inf
    return given["fun"], given.get("jac"), tuple(given.get("args", ())), 0.0, upper


def _constraint(
    given: Any, name: str, x0: np.ndarray, box: Box | None, functions: host.HostObjective
) -> Constraint:
    if isinstance(given, Constraint):
        return Constraint(host.Ticketed(given.fun), given.lower, given.upper)
    if np.any(getattr(given, "keep_feasible", False)):
        from scipy.optimize import OptimizeWarning

        message = f"jaxtr ignores `keep_feasible` of {name}: only `bounds` hold at every point."
        warnings.warn(message, OptimizeWarning, stacklevel=6)
    if hasattr(given, "A"):
        return Constraint(_linear(given.A, name, x0.size), given.lb, given.ub)
    fun, jac, args, lower, upper = _parts(given, name)
    if not callable(jac):
        traced = host.Ticketed(lambda x, *_: jax.numpy.asarray(fun(x, *args)).ravel())
        return Constraint(traced, lower, upper)

    size = np.size(fun(x0.copy(), *args))

    def jacobian(x: np.ndarray) -> np.ndarray:
        matrix = jac(x, *args)
        matrix = np.atleast_2d(matrix.toarray() if hasattr(matrix, "toarray") else matrix)
        if matrix.shape != (size, x.size):
            raise ValueError(f"`jac` of {name} gave shape {matrix.shape}, not {(size, x.size)}.")
        return matrix

    # As a pytree, so that the bounds are traced and new ones compile nothing.
    on_host = jax.tree_util.Partial(host.constraint, len(functions.constraints), size, box)
    functions.constraints.append((lambda x: fun(x, *args), jacobian))
    return Constraint(on_host, lower, upper)


def constraints_from(
    given: Any, x0: np.ndarray, bounds: Bounds | None, functions: host.HostObjective
) -> list[Constraint]:
    """Those that come with a Jacobian run on the host, and are added to `functions`."""
    single = isinstance(given, dict | Constraint) or hasattr(given, "lb")
    if not (listed := [given] if single else [] if given is None else list(given)):
        return []
    box: Any = bounds and to_box(split_bounds(bounds), lay_out(x0)[0])
    box = box and Box(*map(np.asarray, box))  # type: ignore[arg-type]
    start = x0 if box is None else np.clip(x0, *box)
    return [
        _constraint(each, f"constraints[{index}]", start, box, functions)
        for index, each in enumerate(listed)
    ]
