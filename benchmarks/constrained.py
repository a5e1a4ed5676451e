"""jaxtr beside SLSQP, trust-constr and IPOPT on the constrained problems of CUTEst."""

import functools
import time

import jax
import numpy as np

import jaxtr
from benchmarks import constrained_peers, cutest_problems, harness, optimality
from benchmarks.harness import Case
from benchmarks.judge import SECONDS

SMALL = 100  # variables
PEERS_LIMIT = 1000  # variables; the peers are given dense matrices
MOST_PRODUCTS = 300_000
MOST_EQUATIONS = 5000  # of a problem unrolled in Python; 8,000 do not compile in minutes
UNBOUNDED = -1e20  # a feasible value below this shows that a problem has no minimum


def _keywords(case: Case) -> dict:
    return {
        "constraints": jaxtr.Constraint(case.constraint, 0.0, case.upper),
        "bounds": case.bounds and jaxtr.Bounds(*case.bounds),
        "maxhev": MOST_PRODUCTS,
    }


def _judged(case: Case, result: jaxtr.Result, seconds: float) -> dict:
    status = jaxtr.Status(int(result.status)).name
    return optimality.measured(case, result.x, seconds, status=status, nit=int(result.nit))


def run_small(case: Case) -> dict:
    """With `gtol`, to compete; and with no option set, to see whether a success is true."""

    @jax.jit
    def solve(x0, gtol):
        result = jaxtr.minimize(case.fun, x0, gtol=gtol, **_keywords(case))
        return result.x, jax.numpy.stack([result.status, result.nit])

    def attempt(gtol):
        gtol = jax.numpy.asarray(gtol)
        x, (status, nit) = solve(case.x0, gtol)
        seconds = harness.best_time(lambda: solve(case.x0, gtol))
        name = jaxtr.Status(int(status)).name
        return optimality.measured(case, x, seconds, status=name, nit=int(nit))

    # A traced `gtol` below zero stands for None.
    return {"attempts": [attempt(optimality.TOLERANCE)], "default": attempt(-1.0)}


def run_large(case: Case) -> dict:
    """A step at a time, so that the clock can end it."""
    solver = jaxtr.Solver(case.fun, gtol=optimality.TOLERANCE, **_keywords(case))
    first = solver.init(case.x0)
    solver.result(solver.step(first))
    began = time.perf_counter()
    state = solver.init(case.x0)
    while not state.done and time.perf_counter() - began < SECONDS:
        state = solver.step(state)
    return {"attempts": [_judged(case, solver.result(state), time.perf_counter() - began)]}


def _equations(case: Case) -> int:
    return sum(len(jax.make_jaxpr(f)(case.x0).eqns) for f in (case.fun, case.constraint))


def measure(solver: str, case: Case) -> dict:
    n, m = case.x0.size, len(case.upper)
    if solver != "jaxtr":
        row = {"attempts": constrained_peers.attempts(solver, case) if n <= PEERS_LIMIT else []}
    elif _equations(case) > MOST_EQUATIONS:
        row = {"attempts": []}
    else:
        row = run_small(case) if n <= SMALL else run_large(case)
    return {"n": n, "m": m, **row}


def decide(results: dict) -> list[str]:
    """Mark each row as solved or not, now that the lowest feasible values are known.

    Returns the problems that are unbounded, where to go lowest is only to give up last.
    """
    unbounded = []
    for name in next(iter(results.values())):
        rows = [own[name] for own in results.values()]
        tried = [attempt for row in rows for attempt in row["attempts"]]
        least = min((a["fun"] for a in tried if optimality.is_feasible(a)), default=np.inf)
        if least < UNBOUNDED:
            unbounded.append(name)
        if rows[0]["n"] > PEERS_LIMIT:  # a lone solver's answer is always the lowest
            least = -np.inf
        for row in rows:
            times = [a["seconds"] for a in row["attempts"] if optimality.is_solved(a, least)]
            row |= {"solved": bool(times), "seconds": min(times, default=None)}
            if "default" in row:
                row["default"]["solved"] = optimality.is_solved(row["default"], least)
    return unbounded


def report(results: dict) -> None:
    unbounded = decide(results)
    print("Left out, as unbounded:", ", ".join(unbounded) or "none")
    results = {
        solver: {name: row for name, row in rows.items() if name not in unbounded}
        for solver, rows in results.items()
    }
    sizes = {name: row["n"] for name, row in next(iter(results.values())).items()}
    for low, high in ((0, SMALL), (SMALL, PEERS_LIMIT), (PEERS_LIMIT, np.inf)):
        names = [name for name, n in sizes.items() if low < n <= high]
        if not names:
            continue
        own = {solver: {name: rows[name] for name in names} for solver, rows in results.items()}
        ours = own.get("jaxtr")
        harness.table(
            [
                f"{len(names)} problems, {low} < n <= {high}",
                "solved",
                "jaxtr's speed",
                "both solve",
            ],
            [
                [
                    solver,
                    sum(row["solved"] for row in rows.values()),
                    *harness.speedup(ours or rows, rows),
                ]
                for solver, rows in own.items()
                if any(row["attempts"] for row in rows.values())
            ],
        )
        if ours:
            failed = (
                f"{name} ({row['attempts'][0]['status'] if row['attempts'] else 'not compiled'})"
                for name, row in ours.items()
                if not row["solved"]
            )
            print("\nNot solved by jaxtr:", ", ".join(failed) or "none")
    defaults = {n: r["default"] for n, r in results.get("jaxtr", {}).items() if "default" in r}
    claimed = [name for name, row in defaults.items() if row["status"] == "CONVERGED"]
    print(f"\nWith no option set, {len(claimed)} of {len(defaults)} end as CONVERGED.")
    print(
        "Of those, not solved:",
        ", ".join(n for n in claimed if not defaults[n]["solved"]) or "none",
    )


def main() -> None:
    parser = harness.parser(__doc__, ["jaxtr", *constrained_peers.PEERS])
    parser.add_argument("--most", type=int, default=SMALL, help="the most variables in a problem")
    options = parser.parse_args()
    harness.configure()
    problems = cutest_problems.collection("constrained")
    sizes = {
        name: sum(leaf.size for leaf in jax.tree.leaves(problem.y0))
        for name, problem in problems.items()
    }

    @functools.lru_cache(maxsize=1)
    def case(name: str) -> Case:
        jax.clear_caches()  # a process can hold only so many compiled kernels
        return cutest_problems.load("constrained", name)

    names = sorted((name for name in sizes if sizes[name] <= options.most), key=sizes.get)
    report(
        harness.run("constrained", options, names, lambda name, solver: measure(solver, case(name)))
    )


if __name__ == "__main__":
    main()
