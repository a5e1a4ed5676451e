"""Fits and `scipy_method` turn x64 on for themselves, which the user's float32 code never notices.

JAX remembers the copy that it made of a NumPy array, in whichever dtype, while a program holds it.
"""

import functools
import types
import typing

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxtr
from tests.problems import compilations

pytestmark = pytest.mark.usefixtures("float32")

T = np.arange(1.0, 6.0)
SHAPE = np.linspace(0.1, 0.9, 5)


def from_a_global():
    return lambda t, slope: slope * SHAPE + t


def from_a_closure():
    shape = SHAPE.copy()
    return lambda t, slope: slope * shape + t


def from_containers():
    data = types.SimpleNamespace(parts={"pair": (0, SHAPE.copy())})
    return lambda t, slope: slope * data.parts["pair"][1] + t


def from_a_partial():
    return functools.partial(lambda shape, t, slope: slope * shape + t, SHAPE.copy())


def from_an_object():
    class Model:
        shape = SHAPE.copy()

        def curve(self, t, slope):
            return slope * self.shape + t

    return Model().curve


def from_a_tuple():
    class Model(typing.NamedTuple):
        shape: np.ndarray

        def curve(self, t, slope):
            return slope * self.shape + t

    return Model(SHAPE.copy()).curve


MODELS = [
    *(from_a_global, from_a_closure, from_containers),
    *(from_a_partial, from_an_object, from_a_tuple),
]


@pytest.mark.parametrize("make", MODELS)
def test_a_fit_leaves_float32_code_working(make):
    model = make()
    assert_allclose(jaxtr.curve_fit(model, T, 2 * SHAPE + T, [1]).x, 2, rtol=1e-12)
    assert jax.jit(model)(T, 2.0).dtype == np.float32


@pytest.mark.parametrize("make", MODELS)
def test_a_model_that_was_jitted_and_called_is_fitted_in_float64(make):
    model = jax.jit(make())
    model(T, 1.0)
    assert_allclose(jaxtr.curve_fit(model, T, 2 * SHAPE + T, [1]).x, 2, rtol=1e-12)
    with compilations() as events:
        assert model(T, 1.0).dtype == np.float32
    assert not events
    assert model(T[0], 1.0).dtype == np.float32


@pytest.mark.thorough
def test_timestamps_that_a_jit_has_seen_keep_their_digits():
    t = np.arange(0.0, 400, 20)
    stamps = 1.7e9 + t
    other = jax.jit(lambda x: x + stamps)
    other(t)
    fit = jaxtr.curve_fit(lambda _, a, b: a * (jnp.asarray(stamps) - 1.7e9) + b, t, 2 * t + 1)
    assert_allclose(fit.x, [2, 1], rtol=1e-9)
    fit = jaxtr.likelihood_fit(lambda mean, y: jnp.sum((y - 1.7e9 - mean) ** 2), 0.0, stamps)
    assert_allclose(fit.x, 190, rtol=1e-12)


@pytest.mark.thorough
def test_a_table_with_gaps_and_its_intervals_and_predictions_do_no_harm():
    shape, y = SHAPE.copy(), 2 * SHAPE + T + [0.01, -0.01, np.nan, 0, 0]

    @jax.jit
    def model(table, slope):
        return slope * shape + table["t"]

    table = {"t": T, "unused": np.full(5, np.nan)}
    model(table, 1.0)
    fit = jaxtr.curve_fit(model, table, y, nan_policy="omit")
    assert_allclose(sum(fit.intervals()) / 2, fit.x, rtol=1e-8)
    assert_allclose(fit.predict(table)[0], fit.x * shape + T, rtol=1e-12)
    assert model({"t": 1.0}, 1.0).dtype == np.float32


@pytest.mark.thorough
def test_a_derivative_rule_that_reads_an_array_does_no_harm():
    shape = SHAPE.copy()
    model = jax.custom_vjp(lambda slope: slope * shape)
    model.defvjp(lambda slope: (model(slope), None), lambda _, g: (jnp.sum(g * shape),))
    fit = jaxtr.curve_fit(lambda t, slope: model(slope) + t, T, 2 * shape + T + np.sin(T))
    assert_allclose(fit.x, 2 + shape @ np.sin(T) / (shape @ shape), rtol=1e-12)
    assert jax.jit(jax.grad(lambda slope: jnp.sum(model(slope))))(1.0).dtype == np.float32


@pytest.mark.parametrize("with_jac", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_scipy_takes_a_jitted_objective_that_was_called(with_jac):
    data = np.array([0.1, 0.2])
    fun = jax.jit(lambda x: jnp.sum((x - data) ** 2))
    jac = jax.jit(jax.grad(fun)) if with_jac else None
    fun(np.zeros(2))
    result = scipy.optimize.minimize(fun, np.zeros(2), jac=jac, method=jaxtr.scipy_method)
    assert_allclose(result.x, data, rtol=1e-12)
    assert fun(0.0).dtype == np.float32


@pytest.mark.thorough
def test_code_that_uses_no_jax_keeps_its_own_arrays():
    data, owners = np.array([0.1, 0.2]), set()

    def fun(x):
        owners.add(data.flags.owndata)
        return np.sum((x - data) ** 2), 2 * (x - data)

    scipy.optimize.minimize(fun, np.zeros(2), jac=True, method=jaxtr.scipy_method)
    assert owners == {True}
