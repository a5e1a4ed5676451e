"""Derivatives of a constrained solution, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import Bounds, Constraint
from tests.problems import swing, tolerance

pytestmark = pytest.mark.thorough


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def onto_ball(target, square):
    ball = Constraint(lambda x, _: x @ x, upper=square)
    result = jaxtr.minimize(distance, jnp.zeros_like(target), target, constraints=ball)
    return jnp.append(result.x, jnp.stack([result.fun, result.multipliers]))


def exactly_onto_ball(target, square):
    shrink = jnp.minimum(jnp.sqrt(square / (target @ target)), 1)
    x = shrink * target
    return jnp.append(x, jnp.stack([distance(x, target), (1 - 1 / shrink) / 2]))


@pytest.mark.parametrize(("n", "jacobian"), [(3, jax.jacrev), (50, jax.jacfwd)])
def test_x_f_and_the_multiplier_by_args_and_side(n, jacobian, dtype):
    target = jnp.asarray(np.random.default_rng(0).normal(size=n) + 1, dtype)
    found, exact = (jax.jit(jacobian(f, (0, 1))) for f in (onto_ball, exactly_onto_ball))
    near = tolerance(dtype, 5e-3, 1e-7)
    for square in map(dtype, (0.5, 1e4)):
        for ours, theirs in zip(found(target, square), exact(target, square), strict=True):
            assert_allclose(ours, theirs, rtol=near, atol=near)
    assert all(np.isnan(part).all() for part in found(target, dtype(-1)))


def test_second_derivatives():
    target = jnp.array([2.0, 1.0])
    found, exact = (
        jax.jit(jax.hessian(lambda t, f=f: f(t, 1.0)))(target)
        for f in (onto_ball, exactly_onto_ball)
    )
    assert_allclose(found, exact, atol=1e-6)


def test_a_batch_with_bounds_and_a_constraint_that_reads_args():
    def total(prices):
        runs = jaxtr.minimize_batch(
            lambda x, _: distance(x, jnp.array([2.0, 3.0, -4.0])),
            jnp.zeros((2, 3)),
            prices,
            in_axes=0,
            bounds=Bounds(0),
            constraints=Constraint(lambda x, price: price @ x, 2, 2),
        )
        return jnp.sum(runs.x[:, 0])

    def exact(price):
        target, price = jnp.array([2.0, 3.0]), price[:2]
        return (target - price * (price @ target - 2) / (price @ price))[0]

    prices = jnp.array([[1.0, 1.0, 1.0], [0.5, 1.0, 2.0]])
    assert_allclose(jax.grad(total)(prices), jax.vmap(jax.grad(exact))(prices), atol=1e-8)


def test_redundant_constraints_have_derivatives_only_while_they_must_agree():
    def solve(target, side):
        twice = Constraint(lambda x, _: jnp.sum(x) * jnp.array([1.0, 2.0]), side, side)
        result = jaxtr.minimize(distance, jnp.zeros(2), target, constraints=twice)
        return result.x, result.multipliers

    target, side = jnp.array([2.0, 1.0]), jnp.array([1.0, 2.0])
    by_target, of_multipliers = jax.jacfwd(solve)(target, side)
    assert_allclose(by_target, [[0.5, -0.5], [-0.5, 0.5]], atol=1e-8)
    assert np.isnan(of_multipliers).all()
    assert np.isnan(jax.jacfwd(solve, 1)(target, side)[0]).all()


def test_a_feedback_gain_against_differences():
    def torque(start):
        return swing(start, steps=60).x[1][0]

    start, gain = jnp.array([0.8, 0.3]), jax.jit(jax.value_and_grad(torque))
    differences = [(gain(start + h)[0] - gain(start - h)[0]) / 2e-4 for h in 1e-4 * jnp.eye(2)]
    assert_allclose(gain(start)[1], differences, atol=1e-5)
    assert_allclose(gain(start.astype("float32"))[1], differences, atol=5e-3)
