"""Data that SciPy fits: omitted points, weights of zero and tables."""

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

pytestmark = pytest.mark.usefixtures("float32")  # a fit turns float64 on for itself

T = np.arange(12.0)
Y = 2 * T + 1 + 0.1 * np.sin(T**2)
GAP = np.where(T == 2, np.nan, Y)
GROUP = np.arange(12) % 3


def line(t, slope, offset):
    return slope * t + offset


def centred(t, slope, level):
    return slope * (t - t.mean()) + level


def tabled(x, slope, offset):
    return slope * x["t"] + offset


def assert_as_scipy(model, x, y, **keywords):
    expected = scipy.optimize.curve_fit(model, x, y, **keywords)
    popt, pcov = curve_fit(model, x, y, **keywords)
    assert_allclose(popt, expected[0], rtol=1e-6)
    assert_allclose(pcov, expected[1], rtol=1e-4, atol=1e-9)


def test_an_omitted_point_is_checked_for_nothing_and_new_gaps_compile_nothing():
    ones = np.ones(12)
    assert_as_scipy(line, T, GAP, sigma=ones, nan_policy="omit")
    with compilations() as events:
        for wrong in (0, -1, -np.inf, np.nan):
            t, sigma = np.where(T == 2, -np.inf, T), np.where(T == 2, wrong, 1)
            y = np.where(T < 4, np.nan, Y)
            assert_as_scipy(line, t, y, sigma=sigma, nan_policy="omit")
    assert not events
    with pytest.raises(ValueError, match=r"`sigma\[3\]` is 0"):
        curve_fit(line, T, GAP, sigma=np.where((T == 2) | (T == 3), 0, 1), nan_policy="omit")
    with pytest.raises(ValueError, match=r"`sigma\[2\]` is 0"):  # the second curve keeps it
        curve_fit(line, T, [GAP, Y], sigma=1.0 * (T != 2), nan_policy="omit", batch_axis=0)


def test_an_infinite_sigma_is_no_weight():
    assert_as_scipy(line, T, Y, sigma=np.where(T == 2, np.inf, 1))


@pytest.mark.thorough
def test_the_covariances_and_counts_of_an_omitted_point_are_not_checked():
    assert_as_scipy(line, T, GAP, sigma=np.diag(0.1 * GAP), nan_policy="omit")
    counts, t = np.where(T == 2, -1, np.round(Y)), np.where(T == 2, np.nan, T)
    fit = curve_fit(lambda t, rate: rate, t, counts, loss="poisson", nan_policy="omit")
    assert_allclose(fit.x, counts[T != 2].mean())


@pytest.mark.thorough
def test_omitted_points_may_leave_the_models_domain():
    t = T + 1
    y = 2 * np.log(np.where(t > 3.5, t - 3.5, np.nan)) + 0.01 * np.sin(t**2)
    expected = scipy.optimize.curve_fit(
        lambda t, a, t0: a * np.log(t - t0), t, y, [2, 3.4], nan_policy="omit"
    )[0]
    fits = curve_fit(
        lambda t, a, t0: a * jnp.log(t - t0), t, [y, y], [2, 0], nan_policy="omit", batch_axis=0
    )
    assert_allclose(fits.x, [expected] * 2, rtol=1e-6)


def test_a_model_that_centres_sees_only_the_points_that_are_kept():
    assert_as_scipy(centred, np.where(T == 8, np.nan, T), Y, p0=[0, 0], nan_policy="omit")
    assert_as_scipy(centred, T, GAP, nan_policy="omit")
    top, bottom = jaxtr.plot.fit(fit := curve_fit(centred, T, GAP, nan_policy="omit")).axes
    x, y = next(line for line in top.lines if line.get_label() == "fit").get_data()
    assert_allclose(y, np.polyval(np.polyfit(T[np.isfinite(GAP)], GAP[np.isfinite(GAP)], 1), x))
    assert_allclose(np.sum(np.asarray(bottom.lines[0].get_ydata(), float) ** 2), fit.chi_square)
    pyplot.close("all")


@pytest.mark.thorough
def test_each_curve_of_a_batch_is_normalised_by_its_own_points():
    def model(t, slope, level):
        return slope * t / len(t) + level

    curves = np.stack([Y, GAP, np.where(T > 8, np.nan, Y), np.nan * Y])
    fits = curve_fit(model, T, curves, nan_policy="omit", batch_axis=0)
    for k in range(3):
        popt, pcov = scipy.optimize.curve_fit(model, T, curves[k], nan_policy="omit")
        assert_allclose(fits.x[k], popt, rtol=1e-6)
        assert_allclose(fits.covariance[k], pcov, rtol=1e-4)
    assert fits.status[3] == Status.NON_FINITE


@pytest.mark.thorough
def test_traced_gaps_in_a_model_that_mixes_points_are_a_failure():
    fit = jax.jit(lambda y: curve_fit(centred, T, y, nan_policy="omit"))
    assert_allclose(fit(Y).x, np.polyfit(T - T.mean(), Y, 1), rtol=1e-5)
    assert fit(GAP).status == Status.NON_FINITE


@pytest.mark.thorough
def test_a_model_that_needs_its_whole_grid_keeps_it():
    template = np.cos(T)
    fit = curve_fit(lambda t, a, b: a * jnp.cumsum(t) + b * template, T, GAP, nan_policy="omit")
    design = np.column_stack([np.cumsum(T), template])[T != 2]
    assert_allclose(fit.x, np.linalg.lstsq(design, Y[T != 2])[0])


def test_columns_that_the_model_does_not_read_may_hold_anything():
    expected = np.polyfit(T, Y, 1)
    table = {"t": T, "name": list("abcdefghijkl"), "day": T.astype("M8[D]"), "spare": GAP}
    for form in (dict, pandas.DataFrame, polars.DataFrame):
        assert_allclose(curve_fit(tabled, form(table), Y).x, expected)
    records = pandas.DataFrame(table).to_records(index=False)
    fit = curve_fit(tabled, records, Y, nan_policy="omit")
    assert fit.dof == 10
    assert_allclose(fit.predict({"t": [0.0], "name": ["z"]})[0], expected[1])
    with pytest.raises(ValueError, match=r"`xdata\['spare'\]\[2\]` is nan"):
        curve_fit(jax.jit(lambda x, a: a * x["spare"]), table | {"other": GAP}, Y)
    with pytest.raises(TypeError, match=r"`xdata\['t'\]\[1\]` is a string, 'n/a'"):
        curve_fit(tabled, pandas.DataFrame({"t": ["0", "n/a", *map(str, T[2:])]}), Y)


@pytest.mark.usefixtures("lenient")
@pytest.mark.thorough
def test_integers_index_and_do_not_overflow():
    def grouped(x, slope, levels):
        return jnp.where(~x["odd"], slope, -slope) * x["t"] + levels[x["group"]]

    table = pandas.DataFrame({"t": T, "group": GROUP, "odd": T % 2 == 1})
    fit = curve_fit(grouped, table, GAP, {"slope": 1, "levels": np.zeros(3)}, nan_policy="omit")
    design = np.column_stack([T * (-1) ** T, np.eye(3)[GROUP]])[T != 2]
    assert_allclose(fit[0], np.linalg.lstsq(design, Y[T != 2])[0])
    table["group"] = table["group"].where(T != 2)  # as a blank row leaves it
    with pytest.raises(TypeError, match=r"`xdata\['group'\]`: these have gaps"):
        curve_fit(grouped, table, Y, {"slope": 1, "levels": np.zeros(3)})

    stamps = 10**10 * np.arange(12)
    fit = curve_fit(lambda x, a: a * x["stamp"] ** 2, {"stamp": stamps}, T**2 + Y / 100)
    assert_allclose(fit.x * 1e20, 1 + T**2 @ Y / 100 / np.sum(T**4))


@pytest.mark.thorough
def test_data_that_a_jitted_function_captures_are_fitted_in_its_precision():
    fit = jax.jit(lambda: curve_fit(line, T, Y))()
    assert {leaf.dtype.itemsize for leaf in jax.tree.leaves(fit)} <= {1, 4}
    assert_allclose(fit.x, np.polyfit(T, Y, 1), rtol=1e-5)
    assert "rounded to float32" in fit.message
