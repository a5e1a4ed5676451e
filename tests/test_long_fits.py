"""Sums of squares that are long enough to be taken in blocks, against SciPy on the whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxtr
from tests.problems import tolerance

T = np.linspace(0, 3, 40_001)  # no multiple of a block
# The last points weigh most, so a block that was lost or counted twice would show.
Y = 2 * np.exp(-1.5 * T) + 0.05 * np.sin(1e3 * T**2) + 3.0 * (T > 2.99)
TIGHT = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}


def decay(xp, t, level, rate):
    return level * xp.exp(-rate * t)


def centred(xp, t, slope, level):
    return xp.where(t > 1, slope * (t - t.mean()), xp.clip(slope * t, -9, 9)) + level * xp.exp(
        level
    )


def normalised(xp, t, area, rate):
    return area * xp.exp(-rate * t) / xp.mean(xp.exp(-rate * t))


def by_a_product(xp, t, *coefficients):
    return xp.stack([t, t**2], axis=1) @ xp.stack(coefficients)


@pytest.mark.parametrize(
    "model",
    [
        decay,
        *(pytest.param(m, marks=pytest.mark.thorough) for m in (centred, normalised, by_a_product)),
    ],
)
def test_a_long_curve_and_its_errors(model):
    fit = jaxtr.curve_fit(lambda *given: model(jnp, *given), T, Y, [1, 1])
    values, matrix = scipy.optimize.curve_fit(
        lambda *given: model(np, *given), T, Y, [1, 1], **TIGHT
    )
    assert_allclose(fit.x, values, rtol=1e-6)
    assert_allclose(fit.covariance, matrix, rtol=1e-4)
    assert_allclose(fit.chi_square, np.sum((model(np, T, *values) - Y) ** 2), rtol=1e-10)


@pytest.mark.thorough
def test_images_with_a_robust_loss_and_an_aux_under_vmap(dtype):
    t, y = (a[1:].reshape(200, 200) for a in (T, Y))

    def residuals(p, t, y):
        return decay(jnp, t, *p) - y, {"first": decay(jnp, t, *p)[0, :3]}

    fun = jaxtr.sum_of_squares(residuals, has_aux=True, loss="soft_l1", f_scale=0.1)

    def solve(y):
        return jaxtr.minimize(fun, jnp.ones(2, dtype), (t.astype(dtype), y))

    fits = jax.jit(jax.vmap(solve))(np.stack([y, 2 * y]).astype(dtype))
    assert fits.success.all()
    for k, target in enumerate([y, 2 * y]):
        expected = scipy.optimize.least_squares(
            lambda p, y: (decay(np, t, *p) - y).ravel(),
            [1, 1],
            loss="soft_l1",
            f_scale=0.1,
            args=(target,),
            **TIGHT,
        )
        close = tolerance(dtype, 1e-4, 1e-7)
        assert_allclose(fits.x[k], expected.x, rtol=close)
        assert_allclose(fits.fun[k], expected.cost, rtol=close)
        assert_allclose(fits.aux["first"][k], decay(np, t[0, :3], *expected.x), rtol=close)


@pytest.mark.thorough
def test_a_long_fit_leaves_a_saddle_at_which_gauss_newton_is_definite():
    def wave(t, angle):
        return jnp.where(t > 1.5, jnp.sin(angle), jnp.cos(angle))

    fit = jaxtr.curve_fit(wave, T, np.where(T > 1.5, 0, -1), [0])
    assert fit.success
    assert_allclose(np.cos(fit.x), -1)
