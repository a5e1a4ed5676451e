"""Robust losses, counts and profile intervals: against SciPy, iminuit and simulation."""

import iminuit
import iminuit.cost
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxtr
from tests.problems import tolerance

T = np.linspace(0, 4, 60)
TRUTH = np.array([6.0, 1.2])
ROBUST = ["huber", "soft_l1", "cauchy", "arctan"]


def decay(t, level, rate):
    return level * jnp.exp(-rate * t)


def in_numpy(t, level, rate):
    return level * np.exp(-rate * t)


def with_outliers(*shape):
    rng, shape = np.random.default_rng(0), (*shape, len(T))
    deviations = np.where(rng.uniform(size=shape) < 0.1, 2, 0.1)
    return in_numpy(T, *TRUTH) + deviations * rng.normal(size=shape)


def assert_covers(lower, upper, level):
    """Sampling 2,000 curves leaves about one percent, and the theory is only asymptotic."""
    covered = np.mean((lower < TRUTH) & (upper > TRUTH), axis=0)
    assert_allclose(covered, level, atol=0.035)


def by_scipy(loss, y):
    tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15)
    return scipy.optimize.least_squares(
        lambda p: in_numpy(T, *p) - y, [5, 1], "3-point", loss=loss, f_scale=0.2, **tight
    )


@pytest.mark.thorough
def test_a_robust_sum_of_squares_is_scipys_cost(dtype):
    y = with_outliers()
    funs = {
        loss: jaxtr.sum_of_squares(lambda p, t, y: decay(t, *p) - y, loss=loss, f_scale=0.2)
        for loss in ROBUST
    }
    for loss, fun in funs.items():
        expected = by_scipy(loss, y)
        assert_allclose(fun(*map(jnp.asarray, (expected.x, T, y))), expected.cost, rtol=1e-5)
    result = jaxtr.minimize(fun, [5, 1], (T, y))
    assert result.success
    assert_allclose(result.x, expected.x, rtol=tolerance(dtype, 1e-5, 1e-7))


@pytest.mark.parametrize("loss", ROBUST)
@pytest.mark.thorough
def test_robust_fits_match_scipy_and_their_errors_cover(loss):
    y = with_outliers(2000)
    fits = jaxtr.curve_fit(decay, T, y, [5, 1], loss=loss, f_scale=0.2, batch_axis=0)
    assert fits.success.all()
    assert_allclose(fits.x[:5], [by_scipy(loss, curve).x for curve in y[:5]], rtol=1e-6)
    assert_allclose(fits.chi_square[0], np.sum((in_numpy(T, *fits.x[0]) - y[0]) ** 2))
    for level, z in ((0.6827, 1), (0.95, 1.96)):
        assert_covers(fits.x - z * fits.standard_errors, fits.x + z * fits.standard_errors, level)
    if loss == "huber":
        assert_covers(*fits.intervals(0.9), 0.9)


@pytest.mark.thorough
def test_counts_have_their_exact_likelihood_and_intervals_that_cover():
    counts = np.random.default_rng(0).poisson(in_numpy(T, *TRUTH), (2000, len(T)))
    assert np.mean(counts == 0) > 0.4
    fits = jaxtr.curve_fit(decay, T, counts, loss="poisson", batch_axis=0)
    assert fits.success.all()
    lower, upper = fits.intervals()
    assert_covers(lower, upper, 0.6827)
    assert_covers(fits.x - fits.standard_errors, fits.x + fits.standard_errors, 0.6827)

    minuit = iminuit.Minuit(lambda p: iminuit.cost.poisson_chi2(counts[0], in_numpy(T, *p)), TRUTH)
    minuit.tol = 1e-6
    minuit.migrad().hesse().minos()
    assert_allclose([*fits.x[0], fits.chi_square[0]], [*minuit.values, minuit.fval], rtol=1e-4)
    assert_allclose(fits.standard_errors[0], minuit.errors, rtol=2e-3)
    sides = [[error.lower, error.upper] for error in minuit.merrors.values()]
    assert_allclose(np.transpose([lower[0], upper[0]] - fits.x[0]), sides, rtol=2e-3)


@pytest.mark.thorough
def test_intervals_are_scaled_and_an_open_side_is_infinite_or_its_bound(dtype):
    def saturation(s, top, half):
        return top * s / (half + s)

    s = np.linspace(0.1, 1, 10)
    v = saturation(s, 3, 2) + 0.05 * np.sin(np.arange(10) ** 2)
    data = jnp.asarray(s), jnp.asarray(v)
    fit = jaxtr.curve_fit(saturation, *data, bounds=(0, np.inf))
    scatter = np.sqrt(float(fit.chi_square) / 8)
    minuit = iminuit.Minuit(iminuit.cost.LeastSquares(s, v, scatter, saturation), *fit.x)
    minuit.tol = 1e-6
    minuit.migrad().minos()
    sides = [[error.lower, error.upper] for error in minuit.merrors.values()]
    assert_allclose(np.transpose(np.array(fit.intervals()) - fit.x), sides, rtol=5e-3)

    # At five deviations a straight line fits too, and both parameters may grow for ever.
    lower, upper = fit.intervals(1 - 6e-7)
    assert np.all((lower > 0) & (lower < fit.x) & (upper == np.inf))
    capped = jaxtr.curve_fit(saturation, *data, bounds=(0, [np.inf, 1.5]))
    lower, upper = capped.intervals()
    assert lower[1] < capped.x[1] == upper[1] == 1.5
