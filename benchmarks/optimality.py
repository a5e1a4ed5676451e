"""What counts as solved under constraints. The multipliers are computed here, from x alone."""

import functools

import jax
import numpy as np
import scipy.optimize
import scipy.sparse.linalg

from benchmarks.harness import Case
from benchmarks.judge import SECONDS

TOLERANCE = 1e-6
DENSE_LIMIT = 500_000  # entries of the active Jacobian


@functools.lru_cache(maxsize=1)
def _compiled(fun, constraint):
    return (
        jax.jit(lambda x: (*jax.value_and_grad(fun)(x), constraint(x))),
        jax.jit(lambda x, v: jax.jvp(constraint, (x,), (v,))[1]),
        jax.jit(lambda x, u: jax.vjp(constraint, x)[1](u)[0]),
    )


def sides(case: Case) -> tuple[np.ndarray, np.ndarray]:
    open_ended = np.full(case.x0.size, np.inf)
    return tuple(map(np.asarray, case.bounds or (-open_ended, open_ended)))


def _stationarity(case: Case, x: np.ndarray, gradient: np.ndarray, values: np.ndarray) -> float:
    """The largest entry of the Lagrangian's gradient, with the best multipliers of valid signs."""
    _, push, pull = _compiled(case.fun, case.constraint)
    lower, upper = sides(case)
    active = np.flatnonzero(values <= TOLERANCE)
    below, above = x - lower <= TOLERANCE, upper - x <= TOLERANCE
    signed = case.upper[active] > 0

    def combined(multipliers):
        spread = np.zeros_like(values)
        spread[active] = multipliers
        return np.asarray(pull(x, spread))

    if not active.size:
        multipliers = np.zeros(0)
    elif x.size * (active.size + np.sum(below | above)) <= DENSE_LIMIT and active.size <= 2000:
        rows = np.array([combined(unit) for unit in np.eye(active.size)])
        units = (np.flatnonzero(below | above)[:, None] == np.arange(x.size)).astype(float)
        held = below[below | above], above[below | above]
        columns = np.vstack([rows, -rows[~signed], units[held[0]], -units[held[1]]]).T
        if not np.isfinite(columns).all():
            return np.inf
        weights = scipy.optimize.nnls(columns, gradient, maxiter=100 * columns.shape[1])[0]
        multipliers = weights[: active.size]
        multipliers[~signed] -= weights[active.size : active.size + np.sum(~signed)]
    else:
        free = ~(below | above)
        operator = scipy.sparse.linalg.LinearOperator(
            (x.size, active.size),
            lambda u: free * combined(u),
            lambda v: np.asarray(push(x, free * v))[active],
            dtype=float,
        )
        multipliers = scipy.sparse.linalg.lsqr(operator, free * gradient, 0, 1e-14, 1e-14, 0, 5000)[
            0
        ]
        multipliers = np.where(signed, np.maximum(multipliers, 0), multipliers)
    left = gradient - combined(multipliers)
    return float(np.abs(np.where((below & (left > 0)) | (above & (left < 0)), 0, left)).max())


def measured(case: Case, x, seconds: float, **facts) -> dict:
    x, (lower, upper) = np.asarray(x, float), sides(case)
    value, gradient, values = map(np.asarray, _compiled(case.fun, case.constraint)[0](x))
    with np.errstate(invalid="ignore"):
        gaps = np.concatenate([[0], -values, values - case.upper, lower - x, x - upper])
    violation = float(gaps.max())
    usable = violation <= TOLERANCE and np.isfinite(gradient).all()
    error = _stationarity(case, x, gradient, values) if usable else np.inf
    return {
        "fun": float(value),
        "violation": violation,
        "error": error,
        "seconds": seconds,
        **facts,
    }


def is_feasible(attempt: dict) -> bool:
    return attempt["violation"] <= TOLERANCE and bool(np.isfinite(attempt["fun"]))


def is_solved(attempt: dict, least: float, seconds: float = SECONDS) -> bool:
    """`least` is the lowest value that any solver found at a feasible point."""
    as_low = attempt["fun"] <= least + TOLERANCE * max(abs(least), 1)
    optimal = attempt["error"] <= TOLERANCE or as_low
    return is_feasible(attempt) and optimal and attempt["seconds"] <= seconds
