"""Box bounds, through every front end but optax's and SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import Bounds, Status
from tests.problems import START, host_exp, rosenbrock, tolerance


@pytest.mark.parametrize("method", ["default", "paper"])
def test_rosenbrock_against_a_bound(method, dtype):
    gtol = None if method == "default" else 1e-4
    result = jaxtr.minimize(
        rosenbrock, START, bounds=Bounds(upper=[0.5, None]), method=method, gtol=gtol
    )
    assert result.success
    assert result.x[0] == 0.5
    assert_allclose(result.x[1], 0.25, atol=1e-6)


@pytest.mark.parametrize("n", [8, 50])
@pytest.mark.thorough
def test_random_bounded_least_squares_match_scipy(n, dtype):
    rng, members = np.random.default_rng(0), 20
    matrices, ys = rng.normal(size=(members, n + 5, n)), rng.normal(size=(members, n + 5))
    lower, upper = -rng.uniform(0, 0.3, (members, n)), rng.uniform(0, 0.3, (members, n))
    lower[:, 0], upper[:, 1] = -np.inf, np.inf
    runs = jaxtr.minimize_batch(
        lambda x, a, y: jnp.sum((a @ x - y) ** 2),
        rng.normal(size=(members, n)),
        (matrices, ys),
        in_axes=0,
        bounds=Bounds(lower, upper),
        bounds_axis=0,
    )
    assert runs.success.all()
    for x, a, y, *box in zip(runs.x, matrices, ys, lower, upper, strict=True):
        expected = scipy.optimize.lsq_linear(a, y, box, method="bvls", tol=1e-14).x
        assert_allclose(x, expected, atol=tolerance(dtype, 1e-4, 1e-10))


@pytest.mark.parametrize("exp", [jnp.exp, host_exp])
def test_the_objective_is_never_evaluated_outside(exp):
    lower, upper, seen = np.array([0.1, -1, 0.7, 0]), np.array([0.3, 5, 0.7, 1e-9]), []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return jnp.sum(exp(x) - 2 * x) + (x[1] - x[0]) ** 2 / 100

    result = jaxtr.minimize(fun, [9.0, -9.0, 0.0, 0.0], bounds=Bounds(lower, upper))
    jax.effects_barrier()
    assert result.success
    assert np.asarray(result.x)[[0, 2, 3]].tolist() == [0.3, 0.7, 1e-9]
    assert len(seen) >= result.nfev
    assert np.all((np.array(seen) >= lower) & (np.array(seen) <= upper))


@pytest.mark.thorough
def test_many_bounds_change_in_one_iteration():
    target = np.random.default_rng(0).normal(size=2000)

    def fun(x):
        return jnp.sum((x - target) ** 2) + jnp.sum(jnp.diff(x) ** 2)

    result = jaxtr.minimize(fun, np.ones(2000), bounds=Bounds(0), gtol=1e-9)
    x, gradient = np.asarray(result.x), np.asarray(jax.grad(fun)(result.x))
    assert np.linalg.norm(x - np.maximum(x - gradient, 0)) <= 1e-9
    assert np.sum(x == 0) > 500
    assert result.nit < 15
    for maxhev in (1, 2, 5, 9):
        short = jaxtr.minimize(fun, np.ones(2000), bounds=Bounds(0), gtol=1e-9, maxhev=maxhev)
        assert short.status == Status.MAX_PRODUCTS
        assert short.nhev <= maxhev


@pytest.mark.thorough
def test_the_probe_keeps_to_the_free_variables():
    def fun(x):
        return x[0] - 50 * x[0] ** 2 + jnp.cos(x[1])

    for box, end in [
        (Bounds([0.0, 0.0], [1.0, 9.0]), np.pi),
        (Bounds([0.0, -9.0], [1.0, 0.0]), -np.pi),
    ]:
        result = jaxtr.minimize(fun, [0, 0], bounds=box)
        assert result.success
        assert result.x[0] == 0 or result.fun < -1
        assert_allclose(np.cos(result.x[1]), np.cos(end))
    held = jaxtr.minimize(fun, [0, np.pi], bounds=Bounds([0.0, 0.0], [1.0, 9.0]))
    assert (bool(held.success), held.x[0]) == (True, 0)


def test_an_infinite_gradient_on_a_bound_that_holds():
    result = jaxtr.minimize(lambda x: jnp.sqrt(x[0]) + (x[1] - 1) ** 4, [1, 3], bounds=Bounds(0))
    assert result.success
    assert_allclose(result.x, [0, 1], atol=1e-6)


def test_bounds_as_a_prefix_of_a_tree_with_a_solver():
    def fun(x):
        return sum(jnp.sum((leaf - 2) ** 2) for leaf in jax.tree.leaves(x))

    x0 = {"pair": (np.zeros(2), np.zeros((1, 2))), "free": 0.0}
    solver = jaxtr.Solver(fun, bounds=Bounds(upper={"pair": (1, [0.5, 9]), "free": None}))
    state = solver.init(x0)
    while not state.done:
        state = solver.step(state)
    assert_allclose(
        np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(state.x)]), [2, 1, 1, 0.5, 2]
    )


@pytest.mark.thorough
def test_an_empty_traced_box_is_a_status():
    solve = jax.vmap(lambda lower: jaxtr.minimize(jnp.cosh, 0.0, bounds=Bounds(lower, 1.0)))
    runs = solve(jnp.array([0.5, 2.0, jnp.nan]))
    assert runs.status.tolist() == [Status.CONVERGED, Status.EMPTY_BOX, Status.EMPTY_BOX]


@pytest.mark.thorough
def test_derivatives_respect_the_active_set_and_reach_the_bounds():
    def solve(theta):
        def fun(x):
            return (x[0] - theta[0]) ** 2 + (x[1] - theta[0] * x[0]) ** 2

        result = jaxtr.minimize(fun, [0, 0], bounds=Bounds(upper=[theta[1], None]))
        return jnp.append(result.x, result.fun)

    both = jax.jit(lambda theta: jnp.stack([jax.jacfwd(solve)(theta), jax.jacrev(solve)(theta)]))
    # With θ = (a, u): x = (u, au) and f = (u - a)² while u < a; otherwise x = (a, a²).
    assert_allclose(both(jnp.array([3.0, 1.0])), [[[0, 1], [1, 3], [4, -4]]] * 2, atol=1e-9)
    assert_allclose(both(jnp.array([3.0, 5.0])), [[[1, 0], [6, 0], [0, 0]]] * 2, atol=1e-9)
