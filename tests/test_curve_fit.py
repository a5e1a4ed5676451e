"""`curve_fit`: SciPy's call, data as people hold them, and what a fit shows."""

import datetime
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import polars
import pytest
import scipy.optimize
from matplotlib import pyplot
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import Status, curve_fit
from tests.problems import compilations

T = np.arange(20.0)
Y = np.round(900 * np.exp(-0.2 * T) + 100 + 8 * np.sin(T**2))
SIGMA = np.linspace(4, 9, 20)
P0 = [500, 0.5, 0]
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "method": "trf", "jac": "3-point"}


def decay(t, level, rate, floor):
    return level * jnp.exp(-rate * t) + floor


def line(t, slope, offset):
    return slope * t + offset


def by_scipy(t=T, y=Y, p0=P0, *arguments, **keywords):
    def model(t, level, rate, floor):
        return level * np.exp(-rate * t) + floor

    return scipy.optimize.curve_fit(model, t, y, p0, *arguments, **TIGHT, **keywords)


def assert_same(fit, expected):
    popt, pcov = fit
    assert_allclose(popt, expected[0], rtol=1e-7)
    assert_allclose(pcov, expected[1], rtol=1e-5)


def test_scipys_call_gives_scipys_answer():
    fit = curve_fit(decay, T, Y, P0)
    assert_same(fit, by_scipy())
    assert_same(curve_fit(decay, T, Y, method="lm", jac=print, full_output=False), by_scipy())
    assert_allclose(fit[0], fit.x)
    assert_allclose(fit.chi_square, np.sum((decay(T, *fit.x) - Y) ** 2))
    assert_allclose(fit.correlation * np.outer(*[fit.standard_errors] * 2), fit.covariance)
    assert (fit.dof, fit.success, type(fit.x)) == (17, True, np.ndarray)
    for absolute in (False, True):
        assert_same(
            curve_fit(decay, T, Y, P0, SIGMA, absolute), by_scipy(T, Y, P0, SIGMA, absolute)
        )


@pytest.mark.thorough
def test_a_scalar_sigma_and_a_covariance_matrix_with_a_gap():
    assert_same(curve_fit(decay, T, Y, P0, 5, True), by_scipy(T, Y, P0, np.full(20, 5), True))
    matrix, kept = np.outer(SIGMA, SIGMA) * 0.6 ** np.abs(T[:, None] - T), T != 4
    expected = by_scipy(T[kept], Y[kept], P0, matrix[kept][:, kept])
    assert_same(curve_fit(decay, T, np.ma.array(Y, mask=~kept), P0, matrix), expected)


def test_data_as_people_hold_them_compile_nothing_more():
    expected = curve_fit(decay, T, Y, P0)
    forms = (list, tuple, lambda a: a.astype(int), np.ma.array, polars.Series, np.ndarray.tolist)
    forms += (lambda a: pandas.Series(a, index=T[::-1]), lambda a: pandas.array(a, "Int64"))
    with compilations() as events:
        for form in (*forms, lambda a: a.astype(">f4"), lambda a: a.astype(object)):
            assert np.array_equal(curve_fit(decay, form(T), form(Y), tuple(P0)).x, expected.x)
    assert not events


def test_gaps_give_the_fit_of_the_points_that_are_left():
    kept = (T != 3) & (T != 7)
    expected = by_scipy(T[kept], Y[kept], P0, SIGMA[kept])
    t, y = np.where(T == 3, np.nan, T), [None if t == 7 else y for t, y in zip(T, Y, strict=True)]
    for form in (list, polars.Series, lambda values: pandas.array(values, "Float64")):
        fit = curve_fit(decay, t, form(y), P0, SIGMA, nan_policy="omit")
        assert_same(fit, expected)
    # The model overflows at the masked points.
    fit = curve_fit(decay, np.where(kept, T, -1e6), np.ma.array(Y, mask=~kept), P0, SIGMA)
    assert_same(fit, expected)
    assert fit.dof == 15


def test_an_image_with_a_grid_and_parameters_by_name():
    def spot(grid, width, centre, height, floor):
        distance = (grid[0] - centre[0]) ** 2 + (grid[1] - centre[1]) ** 2
        return height * jnp.exp(-distance / width**2) + floor

    grid, truth = np.meshgrid(np.arange(9), np.arange(7)), [2, 4.2, 3.1, 5, 1]
    image = spot(np.array(grid, float), 2, truth[1:3], 5, 1) + 1e-3 * np.sin(grid[0] * grid[1] ** 2)
    p0 = {"floor": 1, "height": 3, "centre": [4, 4], "width": 3}
    fit = curve_fit(spot, grid, image, p0, fixed="floor")
    popt, pcov = fit
    assert list(fit.x) == ["width", "centre", "height", "floor"]
    assert_allclose(popt, truth, rtol=1e-3)
    assert_allclose(fit.standard_errors["centre"] ** 2, np.diag(pcov)[1:3])
    assert (fit.dof, np.count_nonzero(pcov[-1]), fit.correlation[-1, -1]) == (59, 0, 1)
    assert str(fit).splitlines()[6].split() == ["floor", "1", "fixed"]


@pytest.mark.usefixtures("lenient")
def test_complex_values_and_a_data_frame():
    def impedance(table, resistance, capacity):
        return resistance + 1 / (1j * table["omega"] * capacity)

    omega = 1 + T
    z = 3 + 1 / (0.5j * omega) + 0.01 * np.exp(1j * T**2)
    fit = curve_fit(impedance, pandas.DataFrame({"omega": omega}), z)
    expected = scipy.optimize.curve_fit(
        lambda w, r, c: np.r_[r + 0 * w, -1 / (w * c)], omega, np.r_[z.real, z.imag], **TIGHT
    )
    assert_same(fit, expected)
    assert fit.dof == 38


@pytest.mark.usefixtures("float32")
@pytest.mark.thorough
def test_float64_data_keep_their_digits_or_the_message_says_what_was_lost():
    t = 1.7e9 + T
    fit = curve_fit(line, t, Y)
    assert_allclose(fit.x[0], np.polyfit(T, Y, 1)[0], rtol=1e-7)
    assert_allclose(fit.predict(t[0])[0], np.polyfit(T, Y, 1)[1], rtol=1e-7)
    assert not jax.config.jax_enable_x64

    traced = jax.jit(lambda y: curve_fit(line, t, y))(Y)
    assert not traced.success
    assert "lost their spread" in traced.message
    assert "x64" in traced.message


@pytest.mark.usefixtures("float32")
@pytest.mark.thorough
def test_a_float32_line_against_years_has_errors_and_a_band():
    years = 1990 + T
    fit = curve_fit(line, jnp.asarray(years), jnp.asarray(Y))
    slopes, matrix = np.polyfit(T, Y, 1, cov=True)
    assert fit.x.dtype == np.float32
    assert_allclose([fit.x[0], fit.standard_errors[0] ** 2], [slopes[0], matrix[0, 0]], rtol=1e-3)
    design = np.column_stack([T, np.ones(20)])
    band = np.sqrt(np.sum(design @ matrix * design, axis=1))
    assert_allclose(fit.predict(years), [design @ slopes, band], rtol=2e-3, atol=0.05)


def test_bounds_in_each_form_and_a_fit_that_ends_on_one():
    expected = by_scipy(bounds=(0, [2000, 1, np.inf]))
    for bounds in (
        (0, [2000, 1, np.inf]),
        scipy.optimize.Bounds(0, [2000, 1, np.inf]),
        jaxtr.Bounds(0, {"rate": 1, "level": 2000}),
    ):
        assert_same(curve_fit(decay, T, Y, bounds=bounds), expected)
    fit = curve_fit(decay, T, Y, bounds=(0, {"floor": 90}))
    with pytest.warns(scipy.optimize.OptimizeWarning, match="On a bound.*floor"):
        popt, pcov = fit
    assert_allclose(popt, by_scipy(bounds=(0, [np.inf, np.inf, 90]))[0], rtol=1e-7)
    assert np.isnan(np.diag(pcov)).tolist() == [False, False, True]
    assert str(fit).splitlines()[4].split() == ["floor", "90", "on", "a", "bound"]


def test_a_failure_cannot_pass_unseen():
    for keywords, y, text in (
        ({"maxfev": 2}, Y, "Raise `maxfev`"),
        ({"check_finite": False}, np.where(T == 3, np.nan, Y), "nan at the start"),
    ):
        fit = curve_fit(decay, T, y, P0, **keywords)
        assert np.isnan(fit.standard_errors).all()
        with pytest.raises(RuntimeError, match=f"Optimal parameters not found.*{text}"):
            _, _ = fit
    with pytest.warns(scipy.optimize.OptimizeWarning, match="singular"):
        assert np.isnan(curve_fit(decay, np.ones(20), Y, P0)[1]).all()
    spike = np.where(T == 0, 900, 100 + T / 10)  # no rate is fast enough
    assert "no longer responds to x['rate']" in curve_fit(decay, T, spike, P0).message
    assert_allclose(curve_fit(decay, T, Y, [500, 900, 0]).x, curve_fit(decay, T, Y, P0).x, 1e-6)


def test_the_table_and_the_plot():
    fit = curve_fit(decay, T, Y, P0)
    lines = str(fit).splitlines()
    assert lines[0].startswith("Converged")
    for row, name, value, error in zip(
        lines[2:5], ("level", "rate", "floor"), fit.x, fit.standard_errors, strict=True
    ):
        places = 1 - math.floor(math.log10(error))
        assert row.split() == [name, f"{value:.{places}f}", f"{error:.{places}f}"]
    assert f"χ² = {fit.chi_square:.5g}, with 17 degrees of freedom" in lines[5]
    assert "<td>level</td>" in fit._repr_html_()
    tiny = str(curve_fit(decay, T / 20 + 9, Y * 1e-18, [1e-15, 1, 0], maxfev=1000))
    assert "The correlation of level and rate is +" in tiny
    assert tiny.splitlines()[4].split() == ["floor", "9.91e-17", "0.32e-17"]

    top, bottom = jaxtr.plot.fit(fit).axes
    x, y = next(line for line in top.lines if line.get_label() == "fit").get_data()
    assert_allclose(y, decay(x, *fit.x))
    assert_allclose(np.asarray(bottom.lines[0].get_ydata(), float), Y - decay(T, *fit.x), atol=1e-9)
    pyplot.close("all")


def test_each_curve_of_a_batch_has_its_own_gaps_status_and_errors():
    curves = np.column_stack([Y, 2 * Y + T, Y, Y])
    curves[5, 1], curves[2:, 2], curves[0, 3] = np.nan, np.nan, np.inf
    fits = curve_fit(decay, T, curves, P0, SIGMA, nan_policy="omit", batch_axis=-1)
    popt, pcov = fits
    assert fits.status.tolist() == [0, 0, Status.NON_FINITE, Status.NON_FINITE]
    assert fits.dof[:2].tolist() == [17, 16]
    assert np.isnan(popt[2:]).all()
    for k in range(2):
        expected = by_scipy(T, curves[:, k], P0, SIGMA, nan_policy="omit")
        assert_same((popt[k], pcov[k]), expected)
    values, errors = fits.predict([0, 1])
    assert_allclose(values[1], decay(np.array([0, 1.0]), *popt[1]))
    assert_allclose(errors[1, 0] ** 2, pcov[1, ::2, ::2].sum())
    assert "2 CONVERGED, 2 NON_FINITE" in str(fits)


@pytest.mark.thorough
def test_under_jit_a_batch_has_derivatives_with_respect_to_its_data(dtype):
    t = jnp.asarray(np.stack([T, T**2 / 20]), dtype)

    def slopes(y):
        return curve_fit(line, t, y, np.zeros((2, 2)), batch_axis=0)[0][:, 0].sum()

    gradient = jax.jit(jax.grad(slopes))(jnp.asarray(np.stack([Y, Y]), dtype))
    centred = t - t.mean(axis=1, keepdims=True)
    assert_allclose(gradient, centred / np.sum(centred**2, axis=1, keepdims=True), atol=1e-6)


@pytest.mark.usefixtures("float32")
@pytest.mark.thorough
def test_an_eager_derivative_passes_a_gap_and_reaches_what_the_model_closes_over():
    y, kept = np.where(T == 3, np.nan, Y), T != 3

    def slope(unit):
        return curve_fit(lambda t, a, b: line(t, a * unit, b), T, y, nan_policy="omit").x[0]

    assert_allclose(jax.grad(slope)(2.0), -np.polyfit(T[kept], Y[kept], 1)[0] / 4, rtol=1e-4)


@pytest.mark.thorough
def test_fits_that_vmap_has_stacked_can_be_read():
    def fit(y):
        return curve_fit(line, T, y, [1, 7], bounds=([-100, 7], [100, 7]))

    fits = jax.vmap(fit)(jnp.stack([Y, 2 * Y, 3 * Y]))
    assert_allclose(fits.x[:, 0], [(k * Y - 7) @ T / (T @ T) for k in (1, 2, 3)])
    assert np.all((fits.standard_errors > 0) == [True, False])
    assert "3 CONVERGED" in str(fits)


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"ydata": np.where(T == 3, np.nan, Y)}, r"`ydata\[3\]` is nan"),
        ({"xdata": np.where(T == 5, np.inf, T), "nan_policy": "omit"}, r"`xdata\[5\]` is inf"),
        ({"xdata": T[1:]}, r"`xdata` of shape \(19,\), but `ydata` has shape \(20,\)"),
        ({"xdata": (T, T[1:])}, r"`xdata\[1\]` has shape \(19,\)"),
        ({"ydata": Y[:, None]}, "one is a column and the other a row"),
        ({"xdata": [], "ydata": []}, "`ydata` must not be empty"),
        ({"xdata": T[:2], "ydata": Y[:2]}, "too few points: 2, for 3 parameters"),
        ({"sigma": np.where(T == 2, 0, SIGMA)}, r"`sigma\[2\]` is 0.0"),
        ({"sigma": SIGMA[1:]}, r"`sigma` has shape \(19,\)"),
        ({"sigma": np.ones((20, 20))}, "positive definite"),
        ({"xdata": np.arange(20).astype("M8[D]")}, r"`xdata\[0\]` is a date"),
        ({"xdata": [datetime.date(2020, 1, 1)] * 20}, r"`xdata\[0\]` is a date"),
        ({"ydata": [*Y[:4], "n/a", *Y[5:]]}, r"`ydata\[4\]` is a string"),
        ({"ydata": -Y, "loss": "poisson"}, r"`ydata\[0\]`.*cannot be negative"),
        ({"sigma": 1, "loss": "poisson"}, "no `sigma`"),
        ({"p0": [1, 2]}, "`p0` does not match.*floor"),
        ({"p0": [1, np.nan, 1]}, "`p0` must be finite.*rate"),
        ({"f": lambda t, *p: t, "p0": None}, "give `p0`"),
        ({"fixed": ["speed"]}, "`fixed` has 'speed'"),
        ({"bounds": (1, 0)}, "no room for level"),
        ({"bounds": ([0, 0], 1)}, "Each side of `bounds`"),
        ({"batch_axis": 0}, "`batch_axis` is 0"),
        ({"ftol": 1e-3}, "does not take `ftol`"),
        ({"full_output": True}, "does not take `full_output`"),
        ({"nan_policy": "propagate"}, "`nan_policy` must be"),
        ({"loss": "huber", "f_scale": 0}, "`f_scale` must be"),
        ({"f": lambda t, a, b, c: a * np.exp(-b * t) + c}, "`jnp.exp` for `np.exp`"),
    ],
)
def test_misuse(changes, text):
    with pytest.raises((ValueError, TypeError), match=text):
        curve_fit(**{"f": decay, "xdata": T, "ydata": Y, "p0": P0} | changes)
