"""NIST's certified regressions, with no option set: correct digits in the worst parameter."""

import functools
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxtr
from benchmarks import harness, nist_problems

MOVED_STARTS = 10


def main() -> None:
    parser = harness.parser(__doc__, ["plain", "curve_fit", "MINPACK"])
    parser.add_argument("folder", type=pathlib.Path, help="holds NIST's files, such as Misra1a.dat")
    options = parser.parse_args()
    harness.configure()

    @functools.cache
    def load(name):
        regression = nist_problems.read(options.folder, name)

        def residuals(b):
            return regression.residuals(b)

        objectives = {
            "plain": lambda b: jnp.sum(residuals(b) ** 2),
            "curve_fit": lambda x, *b: nist_problems.MODELS[name](b, *x),
            "MINPACK": (jax.jit(residuals), jax.jit(jax.jacfwd(residuals))),
        }
        return regression, objectives

    def measure(run, solver):
        regression, objectives = load(run[:-2])
        fun, start = objectives[solver], regression.starts[int(run[-1]) - 1]

        def fit(x0):
            if solver == "plain":
                return np.asarray(jaxtr.minimize(fun, x0).x)
            if solver == "curve_fit":
                return jaxtr.curve_fit(fun, regression.predictors, regression.y, x0).x
            tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
            return scipy.optimize.least_squares(
                fun[0], x0, fun[1], method="lm", x_scale="jac", max_nfev=10**5, **tight
            ).x

        x = fit(start)
        moves = np.random.default_rng(0).uniform(0.95, 1.05, (MOVED_STARTS, len(start)))
        moved = sum(regression.digits(fit(start * move)) >= 6 for move in moves)
        row = {"digits": regression.digits(x), "moved": moved}
        if solver == "curve_fit":
            errors = jaxtr.curve_fit(
                fun, regression.predictors, regression.y, start
            ).standard_errors
            order = regression.in_certified_order(x)
            row["error digits"] = nist_problems.digits(errors[order], regression.deviations)
        return row

    present = nist_problems.found_in(options.folder)
    results = harness.run("nist", options, [f"{n}-{k}" for n in present for k in (1, 2)], measure)

    def summary(rows, key, wanted):
        short = [f"{run} ({row[key]:.1f})" for run, row in rows.items() if row[key] < wanted]
        return [f"{len(rows) - len(short)} of {len(rows)}", ", ".join(short)]

    table = [
        [
            solver,
            *summary(rows, "digits", 6),
            f"{sum(r['moved'] for r in rows.values())} of {MOVED_STARTS * len(rows)}",
        ]
        for solver, rows in results.items()
    ]
    harness.table(["objective", "six digits", "short", "from starts moved by 5%"], table)
    if "curve_fit" in results:
        harness.table(
            ["standard errors to four digits", "short"],
            [summary(results["curve_fit"], "error digits", 4)],
        )


if __name__ == "__main__":
    main()
