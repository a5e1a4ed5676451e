"""Likelihoods at the edge of their domain, and intervals."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln, xlogy
from scipy import optimize, stats

import jaxtr

pytestmark = [pytest.mark.usefixtures("float32", "lenient"), pytest.mark.thorough]
RISE = stats.chi2.ppf(0.95, 1) / 2


def test_an_interval_is_not_closed_by_a_trial_outside_the_support():
    """Block maxima with an upper end point."""

    def nll(p, y):
        z = 1 + p[2] * (y - p[0]) / p[1]
        return jnp.sum(jnp.log(p[1]) + (1 + 1 / p[2]) * jnp.log(z) + z ** (-1 / p[2]))

    y = stats.genextreme.rvs(0.4, 30, 5, size=40, random_state=np.random.default_rng(9))

    def profile(shape):  # a reversed Weibull, whose scale has a closed form
        def at(u, k=-1 / shape):
            d = y.max() + np.exp(u) - y
            s = np.mean(d**k)
            return -np.sum(np.log(k / s) + (k - 1) * np.log(d) - d**k / s)

        return optimize.minimize_scalar(at, bounds=(-20, 5), method="bounded").fun

    fit = jaxtr.likelihood_fit(nll, np.array([y.mean(), y.std(), 0.1]), (y,))
    lower, _ = fit.intervals(0.95)
    assert fit.success
    end = optimize.brentq(lambda t: profile(t) + fit.log_likelihood - RISE, -0.999, fit.x[2])
    assert lower[2] == pytest.approx(end, abs=1e-3)  # -0.9643


def test_a_likelihood_that_is_nan_only_on_its_bound():
    """No counts, so the maximum is at a strength of 0, where 0 * log(0) is NaN."""
    template = np.array([1.5, 2.0, 0.7])

    def nll(strength, counts):
        mean = strength * template
        return jnp.sum(mean - counts * jnp.log(mean))

    fit = jaxtr.likelihood_fit(nll, 1.0, (np.zeros(3),), bounds=(0, 10))
    assert (fit.success, fit.x, fit.log_likelihood) == (True, 0, pytest.approx(0))
    assert "On a bound" in fit.message
    assert fit.intervals(0.95) == (0, pytest.approx(RISE / template.sum()))


def test_an_empty_channel_on_its_bound_leaves_the_other_error():
    """The control region is empty, so the background is 0."""

    def nll(p, counts):
        mean = jnp.array([3 * p[0] + p[1], 4 * p[1]])
        return jnp.sum(mean - xlogy(counts, mean))

    fit = jaxtr.likelihood_fit(nll, np.ones(2), (np.array([5.0, 0.0]),), bounds=(0, None))
    assert fit.success, fit.message
    assert fit.x == pytest.approx([5 / 3, 0], abs=1e-6)
    assert fit.standard_errors[0] == pytest.approx(5**0.5 / 3, rel=1e-3), fit.message
    assert "Check x and the data" not in fit.message


def test_a_dispersion_that_goes_to_zero_leaves_the_error_of_the_mean():
    """A negative binomial on under-dispersed counts is Poisson's model."""

    def nll(p, y):
        mu, r = jnp.exp(p[0]), 1 / p[1]
        ways = gammaln(y + r) - gammaln(r) - gammaln(y + 1)
        return -jnp.sum(ways + r * jnp.log(r / (r + mu)) + y * jnp.log(mu / (r + mu)))

    for seed in (1, 2, 4):
        y = np.random.default_rng(seed).binomial(20, 0.25, 200).astype(float)
        fit = jaxtr.likelihood_fit(nll, np.array([0.0, 1]), (y,), bounds=([-np.inf, 0], None))
        assert fit.x[0] == pytest.approx(np.log(y.mean()), abs=1e-3)
        assert (fit.success, fit.x[1]) == (True, 0)
        assert fit.log_likelihood == pytest.approx(
            stats.poisson.logpmf(y, y.mean()).sum(), abs=1e-5
        )
        assert fit.standard_errors[0] == pytest.approx(y.sum() ** -0.5, rel=1e-2), fit.message
        assert "redundant" not in fit.message


def test_an_interval_does_not_jump_over_its_end():
    """The search passes a pole of the model, beyond which χ² is low again."""
    s, rate = np.linspace(0.1, 2, 12), lambda s, top, half: top * s / (half + s)
    y = rate(s, 10, 10) + 0.08 * np.random.default_rng(3).normal(size=12)
    fit = jaxtr.curve_fit(rate, s, y, p0=[5, 5.0], sigma=0.08, absolute_sigma=True)
    assert fit.intervals(0.95)[0][1] == pytest.approx(7.8976, abs=1e-2)


def test_fixed_entries_take_no_room_in_the_errors():
    def nll(p, y):
        return jnp.sum(
            p["spread"] + (y - p["mean"] - p["offsets"]) ** 2 / 2 * jnp.exp(-2 * p["spread"])
        )

    y = np.random.default_rng(0).normal(size=8000)
    tracemalloc.start()
    error = jaxtr.likelihood_fit(
        nll, {"mean": 0.0, "spread": 0.0, "offsets": 0 * y}, (y,), fixed="offsets"
    ).standard_errors["mean"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert error == pytest.approx(y.std() / 8000**0.5)
    assert peak < 2e8


@pytest.mark.parametrize("logarithm", [xlogy, lambda n, p: n * jnp.log(p)])
def test_efficiencies_of_one_and_zero_under_vmap(logarithm):
    def fit(passed):
        def nll(p, passed):
            return -jnp.sum(logarithm(passed, p) + logarithm(20 - passed, 1 - p))

        return jaxtr.likelihood_fit(nll, np.full(3, 0.5), passed, bounds=(0, 1))

    passed = np.array([20.0, 7, 0])
    for found in (fit(passed), jax.vmap(fit)(jnp.array([passed] * 2))[1]):
        assert found.success
        assert found.x.tolist() == [1, pytest.approx(0.35), 0]
        assert found.standard_errors[1] == pytest.approx((0.35 * 0.65 / 20) ** 0.5, rel=1e-4)
        assert found._result.nit < 30
        assert "singular" not in found.message


def test_a_likelihood_that_grows_without_end_at_a_bound_is_no_success():
    def nll(sigma, y):
        return jnp.sum(jnp.log(sigma) + (y / sigma) ** 2 / 2)

    fit = jaxtr.likelihood_fit(nll, 1.0, np.zeros(3), bounds=(0, None))
    assert not fit.success
    assert "no maximum" in fit.message
    assert "add `bounds`" not in fit.message
    small = jaxtr.likelihood_fit(nll, 1.0, np.full(3, 1e-12), bounds=(0, None))
    assert (small.success, small.x) == (True, pytest.approx(1e-12, abs=0))


def test_an_end_beyond_the_domain_is_nan_with_the_reason():
    fit = jaxtr.likelihood_fit(lambda p: (p - 0.5) ** 2 / 2 + 0 * jnp.log(p), 1.0)
    with pytest.warns(optimize.OptimizeWarning, match="lower end of p: .*stops being finite"):
        lower, upper = fit.intervals(0.95)
    assert np.isnan(lower)
    assert upper == pytest.approx(0.5 + (2 * RISE) ** 0.5)


def first_crossing(rise, grid):
    """Along the grid, which leads outwards."""
    above = np.flatnonzero([rise(t) > RISE for t in grid])
    return (
        optimize.brentq(lambda t: rise(t) - RISE, *grid[above[0] - 1 :][:2])
        if above.size
        else np.inf
    )


def test_intervals_of_weak_saturation_curves_match_independent_profiles():
    def rate(s, top, half):
        return top * s / (half + s)

    s, checked = np.linspace(0.1, 2, 12), 0
    halves = np.geomspace(1e-3, 1e9, 3000)
    for seed in range(40):
        y = rate(s, 10, 10) + 0.08 * np.random.default_rng(seed).normal(size=12)
        fit = jaxtr.curve_fit(rate, s, y, p0=[5, 5.0], sigma=0.08, absolute_sigma=True)
        if not fit.success or fit.x[0] < 0:
            continue

        def rise(top, y=y, least=fit.chi_square):
            def chi_square(half):
                return np.sum((rate(s, top, np.asarray(half)[..., None]) - y) ** 2, -1) / 0.08**2

            k = np.argmin(chi_square(halves))
            around = halves[max(k - 1, 0)], halves[min(k + 1, 2999)]
            return (optimize.minimize_scalar(chi_square, bounds=around).fun - least) / 2

        expected = [first_crossing(rise, np.geomspace(fit.x[0], end, 30)) for end in (1, 1e7)]
        assert [side[0] for side in fit.intervals(0.95)] == pytest.approx(expected, rel=1e-3), seed
        checked += 1
    assert checked > 30


def test_intervals_of_a_bounded_support_match_independent_profiles():
    """The generalised Pareto law, with an upper end point."""

    def nll(p, y):
        return jnp.sum(jnp.log(p[0]) + (1 + 1 / p[1]) * jnp.log1p(p[1] * y / p[0]))

    for seed in range(12):
        y = stats.genpareto.rvs(-0.35, 0, 2, size=150, random_state=np.random.default_rng(seed))
        fit = jaxtr.likelihood_fit(nll, [y.mean(), 0.1], y)

        def rise(shape, y=y, least=-fit.log_likelihood):
            def value(u):
                return -stats.genpareto.logpdf(y, shape, 0, -shape * y.max() + np.exp(u)).sum()

            return optimize.minimize_scalar(value, bounds=(-20, 3)).fun - least

        expected = [first_crossing(rise, np.linspace(fit.x[1], end, 9)) for end in (-0.99, -1e-3)]
        assert [side[1] for side in fit.intervals(0.95)] == pytest.approx(expected, abs=1e-4), seed
