"""`curve_fit` beside SciPy's, lmfit and NLSQ, at their defaults, on a Gaussian peak over a floor.

SciPy and lmfit get the model in NumPy and its exact Jacobian. A peer that takes one curve at a time
is timed on a sample of the batch. The gap is the largest distance from a tight SciPy fit, in
standard errors.
"""

import resource

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxtr
from benchmarks import harness

P0, SAMPLE = [1.0, 0.0, 1.0, 0.0], 200
WORKLOADS = {  # (curves, points)
    "one curve of 100 points": (1, 100),
    "10,000 curves of 100 points": (10_000, 100),
    "100,000 points": (1, 10**5),
    "a million points": (1, 10**6),
}


def peak(x, height, centre, width, floor):
    return height * jnp.exp(-(((x - centre) / width) ** 2) / 2) + floor


def in_numpy(x, height, centre, width, floor):
    return height * np.exp(-(((x - centre) / width) ** 2) / 2) + floor


def columns(x, height, centre, width, floor):
    z = (x - centre) / width
    shape = np.exp(-(z**2) / 2)
    slope = height / width * shape * z
    return np.array([shape, slope, slope * z, np.ones_like(x)])


def by_scipy(x, y, **keywords):
    popt, pcov = scipy.optimize.curve_fit(
        in_numpy, x, y, P0, jac=columns, col_deriv=True, **keywords
    )
    return popt, np.sqrt(np.diag(pcov))


def _lmfit():
    import lmfit

    def fit(x, y):
        found = lmfit.minimize(
            lambda p: in_numpy(x, *p.valuesdict().values()) - y,
            lmfit.create_params(**dict(zip("abcd", P0, strict=True))),
            Dfun=lambda p: columns(x, *p.valuesdict().values()),
            col_deriv=True,
        )
        return [[p.value for p in found.params.values()]]

    return fit


def _nlsq():
    import nlsq

    fitter = nlsq.CurveFit()  # which keeps what it has compiled
    return lambda x, y: list(fitter.curve_fit(peak, x, y, p0=P0))


PEERS = {"SciPy": lambda: by_scipy, "lmfit": _lmfit, "NLSQ": _nlsq}


def measure(name: str, solver: str) -> dict:
    (curves, points), rng = WORKLOADS[name], np.random.default_rng(0)
    x, truth = np.linspace(-5, 5, points), rng.uniform([1, -1, 0.7, 0], [3, 1, 1.5, 1], (curves, 4))
    ys = in_numpy(x, *truth.T[:, :, None]) + 0.1 * rng.normal(size=(curves, points))
    sample, peer = ys[:SAMPLE], PEERS[solver]() if solver in PEERS else None

    def call():
        if peer:
            return np.array([peer(x, y)[0] for y in sample])
        popt, _ = jaxtr.curve_fit(peak, x, ys.squeeze(), P0, batch_axis=0 if curves > 1 else None)
        return np.atleast_2d(popt)[:SAMPLE]

    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    found, first = harness.timed(call)
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    seconds = harness.best_time(call, allowance=1.5)
    unseen = seconds * (curves / len(sample) - 1) if peer else 0
    values, errors = np.stack([by_scipy(x, y, xtol=1e-13, ftol=1e-13) for y in sample], axis=1)
    gap = float(np.max(np.abs(found - values) / errors))
    return {
        "first": first + unseen,
        "seconds": seconds + unseen,
        "gap": gap,
        "MiB": resident / 1024,
    }


def main() -> None:
    options = harness.parser(__doc__, ["jaxtr", *PEERS]).parse_args()
    results = harness.run(
        "fitting", options, WORKLOADS, lambda *pair: harness.in_fresh_process(measure, *pair)
    )
    table = [
        [name, solver, 1e3 * row["seconds"], row["first"], row["gap"], round(row["MiB"])]
        for solver, own in results.items()
        for name, row in own.items()
    ]
    harness.table(["work", "solver", "ms", "first call, s", "gap", "MiB"], sorted(table))


if __name__ == "__main__":
    main()
