"""The peers that run outside `jit`, given compiled JAX derivatives: SciPy's and GALAHAD's."""

import contextlib
import time
import warnings

import jax
import numpy as np
import scipy.optimize

from benchmarks.harness import Case, best_time
from benchmarks.judge import GTOL, ITERATIONS, SECONDS, derivatives, judged, projected_norm

DENSE_LIMIT = 200  # the most variables for a peer that keeps an n x n matrix

# SciPy's own stopping tests are turned off, so that none ends a run that could still succeed.
SCIPY = {
    "trust-ncg": {"gtol": 0.0, "maxiter": ITERATIONS, "max_trust_radius": np.inf},
    "trust-krylov": {"gtol": 0.0, "maxiter": ITERATIONS, "max_trust_radius": np.inf},
    "L-BFGS-B": {"gtol": 0.0, "ftol": 0.0, "maxiter": ITERATIONS, "maxfun": 10**9},
    "TNC": {"gtol": 0.0, "ftol": 0.0, "xtol": 0.0, "maxfun": 10**9},
}


class _Finished(Exception):
    pass


def run_scipy(method: str, case: Case, allowance: float, gtol: float = GTOL) -> dict:
    """A run ends at the first point evaluated that passes our gradient test, or at the cap."""
    value_and_grad, product = derivatives(case.fun)
    x0 = np.asarray(case.x0) if case.bounds is None else np.clip(case.x0, *case.bounds)
    host_case = case._replace(bounds=case.bounds and tuple(map(np.asarray, case.bounds)))
    seen = {"x": x0, "deadline": np.inf}

    def watch_clock():
        if time.perf_counter() > seen["deadline"]:
            raise _Finished

    def fun(x):
        watch_clock()
        value, gradient = map(np.array, value_and_grad(x, *case.args))
        seen["x"] = x.copy()
        if projected_norm(host_case, x, gradient) <= gtol:
            raise _Finished
        return float(value), gradient

    def hessp(x, v):
        watch_clock()
        return np.array(product(x, v, *case.args))

    keywords = {"hessp": hessp} if method.startswith("trust") else {}
    if case.bounds is not None:
        keywords["bounds"] = scipy.optimize.Bounds(*host_case.bounds)

    def solve():
        seen["deadline"] = time.perf_counter() + SECONDS
        try:
            with np.errstate(all="ignore"):
                scipy.optimize.minimize(
                    fun, np.array(x0), jac=True, method=method, options=SCIPY[method], **keywords
                )
        except (_Finished, ValueError):  # the trust-region methods raise on a non-finite step
            pass

    jax.block_until_ready(value_and_grad(np.array(x0), *case.args))
    if "hessp" in keywords:
        try:
            hessp(np.array(x0), np.array(x0))
        except TypeError:  # a custom_vjp, such as Diffrax's, has no forward mode
            return {"solved": False, "skipped": True}
    seconds = best_time(solve, allowance=allowance)
    return judged(case, seen["x"], seconds, gtol)


def run_galahad(case: Case, allowance: float, gtol: float = GTOL) -> dict:
    """TRU with dense Hessians, factorised. Its own stopping test is the same as ours."""
    n = case.x0.size
    if n > DENSE_LIMIT:
        return {"solved": False, "skipped": True}
    from galahad import tru

    value_and_grad, hessian = derivatives(case.fun)[0], jax.jit(jax.hessian(case.fun))
    value, lower, x0 = jax.jit(case.fun), np.tril_indices(n), np.array(case.x0)
    functions = (
        lambda x: float(value(x, *case.args)),
        lambda x: np.array(value_and_grad(x, *case.args)[1]),
        lambda x: np.asarray(hessian(x, *case.args))[lower],
    )
    for function in functions:
        function(x0)

    settings = {"maxit": ITERATIONS, "clock_time_limit": SECONDS, "subproblem_direct": True}
    settings |= {"stop_g_absolute": gtol, "stop_g_relative": 0.0, "stop_s": 0.0}
    settings |= {"alive_unit": 0, "error": 0, "out": 0}
    # LAPACK's, which GALAHAD knows only with the trailing space.
    factorisers = {"symmetric_linear_solver": "sytr ", "definite_linear_solver": "potr "}
    x, times, entries = x0, [], len(lower[0])
    while len(times) < 5 and sum(times) < allowance:
        options = tru.initialize() | settings
        options["trs_options"] |= factorisers
        tru.load(n, "dense", entries, None, None, None, options=options)
        began = time.perf_counter()
        with contextlib.suppress(RuntimeError), warnings.catch_warnings(action="ignore"):
            x = tru.solve(n, entries, x0.copy(), *functions)[0]
        times.append(time.perf_counter() - began)
        tru.terminate()
    return judged(case, x, min(times), gtol)
