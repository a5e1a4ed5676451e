"""`minimize` and `Solver`: the keywords, the counts, and life under JAX's transformations."""

import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import Status
from tests.problems import (
    START,
    chain_start,
    compilations,
    quadratic,
    rosenbrock,
    symmetric,
    tolerance,
)


@pytest.mark.parametrize("n", [2, 60])
def test_rosenbrock(n, dtype):
    result = jaxtr.minimize(rosenbrock, np.resize([1.2, -0.5], n).astype(dtype))
    assert result.success
    assert result.status == Status.CONVERGED
    assert result.x.dtype == result.fun.dtype == result.jac.dtype == dtype
    assert_allclose(result.x, 1, atol=tolerance(dtype, 1e-4, 1e-12))
    assert "Converged after" in repr(result)


def shifted(x, centre):
    return rosenbrock(x - centre), {"distance": jnp.sum(x**2), "label": "fit"}


@pytest.mark.thorough
def test_jit_vmap_and_scan_agree_with_eager_calls():
    def solve(centre):
        return jaxtr.minimize(shifted, START, centre, has_aux=True)

    centres = jnp.array([[0.0, 0.0], [1.0, -2.0], [3.0, 0.5]])
    scanned = jax.lax.scan(lambda _, centre: (None, solve(centre)), None, centres)[1]
    for runs in (jax.jit(jax.vmap(solve))(centres), scanned):
        assert_allclose(runs.x, centres + 1, atol=1e-10)
        assert_allclose(runs.aux["distance"], np.sum((centres + 1) ** 2, axis=1))
        assert runs.aux["label"] == "fit"
        assert runs.nit.tolist() == [solve(centre).nit for centre in centres]


def test_new_values_compile_nothing():
    def fun(x, data, weight):
        return weight * jnp.sum((x["a"] - data) ** 4) + x["b"] ** 2

    def solve(k):
        x0, bounds = {"a": [k, 1.0], "b": k}, jaxtr.Bounds(-k - 5.0, k + 5)
        limits = {"gtol": 10.0**-k, "maxiter": 50 * k, "maxhev": 999 * k}
        return jaxtr.minimize(fun, x0, (np.full(2, k / 2), 1.0 * k), bounds=bounds, **limits)

    with compilations() as first:
        solve(1)
    with compilations() as second:
        result = solve(9)
    assert first
    assert not second
    assert_allclose(result.x["a"], 4.5, atol=1e-3)


@pytest.mark.parametrize("method", ["default", "paper"])
@pytest.mark.parametrize("n", [4, 50])
@pytest.mark.thorough
def test_counts_are_true(method, n):
    calls = {"fun": 0, "gradient": 0, "product": 0}

    def tally(name):
        jax.debug.callback(lambda: calls.update({name: calls[name] + 1}))

    @jax.custom_vjp
    def fun(x):
        return rosenbrock(x)

    def forward(x):
        tally("fun")
        return rosenbrock(x), x

    def backward(x, weight):
        tally("gradient")
        return (weight * jax.grad(rosenbrock)(x),)

    def hessp(x, v):
        tally("product")
        return jax.jvp(jax.grad(rosenbrock), (x,), (v,))[1]

    fun.defvjp(forward, backward)
    result = jaxtr.minimize(fun, chain_start(n), method=method, hessp=hessp, history=True)
    jax.effects_barrier()
    assert result.success
    assert calls == {"fun": result.nfev, "gradient": result.njev, "product": result.nhev}
    assert np.count_nonzero(result.history.kind) == int(result.nit)

    if method == "default":
        calls.update(fun=0, gradient=0)
        result = jaxtr.minimize(fun, chain_start(n), derivatives="differences", gtol=1e-6)
        jax.effects_barrier()
        assert (calls["fun"], calls["gradient"]) == (result.nfev, result.njev)


@pytest.mark.parametrize("method", ["default", "paper"])
def test_convergence_is_superlinear(method):
    matrix = symmetric(np.array([1.0, 40]), np.random.default_rng(0))

    def fun(x):
        return x @ matrix @ x / 2 + jnp.sum(jnp.expm1(x) - x)

    result = jaxtr.minimize(fun, [2.0, 3.0], method=method, gtol=1e-13, history=20)
    errors = np.linalg.norm(np.vstack([result.history.x[: int(result.nit)], result.x]), axis=1)
    ratios = errors[1:] / errors[:-1]
    assert len(ratios) >= 4
    assert np.all(np.diff(ratios[-3:]) < 0)
    assert ratios[-1] < 1e-4


@pytest.mark.parametrize("n", [2, 60])
def test_limits_hold_and_the_best_point_is_returned(n):
    x0 = chain_start(n)
    for maxiter in (0, 1, 7):
        result = jaxtr.minimize(rosenbrock, x0, maxiter=maxiter)
        assert (result.status, result.nit) == (Status.MAX_ITERATIONS, maxiter)
        assert_allclose(result.fun, rosenbrock(result.x))
        assert_allclose(result.jac, jax.grad(rosenbrock)(result.x))
        assert (result.fun < rosenbrock(x0) - 1e-9) == (maxiter > 0)
        assert "`maxiter`" in result.message
    for maxhev in (0, 1, 5, 17) if n == 2 else (0, 1, 17, 110, 123, 400):
        result = jaxtr.minimize(rosenbrock, x0, maxhev=maxhev)
        assert result.status == Status.MAX_PRODUCTS
        assert maxhev - 2 < result.nhev <= maxhev
        assert "`maxhev`" in result.message


def test_gtol_replaces_the_default_test():
    loose, tight = (jaxtr.minimize(rosenbrock, START, gtol=gtol) for gtol in (1e-1, 1e-10))
    assert 1e-10 < np.linalg.norm(loose.jac) <= 1e-1
    assert np.linalg.norm(tight.jac) <= 1e-10
    assert loose.nit < tight.nit


@pytest.mark.thorough
def test_a_preconditioner_saves_products():
    rng = np.random.default_rng(0)
    matrix, b = symmetric(np.logspace(0, 5, 80), rng), rng.normal(size=80)
    plain, helped = (
        jaxtr.minimize(quadratic, np.zeros(80), (matrix, b), gtol=1e-8, preconditioner=apply)
        for apply in (lambda x, v, *_: v, lambda x, v, matrix, b: jnp.linalg.solve(matrix, v))
    )
    assert_allclose(helped.x, np.linalg.solve(matrix, b), atol=1e-8)
    assert helped.nhev < 10 < 200 < plain.nhev


@pytest.mark.thorough
def test_a_preconditioner_of_the_wrong_sign_is_no_success():
    result = jaxtr.minimize(rosenbrock, START, preconditioner=lambda x, v: -v)
    assert result.status == Status.STALLED


@pytest.mark.thorough
def test_a_banded_hessian_is_found_and_factorised():
    n = 4000  # plain CG needs n steps on this, the one-dimensional Laplacian

    def string(x):
        return jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) / 2 - x[0]

    result = jaxtr.minimize(string, np.zeros(n), gtol=1e-10)
    assert_allclose(result.x, np.arange(n, 0, -1) / (n + 1), atol=1e-7)
    assert result.nhev < n // 2


@pytest.mark.thorough
def test_hessp_on_a_tree_with_a_complex_leaf():
    def fun(x):
        return jnp.abs(x["z"] ** 2 - 2j) ** 2 + jnp.sum((x["w"] - 3) ** 2)

    x0 = {"z": 2 + 0.5j, "w": np.zeros((2, 2))}
    given = jaxtr.minimize(
        fun, x0, hessp=lambda x, v: jax.jvp(jax.grad(fun), (x,), (v,))[1], maxiter=3
    )
    chex.assert_trees_all_close(given.x, jaxtr.minimize(fun, x0, maxiter=3).x, rtol=1e-9)
    chex.assert_trees_all_close(given.jac, jax.grad(fun)(given.x), atol=1e-12)


def test_a_short_history_keeps_the_first_iterations():
    short, whole = (jaxtr.minimize(rosenbrock, START, history=rows) for rows in (3, True))
    chex.assert_trees_all_close(short.history, jax.tree.map(lambda c: c[:3], whole.history))
    assert_allclose(whole.history.x[0], START)
    assert not np.any(whole.history.fun[int(whole.nit) :])
    assert jaxtr.minimize(rosenbrock, START).history is None


def test_solver_steps_follow_minimize_and_a_finished_state_stays():
    solver, centre = jaxtr.Solver(shifted, has_aux=True), np.array([1.0, 2.0])
    state = solver.init(START, centre)
    assert solver.result(state).status == Status.RUNNING
    while not state.done:
        before, state = state, solver.step(state, centre)
        assert state.nit == before.nit + 1
    chex.assert_trees_all_equal(solver.step(state, centre), state)
    expected = jaxtr.minimize(shifted, START, centre, has_aux=True)
    chex.assert_trees_all_close(solver.result(state), expected, atol=1e-12)


@pytest.mark.thorough
def test_solver_under_scan_and_vmap(dtype):
    solver = jaxtr.Solver(lambda x: rosenbrock(jnp.stack([x["a"], x["b"]])))

    def solve(x0):
        return jax.lax.scan(
            lambda state, _: (solver.step(state), None), solver.init(x0), length=60
        )[0]

    states = jax.jit(jax.vmap(solve))({"a": jnp.array([-1.2, 2.0]), "b": jnp.array([1.0, -1.0])})
    assert states.done.all()
    assert solver.result(states).success.all()
    assert_allclose(states.x["a"], 1, atol=1e-4)


def test_importing_changes_no_setting_and_starts_no_backend():
    # With an unknown platform, anything that started a backend would fail.
    code = """
import jax
jax.config.update("jax_platforms", "none")
before = dict(jax.config.values)
import jaxtr, sys
assert before.items() <= jax.config.values.items()
assert "matplotlib" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_public_names_and_status_numbers_are_pinned():
    assert sorted(jaxtr.__all__) == [
        *("Bounds", "Constraint", "Method", "Reason", "Result", "Solver", "Status"),
        *("covariance", "curve_fit", "distinct_minima", "likelihood_fit"),
        *("minimize", "minimize_batch", "plot", "scipy_method", "sum_of_squares", "trust_region"),
        "upgrade",
    ]
    assert [jaxtr.Reason(code).name for code in range(7)] == [
        *("NONE", "PRECISION", "VALLEY", "PLATEAU", "NO_DESCENT", "UNCONFIRMED", "CONSTRAINTS"),
    ]
    assert [Status(code).name for code in range(-1, 11)] == [
        *("RUNNING", "CONVERGED", "PRECISION_LIMIT", "MAX_ITERATIONS", "MAX_PRODUCTS", "STALLED"),
        *("UNBOUNDED", "NON_FINITE", "STOPPED", "INTERRUPTED", "EMPTY_BOX", "INFEASIBLE"),
    ]
