"""Picking members out of a batch, the ones that failed among them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import Status

ALONE = jaxtr.Method(precondition=False)


def wells(p):
    """A smooth minimum at 1, a lower kink at -1, and no value below -5."""
    x = p["x"]
    return jnp.where(x > 0, (x - 1) ** 2, jnp.abs(x + 1) - 1) + 0 * jnp.log(x + 5), 2 * x


@pytest.fixture(scope="module")
def runs():
    starts = {"x": np.array([1.3, -1.2, -9, 0.8])}
    return jaxtr.minimize_batch(wells, starts, has_aux=True, history=3, method=ALONE)


def test_a_member_has_its_own_fields_and_message(runs):
    assert runs[0].message.startswith("Converged")
    assert runs[1].status == Status.STALLED
    assert "is nan at the start" in runs[-2].message
    assert_allclose([runs[3].x["x"], runs[3].aux, runs[3].history.fun[0]], [1, 2, 0.04])
    assert runs[:2].message.startswith("2 solves")
    assert runs[runs.success].fun.shape == runs[[0, 2]].fun.shape == (2,)
    assert [int(run.status) for run in runs] == runs.status.tolist()
    assert jax.jit(lambda runs, i: runs[i].fun)(runs, 1) == runs.fun[1]
    assert runs
    assert not hasattr(runs, "__len__")


def test_an_index_that_names_no_member_is_refused(runs):
    for index in (4, -5, (0, 0), (..., 0)):
        with pytest.raises(IndexError):
            runs[index]
    for result in (runs, runs[0]):
        with pytest.raises(TypeError, match=r"write `\.x`"):
            result["x"]
    with pytest.raises(TypeError, match="not a batch"):
        runs[0][0]


def test_a_failed_member_that_is_lowest_is_mentioned_and_can_be_had(runs):
    assert_allclose(runs.best().x["x"], 1)
    lowest = jax.jit(lambda runs: runs.best(successful=False))(runs)
    assert_allclose([lowest.x["x"], lowest.fun], -1, atol=1e-6)
    assert not lowest.success
    assert "Member 1 ended as STALLED, but with f = -1 it is lower" in runs.message
    assert "lower" not in runs[[0, 2, 3]].message

    assert jaxtr.distinct_minima(runs).counts.tolist() == [2]
    minima = jaxtr.distinct_minima(runs, successful=False)
    assert minima.counts.tolist() == [1, 2]
    assert_allclose(minima.x["x"], [-1, 1], atol=1e-6)


@pytest.mark.thorough
def test_one_curve_of_a_batch_of_fits():
    def line(t, level, slope):
        return level + slope * t

    t = np.arange(6.0)
    y = np.arange(4)[:, None] * t + np.sin(t**2)
    y[2, 1:] = np.nan
    fits = jaxtr.curve_fit(line, t, y, batch_axis=0, nan_policy="omit")
    for i in (0, 1, 3):
        expected, covariance = np.polyfit(t, y[i], 1, cov=True)
        popt, pcov = fits[i,]
        assert_allclose(popt, expected[::-1], atol=1e-9)
        assert_allclose(pcov, covariance[::-1, ::-1], rtol=1e-7)
    assert not fits[2,].success
    assert fits[3,].message.startswith("Converged")
    assert "slope" in repr(fits[3,])
    assert_allclose(fits[3,].predict([0.0])[0], fits.x[3, :1])
    assert_allclose(fits[0], fits.x * np.where(fits.success, 1, np.nan)[:, None])  # still `popt`
    with pytest.raises(IndexError):
        fits[4,]
    with pytest.raises(IndexError, match=r"fits\[2,\]"):
        fits[2]
