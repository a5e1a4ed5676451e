"""What each device of the default method is worth: the same solves with that one turned off.

The problems are every fifth of CUTEst's, two banded ones, and the real losses. Each is solved from
its own start and from two moved at random by 5%, to ||g|| <= 1e-6. With --float32, x is in float32,
and the gradient must fall to 1e-4 of its first norm.
"""

import contextlib
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import cutest_problems, harness, judge, solvers
from benchmarks.losses import LOSSES
from jaxtr.core import line_search, memory, model, region, stopping, subproblem, truncation
from jaxtr.core.arrays import select
from jaxtr.problem import objective

SECONDS = 0.25
NEVER = 2**30
BANDED = ["CURLY10", "DIXON3DQ"]

# Each is (module, name, what stands in for it). A traced switch picks among them, so that one
# compiled program serves for all.
SWITCHED = {
    "a radius that follows the step": (region, "_following_radius", region._paper_radius),
    "slopes in place of differences": (line_search, "_refined_decrease", lambda _, fall, *a: fall),
    "lengthening": (line_search, "STEEP", np.inf),
    "the fence": (objective, "NEWTON", objective.NEWTON._replace(fence=np.inf)),
    "the loose CG tolerance": (truncation, "LOOSEST_TOLERANCE", 0.01),
    "measuring the scale": (model, "FIRST_MEASURE", NEVER),
    "the band": (subproblem, "BAND_WORTH", NEVER),
    "trying on at the floor": (stopping, "REACH", 0),
}
# These change the program.
COMPILED = {"forming H": (model, "DENSE_LIMIT", 0), "the memory": (memory, "SIZES", ())}


def _switched(off, usual, other):
    if not callable(usual):
        return jax.tree.map(lambda u, v: u if u == v else jnp.where(off, v, u), usual, other)
    return lambda *args: select(off, other(*args), usual(*args))


def _solver(case: harness.Case, patch):
    def solve(x0, args, budget, gtol, off):
        with contextlib.ExitStack() as stack:
            if patch:
                stack.enter_context(mock.patch.object(*patch))
            for index, (module, name, other) in enumerate(SWITCHED.values()):
                value = _switched(off == index, getattr(module, name), other)
                stack.enter_context(mock.patch.object(module, name, value))
            # A new function, or jaxtr would reuse what it traced with other switches.
            fresh = case._replace(fun=functools.partial(case.fun))
            return solvers.jaxtr_solver(fresh, gtol)(x0, args, budget)

    return jax.jit(solve)


def _measurer(float32: bool):
    """(problem, device) -> its runs."""
    dtype, programs = np.float32 if float32 else np.float64, {}

    @functools.lru_cache(maxsize=1)
    def load(name):
        jax.clear_caches()
        programs.clear()
        case = LOSSES[name]() if name in LOSSES else cutest_problems.load("unconstrained", name)
        gtol = judge.GTOL
        if float32:
            gtol = 1e-4 * float(
                jnp.linalg.norm(judge.derivatives(case.fun)[0](case.x0, *case.args)[1])
            )
        moves = np.random.default_rng(0).uniform(0.95, 1.05, (2, case.x0.size))
        return case, gtol, [jnp.asarray(np.asarray(case.x0) * move, dtype) for move in (1, *moves)]

    @functools.lru_cache(maxsize=2)
    def program(name, patch):
        case, gtol, starts = load(name)
        lowered = _solver(case, patch).lower(starts[0], case.args, np.int32(0), gtol, 0)
        if (text := lowered.as_text()) not in programs:
            programs[text] = lowered.compile()
        return programs[text]

    def measure(name, device):
        case, gtol, starts = load(name)
        off = list(SWITCHED).index(device) if device in SWITCHED else -1
        compiled = program(name, COMPILED.get(device))

        def solve(*inputs):
            return compiled(*inputs, gtol, off)

        with mock.patch.object(solvers, "SECONDS", SECONDS):
            runs = [solvers.run_jitted(solve, case._replace(x0=x0), gtol, 0.005) for x0 in starts]
        return {
            "runs": [run | {"solved": run["solved"] and run["seconds"] <= SECONDS} for run in runs]
        }

    return measure


def main() -> None:
    parser = harness.parser(__doc__, ["nothing", *SWITCHED, *COMPILED])
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    harness.configure()
    names = [*list(cutest_problems.collection("unconstrained"))[::5], *BANDED, *LOSSES]
    suite = "ablation32" if options.float32 else "ablation"
    results = harness.run(suite, options, dict.fromkeys(names), _measurer(options.float32))
    runs = {
        device: {(name, k): run for name, row in rows.items() for k, run in enumerate(row["runs"])}
        for device, rows in results.items()
    }
    base, table = next(iter(runs.values())), []
    for device, own in runs.items():
        # Most devices leave most runs as they were, and would vanish in a mean over all.
        changed = {k: run for k, run in base.items() if run["nhev"] != own[k]["nhev"]}
        costs = [harness.speedup(changed, own, key) for key in ("nfev", "nhev", "seconds")]
        solved = f"{sum(run['solved'] for run in own.values())} of {len(own)}"
        table.append([device, solved, costs[0][1], *(cost for cost, _ in costs)])
    harness.table(["without", "solved", "changed", "evaluations", "products", "time"], table)


if __name__ == "__main__":
    main()
