"""A loop of `trust_region` updates, beside `minimize` and the same loop with `optax.lbfgs`."""

import functools

import jax

import jaxtr
from benchmarks import harness, solvers
from benchmarks.losses import LOSSES

SOLVERS = {
    "minimize": solvers.JITTED["jaxtr"],
    "trust_region": functools.partial(solvers.optax_loop, jaxtr.trust_region(gtol=solvers.GTOL)),
    "optax.lbfgs": solvers.JITTED["optax.lbfgs"],
}


def main() -> None:
    options = harness.parser(__doc__, list(SOLVERS)).parse_args()
    jax.config.update("jax_enable_x64", True)

    def measure(name, solver):
        case = LOSSES[name]()
        return solvers.run_jitted(SOLVERS[solver](case, solvers.GTOL), case)

    results = harness.run("optax_step", options, LOSSES, measure)
    first = next(iter(results.values()))

    def cell(row, name):
        return row["seconds"] / first[name]["seconds"] if row["solved"] else "not solved"

    table = [[name, *(cell(own[name], name) for own in results.values())] for name in first]
    harness.table(["loss: time over the first column's", *results], table)


if __name__ == "__main__":
    main()
