"""Derivatives of the solution. argmin exp(x) - θx is log θ, with the value θ - θ log θ."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtr
from tests.problems import EXPONENTIALS, quadratic, symmetric, tolerance

THETA = 2.5
FIRST = [1 / THETA, -np.log(THETA), 1 + np.log(THETA)]
SECOND = [-1 / THETA**2, -1 / THETA, 1 / THETA]


def outputs(theta, exp=jnp.exp, closure=False):
    def fun(x, theta):
        return exp(x) - theta * x, {"product": theta * x, "count": jnp.int32(1)}

    if closure:
        result = jaxtr.minimize(lambda x: fun(x, theta), 0.0, has_aux=True)
    else:
        result = jaxtr.minimize(fun, 0.0, theta, has_aux=True)
    return jnp.stack([result.x, result.fun, result.aux["product"]])


@pytest.mark.parametrize("closure", [False, True])
@pytest.mark.thorough
def test_first_and_second_derivatives(closure):
    def f(theta):
        return outputs(theta, closure=closure)

    def all_orders(theta):
        return (
            jax.jacfwd(f)(theta),
            jax.jacrev(f)(theta),
            jax.hessian(f)(theta),
            jax.jacrev(jax.jacrev(f))(theta),
        )

    assert_allclose(jax.jit(all_orders)(THETA), [FIRST, FIRST, SECOND, SECOND], rtol=1e-10)


@pytest.mark.thorough
def test_eagerly_and_under_vmap(dtype):
    slope = jax.grad(lambda theta: outputs(theta, closure=True)[0])
    rtol = tolerance(dtype, 1e-5, 1e-12)
    assert_allclose(slope(THETA), 1 / THETA, rtol=rtol)
    assert_allclose(jax.jit(jax.vmap(slope))(jnp.array([0.5, 4.0])), [2, 0.25], rtol=rtol)


@pytest.mark.parametrize("kind", EXPONENTIALS)
@pytest.mark.thorough
def test_both_directions_for_every_kind_of_objective(kind):
    def f(theta):
        return outputs(theta, EXPONENTIALS[kind])

    found = jax.jit(lambda theta: (jax.jacfwd(f)(theta), jax.jacrev(f)(theta)))(THETA)
    assert_allclose(found, [FIRST, FIRST], rtol=1e-8)


@pytest.mark.thorough
def test_second_derivatives_of_a_forward_only_objective():
    found = jax.jit(jax.hessian(lambda theta: outputs(theta, EXPONENTIALS["forward"])))(THETA)
    assert_allclose(found, SECOND, rtol=1e-9)


@pytest.mark.thorough
def test_a_large_problem_in_mixed_units():
    rng = np.random.default_rng(0)
    units = np.logspace(-5, 5, 60)
    matrix, b = symmetric(np.logspace(0, 3, 60), rng), rng.normal(size=60)

    def solution(b):
        return jaxtr.minimize(lambda x: quadratic(x / units, matrix, b), np.zeros(60)).x / units

    assert_allclose(jax.jit(jax.jacrev(solution))(b), np.linalg.inv(matrix), atol=1e-9)


@pytest.mark.thorough
def test_the_start_has_no_derivative():
    assert jax.grad(lambda x0: jaxtr.minimize(jnp.cosh, x0).x)(1.0) == 0


@pytest.mark.thorough
def test_a_failed_solve_has_nan_derivatives():
    def f(theta):
        result = jaxtr.minimize(lambda x: jnp.exp(x) - theta * x, 30.0, maxiter=1)
        return jnp.stack([result.x, result.fun])

    assert np.all(
        np.isnan(jax.jit(lambda t: jnp.stack([jax.jacfwd(f)(t), jax.jacrev(f)(t)]))(THETA))
    )


@pytest.mark.thorough
def test_at_a_singular_hessian_only_the_value_has_a_derivative():
    def solve(theta):
        return jaxtr.minimize(lambda x: (x[0] + 0.3 * x[1] - theta) ** 2 + theta**2, [0.0, 0.0])

    @jax.jit
    def derivatives(theta):
        forward = jax.jacfwd(lambda t: solve(t).x)(theta)
        return (
            forward,
            jax.grad(lambda t: solve(t).x[0])(theta),
            jax.grad(lambda t: solve(t).fun)(theta),
        )

    forward, reverse, of_value = derivatives(THETA)
    assert np.all(np.isnan(forward))
    assert np.isnan(reverse)
    assert_allclose(of_value, 2 * THETA)


@pytest.mark.thorough
def test_memory_does_not_grow_with_the_iterations_and_is_free_when_unused():
    def solution(theta, maxiter):
        return jaxtr.minimize(
            lambda x: jnp.sum(jnp.exp(x) - theta * x), 0 * theta, maxiter=maxiter
        ).x.sum()

    theta = jnp.ones(200_000)
    program = jax.jit(jax.grad(lambda theta: solution(theta, 10**6))).lower(theta).compile()
    assert program.memory_analysis().temp_size_in_bytes < 50 * theta.nbytes
    assert "linear_solve" not in str(jax.make_jaxpr(solution)(theta, 10))
    assert "linear_solve" in str(jax.make_jaxpr(jax.grad(solution))(theta, 10))
