"""jaxtr and its peers behind one interface, with the same JAX derivatives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

import jaxtr
from benchmarks import host_solvers
from benchmarks.harness import ALLOWANCE, Case, best_time, moved, timed
from benchmarks.judge import GTOL, ITERATIONS, SECONDS, judged

TALLY = ("cut short", "nit", "nfev", "nhev", "status", "values", "gradients")


def tally(*counts):
    """The first few of TALLY, as one array: each output adds to the time of a call."""
    return jnp.stack([jnp.asarray(count, jnp.int32) for count in counts])


def jaxtr_solver(case: Case, gtol, method="default"):
    """Each jitted solver maps (x0, args, budget) to (x, tally)."""
    bounds = case.bounds and jaxtr.Bounds(*case.bounds)
    keywords = {"gtol": gtol, "maxiter": ITERATIONS, "bounds": bounds, "method": method}

    def solve(x0, args, budget):
        result = jaxtr.minimize(case.fun, x0, args, maxhev=budget, **keywords)
        cut_short = result.status == jaxtr.Status.MAX_PRODUCTS
        return result.x, tally(cut_short, result.nit, result.nfev, result.nhev, result.status)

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
        return x, tally((nit >= budget) & (nit < ITERATIONS), nit)

    return solve


def optimistix_solver(name: str, case: Case, gtol):
    """Stepped by hand, so that it stops on our gradient test and on no test of its own."""
    import equinox
    import optimistix

    solver = getattr(optimistix, name)(rtol=0.0, atol=0.0)

    def fun(x, args):
        return case.fun(x, *args), None

    def solve(x0, args, budget):
        scalar = jax.ShapeDtypeStruct((), x0.dtype)
        state = solver.init(fun, x0, args, {}, scalar, None, frozenset())
        state, static = equinox.partition(state, equinox.is_array)
        structure = jax.tree.structure(state)

        def step(carry):
            state = equinox.combine(carry[1], static)
            x, state, _ = solver.step(fun, carry[0], args, {}, state, frozenset())
            arrays = jax.tree.leaves(equinox.filter(state, equinox.is_array))
            return x, structure.unflatten(arrays), carry[2] + 1

        def going(carry):
            _, state, steps = carry
            large = jnp.linalg.norm(state.f_info.grad) > gtol
            allowed = (state.num_accepted_steps < ITERATIONS) & (steps < 20 * ITERATIONS)
            return (steps == 0) | (large & allowed & (steps < budget))

        x, state, steps = lax.while_loop(going, step, (x0, state, 0))
        return x, tally(steps >= budget, state.num_accepted_steps)

    return solve


def _best_of_optimistix(case: Case, gtol):
    """Its BFGS is far better than its L-BFGS, where there is room for the matrix."""
    small = case.x0.size <= host_solvers.DENSE_LIMIT
    return optimistix_solver("BFGS" if small else "LBFGS", case, gtol)


JITTED = {
    "jaxtr": jaxtr_solver,
    "trust_region": lambda case, gtol: optax_loop(jaxtr.trust_region(gtol=gtol), case, gtol),
    "optax.lbfgs": functools.partial(optax_loop, optax.lbfgs()),
    "Optimistix": _best_of_optimistix,
}


def run_jitted(solve, case: Case, allowance: float = ALLOWANCE, gtol: float = GTOL) -> dict:
    """A compiled loop cannot watch the clock, so it is rerun with budgets that grow to the cap."""

    def within(budget: int):
        return functools.partial(solve, case.x0, case.args, jax.device_put(np.int32(budget)))

    _, first_call = timed(within(0))
    budget = 1000
    while True:
        (x, tally), seconds = timed(within(budget))
        counts = dict(zip(TALLY, map(int, np.asarray(tally)), strict=False))
        if not counts.pop("cut short") or seconds > SECONDS or budget >= 2**30:
            break
        # The estimate of the rate is trusted once a run has been long enough to measure it.
        growth = 1.1 * SECONDS / seconds if seconds > SECONDS / 40 else SECONDS / 16 / seconds
        budget = min(int(budget * growth), 2**30)
    seconds = best_time(within(budget), seconds, allowance)
    return judged(case, x, seconds, gtol, first_call=first_call, **counts)


def measure(
    solver: str, case: Case, allowance: float = ALLOWANCE, gtol: float = GTOL, move: bool = False
) -> dict:
    """With `move`, a jitted solver also runs from a moved start, which costs no compilation."""
    if solver in JITTED:
        solve = jax.jit(JITTED[solver](case, gtol))
        row = run_jitted(solve, case, allowance, gtol)
        if move:
            row["moved"] = run_jitted(
                solve, case._replace(x0=moved(case.x0, 1)[0]), allowance, gtol
            )
    elif solver == "GALAHAD":
        row = host_solvers.run_galahad(case, allowance, gtol)
    else:
        row = host_solvers.run_scipy(solver, case, allowance, gtol)
    return {"n": case.x0.size, **row}
