"""`minimize_batch` and the multi-start helpers, on one device."""

import os
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import Status
from jaxtr.running import queue
from tests.problems import compilations, rosenbrock, tolerance


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def tilted(x):
    return jnp.sum(x**4 - 2 * x**2 + x / 2)


@pytest.mark.cpu
def test_members_end_as_they_would_alone_and_a_failure_spoils_nothing(dtype):
    starts = np.random.default_rng(0).uniform(-2, 2, (300, 2))
    starts[17, 0] = np.nan
    runs = jax.device_get(jaxtr.minimize_batch(rosenbrock, starts, gtol=1e-3, history=4))
    alone = [jaxtr.minimize(rosenbrock, x0, gtol=1e-3, history=4) for x0 in starts]
    alone = jax.tree.map(lambda *leaves: np.stack(leaves), *alone)
    assert np.flatnonzero(~runs.success).tolist() == [17]
    assert runs.message == "300 solves: 299 CONVERGED, 1 NON_FINITE."
    assert_allclose(runs.x, alone.x, atol=tolerance(dtype, 5e-3, 1e-8))
    assert_allclose(runs.history.fun[:, :2], alone.history.fun[:, :2], rtol=1e-3)
    for name in ("status", "nit", "nfev", "nhev"):
        assert np.mean(getattr(runs, name) == getattr(alone, name)) >= tolerance(dtype, 0.8, 1)


@pytest.mark.cpu
@pytest.mark.thorough
def test_many_cheap_members_go_in_lockstep_on_a_cpu_and_end_as_they_would_in_turn():
    starts = np.random.default_rng(0).uniform(-2, 2, (3000, 2))
    solve = jax.vmap(lambda x: jaxtr.minimize(rosenbrock, x, method="steihaug").x)
    assert "tensor<384x2x2xf64>" in jax.jit(solve).lower(starts).as_text()
    assert "x2x2xf64>" not in jax.jit(solve).lower(starts[:300]).as_text()
    many, few = (jaxtr.minimize_batch(rosenbrock, x0, gtol=1e-6) for x0 in (starts, starts[-300:]))
    assert many.success.all()
    assert_allclose(many.x[-300:], few.x, atol=1e-9)
    chex.assert_trees_all_equal((many.nfev[-300:], many.nhev[-300:]), (few.nfev, few.nhev))


@pytest.mark.thorough
def test_axes_of_starts_data_and_bounds():
    def fun(x, data, weight, name):
        return weight * jnp.sum((x[name] - data["target"]) ** 2), x[name].sum()

    targets, upper = np.arange(10.0).reshape(2, 5), np.array([9.0, 9, 1, 9, 6])
    runs = jaxtr.minimize_batch(
        fun,
        {"w": [0, 0]},
        ({"target": targets}, 2.0, "w"),
        in_axes=(1, None, None),
        x0_axis=None,
        bounds=jaxtr.Bounds(0.5, upper),
        bounds_axis=0,
        has_aux=True,
    )
    expected = np.clip(targets, 0.5, upper).T
    assert_allclose(runs.x["w"], expected)
    assert_allclose(runs.aux, expected.sum(axis=1))


def test_members_too_large_to_form_a_hessian():
    starts = np.random.default_rng(0).uniform(0, 2, (3, 300))
    runs = jaxtr.minimize_batch(rosenbrock, starts, gtol=1e-8)
    assert runs.success.all()
    assert np.linalg.norm(jax.vmap(jax.grad(rosenbrock))(runs.x), axis=1).max() <= 1.01e-8


def test_a_second_batch_compiles_nothing():
    jaxtr.minimize_batch(himmelblau, np.zeros((400, 2)))
    with compilations() as events:
        runs = jaxtr.minimize_batch(himmelblau, np.ones((400, 2)), maxiter=1)
    assert not events
    assert np.all(np.asarray(runs.status) == Status.MAX_ITERATIONS)


@pytest.mark.thorough
@pytest.mark.cpu
def test_working_memory_is_bounded_by_the_lanes():
    def wide(x, t):
        return jnp.sum((x[0] * jnp.exp(-x[1] * t) - t) ** 2)

    def memory(members):
        solve = jax.jit(
            lambda starts: jaxtr.minimize_batch(wide, starts, np.linspace(0, 1, 2000)).x
        )
        program = solve.lower(jax.ShapeDtypeStruct((members, 2), float)).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert memory(10**6) < 200 * 10**6  # one residual vector each would be 16,000 bytes


@pytest.mark.thorough
def test_derivatives_flow_to_shared_and_own_data_past_a_failed_member():
    def solutions(own, shared):
        def fun(x, own):
            return jnp.exp(x) - shared * own * x

        return jaxtr.minimize_batch(fun, jnp.array([0, jnp.nan, 1]), (own,), in_axes=0).x

    own = jnp.array([1.0, 2.0, 4.0])
    reverse = jax.jit(jax.grad(lambda *theta: solutions(*theta)[::2].sum(), (0, 1)))(own, 5.0)
    chex.assert_trees_all_close(reverse, (np.array([1, 0, 0.25]), 0.4))
    assert_allclose(jax.jit(jax.jacfwd(solutions, 1))(own, 5.0), [0.2, np.nan, 0.2])


@pytest.mark.thorough
def test_best_skips_failures_under_jit():
    def fun(x):
        return jnp.where(x > 5, -x, tilted(x))

    best = jax.jit(lambda starts: jaxtr.minimize_batch(fun, starts).best())
    found = best(jnp.array([jnp.nan, 9.0, 1.0, -1.0]))
    assert found.success
    assert_allclose(found.x, min(np.roots([4, 0, -4, 0.5])))
    assert best(jnp.array([jnp.nan, 9.0, jnp.nan, jnp.nan])).status == Status.UNBOUNDED


@pytest.mark.cpu
@pytest.mark.thorough
def test_results_do_not_depend_on_the_workers_which_are_capped(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    starts, threads = np.random.default_rng(0).uniform(-5, 5, (6000, 2)), []

    def count(_):
        threads.append(sum(thread.name.startswith("jaxtr") for thread in threading.enumerate()))

    def fun(x):
        return himmelblau(x), jax.random.key(7)

    alone = jaxtr.minimize_batch(fun, starts, has_aux=True, workers=1, callback=count)
    assert alone.success.all()
    assert np.all(jax.random.key_data(alone.aux) == jax.random.key_data(jax.random.key(7))[None])
    assert max(threads) == 0
    shared = jaxtr.minimize_batch(fun, starts, has_aux=True, workers=3, callback=count)
    assert 1 <= max(threads) <= 2  # beside the caller
    chex.assert_trees_all_equal((alone.x, alone.nfev), (shared.x, shared.nfev))


@pytest.mark.thorough
@pytest.mark.cpu
def test_members_that_share_a_large_matrix_go_side_by_side():
    rng = np.random.default_rng(0)
    matrix, ys = rng.normal(size=(3000, 45)), rng.normal(size=(150, 3000))
    ys[3, 0] = np.nan
    expected = np.linalg.lstsq(matrix, ys[4:].T)[0].T

    def solve(ys):
        def fun(x, matrix, y):
            return jnp.sum((matrix @ x - y) ** 2)

        return jaxtr.minimize_batch(fun, np.zeros(45), (matrix, ys), (None, 0), None, gtol=1e-8)

    # One product serves 32 lanes, in place of one for each member.
    program = jax.jit(solve).lower(ys)
    assert "tensor<32x3000xf64>" in program.as_text()
    for runs in (solve(ys), program.compile()(ys)):
        assert np.flatnonzero(~np.asarray(runs.success)).tolist() == [3]
        assert_allclose(runs.x[4:], expected, atol=1e-10)


@pytest.mark.thorough
@pytest.mark.cpu
def test_the_strategy_is_that_of_the_device_that_will_run_the_batch(monkeypatch):
    def fun(x):
        return jnp.sum(jnp.cosh(x * jnp.ones(777)))

    def solve(starts):
        return jaxtr.minimize_batch(fun, starts, method="steihaug").x

    def goes_side_by_side():
        return "tensor<5x777xf64>" in jax.jit(lambda x: solve(x)).lower(starts).as_text()

    def spied(jobs, *rest, run=queue.run):
        widths.append(jobs.strategy.width)
        return run(jobs, *rest)

    starts, cpu, widths = np.arange(5.0), jax.devices("cpu")[0], []
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert goes_side_by_side()
    for device in (cpu, "cpu"):
        with jax.default_device(device):
            assert not goes_side_by_side()
    monkeypatch.setattr(queue, "run", spied)
    assert_allclose(solve(jax.device_put(starts, cpu)), 0, atol=1e-6)
    assert widths == [0]


@pytest.mark.thorough
@pytest.mark.cpu
def test_under_nested_vmaps_members_take_turns():
    def solve(x0, target):
        return jaxtr.minimize(lambda x: jnp.sum(jnp.cosh(x * jnp.ones(777) - target)), x0).x

    starts, targets = jnp.arange(3.0), jnp.arange(5.0)
    mapped = jax.jit(jax.vmap(jax.vmap(solve, (0, None)), (None, 0))).lower(starts, targets)
    assert "x777xf64>" not in mapped.as_text().replace("<1x777", "")
    assert_allclose(mapped.compile()(starts, targets), np.tile(targets, (3, 1)).T, atol=1e-12)


@pytest.mark.thorough
def test_an_objective_may_sum_over_the_axis_of_vmap():
    def solve(target):
        return jaxtr.minimize(lambda x: (x - jax.lax.pmean(target, "all")) ** 2, 0.0).x

    assert_allclose(jax.vmap(solve, axis_name="all")(jnp.arange(3.0)), 1)


@pytest.mark.usefixtures("float32")
@pytest.mark.thorough
def test_data_that_lost_their_spread_are_no_success_in_a_batch():
    line = jaxtr.sum_of_squares(lambda p, t, y: p[0] + p[1] * t - y)
    data = 1.7e9 + np.arange(30.0), np.arange(60.0).reshape(2, 30)
    runs = jaxtr.minimize_batch(line, [1, 1], data, (None, 0), None)
    assert runs.reason.tolist() == [jaxtr.Reason.PRECISION] * 2


def test_distinct_minima():
    starts = np.random.default_rng(0).uniform(-5, 5, (400, 2))
    starts[0] = np.nan
    runs = jaxtr.minimize_batch(himmelblau, starts)
    minima = jaxtr.distinct_minima(runs)
    known = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]
    assert_allclose(sorted(minima.x.tolist()), known, atol=1e-5)
    reached = [np.sum(np.linalg.norm(np.asarray(runs.x) - x, axis=1) < 0.1) for x in minima.x]
    assert minima.counts.tolist() == reached
    assert minima.counts.sum() == 399
    assert np.all(np.diff(minima.fun) >= 0)
    assert jaxtr.distinct_minima(runs, by="fun").counts.tolist() == [399]
    assert jaxtr.distinct_minima(jaxtr.minimize_batch(himmelblau, starts * np.nan)).x.shape == (
        0,
        2,
    )
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(jaxtr.distinct_minima)(runs)


@pytest.mark.parametrize(
    ("keywords", "text"),
    [
        ({"in_axes": 0}, r"one size.*\[3, 4\]"),
        ({"x0_axis": None}, "Nothing is batched"),
        ({"in_axes": (0, 0)}, "`in_axes` must be"),
        ({"x0_axis": 2}, "`x0_axis` asks for axis 2"),
        ({"bounds": jaxtr.Bounds(1, 0)}, "box is empty"),
        ({"workers": 0}, "`workers` must be 1 or more"),
    ],
)
def test_misuse(keywords, text):
    with pytest.raises(ValueError, match=text):
        jaxtr.minimize_batch(lambda x, _: rosenbrock(x), np.zeros((3, 2)), np.zeros(4), **keywords)
