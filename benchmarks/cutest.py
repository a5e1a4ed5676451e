"""jaxtr beside its peers on the CUTEst problems: how many each solves, and how fast."""

import functools

from benchmarks import comparison, cutest_problems, harness, solvers

PEERS = ["optax.lbfgs", "Optimistix", "trust-krylov", "trust-ncg", "L-BFGS-B", "GALAHAD"]
BOUNDED_PEERS = ["L-BFGS-B", "TNC"]
FEW = 40
DIFFERENT = 1e-6  # as a share of f, or of 1 if that is more


def higher(rows: dict, others: dict) -> list[str]:
    """The problems that both solve, and on which the first ends at a higher f."""
    both = [name for name in rows if rows[name]["solved"] and others[name]["solved"]]
    values = {name: (rows[name]["fun"], others[name]["fun"]) for name in both}
    return [name for name, (a, b) in values.items() if a - b > DIFFERENT * max(abs(b), 1)]


def beside_optax(ours: dict, theirs: dict) -> None:
    few, table = [name for name in ours if ours[name]["n"] <= FEW], []
    for label, chosen, pick in (
        ("all", list(ours), dict),
        (f"up to {FEW} variables", few, dict),
        ("the rest", [name for name in ours if name not in few], dict),
        ("all, from starts moved by 5%", list(ours), lambda row: row["moved"]),
    ):
        pair = [{name: pick(rows[name]) for name in chosen} for rows in (ours, theirs)]
        solved = [sum(row["solved"] for row in rows.values()) for rows in pair]
        lower = len(higher(*pair[::-1])), len(higher(*pair))
        table.append([label, len(chosen), *solved, *harness.speedup(*pair), *lower])
    columns = ["jaxtr solves", "optax solves", "jaxtr's speed", "both solve"]
    harness.table(["problems", "number", *columns, "jaxtr's f lower", "optax's f lower"], table)
    print("\noptax ends lower on:", ", ".join(higher(ours, theirs)) or "none")


def main() -> None:
    parser = harness.parser(__doc__, ["jaxtr", *PEERS, "TNC"])
    parser.add_argument("--bounded", action="store_true", help="run the problems with bounds")
    parser.set_defaults(solvers=None)
    options = parser.parse_args()
    harness.configure()
    kind = "bounded" if options.bounded else "unconstrained"
    options.solvers = options.solvers or ["jaxtr", *(BOUNDED_PEERS if options.bounded else PEERS)]
    if options.bounded and not set(options.solvers) <= {"jaxtr", *BOUNDED_PEERS}:
        parser.error(f"only jaxtr and {BOUNDED_PEERS} take bounds")
    load = functools.partial(cutest_problems.load, kind)
    measure = functools.partial(solvers.measure, move=not options.bounded)
    results = comparison.run(kind, options, cutest_problems.collection(kind), load, measure)
    comparison.report(kind, options, results)
    if {"jaxtr", "optax.lbfgs"} <= results.keys():
        beside_optax(results["jaxtr"], results["optax.lbfgs"])


if __name__ == "__main__":
    main()
