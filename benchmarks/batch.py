"""Batches of small problems, beside vmapped peers, to ||g|| <= 1e-6 in float64."""

import functools

import jax
import jax.numpy as jnp
import jax.scipy.optimize
import numpy as np

import jaxtr
from benchmarks import harness, solvers
from benchmarks.harness import Case
from benchmarks.judge import GTOL
from benchmarks.losses import rosenbrock

# A vmapped peer waits for its slowest member, so one that cannot converge must be cut off. Each
# peer runs at every cap, and is credited with the fastest run that solves 99% of its best count.
CAPS = (25, 50, 100, 200, 400, 800, 3200)


def valley(n: int, size: int = 4096) -> Case:
    return Case(rosenbrock, jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (size, n))))


def curve_fits(size: int = 2048) -> Case:
    rng, t = np.random.default_rng(0), np.linspace(0, 4, 64)

    def model(p):
        return p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t) + p[3]

    truth = rng.uniform([1, 0.2, 2, -0.5], [3, 1, 4, 0.5], (size, 4))
    data = jax.vmap(model)(truth) + 0.05 * rng.normal(size=(size, 64))
    starts = jnp.tile(jnp.array([2.0, 0.5, 3.0, 0.0]), (size, 1))
    return Case(lambda p, y: jnp.sum((model(p) - y) ** 2) / 2, starts, (data,))


def stragglers(size: int = 4096) -> Case:
    """One member in 256 follows a valley that is 10,000 times as steep-sided."""
    steepness = jnp.where(jnp.arange(size) % 256 == 100, 1e6, 1e2)

    def fun(x, steepness):
        return steepness * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    return Case(fun, valley(2, size).x0, (steepness,))


WORKLOADS = {
    "Rosenbrock, n = 2": functools.partial(valley, 2),
    "Rosenbrock, n = 10": functools.partial(valley, 10),
    "curve fits": curve_fits,
    "a few slow members": stragglers,
    "ten times the batch": functools.partial(valley, 10, 40960),
}


def batched(case: Case, mesh=None):
    def solve(x0, args, _):
        return jaxtr.minimize_batch(case.fun, x0, args, in_axes=0, gtol=GTOL, mesh=mesh).x

    return solve


def mapped(make):
    def build(case: Case):
        solve = make(case, GTOL)
        return jax.vmap(lambda *inputs: solve(*inputs)[0], (0, 0, None))

    return build


def _minimize(case: Case, gtol):
    return lambda x0, args, _: [jaxtr.minimize(case.fun, x0, args, gtol=gtol).x]


def _jax_bfgs(case: Case, gtol):
    def solve(x0, args, cap):
        options = {"gtol": gtol, "norm": 2, "maxiter": cap, "line_search_maxiter": 30}
        return [jax.scipy.optimize.minimize(case.fun, x0, args, method="BFGS", options=options).x]

    return solve


OURS = {"minimize_batch": batched, "vmap(minimize)": mapped(_minimize)}
PEERS = {
    "optax.lbfgs": mapped(solvers.JITTED["optax.lbfgs"]),
    "optimistix.BFGS": mapped(functools.partial(solvers.optimistix_solver, "BFGS")),
    "jax.scipy BFGS": mapped(_jax_bfgs),
}


def attempts(solve, case: Case, caps) -> dict:
    solve, runs = jax.jit(solve), []
    gradients = jax.jit(jax.vmap(jax.grad(case.fun)))
    jax.block_until_ready(solve(case.x0, case.args, 0))
    for cap in caps:
        call = functools.partial(solve, case.x0, case.args, cap)
        x, seconds = harness.timed(call)
        solved = int(np.sum(np.linalg.norm(gradients(np.asarray(x), *case.args), axis=1) <= GTOL))
        runs.append(
            {"members": solved, "of": len(x), "seconds": harness.best_time(call, seconds, 1)}
        )
        if solved == len(x) or seconds > 5:
            break
    most = max(run["members"] for run in runs)
    enough = most if most == len(case.x0) else 0.99 * most
    return min((run for run in runs if run["members"] >= enough), key=lambda run: run["seconds"])


def devices(options) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)

    def measure(name, solver):
        case, count = WORKLOADS[name](), int(solver[0])
        mesh = jax.make_mesh((count,), ("batch",), devices=jax.devices()[:count])
        return attempts(batched(case, mesh), case, [0])

    options.solvers = ["1 device", "2 devices"]
    one, two = harness.run("devices", options, WORKLOADS, measure).values()
    harness.table(
        ["workload", "gain from two devices"],
        [[n, one[n]["seconds"] / two[n]["seconds"]] for n in one],
    )


def main() -> None:
    parser = harness.parser(__doc__, [*OURS, *PEERS])
    parser.add_argument("--devices", action="store_true", help="compare two CPU devices with one")
    options = parser.parse_args()
    if options.devices:
        return devices(options)
    harness.configure()

    def measure(name, solver):
        if name == "ten times the batch" and solver in PEERS:
            return {}
        case = WORKLOADS[name]()
        return attempts((OURS | PEERS)[solver](case), case, CAPS if solver in PEERS else [0])

    results, table, leads = harness.run("batch", options, WORKLOADS, measure), [], []
    for name in next(iter(results.values())):
        rows = {solver: own[name] for solver, own in results.items()}
        cells = [
            f"{1e3 * r['seconds']:.0f} ms ({r['members']})" if "of" in r else ""
            for r in rows.values()
        ]
        rivals = [row["seconds"] for solver, row in rows.items() if solver in PEERS and "of" in row]
        if rivals and "minimize_batch" in rows:
            leads.append(min(rivals) / rows["minimize_batch"]["seconds"])
            cells.append(leads[-1])
        table.append([name, *cells])
    harness.table(["workload: time (members solved)", *results, "over the fastest peer"], table)
    print(f"\nGeometric mean over the fastest peer: {harness.geometric_mean(leads):.3g}")


if __name__ == "__main__":
    main()
