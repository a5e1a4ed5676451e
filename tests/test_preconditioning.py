"""What saves products: a factorised Hessian, the diagonal scale, the band and BFGS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtr
from tests.problems import in_second_stage, quadratic, symmetric, tolerance

N = 48


def regression(dtype):
    """A logistic regression on correlated features. Its last weight is unused."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(3000, N - 1)) @ symmetric(np.logspace(-1.5, 0.5, N - 1), rng)
    signs = np.sign(features @ rng.normal(size=N - 1) + 4 * rng.logistic(size=3000))
    return jnp.asarray(features * signs[:, None], dtype)


def loss(w, signed):
    return jnp.mean(jax.nn.softplus(-signed @ w[:-1]))


def newton_solution(signed):
    signed, w = np.asarray(signed, float), np.zeros(N - 1)
    for _ in range(20):
        wrong = 1 / (1 + np.exp(signed @ w))
        w += np.linalg.solve((signed.T * wrong * (1 - wrong)) @ signed, wrong @ signed)
    return w


@pytest.mark.thorough
def test_a_costly_objective_takes_fewer_products(dtype):
    signed, x0 = regression(dtype), jnp.zeros(N, dtype).at[-1].set(7)
    result = jaxtr.minimize(loss, x0, signed)
    assert result.success
    assert_allclose(result.x[:-1], newton_solution(signed), atol=tolerance(dtype, 1e-2, 1e-9))
    assert result.x[-1] == 7

    # Counted to a tolerance, since the iterations spent at the rounding floor are a matter of luck.
    gtol = tolerance(dtype, 1e-6, 1e-10)
    remembering = in_second_stage(loss, x0, signed, gtol=gtol)
    plain = in_second_stage(loss, x0, signed, gtol=gtol, preconditioner=lambda x, v, _: v)
    assert remembering.success
    assert int(remembering.nhev) < 0.8 * int(plain.nhev)


@pytest.mark.thorough
def test_every_front_end_carries_the_memory():
    signed, x0 = regression(float), jnp.zeros(N)
    whole = jaxtr.minimize(loss, x0, signed, maxiter=3)

    solver = jaxtr.Solver(loss)
    state = solver.init(x0, signed)
    optimizer = jaxtr.trust_region(lambda w: loss(w, signed))
    x, optimizer_state, update = x0, optimizer.init(x0), jax.jit(optimizer.update)
    for _ in range(3):
        state = solver.step(state, signed)
        change, optimizer_state = update(None, optimizer_state, x)
        x += change
    batch = jaxtr.minimize_batch(loss, jnp.stack([x0, x0 + 1]), (signed,), maxiter=3)
    for point in (state.x, x, batch.x[0]):
        assert_allclose(point, whole.x, atol=1e-5)


@pytest.mark.thorough
def test_a_dense_hessian_is_factorised_once_cg_has_proved_costly(dtype):
    rng, n = np.random.default_rng(0), 120
    matrix = symmetric(np.logspace(0, tolerance(dtype, 4, 8), n), rng)
    x = rng.normal(size=n)
    result = jaxtr.minimize(
        quadratic, np.zeros(n), (matrix, matrix @ x), bounds=jaxtr.Bounds(-9, 9)
    )
    assert result.success
    assert_allclose(result.x, x, atol=tolerance(dtype, 1e-2, 1e-6))
    assert result.nhev < 15 * n  # plain CG needs more for one Newton step in float64


@pytest.mark.thorough
def test_the_scale_follows_variables_that_grow_apart():
    sizes = np.logspace(0, 6, 600)

    def fun(x):
        z = jnp.log(x / sizes)
        return jnp.sum(z**2 + (z - jnp.roll(z, 200)) ** 2)

    result = jaxtr.minimize(fun, np.ones(600))
    assert result.success
    assert_allclose(result.x, sizes, rtol=1e-9)
    assert result.nhev < 20_000  # with the first scale kept, twenty times as many


@pytest.mark.parametrize("kind", ["band", "pairs"])
@pytest.mark.thorough
def test_an_inactive_bound_costs_no_products(kind):
    def string(x):
        return jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) / 2 - x[0]

    problem = (string, np.zeros(2000)) if kind == "band" else (loss, np.zeros(N), regression(float))
    free, boxed = (
        jaxtr.minimize(*problem, gtol=1e-9, bounds=bounds) for bounds in (None, jaxtr.Bounds(-1e3))
    )
    assert boxed.success
    assert int(boxed.nhev) <= 1.05 * int(free.nhev)


@pytest.mark.thorough
def test_secant_steps_stand_in_for_most_hessians_of_a_costly_objective():
    signed = regression(float)[:, :30]
    result = jaxtr.minimize(loss, np.zeros(31), signed, gtol=1e-9)
    assert result.success
    assert np.linalg.norm(jax.grad(loss)(result.x, signed)) <= 1e-9
    assert int(result.nhev) < 31 * int(result.nit) / 3
