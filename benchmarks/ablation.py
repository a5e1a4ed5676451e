"""What each device of the default method is worth: the same solves with that one turned off.

The problems are every eighth of CUTEst's and the banded ones. Each is solved from its own start
and from two moved at random by 5%, to ||g|| <= 1e-6; --float32 asks for 1e-3 of the first norm.
"""

import contextlib
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import cutest_problems, harness, solvers
from jaxtr.core import band, line_search, model, region, truncation

BANDED = ["CURLY10", "DIXON3DQ"]
WITHOUT = {
    "nothing": [],
    "forming H": [(model, "DENSE_LIMIT", 0)],
    "measuring the scale": [(model, "FIRST_MEASURE", 2**30)],
    "the band": [(band, "SIZES", ())],
    "lengthening": [(line_search, "STEEP", np.inf)],
    "slopes in place of differences": [
        (line_search, "_refined_decrease", lambda _, actual, *rest: actual)
    ],
    "a radius that follows the step": [(region, "_following_radius", region._paper_radius)],
    "the loose CG tolerance": [(truncation, "LOOSEST_TOLERANCE", 0.01)],
    "the fence": [(truncation, "FENCE", np.inf)],
}
SECONDS = 0.5


def main() -> None:
    parser = harness.parser(__doc__, list(WITHOUT))
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    names = dict.fromkeys([*list(cutest_problems.collection("unconstrained"))[::8], *BANDED])

    @functools.cache
    def load(name):
        return cutest_problems.load("unconstrained", name)

    def measure(name, device):
        jax.clear_caches()  # or the solver traced with other constants would be reused
        case, gtol, dtype = load(name), solvers.GTOL, np.float32 if options.float32 else np.float64
        if options.float32:
            gtol = 1e-3 * float(jnp.linalg.norm(jax.grad(case.fun)(case.x0)))
        moves = np.random.default_rng(0).uniform(0.95, 1.05, (2, case.x0.size))
        starts = [np.asarray(np.asarray(case.x0) * move, dtype) for move in (1, *moves)]
        with contextlib.ExitStack() as patches:
            for patch in [(solvers, "SECONDS", SECONDS), *WITHOUT[device]]:
                patches.enter_context(mock.patch.object(*patch))
            solve = jax.jit(solvers.JITTED["jaxtr"](case, gtol))
            return {
                "runs": [
                    solvers.run_jitted(solve, case._replace(x0=x0), gtol, 0.02) for x0 in starts
                ]
            }

    results = harness.run("ablation32" if options.float32 else "ablation", options, names, measure)
    runs = {
        device: {(name, k): run for name, row in rows.items() for k, run in enumerate(row["runs"])}
        for device, rows in results.items()
    }
    base = next(iter(runs.values()))
    table = [
        [device, f"{sum(run['solved'] for run in own.values())} of {len(own)}"]
        + [harness.speedup(base, own, key)[0] for key in ("seconds", "nfev", "nhev")]
        for device, own in runs.items()
    ]
    harness.table(["without", "solved", "time", "evaluations", "products"], table)


if __name__ == "__main__":
    main()
