"""Objectives that only some ways can differentiate, with no option set."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtr
from tests.problems import EXPONENTIALS, START, rosenbrock


@pytest.mark.parametrize("n", [2, 50])
@pytest.mark.parametrize("kind", EXPONENTIALS)
def test_each_kind_of_objective(kind, n):
    theta = np.linspace(0.5, 3, n)
    result = jaxtr.minimize(lambda x: jnp.sum(EXPONENTIALS[kind](x) - theta * x), np.zeros(n))
    assert result.success
    assert_allclose(result.x, np.log(theta), atol=1e-10)
    # Only the last resort spends gradients on products.
    assert (result.njev > 2 * result.nhev) == (kind == "host")


@pytest.mark.parametrize("kind", EXPONENTIALS)
@pytest.mark.thorough
def test_each_kind_of_residual(kind, float32):
    t = np.linspace(0, 1, 9)
    fun = jaxtr.sum_of_squares(lambda p: p[0] * EXPONENTIALS[kind](p[1] * t) - 2 * np.exp(-t))
    result = jaxtr.minimize(fun, [1, 0])
    assert result.success
    assert_allclose(result.x, [2, -1], rtol=1e-4)


def test_a_way_can_be_named():
    result = jaxtr.minimize(rosenbrock, START, derivatives="reverse-over-reverse")
    assert_allclose(result.x, 1)
    with pytest.raises(ValueError, match="could not differentiate the objective by differences"):
        jaxtr.minimize(EXPONENTIALS["forward"], 0.0, derivatives="differences")


@pytest.mark.usefixtures("lenient")
@pytest.mark.thorough
def test_diffrax_with_its_default_adjoint():
    times = np.linspace(0.2, 2, 6)

    def misfit(p, observed):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, rate: -rate * y),
            diffrax.Tsit5(),
            t0=0,
            t1=2,
            dt0=0.1,
            y0=p[0],
            args=p[1],
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-7, atol=1e-9),
        )
        return jnp.sum((solution.ys - observed) ** 2)

    def exact(p, observed):
        return jnp.sum((p[0] * jnp.exp(-p[1] * times) - observed) ** 2)

    def rate(observed, fun):
        result = jaxtr.minimize(fun, [1.0, 0.3], observed)
        return result.x[1], result.success

    observed = 2 * np.exp(-0.8 * times) + 0.02 * np.random.default_rng(0).normal(size=6)
    (found, success), slope = jax.value_and_grad(rate, has_aux=True)(observed, misfit)
    (expected, _), expected_slope = jax.value_and_grad(rate, has_aux=True)(observed, exact)
    assert success
    assert_allclose(found, expected, rtol=1e-6)
    assert_allclose(slope, expected_slope, rtol=1e-4)


def test_the_users_own_errors_come_through():
    with pytest.raises(KeyError, match="missing"):
        jaxtr.minimize(lambda x: x["missing"], {"present": 1.0})

    @jax.custom_vjp
    def broken(x):
        return x**2

    broken.defvjp(lambda x: (x**2, None), lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        jaxtr.minimize(broken, 1.0)


def test_an_objective_with_no_derivative_is_told_so():
    with pytest.raises(ValueError, match="give a host callback one"):
        jaxtr.minimize(lambda x: jax.pure_callback(np.cosh, x, x), 1.0)
