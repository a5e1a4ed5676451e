"""What SciPy and optax promise their users, and what must never be silently stale or wrong."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxtr
from tests.problems import compilations


class Model:
    target = 1.0

    def loss(self, x):
        return jnp.sum((x - self.target) ** 2)

    def holds_b(self, params):
        return {"a": False, "b": True}


def distance(x, model):
    return model.loss(x)


def test_an_object_that_changed_gives_the_new_answer():
    model = Model()
    for model.target in (1.0, 5.0):
        assert_allclose(jaxtr.minimize(model.loss, 0.0).x, model.target)
        assert_allclose(jaxtr.minimize(distance, 0.0, model).x, model.target)
    with compilations() as events:
        jaxtr.minimize(model.loss, 0.0)
    assert not events


def test_scipy_calls_the_live_function():
    model = Model()

    def closure(x):
        return model.loss(x)

    for model.target in (np.ones(1), np.full(1, 5.0)):
        for fun in (model.loss, closure):
            result = scipy.optimize.minimize(fun, [0.0], method=jaxtr.scipy_method)
            assert_allclose(result.x, model.target)


def square(x):
    return jnp.sum((x - 1) ** 2)


def test_an_interrupt_ends_basin_hopping():
    def interrupt(x):
        raise KeyboardInterrupt

    keywords = {"method": jaxtr.scipy_method, "callback": interrupt}
    with pytest.raises(KeyboardInterrupt):
        scipy.optimize.basinhopping(square, [0.0], niter=3, minimizer_kwargs=keywords)


def test_a_callback_that_is_false_is_given_x():
    class Path(list):
        def __call__(self, x):
            self.append(x)

    scipy.optimize.minimize(square, [0.0], method=jaxtr.scipy_method, callback=(path := Path()))
    assert_allclose(path[-1], [1])


@pytest.mark.thorough
def test_scipy_bounds_may_be_pairs_of_arrays():
    bounds = [(np.array([2.0]), np.array([3.0]))]
    assert scipy.optimize.minimize(square, [2.5], method=jaxtr.scipy_method, bounds=bounds).x == 2


def descend(optimizer, x, state, steps, **extra):
    for _ in range(steps):
        updates, state = optimizer.update(x, state, x, **extra)
        x = optax.apply_updates(x, updates)
    return x, state


def test_extra_arguments_reach_a_function_of_any_keywords():
    def value_fn(x, **batch):
        return (x - batch.get("y", 0.0)) ** 2

    optimizer, x = jaxtr.trust_region(), jnp.zeros(())
    assert_allclose(descend(optimizer, x, optimizer.init(x), 5, value_fn=value_fn, y=3.0)[0], 3)


def test_a_lowered_gtol_moves_a_converged_state_again():
    optimizer = optax.inject_hyperparams(jaxtr.trust_region)(gtol=2.0)
    x = jnp.array(3.0)
    x, state = descend(optimizer, x, optimizer.init(x), 8, value_fn=jnp.cosh)
    assert state.inner_state.status == jaxtr.Status.CONVERGED
    assert abs(x) > 1e-3
    state.hyperparams["gtol"] = jnp.full_like(state.hyperparams["gtol"], 1e-9)
    assert abs(descend(optimizer, x, state, 8, value_fn=jnp.cosh)[0]) < 1e-9


def test_any_callable_may_say_what_is_frozen():
    def loss(p):
        return (p["a"] - 1) ** 2 + (p["b"] - 1) ** 2

    start = {"a": jnp.zeros(()), "b": jnp.zeros(())}
    for frozen in (Model().holds_b, functools.partial(Model.holds_b, None)):
        optimizer = jaxtr.trust_region(loss, frozen=frozen)
        x, _ = descend(optimizer, start, optimizer.init(start), 5)
        assert_allclose([x["a"], x["b"]], [1, 0])


@pytest.mark.thorough
def test_narrow_parameters_stay_inside_their_bounds():
    def loss(x):
        return jnp.sum((x.astype(jnp.float32) - jnp.array([0, 1], jnp.float32)) ** 2)

    optimizer = jaxtr.trust_region(loss, bounds=jaxtr.Bounds(0.1, 0.3))
    for start in (0.11, 0.2, 0.29):
        x = jnp.full(2, start, jnp.bfloat16)
        state = optimizer.init(x)
        for _ in range(4):
            x, state = descend(optimizer, x, state, 1)
            assert np.all(np.abs(np.asarray(x, float) - 0.2) <= 0.1)
        assert_allclose(np.asarray(x, float), [0.1, 0.3], atol=3e-3)


@pytest.mark.thorough
def test_a_bound_is_active_for_a_solve_that_stops_just_short_of_it():
    def solution(theta, lower):
        bounds = jaxtr.Bounds(lower, None)
        return jaxtr.minimize(lambda x: (x - theta) ** 2 / 2, 1e-7, bounds=bounds, gtol=1e-6).x

    assert_allclose(jax.jit(jax.grad(solution, (0, 1)))(-1.0, 0.0), [0, 1])


@pytest.mark.thorough
def test_differenced_products_carry_a_pinned_variable_in_forward_mode():
    def solution(c):
        bounds = jaxtr.Bounds(jnp.array([c, -jnp.inf]), jnp.array([c, jnp.inf]))
        return jaxtr.minimize(
            lambda x: (x[1] - 3 * x[0]) ** 2, [0, 0], bounds=bounds, derivatives="differences"
        ).x

    assert_allclose(jax.jit(jax.jacfwd(solution))(1.0), [1, 3], rtol=1e-6)


@pytest.mark.thorough
def test_differenced_products_see_a_small_argument_beside_a_large_x(float32):
    def solution(theta):
        return jaxtr.minimize(lambda x: (x - 1000 - theta) ** 2 / 2, 0, derivatives="differences").x

    assert_allclose(jax.jit(jax.jacfwd(solution))(0.0), 1, rtol=1e-2)


@pytest.mark.thorough
def test_a_redundant_parameter_is_singular_however_loosely_it_was_solved():
    def fun(p, k):
        return (p[0] * p[1] - k) ** 2 / 2

    def solution(k):
        x = jaxtr.minimize(fun, [1, 1.5], k, gtol=1e-8).x
        return x, x

    slopes, x = jax.jit(jax.jacfwd(solution, has_aux=True))(2.0)
    assert_allclose(x[0] * x[1], 2)
    assert np.isnan(slopes).all()
    assert jaxtr.covariance(fun, x, 2.0).singular


@pytest.mark.thorough
def test_there_are_no_errors_away_from_a_minimiser(float32):
    t = np.linspace(0, 1, 50)
    y = 1e4 + 2 * t + 0.1 * np.sin(np.arange(50) ** 2)
    line = jaxtr.sum_of_squares(lambda p: p[0] + p[1] * t - y)
    assert not jaxtr.covariance(line, np.array([y.mean(), 0])).stationary
    assert jaxtr.covariance(line, np.polyfit(t, y, 1)[::-1].copy()).success
    wells = jaxtr.sum_of_squares(lambda x: jnp.stack([x**2 - 1, 0.1 * x]))
    assert not jaxtr.covariance(wells, 0.0).success


def test_x64_can_be_switched_on_after_a_solve():
    target = np.array([0.1, 0.2])

    def fun(x):
        return jnp.sum((x - target) ** 2)

    with jax.enable_x64(False):
        assert jaxtr.minimize(fun, np.zeros(2)).x.dtype == np.float32
    assert_allclose(jaxtr.minimize(fun, np.zeros(2)).x, target, rtol=1e-14)
