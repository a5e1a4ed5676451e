"""Generated fits with known answers, of the kinds on which minimisers report false successes."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize

POINTS = 40
# The origin and the range of what people put on a horizontal axis.
AXES = {
    "index": (0, 40),
    "years": (1990, 30),
    "kelvin": (290, 20),
    "pascals": (101_000, 800),
    "degrees of latitude": (51.4, 0.3),
    "metres of easting": (5.3e5, 4e3),
    "timestamps, daily": (1.7e9, 3e6),
    "timestamps, hourly": (1.7e9, 1.4e5),
}


class Fit(NamedTuple):
    name: str
    model: Callable  # (NumPy or jax.numpy, parameters, t) -> y
    t: np.ndarray
    y: np.ndarray
    start: np.ndarray
    truth: np.ndarray  # of the model that made the data; near the answer


def line(xp, p, t):
    return p[0] + p[1] * t


def parabola(xp, p, t):
    return p[0] + p[1] * t + p[2] * t**2


def regression(xp, p, t):
    return p[0] + t @ p[1:]


def decay(xp, p, t):
    return p[0] * xp.exp(p[1] * t) + p[2]


def peak(xp, p, t):
    return p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)


def growth(xp, p, t):
    return p[0] / (1 + xp.exp(-p[1] * (t - p[2])))


def arrhenius(xp, p, t):
    return p[0] * xp.exp(-p[1] / t)


def half_life(xp, p, t):
    return p[0] * 0.5 ** (p[1] * t) + p[2]


def decay_in_a_loop(xp, p, t):
    return decay(np, p, t) if xp is np else jax.lax.map(lambda time: decay(xp, p, time), t)


def step(xp, p, t):
    return xp.where(t > p[2].real, p[1], p[0])


def _noisy(rng, name, model, t, truth, start) -> Fit:
    clean = model(np, np.asarray(truth, float), t)
    noise = np.ptp(clean) * 10 ** rng.uniform(-2.3, -1) * rng.normal(size=len(t))
    return Fit(name, model, t, clean + noise, np.asarray(start, float), np.asarray(truth, float))


def _polynomials(rng) -> Iterator[Fit]:
    for axis, (origin, width) in AXES.items():
        for model, degree in ((line, 1), (line, 1), (parabola, 2)):
            t = origin + width * np.sort(rng.uniform(size=POINTS))
            shape = np.polynomial.Polynomial(rng.normal(size=degree + 1), [origin, origin + width])
            truth = shape.convert().coef * 10 ** rng.uniform(-2, 2)
            start = np.full(degree + 1, rng.integers(2))
            yield _noisy(rng, f"{model.__name__} against {axis}", model, t, truth, start)


def _regressions(rng) -> Iterator[Fit]:
    for apart in (1e-1, 1e-2, 1e-3):
        t = 20 + 5 * rng.normal(size=(POINTS, 1)) + apart * rng.normal(size=(POINTS, 2))
        yield _noisy(rng, "two sensors", regression, t, rng.normal(size=3), np.ones(3))
    for centre, width in (([51.4, -0.1], 0.3), ([5.3e5, 1.8e5], 4e3), ([5e5, 5.7e6], 1e4)):
        t, slopes = centre + width * rng.uniform(size=(POINTS, 2)), rng.normal(size=2) / width
        yield _noisy(rng, "plane on a map", regression, t, [-slopes @ centre, *slopes], np.zeros(3))
    for offset in (1, 10, 100):  # too many parameters for the Hessian to be formed
        units = 10 ** rng.uniform(-2, 2, 60)
        t = units * (offset * rng.normal(size=60) + rng.normal(size=(300, 60)))
        truth = [1, *rng.normal(size=60) / units]
        yield _noisy(rng, "60 uncentred columns", regression, t, truth, np.zeros(61))


def _curves(rng) -> Iterator[Fit]:
    """Each starts from a guess such as one reads off a plot."""
    grid = np.linspace(0, 1, POINTS)

    def roughly(value):
        return value * 2 ** rng.uniform(-1, 1)

    for _ in range(3):
        height, width = 10 ** rng.uniform(-15, 6), 10 ** rng.uniform(-3, 3)
        origin = rng.choice([0, 1, 30]) * width
        truth = height, origin + width * rng.uniform(0.3, 0.7), width * rng.uniform(0.08, 0.2)
        start = roughly(height), truth[1] + truth[2] * rng.uniform(-1, 1), roughly(truth[2])
        yield _noisy(rng, "peak", peak, origin + width * grid, truth, start)

        height, width = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-3, 4)
        truth = height, -rng.uniform(2, 6) / width, height * rng.choice([0.1, 7, 100])
        yield _noisy(rng, "decay", decay, width * grid, truth, [roughly(v) for v in truth])

        truth = 10 ** rng.uniform(0, 8), rng.uniform(0.2, 0.5), rng.uniform(2000, 2010)
        start = roughly(truth[0]), roughly(truth[1]), truth[2] + rng.uniform(-5, 5)
        yield _noisy(rng, "growth against years", growth, 1990 + 30 * grid, truth, start)

        truth = 10 ** rng.uniform(3, 10), rng.uniform(3000, 8000)
        start = roughly(truth[0]), truth[1] * rng.uniform(0.9, 1.1)
        yield _noisy(rng, "Arrhenius", arrhenius, 290 + 60 * grid, truth, start)


def _plateaus(rng) -> Iterator[Fit]:
    """Each starts where one parameter has little or no effect."""
    width, height = 10 ** rng.uniform(-2, 3, 2)
    t = width * np.linspace(0.1, 1, POINTS)
    for model, sign in ((half_life, 1), (decay_in_a_loop, -1)):
        for error in (10 ** rng.uniform(1, 2), 10 ** rng.uniform(2, 3.5)):
            truth = np.array([height, sign * rng.uniform(2, 6) / width, height * rng.uniform()])
            yield _noisy(rng, model.__name__, model, t, truth, truth * [1, error, 0])
    truth = height, 3 * height, width * rng.uniform(0.3, 0.8)
    yield _noisy(rng, "step", step, t, truth, [height, 2 * height, width * rng.uniform(0.2, 0.9)])


def generate(rounds: int, seed: int = 0) -> list[Fit]:
    """50 fits for each round."""
    rng = np.random.default_rng(seed)
    kinds = _polynomials, _regressions, _curves
    fits = [fit for _ in range(rounds) for kind in kinds for fit in kind(rng)]
    return fits + [fit for _ in range(rounds) for fit in _plateaus(rng)]


def _residuals(fit: Fit, x) -> np.ndarray:
    wide = np.longdouble
    return (fit.model(np, np.asarray(x, wide), fit.t.astype(wide)) - fit.y).astype(float)


def jacobian(fit: Fit, x) -> np.ndarray:
    """By complex steps, which lose nothing to cancellation."""
    steps = 1e-30 * np.where(x == 0, 1, np.abs(x))
    columns = [fit.model(np, x + 1j * step, fit.t.astype(float)).imag for step in np.diag(steps)]
    return np.column_stack(columns) / steps


def _inverse(triangle: np.ndarray) -> np.ndarray:
    """The place of a step has a column of zeros."""
    return np.linalg.inv(triangle + np.diag(np.diag(triangle) == 0))


def _polished(fit: Fit, x: np.ndarray) -> np.ndarray:
    """The minimiser near x, by Levenberg and Marquardt's method in variables with orthonormal J."""
    for _ in range(2):
        basis = _inverse(np.linalg.qr(jacobian(fit, x), mode="r"))
        x = (
            x
            + basis
            @ scipy.optimize.leastsq(
                lambda u, x, basis: _residuals(fit, x + basis @ u),
                np.zeros(len(x)),
                (x, basis),
                lambda u, x, basis: jacobian(fit, x + basis @ u) @ basis,
                full_output=True,
                ftol=1e-14,
                xtol=1e-14,
            )[0]
        )
    return x


def is_right(fit: Fit, x, dtype) -> bool:
    """Whether x is the answer for the data as the dtype holds them.

    It must lie within a tenth of a standard error of the minimiser or, where rounding the
    parameters to the dtype moves the fit by more than that, within that rounding and one error.
    """
    fit = fit._replace(t=fit.t.astype(dtype), y=fit.y.astype(dtype))
    with np.errstate(all="ignore"):
        best = _polished(fit, fit.truth)
        least, found = (np.sum(_residuals(fit, point) ** 2) for point in (best, x))
    variance = least / (len(fit.y) - len(best))
    rounding = np.sum((np.finfo(dtype).eps * jacobian(fit, best) * best) ** 2)
    return bool(found - least <= np.clip(rounding, variance / 100, variance))
