"""jaxtr and its peers behind one interface, with the same JAX derivatives and the same judge."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax import lax

import jaxtr
from benchmarks.harness import Case, best_time, timed

GTOL, SECONDS, ITERATIONS = 1e-6, 4.0, 20_000


def _jaxtr(case: Case, gtol):
    """Each jitted solver maps (x0, args, budget) to (x, whether the budget ran out, counts)."""
    bounds = case.bounds and jaxtr.Bounds(*case.bounds)
    keywords = {"gtol": gtol, "maxiter": ITERATIONS, "bounds": bounds}

    def solve(x0, args, budget):
        result = jaxtr.minimize(case.fun, x0, args, maxhev=budget, **keywords)
        counts = {name: getattr(result, name) for name in ("nit", "nfev", "nhev", "status")}
        return result.x, result.status == jaxtr.Status.MAX_PRODUCTS, counts

    return solve


def optax_loop(optimizer, case: Case, gtol):
    def solve(x0, args, budget):
        def fun(x):
            return case.fun(x, *args)

        def step(carry):
            x, state, nit = carry
            value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
            updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
            return x + updates, state, nit + 1

        def going(carry):
            _, state, nit = carry
            large = jnp.linalg.norm(optax.tree.get(state, "grad")) > gtol
            return (nit == 0) | (large & (nit < jnp.minimum(budget, ITERATIONS)))

        x, _, nit = lax.while_loop(going, step, (x0, optimizer.init(x0), 0))
        return x, (nit >= budget) & (nit < ITERATIONS), {"nit": nit}

    return solve


def optimistix_solver(name: str, case: Case, gtol):
    """Stepped by hand, so that it stops on our gradient test and on no test of its own."""
    import optimistix

    solver = getattr(optimistix, name)(rtol=0.0, atol=0.0)

    def fun(x, args):
        return case.fun(x, *args), None

    def solve(x0, args, budget):
        scalar = jax.ShapeDtypeStruct((), x0.dtype)
        state = solver.init(fun, x0, args, {}, scalar, None, frozenset())

        def step(carry):
            x, state, _ = solver.step(fun, carry[0], args, {}, carry[1], frozenset())
            return x, state, carry[2] + 1

        def going(carry):
            _, state, steps = carry
            large = jnp.linalg.norm(state.f_info.grad) > gtol
            allowed = (state.num_accepted_steps < ITERATIONS) & (steps < 20 * ITERATIONS)
            return (steps == 0) | (large & allowed & (steps < budget))

        x, state, steps = lax.while_loop(going, step, (x0, state, 0))
        return x, steps >= budget, {"nit": state.num_accepted_steps}

    return solve


JITTED = {
    "jaxtr": _jaxtr,
    "optax.lbfgs": functools.partial(optax_loop, optax.lbfgs()),
    "optimistix.LBFGS": functools.partial(optimistix_solver, "LBFGS"),
    "optimistix.BFGS": functools.partial(optimistix_solver, "BFGS"),
}

# SciPy's own stopping tests are turned off, so that none ends a run that could still succeed.
SCIPY = {
    "trust-ncg": {"gtol": 0.0, "maxiter": ITERATIONS, "max_trust_radius": np.inf},
    "trust-krylov": {"gtol": 0.0, "maxiter": ITERATIONS, "max_trust_radius": np.inf},
    "L-BFGS-B": {"gtol": 0.0, "ftol": 0.0, "maxiter": ITERATIONS, "maxfun": 10**9},
    "TNC": {"gtol": 0.0, "ftol": 0.0, "xtol": 0.0, "maxfun": 10**9},
}


@functools.lru_cache(maxsize=1)
def _derivatives(fun):
    def hessp(x, v, *args):
        return jax.jvp(lambda x: jax.grad(fun)(x, *args), (x,), (v,))[1]

    return jax.jit(jax.value_and_grad(fun)), jax.jit(hessp)


def _projected_norm(case: Case, x, gradient) -> float:
    x, gradient = np.asarray(x, float), np.asarray(gradient, float)
    if case.bounds is not None:
        lower, upper = map(np.asarray, case.bounds)
        gradient = np.clip(gradient, x - upper, x - lower)  # x - clip(x - g), without cancellation
    with np.errstate(all="ignore"):
        return float(np.linalg.norm(gradient))


def _judged(case: Case, x, seconds: float, gtol: float, **facts) -> dict:
    value, gradient = _derivatives(case.fun)[0](x, *case.args)
    norm = _projected_norm(case, x, gradient)
    solved = bool(norm <= gtol and np.isfinite(value) and seconds <= SECONDS)
    return {"solved": solved, "seconds": seconds, "norm": norm, "fun": float(value), **facts}


def run_jitted(solve, case: Case, gtol: float = GTOL, allowance: float = 0.1) -> dict:
    """A compiled loop cannot watch the clock, so it is rerun with budgets that grow to the cap."""
    solve = solve if isinstance(solve, jax.stages.Wrapped) else jax.jit(solve)
    _, first_call = timed(lambda: solve(case.x0, case.args, 0))
    budget = 1000
    while True:
        (x, cut_short, counts), seconds = timed(
            functools.partial(solve, case.x0, case.args, budget)
        )
        if not cut_short or seconds > SECONDS or budget >= 2**30:
            break
        # The estimate of the rate is trusted once a run has been long enough to measure it.
        growth = 1.1 * SECONDS / seconds if seconds > SECONDS / 40 else SECONDS / 16 / seconds
        budget = min(int(budget * growth), 2**30)
    seconds = best_time(lambda: solve(case.x0, case.args, budget), seconds, allowance)
    counts = {name: int(value) for name, value in counts.items()}
    return _judged(case, x, seconds, gtol, first_call=first_call, **counts)


class _Finished(Exception):
    pass


def run_scipy(method: str, case: Case, gtol: float = GTOL) -> dict:
    """A run ends at the first point evaluated that passes our gradient test, or at the cap."""
    value_and_grad, product = _derivatives(case.fun)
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
        if _projected_norm(host_case, x, gradient) <= gtol:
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
        hessp(np.array(x0), np.array(x0))
    seconds = best_time(solve, allowance=0.1)
    return _judged(case, seen["x"], seconds, gtol)


def measure(solver: str, case: Case, gtol: float = GTOL) -> dict:
    if solver in SCIPY:
        row = run_scipy(solver, case, gtol)
    else:
        row = run_jitted(JITTED[solver](case, gtol), case, gtol)
    return {"n": case.x0.size, **row}
