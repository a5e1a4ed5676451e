"""Tang and Yuan's experiment: their method against Steihaug's, on the CUTEst problems.

Their settings hold: ||g|| <= 1e-6 within 1,000 iterations. In place of their hour of CPU time, a
solve has 4 seconds after compilation.
"""

import functools

import jax
import jax.numpy as jnp

import jaxtr
from benchmarks import cutest_problems, harness, profiles, solvers

REJECTED = 4
MEASURES = {
    "nit": "iterations",
    "seconds": "time",
    "values": "function evaluations",
    "gradients": "gradient evaluations",
    "nhev": "Hessian-vector products",
}


def solver(method: str, case: harness.Case):
    def solve(x0, args, budget):
        result = jaxtr.minimize(
            case.fun, x0, args, method=method, gtol=1e-6, maxiter=1000, maxhev=budget, history=True
        )
        # jaxtr takes a gradient with every value, and both again after a rejected step. These
        # are the counts that the algorithm itself needs, which is what the paper compares.
        rejected = jnp.sum(result.history.kind == REJECTED)
        gradients = result.njev if method == "default" else 1 + result.nit - rejected
        cut_short, values = result.status == jaxtr.Status.MAX_PRODUCTS, result.nfev - rejected
        counts = result.nit, result.nfev, result.nhev, result.status, values, gradients
        return result.x, solvers.tally(cut_short, *counts)

    return jax.jit(solve)


def compare(rows: dict, baseline: dict, key: str, names: list[str]) -> str:
    def cost(row):
        return row[key] if row["solved"] else float("inf")

    signs = [
        (cost(rows[n]) > cost(baseline[n])) - (cost(rows[n]) < cost(baseline[n])) for n in names
    ]
    return " / ".join(str(signs.count(sign)) for sign in (-1, 0, 1))


def main() -> None:
    options = harness.parser(__doc__, ["steihaug", "paper", "default"]).parse_args()
    harness.configure()

    @functools.lru_cache(maxsize=1)
    def load(name):
        jax.clear_caches()
        return cutest_problems.load("unconstrained", name)

    def measure(name, method):
        return {
            "n": load(name).x0.size,
            **solvers.run_jitted(solver(method, load(name)), load(name)),
        }

    results = harness.run("paper", options, cutest_problems.collection("unconstrained"), measure)
    baseline, table = results.get("steihaug"), []
    for method, rows in results.items():
        table.append([method, sum(row["solved"] for row in rows.values())])
        if baseline and method != "steihaug":
            either = [name for name in rows if rows[name]["solved"] or baseline[name]["solved"]]
            long = [
                name
                for name in either
                if rows[name]["n"] > 100
                and max(rows[name]["seconds"], baseline[name]["seconds"]) > 0.1
            ]
            table[-1] += [
                compare(rows, baseline, "nit", either),
                compare(rows, baseline, "seconds", long),
            ]
    harness.table(
        [
            "method",
            "solved",
            "iterations: fewer / same / more",
            "long runs: faster / same / slower",
        ],
        table,
    )
    profiles.draw(options.out / "paper.png", results, MEASURES)


if __name__ == "__main__":
    main()
