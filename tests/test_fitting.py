"""`sum_of_squares` and `covariance`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxtr
from tests.problems import classification, logistic, tolerance

T = np.linspace(0, 4000, 30)
Y = 2e5 * np.exp(-1e-3 * T) + 3e3 * np.random.default_rng(0).normal(size=30)
START = {"level": 1e5, "rate": 3e-3}


def residuals(p, y):
    misfit = p["level"] * jnp.exp(-p["rate"] * T) - y
    return {"early": misfit[:10], "late": [misfit[10:].reshape(4, 5)]}


decay = jaxtr.sum_of_squares(residuals)


def by_scipy(**keywords):
    return scipy.optimize.curve_fit(
        lambda t, a, b: a * np.exp(-b * t), T, Y, [2e5, 1e-3], xtol=1e-14, ftol=1e-14, **keywords
    )


@pytest.mark.thorough
def test_a_fit_and_its_errors_match_scipy(dtype):
    fit = jaxtr.minimize(decay, START, Y)
    errors = jaxtr.covariance(decay, fit, Y)
    expected, matrix = by_scipy()
    assert fit.success
    assert errors.success
    assert_allclose([fit.x["level"], fit.x["rate"]], expected, rtol=tolerance(dtype, 1e-5, 1e-7))
    assert_allclose(fit.fun, decay(fit.x, Y), rtol=1e-5)
    assert_allclose(errors.matrix, matrix, rtol=1e-4)
    assert_allclose(errors.standard_errors["rate"], matrix[1, 1] ** 0.5, rtol=1e-4)
    known = jaxtr.covariance(decay, fit.x, Y, absolute_sigma=True)
    assert_allclose(known.matrix, by_scipy(absolute_sigma=True)[1], rtol=1e-4)


def test_the_step_is_gauss_newtons():
    # For r = x² - 4 at 3, Gauss-Newton goes to 3 - 5/6, and Newton to 3 - 30/46.
    history = jaxtr.minimize(jaxtr.sum_of_squares(lambda x: x**2 - 4), 3.0, history=2).history
    assert_allclose(history.x[1], 3 - 5 / 6)


@pytest.mark.parametrize("n", [1, 30])
@pytest.mark.thorough
def test_the_probe_uses_the_true_hessian(n):
    fun = jaxtr.sum_of_squares(lambda x: (x[0] * x[1] - 1, x[0]), has_aux=True)
    result = jaxtr.minimize(fun, np.zeros((2, n)))  # J is zero here
    assert result.success
    assert result.fun < 1e-20
    assert_allclose(result.aux, result.x[0])


@pytest.mark.thorough
def test_derivatives_of_the_solution_use_the_true_hessian():
    def solve(theta):
        return jaxtr.minimize(jaxtr.sum_of_squares(lambda x: [x**2 - theta, x]), 1.0).x

    assert_allclose(jax.grad(solve)(4.5), 1 / 4)  # x = sqrt(θ - 1/2); Gauss-Newton gives 4/17


@pytest.mark.thorough
def test_a_batch_of_fits_with_errors():
    ys = np.stack([Y, 3 * Y])
    runs = jaxtr.minimize_batch(decay, START, ys, in_axes=0, x0_axis=None)
    errors = jax.vmap(lambda x, y: jaxtr.covariance(decay, x, y))(runs.x, ys)
    assert_allclose(
        errors.standard_errors["level"], by_scipy()[1][0, 0] ** 0.5 * np.array([1, 3]), rtol=1e-5
    )


def test_complex_residuals():
    result = jaxtr.minimize(jaxtr.sum_of_squares(lambda z: z**2 - 2j), 2 + 0.5j)
    assert_allclose(result.x, 1 + 1j)


def test_a_likelihood_matches_statsmodels():
    features, labels = classification()
    expected = sm.Logit(labels, features).fit(disp=False)
    fit = jaxtr.minimize(logistic, np.zeros(4), (features, labels))
    errors = jaxtr.covariance(logistic, fit.x, (features, labels))
    assert_allclose(errors.standard_errors, expected.bse, rtol=1e-8)
    assert_allclose(errors.matrix, expected.cov_params(), rtol=1e-8)
    away = jaxtr.covariance(logistic, fit.x + 0.1, (features, labels))
    assert "not a minimiser" in away.message
    assert np.all(np.isnan(away.matrix))


@pytest.mark.parametrize("squares", [True, False])
def test_singular_curvature_is_reported(squares, dtype):
    fun = jaxtr.sum_of_squares(lambda p: (p[0] + 0.3 * p[1]) * T - Y)
    objective = fun if squares else lambda p: fun(p)
    slope = T @ Y / (T @ T)
    errors = jaxtr.covariance(objective, [slope - 0.3, 1.0])
    assert errors.singular
    assert not errors.success
    assert np.all(np.isnan(errors.standard_errors))
    assert "singular" in errors.message


def regression(design, y):
    return sm.OLS(y, design).fit()


@pytest.mark.parametrize(
    ("squares", "n"),
    [
        (True, 8),
        *(pytest.param(*c, marks=pytest.mark.thorough) for c in [(False, 8), (False, 103)]),
    ],
)
def test_only_the_parameters_that_are_undetermined_lose_their_errors(squares, n, dtype):
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(400, n)) * rng.uniform(0.1, 10, n), rng.normal(size=400)
    design[:, 1], design[:, 3] = 0, 3 * design[:, 2] - design[:, 4] / 100
    reduced, known = regression(np.delete(design, [1, 3], 1), y), np.r_[0, 5:n]
    fun = jaxtr.sum_of_squares(lambda w, design, y: design @ w - y)
    x = np.insert(reduced.params, [1, 2], 0)
    errors = jaxtr.covariance(fun if squares else lambda *a: fun(*a), x, (design, y))
    assert (bool(errors.success), bool(errors.singular)) == (False, True)
    assert np.flatnonzero(np.isnan(errors.standard_errors)).tolist() == [1, 2, 3, 4]
    places = np.r_[0, 3 : n - 2]
    expected = reduced.cov_params()[places][:, places] / (1 if squares else reduced.scale)
    matrix = np.asarray(errors.matrix)[known][:, known]
    assert_allclose(matrix, expected, atol=tolerance(dtype, 1e-4, 1e-10) * expected.max())
    assert "do not determine x[1], x[2], x[3], x[4]." in errors.message
    assert str(errors).splitlines()[3].split() == ["x[1]", "0", "undetermined"]


@pytest.mark.thorough
def test_a_product_of_parameters_leaves_the_rate_its_error():
    def model(t, gain, level, rate):
        return gain * level * jnp.exp(-rate * t)

    fit = jaxtr.curve_fit(model, T, Y, [2, 1e5, 1e-3])
    assert_allclose(fit.standard_errors, [np.nan, np.nan, by_scipy()[1][1, 1] ** 0.5], rtol=1e-5)
    assert fit.dof == 28
    assert "do not determine gain, level." in fit.message


@pytest.mark.thorough
def test_a_soft_direction_is_not_taken_for_a_null_one():
    design = np.column_stack([np.ones(30), 1.7e9 + T / 100, np.sqrt(T), np.zeros(30)])
    fits = jaxtr.curve_fit(lambda a, w: a @ w, design, [Y, Y], {"w": np.zeros(4)}, batch_axis=0)
    expected = regression(design[:, :3] - [0, 1.7e9, 0], Y).bse
    assert_allclose(fits.standard_errors["w"][1, 1:], [*expected[1:], np.nan], rtol=1e-5)


def test_errors_of_data_with_a_nan_blame_the_nan():
    message = jaxtr.covariance(decay, START, np.where(T == 0, np.nan, Y)).message
    assert "NaN" in message
    assert "redundant" not in message


@pytest.mark.thorough
def test_an_active_bound_is_reported():
    bounds = jaxtr.Bounds(upper={"level": None, "rate": 8e-4})
    fit = jaxtr.minimize(decay, START, Y, bounds=bounds)
    errors = jaxtr.covariance(decay, fit.x, Y, bounds=bounds)
    assert (bool(errors.success), errors.active.tolist()) == (False, [False, True])
    assert np.isnan(errors.standard_errors["rate"])
    assert_allclose(errors.standard_errors["level"], sm.OLS(Y, np.exp(-8e-4 * T)).fit().bse[0])
    assert "on a bound" in errors.message
    assert not jaxtr.covariance(decay, fit.x, Y).success  # the bounds were forgotten


def test_too_many_parameters_are_refused():
    with pytest.raises(ValueError, match="at most 2000 parameters"):
        jaxtr.covariance(jnp.sum, np.zeros(2001))


THERMISTOR = jaxtr.sum_of_squares(lambda b, t, y: b[0] * jnp.exp(b[1] / (t + b[2])) - y)


@pytest.mark.parametrize("move", [1, 0.97, 1.03])
@pytest.mark.thorough
def test_a_far_start_with_nearly_parallel_columns(move):
    """Meyer's thermistor data, and the values that NIST certifies for them."""
    t = 50 + 5 * jnp.arange(16.0)
    y = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744]
    y += [8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]
    # From a few of these, the plain stage leads into a valley that has no end.
    nearby = np.random.default_rng(0).uniform(0.98, 1.02, (30, 3))
    for start in np.array([2, 4e5 * move, 2.5e4]) * np.vstack([np.ones(3), nearby]):
        result = jaxtr.minimize(THERMISTOR, start, (t, jnp.array(y, float)))
        assert result.success
        assert_allclose(result.x, [5.6096364710e-3, 6.1813463463e3, 3.4522363462e2], rtol=1e-6)
