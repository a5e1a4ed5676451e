"""`likelihood_fit`: against iminuit, statsmodels and closed forms."""

import equinox
import iminuit
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import statsmodels.api as sm
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import likelihood_fit

RNG = np.random.default_rng(0)
SAMPLE = 3 + 2 * RNG.normal(size=12)
DESIGN = np.column_stack([np.ones(200), RNG.normal(size=(200, 3))])
SLOPES = np.array([0.5, 1, -0.5, 0])
COUNTS = RNG.poisson(np.exp(DESIGN @ SLOPES)).astype(float)
OUTCOMES = (RNG.uniform(size=200) < 1 / (1 + np.exp(-DESIGN @ SLOPES))).astype(float)
START = {"mean": 0, "sigma": 1}


def normal(p, y):
    return jnp.sum(jnp.log(p["sigma"]) + ((y - p["mean"]) / p["sigma"]) ** 2 / 2)


def poisson(slopes, design, y):
    return jnp.sum(jnp.exp(design @ slopes) - y * (design @ slopes) + gammaln(y + 1))


def logistic(slopes, design, y):
    return jnp.sum(jnp.logaddexp(0, design @ slopes) - y * (design @ slopes))


def exact(y):
    return [y.mean(), y.std()], y.std() / np.sqrt([len(y), 2 * len(y)])


@pytest.mark.usefixtures("float32")
def test_a_sample_gives_the_closed_form_in_float64_and_a_table():
    values, errors = exact(SAMPLE)
    for form in (np.asarray, list, pandas.Series):
        fit = likelihood_fit(normal, START, form(SAMPLE))
        assert_allclose([*fit.x.values()], values, rtol=1e-10)
    assert_allclose([*fit.standard_errors.values()], errors, rtol=1e-9)
    assert_allclose(fit.correlation, np.eye(2), atol=1e-9)
    assert_allclose(fit.log_likelihood, -12 * (np.log(values[1]) + 0.5))
    assert_allclose(fit.aic, 4 - 2 * fit.log_likelihood)
    lines = str(fit).splitlines()
    assert lines[0].startswith("Converged")
    assert lines[3].split() == ["sigma", f"{values[1]:.2f}", f"{errors[1]:.2f}"]
    assert f"AIC is {fit.aic:.7g}" in lines[4]
    assert "<td>mean</td>" in fit._repr_html_()
    assert (
        "args[0][1] is nan"
        in likelihood_fit(normal, START, SAMPLE * [1, np.nan, *[1] * 10]).message
    )


@pytest.mark.thorough
def test_errors_and_intervals_are_those_of_hesse_and_minos():
    def cost(mean, sigma):
        return np.sum(np.log(sigma) + ((SAMPLE - mean) / sigma) ** 2 / 2)

    minuit = iminuit.Minuit(cost, 3, 2)
    minuit.errordef, minuit.tol = minuit.LIKELIHOOD, 1e-6
    minuit.limits["sigma"] = 0.01, None
    minuit.migrad().hesse()
    fit = likelihood_fit(normal, START, SAMPLE, bounds=({"sigma": 0.01}, None))
    assert_allclose([*fit.x.values()], minuit.values, rtol=1e-4)
    assert_allclose(fit.covariance, minuit.covariance, rtol=2e-3, atol=1e-4)
    for level in (0.6827, 0.95):
        ends = fit.intervals(level)
        for name, error in minuit.minos(cl=level).merrors.items():
            sides = [end[name] - fit.x[name] for end in ends]
            assert_allclose(sides, [error.lower, error.upper], rtol=2e-3)


@pytest.mark.parametrize(
    ("nll", "family", "y"),
    [
        (logistic, sm.families.Binomial(), OUTCOMES),
        pytest.param(poisson, sm.families.Poisson(), COUNTS, marks=pytest.mark.thorough),
    ],
    ids=["logistic", "poisson"],
)
def test_a_glm_matches_statsmodels(nll, family, y):
    expected = sm.GLM(y, DESIGN, family).fit(tol=1e-13)
    fit = likelihood_fit(nll, np.zeros(4), (DESIGN, y))
    assert_allclose(fit.x, expected.params, rtol=1e-8)
    assert_allclose(fit.covariance, expected.cov_params(), rtol=1e-6)
    assert_allclose([fit.log_likelihood, fit.aic], [expected.llf, expected.aic])


@pytest.mark.thorough
def test_a_category_with_one_outcome_has_no_maximum():
    design = np.column_stack([DESIGN[:, :3], OUTCOMES * (np.arange(200) < 20)])
    fit = likelihood_fit(logistic, np.zeros(4), (design, OUTCOMES))
    assert not fit.success
    assert "p[3]" in fit.message
    assert "p[1]" not in fit.message
    assert np.isnan(fit.standard_errors).all()


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["sigma", "log_sigma"])
def test_a_variance_that_collapses_is_named(name):
    def nll(p, y):
        sigma = p["sigma"] if name == "sigma" else jnp.exp(p["log_sigma"])
        return normal({"mean": p["mean"], "sigma": sigma}, y)

    fit = likelihood_fit(nll, {"mean": 1, name: 1}, np.full(5, 2.0))
    assert not fit.success
    assert f" {name} = " in fit.message or f"'{name}'" in fit.message


class Regression(equinox.Module):
    level: jax.Array
    slopes: jax.Array
    link: str = "log"


def of_module(p, design, y):
    return poisson(jnp.concatenate([p["model"].level[None], p["model"].slopes]), design, y)


@pytest.mark.thorough
def test_entries_of_a_module_are_fixed_by_name_or_by_mask():
    p0 = {"model": Regression(jnp.zeros(()), jnp.array([0, 0, 0.25]))}
    offset = 0.25 * DESIGN[:, 3]
    expected = sm.GLM(COUNTS, DESIGN[:, :3], sm.families.Poisson(), offset).fit(tol=1e-13)
    mask = {"model": Regression(False, np.array([False, False, True]), False)}
    for fixed in ("model.slopes[2]", ["model.slopes[2]"], mask):
        fit = likelihood_fit(of_module, p0, (DESIGN, COUNTS), fixed=fixed)
        assert_allclose(fit.x["model"].slopes, [*expected.params[1:], 0.25], rtol=1e-8)
    assert_allclose(fit.standard_errors["model"].slopes, [*expected.bse[1:], 0], rtol=1e-6)
    assert_allclose(fit.aic, expected.aic)
    assert fit.x["model"].link == "log"
    assert str(fit).splitlines()[5].split() == ["model.slopes[2]", "0.25", "fixed"]


@pytest.mark.thorough
def test_under_jit_and_vmap_with_a_bound(dtype):
    def fit(y):
        return likelihood_fit(normal, START, y, bounds=jaxtr.Bounds({"sigma": 0.5}))

    fits = jax.jit(jax.vmap(fit))(jnp.asarray(np.stack([SAMPLE, SAMPLE / 100]), dtype))
    values, errors = exact(SAMPLE)
    assert fits.x["mean"].dtype == dtype
    assert_allclose(fits.x["sigma"], [values[1], 0.5], rtol=1e-5)
    assert_allclose(fits.standard_errors["mean"], [errors[0], 0.5 / 12**0.5], rtol=1e-4)
    assert "2 CONVERGED" in str(fits)
    assert str(fits[1]).splitlines()[3].split() == ["sigma", "0.5", "on", "a", "bound"]


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"nll": 1}, "`nll` must be a function"),
        ({"p0": {"mean": np.nan, "sigma": 1}}, "`p0` must be finite.*mean"),
        ({"p0": {"mean": 1j, "sigma": 1}}, "`p0` must be real"),
        ({"fixed": "sig"}, "`fixed` has 'sig'"),
        ({"fixed": [0]}, "names, or booleans"),
        ({"fixed": [True, False, True]}, "shaped like `p0`"),
        ({"fixed": ["mean", "sigma"]}, "No parameter is left"),
        ({"bounds": ({"width": 0}, None)}, "`bounds` has 'width'"),
        ({"bounds": ({"sigma": 2}, 1)}, "no room for sigma"),
        ({"nll": lambda p, y: y - p["mean"]}, "must return a scalar"),
    ],
)
def test_misuse(changes, text):
    with pytest.raises((ValueError, TypeError), match=text):
        likelihood_fit(**{"nll": normal, "p0": START, "args": SAMPLE} | changes)
