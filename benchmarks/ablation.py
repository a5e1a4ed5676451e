"""What each rule of the default method is worth: the method with that one turned off.

It counts right answers, false successes and work, and reads no clock. The sets of problems are:

  tolerance  Every twelfth of CUTEst, five real losses, and nine problems that need the rarer
             rules. Each is solved to ||g|| <= 1e-6, from its start and from one moved by 5%, or
             from five such if it is small.
  NIST       As plain functions and as sums of squares, from both starts and five moves of each.
  fits       Those of `false_success`, as plain functions in float32.
  shapes     Small functions on which a solve must end with a known status and reason.
  verdicts   Those of `false_verdicts` with 6 and 42 variables, in both dtypes.
"""

import functools
import itertools
import pathlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxtr
from benchmarks import (
    ablation_rules,
    cutest_problems,
    false_success,
    false_verdicts,
    fit_problems,
    harness,
    judge,
    nist_problems,
    verdict_problems,
)
from benchmarks.ablation_rules import RULES
from benchmarks.losses import LOSSES
from jaxtr import Reason, Status
from jaxtr.core.tolerances import FEW

MOST_PRODUCTS, MOST_ITERATIONS = 10_000, 2000
LARGE = 1000  # variables; beyond, a solve gets a fifth of those
TOO_SLOW = {"SCURLY30", "DMN15102LS"}  # the default does not solve them, and they take minutes
PICKED = ["CURLY10", "DIXON3DQ", "HAHN1LS", "MGH10SLS", "NELSONLS", "RAT43LS"]
REAL = ["logistic, standardised", "logistic, raw units", "softmax", "Lennard-Jones", "Rosenbrock"]


class Run(NamedTuple):
    """Those in a row with the same functions share a program."""

    fun: Callable
    x0: Any
    args: tuple
    judge: Callable  # (x, status, reason) -> "right", "false success", or any other word
    gtol: float | None = None
    constraint: Callable | None = None
    sides: tuple | None = None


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


def _to_tolerance(name: str) -> Iterator[Run]:
    case = OTHERS[name]() if name in OTHERS else cutest_problems.load("unconstrained", name)
    gradient = jax.jit(jax.grad(case.fun))

    def verdict(x, *_):
        return "right" if np.linalg.norm(gradient(x, *case.args)) <= judge.GTOL else "unsolved"

    for x0 in (case.x0, *harness.moved(case.x0, 5 if case.x0.size <= FEW else 1)):
        yield Run(case.fun, x0, case.args, verdict, judge.GTOL)


def _nist(folder: pathlib.Path, name: str) -> Iterator[Run]:
    regression = nist_problems.read(folder, name)

    def verdict(x, status, _):  # another local minimum is no false success
        return "right" if status == Status.CONVERGED and regression.digits(x) >= 6 else "unsolved"

    starts = [x0 for start in regression.starts for x0 in (start, *harness.moved(start, 5))]
    squares = jaxtr.sum_of_squares(lambda b: regression.residuals(b))
    for fun in (lambda b: jnp.sum(regression.residuals(b) ** 2), squares):
        yield from (Run(fun, jnp.asarray(x0), (), verdict) for x0 in starts)


def _fits() -> Iterator[Run]:
    @functools.cache
    def objective(model):
        return lambda x, t, y: jnp.sum((model(jnp, x, t) - y) ** 2) / 2

    def verdict(fit, x, status, _):
        if status != Status.CONVERGED:
            return "honest failure"
        return "right" if fit_problems.is_right(fit, x, np.float32) else "false success"

    for fit in sorted(fit_problems.generate(false_success.ROUNDS), key=lambda f: f.model.__name__):
        x0, *data = (a.astype(np.float32) for a in (fit.start, fit.t, fit.y))
        yield Run(objective(fit.model), x0, tuple(data), functools.partial(verdict, fit))


T = np.linspace(0.1, 1, 10)
# A function of two variables, a start, and the ending.
SHAPES = {
    "slope": (lambda a, b: a + b, (0, 0), Status.UNBOUNDED, Reason.NONE),
    "logarithm": (lambda a, b: a**2 - jnp.log(b), (1, 1), Status.UNBOUNDED, Reason.NONE),
    "tilted valley": (lambda a, b: (3 * a + b) ** 10 - b, (9, 9), Status.UNBOUNDED, Reason.NONE),
    "edge": (lambda a, b: jnp.sqrt(a - 1) + a + b**2, (3, 1), Status.NON_FINITE, Reason.NONE),
    "kink": (
        lambda a, b: 10 * abs(a - b**2) + (a - 4) ** 2,
        (0.3, 1),
        Status.STALLED,
        Reason.NO_DESCENT,
    ),
    "quartic": (lambda a, b: (a + b - 1) ** 2 + b**4, (3, 2), Status.CONVERGED, Reason.NONE),
    "residuals with a singular Jacobian": (
        lambda a, b: jnp.stack([(a - 1) ** 2 + 1, a + b]),
        (3, 2),
        Status.CONVERGED,
        Reason.NONE,
    ),
    "ratio": (
        lambda a, b: jnp.sum((a * T / (b + T) - T - T**2 / 9) ** 2),
        (2, 1),
        Status.STALLED,
        Reason.PLATEAU,
    ),
    "tiny answer": (
        lambda a, b: jnp.sum((a * jnp.exp(b * (T + 9)) - jnp.exp(9 * T)) ** 2),
        (1, 8),
        Status.CONVERGED,
        Reason.NONE,
    ),
}


def _shape(name: str) -> Iterator[Run]:
    function, start, *expected = SHAPES[name]

    def outputs(x):
        return function(*x)

    fun = jaxtr.sum_of_squares(outputs) if "residuals" in name else outputs

    def verdict(_, status, reason):
        if [status, reason] == expected:
            return "right"
        return "false success" if status == Status.CONVERGED else "another failure"

    for x0 in harness.moved(jnp.array(start, float), 8):
        yield Run(fun, x0, (), verdict)


def _verdicts(family: str, n: int, dtype: str) -> Iterator[Run]:
    def verdict(problem, x, status, _):
        return false_verdicts.outcome(problem, x, status == Status.CONVERGED)

    in_jax = false_verdicts.in_jax
    problems = [p for seed in range(2) for p in verdict_problems.generate(family, n, dtype, seed)]
    for p in sorted(problems, key=lambda p: p.fun.__name__):
        own, rows = functools.partial(verdict, p), p.constraint
        yield Run(in_jax(p.fun), p.start, p.data, own, None, rows and in_jax(rows), p.sides)


def _solver(fun: Callable, gtol: float | None, constraint: Callable | None) -> Callable:
    def solve(off, x0, args, sides):
        share = 5 if x0.size > LARGE else 1
        limits = {
            "gtol": gtol,
            "maxiter": MOST_ITERATIONS // share,
            "maxhev": MOST_PRODUCTS // share,
        }
        rows = constraint and jaxtr.Constraint(constraint, *sides)
        with ablation_rules.without(off):
            result = jaxtr.minimize(fun, x0, args, constraints=rows, **limits)
        return result.x, result.status, result.reason, result.nfev + result.nhev

    return jax.jit(solve)


def _measurer(groups: dict[str, Callable[[], Iterator[Run]]]) -> Callable[[str, str], dict]:
    @functools.lru_cache(maxsize=1)
    def load(name):
        jax.clear_caches()
        runs = itertools.groupby(groups[name](), lambda run: (run.fun, run.gtol, run.constraint))
        return [(_solver(*key), list(own)) for key, own in runs], {}

    def measure(name, rule):
        off, rows = np.int32(list(RULES).index(rule) if rule in RULES else -1), []
        with jax.enable_x64("float32" not in name):
            programs, judged = load(name)
            for solve, runs in programs:
                for run in runs:
                    x, *ending, work = jax.device_get(solve(off, run.x0, run.args, run.sides))
                    if (end := (id(run), x.tobytes(), *map(int, ending))) not in judged:
                        judged[end] = run.judge(x, *ending)
                    rows.append([judged[end], int(work)])
        return {"runs": rows}

    return measure


def _report(results: dict) -> None:
    runs = {
        rule: {(name, k): run for name, row in rows.items() for k, run in enumerate(row["runs"])}
        for rule, rows in results.items()
    }
    base, table = next(iter(runs.values())), []
    sets = {key: key[0].partition(":")[0] for key in base}
    names = list(dict.fromkeys(sets.values()))
    for rule, own in runs.items():
        right = [sets[key] for key, (outcome, _) in own.items() if outcome == "right"]
        # Most rules leave most runs as they were, and would vanish in a mean over all.
        changed = [k for k in base if own[k][0] == base[k][0] == "right" and own[k] != base[k]]
        work = harness.geometric_mean(own[k][1] / base[k][1] for k in changed) if changed else ""
        false = sum(outcome == "false success" for outcome, _ in own.values())
        site = ablation_rules.site_of(rule) if rule in RULES else ""
        table.append([rule, site, *map(right.count, names), false, len(changed), work])
    totals = [f"{name}, of {list(sets.values()).count(name)}" for name in names]
    columns = ["without", "in", *totals, "false successes", "runs changed", "their work"]
    harness.table(columns, table)


def main() -> None:
    parser = harness.parser(__doc__, ["nothing", *RULES])
    parser.add_argument("folder", type=pathlib.Path, help="holds NIST's files")
    options = parser.parse_args()
    harness.configure()
    later = functools.partial
    sample = [*list(cutest_problems.collection("unconstrained"))[::12], *PICKED, *OTHERS]
    groups = {
        f"tolerance: {name}": later(_to_tolerance, name) for name in sample if name not in TOO_SLOW
    }
    for name in nist_problems.found_in(options.folder):
        groups[f"NIST: {name}"] = later(_nist, options.folder, name)
    groups["fits: float32"] = _fits
    groups |= {f"shapes: {name}": later(_shape, name) for name in SHAPES}
    for kind in itertools.product(verdict_problems.FAMILIES, (6, 42), ("float64", "float32")):
        groups[f"verdicts: {', '.join(map(str, kind))}"] = later(_verdicts, *kind)
    _report(harness.run("ablation", options, groups, _measurer(groups)))


if __name__ == "__main__":
    main()
