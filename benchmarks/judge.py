"""What counts as solved. The gradient is computed here, whatever a solver says of itself."""

import functools

import jax
import numpy as np

from benchmarks.harness import Case

GTOL, SECONDS, ITERATIONS = 1e-6, 4.0, 20_000


@functools.lru_cache(maxsize=1)
def derivatives(fun):
    def hessp(x, v, *args):
        return jax.jvp(lambda x: jax.grad(fun)(x, *args), (x,), (v,))[1]

    return jax.jit(jax.value_and_grad(fun)), jax.jit(hessp)


def tolerance(case: Case, float32: bool) -> float:
    """In float32, rounding keeps most gradients above GTOL."""
    if not float32:
        return GTOL
    return 1e-3 * float(np.linalg.norm(derivatives(case.fun)[0](case.x0, *case.args)[1]))


def projected_norm(case: Case, x, gradient) -> float:
    x, gradient = np.asarray(x, float), np.asarray(gradient, float)
    if case.bounds is not None:
        lower, upper = map(np.asarray, case.bounds)
        gradient = np.clip(gradient, x - upper, x - lower)  # x - clip(x - g), without cancellation
    with np.errstate(all="ignore"):
        return float(np.linalg.norm(gradient))


def judged(case: Case, x, seconds: float, gtol: float, **facts) -> dict:
    value, gradient = derivatives(case.fun)[0](x, *case.args)
    norm = projected_norm(case, x, gradient)
    solved = bool(norm <= gtol and np.isfinite(value) and seconds <= SECONDS)
    return {"solved": solved, "seconds": seconds, "norm": norm, "fun": float(value), **facts}
