"""What each device of the default method is worth: the same solves with that one turned off.

The problems are every fifth of CUTEst's, two banded ones, three fits whose gradient is near its
rounding floor at the tolerance, the real losses, and log cosh from far up its slope. Each is solved
from its own start and from two moved at random by 5%, to ||g|| <= 1e-6 within a second.
With --float32, x is in float32, and the gradient must fall to 1e-4 of its first norm. With --nist,
the problems are NIST's, as plain functions, from both starts and ten moves of each, to six digits.
"""

import contextlib
import functools
import pathlib
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import cutest_problems, harness, judge, nist_problems, solvers
from benchmarks.losses import LOSSES
from jaxtr.core import line_search, memory, model, region, stopping, subproblem
from jaxtr.core.arrays import select
from jaxtr.problem import objective

SECONDS = 1.0
NEVER = 2**30
UNLIMITED = objective.NEWTON._replace(fence=np.inf, widest=np.inf)
BANDED = ["CURLY10", "DIXON3DQ"]
NEAR_ROUNDING = ["HAHN1LS", "MGH10SLS", "NELSONLS"]


def _slope(n: int) -> harness.Case:
    return harness.Case(lambda x: jnp.sum(jnp.logaddexp(x, -x)), jnp.linspace(100.0, 130.0, n))


OTHERS = LOSSES | {f"log cosh, n = {n}": functools.partial(_slope, n) for n in (2, 50)}

# Each is (module, name, what stands in for it). A traced switch picks among them, so that one
# compiled program serves for all.
SWITCHED = {
    "a radius that follows the step": (region, "_following_radius", region._paper_radius),
    "slopes in place of differences": (line_search, "_refined_decrease", lambda _, fall, *a: fall),
    "lengthening": (line_search, "STEEP", np.inf),
    "the limits on a step": (objective, "NEWTON", UNLIMITED),
    "measuring the scale": (model, "FIRST_MEASURE", NEVER),
    "the band": (subproblem, "BAND_WORTH", NEVER),
    "trying on at the floor": (stopping, "REACH", 0),
}
# These change the program.
COMPILED = {"forming H": (model, "DENSE_LIMIT", 0), "the memory": (memory, "SIZES", ())}


class Trial(NamedTuple):
    case: harness.Case
    gtol: float | None
    starts: list
    run: Callable  # (solve, x0) -> its row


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


def _moved(x0, times: int, dtype=np.float64) -> list:
    moves = np.random.default_rng(0).uniform(0.95, 1.05, (times, len(x0)))
    return [jnp.asarray(np.asarray(x0) * move, dtype) for move in (1, *moves)]


def _to_tolerance(float32: bool, name: str) -> Trial:
    case = OTHERS[name]() if name in OTHERS else cutest_problems.load("unconstrained", name)
    gradient = judge.derivatives(case.fun)[0](case.x0, *case.args)[1]
    gtol = 1e-4 * float(jnp.linalg.norm(gradient)) if float32 else judge.GTOL

    def run(solve, x0):
        with mock.patch.object(solvers, "SECONDS", SECONDS):
            row = solvers.run_jitted(solve, case._replace(x0=x0), 0.01, gtol)
        return row | {"solved": row["solved"] and row["seconds"] <= SECONDS}

    return Trial(case, gtol, _moved(case.x0, 2, np.float32 if float32 else np.float64), run)


def _to_six_digits(folder: pathlib.Path, name: str) -> Trial:
    regression = nist_problems.read(folder, name)

    def run(solve, x0):
        (x, tally), seconds = harness.timed(lambda: solve(x0, (), np.int32(2**30)))
        counts = dict(zip(solvers.TALLY, np.asarray(tally).tolist(), strict=False))
        return {"solved": regression.digits(np.asarray(x)) >= 6, "seconds": seconds, **counts}

    case = harness.Case(lambda b: jnp.sum(regression.residuals(b) ** 2), regression.starts[0])
    return Trial(case, None, [x0 for start in regression.starts for x0 in _moved(start, 10)], run)


def _measurer(make_trial: Callable[[str], Trial]):
    """(problem, device) -> its runs."""
    programs = {}

    @functools.lru_cache(maxsize=1)
    def load(name):
        jax.clear_caches()
        programs.clear()
        return make_trial(name)

    @functools.lru_cache(maxsize=2)
    def program(name, patch):
        case, gtol, starts, _ = load(name)
        lowered = _solver(case, patch).lower(starts[0], case.args, np.int32(0), gtol, 0)
        if (text := lowered.as_text()) not in programs:
            programs[text] = lowered.compile()
        return programs[text]

    def measure(name, device):
        _, gtol, starts, run = load(name)
        off = list(SWITCHED).index(device) if device in SWITCHED else -1
        compiled = program(name, COMPILED.get(device))
        return {"runs": [run(lambda *inputs: compiled(*inputs, gtol, off), x0) for x0 in starts]}

    return measure


def main() -> None:
    parser = harness.parser(__doc__, ["nothing", *SWITCHED, *COMPILED])
    kinds = parser.add_mutually_exclusive_group()
    kinds.add_argument("--float32", action="store_true")
    kinds.add_argument("--nist", type=pathlib.Path, metavar="FOLDER", help="holds NIST's files")
    options = parser.parse_args()
    harness.configure()
    if options.nist:
        suite, names = "ablation-nist", nist_problems.found_in(options.nist)
        make_trial = functools.partial(_to_six_digits, options.nist)
    else:
        suite = "ablation-float32" if options.float32 else "ablation"
        sample = list(cutest_problems.collection("unconstrained"))[::5]
        names = [*sample, *BANDED, *NEAR_ROUNDING, *OTHERS]
        make_trial = functools.partial(_to_tolerance, options.float32)
    results = harness.run(suite, options, dict.fromkeys(names), _measurer(make_trial))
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
