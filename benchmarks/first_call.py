"""The first call on each loss, in a fresh process: tracing, compiling and solving to 1e-6."""

import jax
import numpy as np

import jaxtr
from benchmarks import harness, judge, solvers
from benchmarks.losses import LOSSES

SOLVERS = ["minimize", "trust_region", "optax.lbfgs"]


def measure(name: str, solver: str) -> dict:
    harness.configure()
    case = jax.block_until_ready(LOSSES[name]())

    def call():
        if solver == "minimize":
            return jaxtr.minimize(case.fun, case.x0, case.args, gtol=judge.GTOL).x
        solve = jax.jit(solvers.JITTED[solver](case, judge.GTOL))
        return solve(case.x0, case.args, np.int32(judge.ITERATIONS))[0]

    x, seconds = harness.timed(call)
    return judge.judged(case, x, 0, judge.GTOL) | {"seconds": seconds}


def main() -> None:
    options = harness.parser(__doc__, SOLVERS).parse_args()
    results = harness.run(
        "first-call", options, LOSSES, lambda *pair: harness.in_fresh_process(measure, *pair)
    )
    table = [
        [name, *(own[name]["seconds"] if own[name]["solved"] else "–" for own in results.values())]
        for name in next(iter(results.values()))
    ]
    if peer := results.get("optax.lbfgs"):
        table.append(
            ["over optax.lbfgs", *(harness.speedup(peer, own)[0] for own in results.values())]
        )
    harness.table(["seconds", *results], table)


if __name__ == "__main__":
    main()
