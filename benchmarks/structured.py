"""Meshes, graphs and trajectories: jaxtr beside sparse Newton and IPOPT; and warm starts.

"jit" is jaxtr inside `jax.jit`, where it has no sparse factor. IPOPT needs `cyipopt`.
"""

import functools
import resource

import jax
import numpy as np

import jaxtr
from benchmarks import harness, structured_peers
from benchmarks import structured_problems as problems

MOST_PRODUCTS = 200_000
PROBLEMS = {
    "pose graph": problems.pose_graph,
    "cantilever": problems.cantilever,
    "finer cantilever": functools.partial(problems.cantilever, 120),
    "cart-pole": problems.cart_pole,
    "finer cart-pole": functools.partial(problems.cart_pole, 1000),
    "obstacle": problems.obstacle,
    "bubble": problems.bubble,
    "bundle": problems.bundle,
    "pendulum": problems.pendulum,
}
WARM = "cart-pole", "finer cart-pole", "pendulum"


def _timed(solve) -> dict:
    _, first_call = harness.timed(solve)
    result, seconds = harness.timed(solve)
    row = {"first_call": first_call, "seconds": harness.best_time(solve, seconds, 2.0)}
    if not isinstance(result, jaxtr.Result):
        return row | {"fun": result, "solved": bool(np.isfinite(result))}
    counts = {name: int(getattr(result, name)) for name in ("nit", "nhev")}
    return row | counts | {"fun": float(result.fun), "solved": bool(result.success)}


def measure(name: str, solver: str) -> dict:
    harness.configure()
    problem = PROBLEMS[name]()
    row = {"n": sum(np.size(leaf) for leaf in jax.tree.leaves(problem.x0))}
    minimize = functools.partial(jaxtr.minimize, problem.fun, **problem.keywords)
    if solver == "peer" and problem.elements:
        return row | _timed(structured_peers.newton(problem))
    if solver == "peer":
        return row | (_timed(structured_peers.ipopt(problem)) if "cart" in name else {})
    if solver == "jit":
        most = min(MOST_PRODUCTS, 2 * 10**9 // row["n"])
        solve = jax.jit(functools.partial(minimize, maxhev=most))
        return row | _timed(lambda: solve(problem.x0))
    row |= _timed(lambda: minimize(problem.x0))
    row["megabytes"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    if name in WARM:
        answer, (goal,) = minimize(problem.x0).x, problem.keywords["args"]
        for label, share in (("same", 1), ("moved", 1.01)):
            row[label] = _timed(functools.partial(minimize, answer, args=(share * goal,)))
    return row


def _cell(row: dict) -> float | str:
    return "" if "seconds" not in row else row["seconds"] if row["solved"] else "unsolved"


def main() -> None:
    options = harness.parser(__doc__, ["jaxtr", "jit", "peer"]).parse_args()
    apart = functools.partial(harness.in_fresh_process, measure)
    results = harness.run("structured", options, PROBLEMS, apart)
    table = []
    for name, first in next(iter(results.values())).items():
        rows = [own[name] for own in results.values()]
        ends = [row["fun"] for row in rows if row.get("solved")] or [np.nan]
        extras = first.get("first_call", ""), first.get("megabytes", "")
        table.append([name, first["n"], *map(_cell, rows), np.ptp(ends) / abs(ends[0]), *extras])
    harness.table(["seconds", "variables", *results, "spread of f", "first call", "peak MB"], table)
    warm = {name: row for name, row in results.get("jaxtr", {}).items() if "same" in row}
    harness.table(
        ["share of the first solve", "start", "solved", "time", "iterations", "products"],
        [
            [name, start, row[start]["solved"]]
            + [row[start][key] / row[key] for key in ("seconds", "nit", "nhev")]
            for name, row in warm.items()
            for start in ("same", "moved")
        ],
    )


if __name__ == "__main__":
    main()
