"""`likelihood_fit` beside iminuit and statsmodels, on a Poisson regression with 5,000 rows.

Each gives the estimates and their standard errors. iminuit runs MIGRAD and HESSE with the exact
gradient in NumPy, and statsmodels its GLM by Newton's method or by IRLS. The gaps are the largest
from Newton's method run to convergence: of an estimate, in standard errors, and of an error, as a
share of it. Up to 20 parameters, the profile intervals are timed too, beside MINOS.
"""

import iminuit
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm

import jaxtr
from benchmarks import harness

ROWS, MOST_PROFILED = 5000, 20
SIZES = {f"{n} parameters": n for n in (5, 20, 100, 300)}


def nll(slopes, design, counts):
    predictor = design @ slopes
    return jnp.sum(jnp.exp(predictor) - counts * predictor)


def regression(n):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, n - 1))])
    slopes = np.r_[1, rng.normal(size=n - 1) / (2 * n**0.5)]
    return design, rng.poisson(np.exp(design @ slopes)).astype(float)


def exact(design, counts):
    slopes = np.zeros(design.shape[1])
    for _ in range(50):
        means = np.exp(design @ slopes)
        information = design.T * means @ design
        slopes += np.linalg.solve(information, design.T @ (counts - means))
    return slopes, np.sqrt(np.diag(np.linalg.inv(information)))


def by_jaxtr(design, counts):
    fit = jaxtr.likelihood_fit(nll, np.zeros(design.shape[1]), (design, counts))
    return fit.x, fit.standard_errors, fit.intervals


def by_iminuit(design, counts):
    def cost(slopes):
        predictor = design @ slopes
        with np.errstate(over="ignore"):
            return np.sum(np.exp(predictor) - counts * predictor)

    def gradient(slopes):
        return (np.exp(design @ slopes) - counts) @ design

    minuit = iminuit.Minuit(cost, np.zeros(design.shape[1]), grad=gradient)
    minuit.errordef, minuit.strategy, minuit.errors = minuit.LIKELIHOOD, 0, 0.01
    minuit.migrad().hesse()
    return np.array(minuit.values), np.array(minuit.errors), lambda: minuit.minos().fval


def by_statsmodels(**options):
    def fit(design, counts):
        found = sm.GLM(counts, design, sm.families.Poisson(), hasconst=True).fit(**options)
        return found.params, found.bse, None

    return fit


SOLVERS = {
    "jaxtr": by_jaxtr,
    "iminuit": by_iminuit,
    "statsmodels, IRLS": by_statsmodels(),
    "statsmodels, Newton": by_statsmodels(method="newton", max_start_irls=0),
}


def measure(name: str, solver: str) -> dict:
    harness.configure()
    data, fit = regression(SIZES[name]), SOLVERS[solver]
    (values, errors, profile), first = harness.timed(lambda: fit(*data))
    row = {"first": first, "seconds": harness.best_time(lambda: fit(*data), allowance=1.5)}
    if profile and SIZES[name] <= MOST_PROFILED:
        profile()
        row["intervals"] = harness.best_time(profile, allowance=1.5)
    best, true = exact(*data)
    gaps = np.abs(values - best) / true, np.abs(errors / true - 1)
    return row | {"gaps": [float(gap.max()) for gap in gaps]}


def main() -> None:
    options = harness.parser(__doc__, list(SOLVERS)).parse_args()
    results = harness.run(
        "likelihoods", options, SIZES, lambda *pair: harness.in_fresh_process(measure, *pair)
    )
    rows = [
        [name, solver, 1e3 * row["seconds"], row["first"], 1e3 * row.get("intervals", np.nan)]
        + row["gaps"]
        for name in options.only or SIZES
        for solver, own in results.items()
        for row in [own[name]]
    ]
    header = ["size", "solver", "ms", "first call, s", "intervals, ms", "value gap", "error gap"]
    harness.table(header, rows)


if __name__ == "__main__":
    main()
