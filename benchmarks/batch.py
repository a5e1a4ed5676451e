"""Batches of small problems to ||g|| <= 1e-6, beside peers in each of their forms.

It uses the cores that the process may: run it under `taskset -c 0` for one.
"""

import functools
import os
import resource

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxtr
from benchmarks import harness, solvers
from benchmarks.harness import Case
from benchmarks.judge import GTOL
from benchmarks.losses import rosenbrock
from jaxtr.running.workers import count_workers

# A member that cannot converge would hold up the rest. So every solver runs at rising caps on its
# iterations, and is credited with the first at which it solves enough.
CAPS, ENOUGH = (25, 50, 100, 200, 400, 800, 3200), 0.99


def valley(n: int, size: int = 4096) -> Case:
    return Case(rosenbrock, jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (size, n))))


def misfit(p, y):
    t = np.linspace(0, 4, 64)
    return p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t) + p[3] - y


def curve_fits(size: int = 2048) -> Case:
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, 0.2, 2, -0.5], [3, 1, 4, 0.5], (size, 4))
    data = jax.vmap(misfit, (0, None))(truth, 0) + 0.05 * rng.normal(size=(size, 64))
    starts = jnp.tile(jnp.array([2.0, 0.5, 3.0, 0.0]), (size, 1))
    return Case(lambda p, y: jnp.sum(misfit(p, y) ** 2) / 2, starts, (data,))


def stragglers(size: int = 4096) -> Case:
    """One member in 256 follows a valley that is 10,000 times as steep-sided."""
    steepness = jnp.where(jnp.arange(size) % 256 == 100, 1e6, 1e2)

    def fun(x, steepness):
        return steepness * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    return Case(fun, valley(2, size).x0, (steepness,))


SLOW = "a few slow members"
WORKLOADS = {
    "Rosenbrock, n = 2": functools.partial(valley, 2),
    "Rosenbrock, n = 10": functools.partial(valley, 10),
    "curve fits": curve_fits,
    SLOW: stragglers,
}


def _minimize(case: Case, gtol):
    return lambda x0, args, cap: [jaxtr.minimize(case.fun, x0, args, gtol=gtol, maxiter=cap).x]


def _levenberg_marquardt(case: Case, gtol):
    """It has no test on the gradient, so its own tolerance tightens as the cap rises."""
    import optimistix

    def solve(x0, args, cap):
        tolerance = (1e-3 * (CAPS[0] / cap) ** 4).astype(x0.dtype)
        solver = optimistix.LevenbergMarquardt(rtol=tolerance, atol=tolerance)
        return [optimistix.least_squares(misfit, solver, x0, args[0], throw=False).value]

    return solve


SINGLE = {
    "minimize": _minimize,
    "optax.lbfgs": solvers.JITTED["optax.lbfgs"],
    "Optimistix BFGS": functools.partial(solvers.optimistix_solver, "BFGS"),
    "Optimistix LM": _levenberg_marquardt,
}
FORMS = {"vmap": 0, "lax.map": None, "batches of 8": 8, "batches of 128": 128}
# Under vmap `minimize` orders its members itself, so batches of them are no other form.
OURS = ["minimize_batch", "minimize, vmap", "minimize, lax.map"]
PEERS = [f"{solver}, {form}" for solver in list(SINGLE)[1:] for form in FORMS]


def build(name: str, case: Case, gtol: float):
    """(starts, args, cap) -> the points."""
    if name == "minimize_batch":
        return lambda x0, args, cap: (
            jaxtr.minimize_batch(case.fun, x0, args, 0, gtol=gtol, maxiter=cap).x
        )
    solver, form = name.split(", ")
    solve = SINGLE[solver](case, gtol)

    def each(x0, args, cap):
        if form == "vmap":
            return jax.vmap(lambda *member: solve(*member, cap)[0])(x0, args)
        return lax.map(lambda member: solve(*member, cap)[0], (x0, args), batch_size=FORMS[form])

    return jax.jit(each)


def attempts(solve, case: Case, gtol: float) -> dict:
    gradients = jax.jit(jax.vmap(jax.grad(case.fun)))
    first_call = harness.timed(lambda: solve(case.x0, case.args, CAPS[0]))[1]
    for cap in CAPS:
        call = functools.partial(solve, case.x0, case.args, cap)
        x, seconds = harness.timed(call)
        share = float(np.mean(np.linalg.norm(gradients(x, *case.args), axis=1) <= gtol))
        if share >= ENOUGH or seconds > 1.5:
            break
    if share >= ENOUGH:
        seconds = harness.best_time(call, seconds, 0.5)
    return {"solved": share >= ENOUGH, "share": share, "seconds": seconds, "first": first_call}


def bare_derivatives(case: Case, gtol: float) -> dict:
    """As many gradients and Hessians as jaxtr takes, in vectorised blocks, and nothing else."""
    runs = jaxtr.minimize_batch(case.fun, case.x0, case.args, 0, gtol=gtol)

    def seconds(derivative):
        each = jax.jit(
            lambda *given: lax.map(lambda m: derivative(m[0], *m[1]), given, batch_size=128)
        )
        jax.block_until_ready(each(case.x0, case.args))
        return harness.best_time(lambda: each(case.x0, case.args))

    hessians = float(np.median(runs.nhev)) / case.x0.shape[1]
    gradients = float(np.median(runs.nfev))
    total = gradients * seconds(jax.grad(case.fun)) + hessians * seconds(jax.hessian(case.fun))
    return {"solved": True, "seconds": total}


def growth(members: int) -> list:
    """The time and the peak memory for each member, beyond those of a small batch."""
    harness.configure()
    case = valley(2, members)
    jaxtr.minimize_batch(case.fun, case.x0[:100], gtol=GTOL)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    jaxtr.minimize_batch(case.fun, case.x0, maxiter=0)
    seconds = harness.timed(lambda: jaxtr.minimize_batch(case.fun, case.x0, gtol=GTOL))[1]
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return [members, 1e6 * seconds / members, resident / 1024]  # Linux counts in KiB


def scaling() -> None:
    harness.configure()
    table = []
    for name, make in WORKLOADS.items():
        case, times = make(size=2**15), {1: [], None: []}
        for workers in (1, *times, *times):  # the first call compiles
            call = functools.partial(jaxtr.minimize_batch, *case[:3], 0, gtol=GTOL, workers=workers)
            times[workers].append(harness.timed(call)[1])
        table.append([name, min(times[1]) / min(times[None])])
    harness.table(["32,768 members", "all cores over one"], table)
    sizes = [harness.in_fresh_process(growth, members) for members in (10**5, 10**6)]
    harness.table(["members", "microseconds each", "growth of peak memory, MiB"], sizes)


def main() -> None:
    parser = harness.parser(__doc__, [*OURS, *PEERS, "bare derivatives"])
    parser.add_argument("--float32", action="store_true", help="solve to 1e-3")
    parser.add_argument("--wide", action="store_true", help="give all the widest vectors")
    parser.add_argument("--scaling", action="store_true", help="vary the workers and the members")
    options = parser.parse_args()
    if options.scaling:
        return scaling()
    if options.wide:  # as `minimize_batch` asks for itself
        os.environ["XLA_FLAGS"] = (
            os.environ.get("XLA_FLAGS", "") + " --xla_cpu_prefer_vector_width=512"
        )
    harness.configure(options.float32)
    gtol = 1e-3 if options.float32 else GTOL

    def measure(name, solver):
        if "LM" in solver and name != "curve fits":
            return {"solved": False}
        case = WORKLOADS[name]()
        if solver == "bare derivatives":
            return bare_derivatives(case, gtol)
        return attempts(build(solver, case, gtol), case, gtol)

    suite = f"batch-float{32 if options.float32 else 64}-{count_workers(None)}-cores"
    suite += "-wide" * options.wide
    results = harness.run(suite, options, WORKLOADS, measure)
    names = list(next(iter(results.values())))
    times = {
        solver: [1e3 * own[name]["seconds"] if own[name]["solved"] else np.inf for name in names]
        for solver, own in results.items()
    }
    table = [[solver, *(t if t < np.inf else "–" for t in row)] for solver, row in times.items()]
    if "minimize_batch" in times and (peers := [times[s] for s in PEERS if s in times]):
        leads = (np.min(peers, axis=0) / times["minimize_batch"]).tolist()
        # The stragglers are the first workload again.
        counted = (lead for name, lead in zip(names, leads, strict=True) if name != SLOW)
        mean = harness.geometric_mean(lead for lead in counted if lead < np.inf)
        table.append([f"speed over the fastest peer (mean {mean:.3g}, less the last)", *leads])
    harness.table(["milliseconds", *names], table)


if __name__ == "__main__":
    main()
