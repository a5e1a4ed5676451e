"""jaxtr beside its peers on the CUTEst problems: how many each solves, and how fast."""

import functools

from benchmarks import comparison, cutest_problems, harness, solvers

PEERS = ["optax.lbfgs", "Optimistix", "trust-krylov", "trust-ncg", "L-BFGS-B", "GALAHAD"]
BOUNDED_PEERS = ["L-BFGS-B", "TNC"]


def beside_optax(ours: dict, theirs: dict) -> None:
    names, table = sorted(ours, key=lambda name: (ours[name]["n"], name)), []
    for label, chosen, pick in (
        ("all", names, dict),
        ("the 80 smallest", names[:80], dict),
        ("the rest", names[80:], dict),
        ("all, from starts moved by 5%", names, lambda row: row["moved"]),
    ):
        pair = [{name: pick(rows[name]) for name in chosen} for rows in (ours, theirs)]
        solved = [sum(row["solved"] for row in rows.values()) for rows in pair]
        table.append([label, *solved, *harness.speedup(*pair)])
    harness.table(
        ["problems", "jaxtr solves", "optax solves", "jaxtr's speed", "both solve"], table
    )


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
