"""What each safeguard of the second stage is worth: that stage alone, with the one turned off.

The problems are every twelfth of CUTEst's, five that need the rarer safeguards, five of the real
losses, log cosh from far up its slope, and a dense, ill-conditioned one. Each is solved from its
own start and from one moved at random by 5%, to ||g|| <= 1e-6 within half a second. With --float32,
the gradient must fall to 1e-3 of its first norm. With --nist, the problems are NIST's, as plain
functions and as sums of squares, from both starts and five moves of each, to six digits.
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

import jaxtr
from benchmarks import cutest_problems, harness, judge, nist_problems, solvers
from benchmarks.losses import LOSSES
from jaxtr.core import radius
from jaxtr.core.rules import default as plain
from jaxtr.core.second_stage.metrics import banded, dense, diagonal, factored, recycled, secant
from jaxtr.core.second_stage.rules import default

SECONDS = 0.5
SQUARES = ", as a sum of squares"
NEVER = 2**16  # CG steps, of which no run has so many
PICKED = ["CURLY10", "DIXON3DQ", "HAHN1LS", "MGH10SLS", "NELSONLS"]
REAL = ["logistic, standardised", "logistic, raw units", "softmax", "Lennard-Jones", "Rosenbrock"]


def _slope(n: int) -> harness.Case:
    return harness.Case(lambda x: jnp.sum(jnp.logaddexp(x, -x)), jnp.linspace(100.0, 130.0, n))


def _dense(n: int = 300) -> harness.Case:
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    matrix = jnp.asarray(np.logspace(-2, 1, n)[:, None] * rotation)
    return harness.Case(lambda x: jnp.sum(jnp.hypot(1, matrix @ x - 0.1)), jnp.ones(n) / 10)


OTHERS = (
    {"dense": _dense}
    | {name: LOSSES[name] for name in REAL}
    | {f"log cosh, n = {n}": functools.partial(_slope, n) for n in (2, 50)}
)


def _with_pairs_forgotten(pairs, weights, build=recycled.preconditioner):
    return build(jax.tree.map(jnp.zeros_like, pairs), weights)


def _never(metric):
    return metric._replace(worth=lambda *_: NEVER)


def _unpulled(state, request, basis, gradient, caution=dense._caution):
    return caution(state, request, basis, 0 * gradient)


UNLIMITED = default.NEWTON._replace(newton_limit=np.inf, widest=np.inf)
# Each is (module, name, what stands in for it). A traced switch picks among them, so that one
# compiled program serves for all.
SWITCHED = {
    "a radius that follows the step": (default, "follow_the_step", radius.by_factors),
    "slopes in place of differences": (default, "_decrease", lambda *args: args[-1].decrease),
    "lengthening": (default, "STEEP", np.inf),
    "the limits on a step": (default, "NEWTON", UNLIMITED),
    "the cut of a detour in CG": (default, "LEAST_GAIN", 0.0),
    "trying on at the floor": (default, "REACH", 0),
    "the metric's memory": (dense, "MEMORY", 0.0),
    "the metric's damping": (dense, "_caution", _unpulled),
    "the limit on the first metric": (dense, "FARTHEST", np.inf),
    "secant steps": (secant, "MOST_STEPS", 0),
    "measuring the scale": (diagonal, "FIRST_MEASURE", 2**29),
    "recycled pairs": (recycled, "preconditioner", _with_pairs_forgotten),
    "the band": (banded, "METRIC", _never(banded.METRIC)),
    "the factorised Hessian": (factored, "METRIC", _never(factored.METRIC)),
}


class Trial(NamedTuple):
    case: harness.Case
    gtol: float | None
    starts: list
    run: Callable  # (solve, x0) -> its row


def _switched(off, usual, other):
    """The other value, tree or function where `off` holds."""
    if usual is other:
        return usual
    if callable(usual):
        return lambda *args: _switched(off, usual(*args), other(*args))
    if isinstance(usual, tuple):
        parts = [_switched(off, *pair) for pair in zip(usual, other, strict=True)]
        return type(usual)(*parts) if hasattr(usual, "_fields") else tuple(parts)
    return jnp.where(off, other, usual)


def _solver(case: harness.Case, gtol):
    def solve(x0, args, budget, off):
        with contextlib.ExitStack() as stack:
            stack.enter_context(mock.patch.object(plain, "_most_iterations", return_value=0))
            for index, (module, name, other) in enumerate(SWITCHED.values()):
                value = _switched(off == index, getattr(module, name), other)
                stack.enter_context(mock.patch.object(module, name, value))
            return solvers.jaxtr_solver(case, gtol)(x0, args, budget)

    return jax.jit(solve)


def _to_tolerance(float32: bool, name: str) -> Trial:
    case = OTHERS[name]() if name in OTHERS else cutest_problems.load("unconstrained", name)
    case = case._replace(x0=case.x0.astype(np.float32 if float32 else np.float64))
    gtol = judge.tolerance(case, float32)

    def run(solve, x0):
        with mock.patch.object(solvers, "SECONDS", SECONDS):
            row = solvers.run_jitted(solve, case._replace(x0=x0), 0.01, gtol)
        return row | {"solved": row["solved"] and row["seconds"] <= SECONDS}

    return Trial(case, gtol, [case.x0, *harness.moved(case.x0, 1)], run)


def _to_six_digits(folder: pathlib.Path, name: str) -> Trial:
    regression = nist_problems.read(folder, name.removesuffix(SQUARES))

    def run(solve, x0):
        call = functools.partial(solve, x0, (), np.int32(2**30))
        (x, tally), seconds = call(), harness.best_time(call, allowance=0)
        counts = dict(zip(solvers.TALLY, np.asarray(tally).tolist(), strict=False))
        return {"solved": regression.digits(np.asarray(x)) >= 6, "seconds": seconds, **counts}

    case = harness.Case(lambda b: jnp.sum(regression.residuals(b) ** 2), regression.starts[0])
    if name.endswith(SQUARES):
        case = case._replace(fun=jaxtr.sum_of_squares(lambda b: regression.residuals(b)))
    starts = [x0 for start in regression.starts for x0 in (start, *harness.moved(start, 5))]
    return Trial(case, None, starts, run)


def _measurer(make_trial: Callable[[str], Trial]):
    """(problem, safeguard) -> its runs."""

    @functools.lru_cache(maxsize=1)
    def load(name):
        jax.clear_caches()
        trial = make_trial(name)
        return trial, _solver(trial.case, trial.gtol)

    def measure(name, safeguard):
        trial, solve = load(name)
        off = list(SWITCHED).index(safeguard) if safeguard in SWITCHED else -1
        return {"runs": [trial.run(lambda *given: solve(*given, off), x0) for x0 in trial.starts]}

    return measure


def main() -> None:
    parser = harness.parser(__doc__, ["nothing", *SWITCHED])
    kinds = parser.add_mutually_exclusive_group()
    kinds.add_argument("--float32", action="store_true")
    kinds.add_argument("--nist", type=pathlib.Path, metavar="FOLDER", help="holds NIST's files")
    options = parser.parse_args()
    harness.configure()
    if options.nist:
        suite, found = "ablation-nist", nist_problems.found_in(options.nist)
        names = [name + form for form in ("", SQUARES) for name in found]
        make_trial = functools.partial(_to_six_digits, options.nist)
    else:
        suite = "ablation-float32" if options.float32 else "ablation"
        sample = list(cutest_problems.collection("unconstrained"))[::12]
        names = [*sample, *PICKED, *OTHERS]
        make_trial = functools.partial(_to_tolerance, options.float32)
    results = harness.run(suite, options, dict.fromkeys(names), _measurer(make_trial))
    runs = {
        safeguard: {
            (name, k): run for name, row in rows.items() for k, run in enumerate(row["runs"])
        }
        for safeguard, rows in results.items()
    }
    base, table = next(iter(runs.values())), []
    for safeguard, own in runs.items():
        # Most safeguards leave most runs as they were, and would vanish in a mean over all.
        changed = {k: run for k, run in base.items() if run["nhev"] != own[k]["nhev"]}
        costs = [harness.speedup(changed, own, key) for key in ("nfev", "nhev", "seconds")]
        solved = f"{sum(run['solved'] for run in own.values())} of {len(own)}"
        table.append([safeguard, solved, costs[0][1], *(cost for cost, _ in costs)])
    harness.table(["without", "solved", "changed", "evaluations", "products", "time"], table)


if __name__ == "__main__":
    main()
