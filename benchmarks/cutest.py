"""jaxtr beside its peers on the CUTEst problems: how many each solves, and how fast."""

import functools

from benchmarks import comparison, cutest_problems, harness

PEERS = ["optax.lbfgs", "Optimistix", "trust-krylov", "trust-ncg", "L-BFGS-B", "GALAHAD"]
BOUNDED_PEERS = ["L-BFGS-B", "TNC"]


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
    results = comparison.run(kind, options, cutest_problems.collection(kind), load)
    comparison.report(kind, options, results)


if __name__ == "__main__":
    main()
