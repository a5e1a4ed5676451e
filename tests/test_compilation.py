"""Nothing is traced or compiled twice, and with compilation off a solve can be debugged."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxtr
from jaxtr.core import platform
from tests.problems import START, compilations, rosenbrock


def test_the_same_call_again_compiles_nothing():
    def fun(x, target, weight):
        return weight * jnp.sum((x - target) ** 2)

    x0, ones, twos = jnp.zeros(3), jnp.ones(3), 2 * jnp.ones(3)
    jaxtr.minimize(fun, x0, (ones, 1.0))
    with compilations() as events:
        results = [
            jaxtr.minimize(fun, x0, (twos, 3.0)),
            jaxtr.minimize(fun, ones, (twos, 3.0)),
            jaxtr.minimize(fun, x0, (twos, 3.0), gtol=1e-9, maxiter=50),
        ]
    assert not events
    assert_allclose([result.x for result in results], 2)


def test_a_solver_traces_its_objective_once_and_its_step_compiles_nothing_more():
    traces = []

    def fun(x):
        traces.append(x)
        return rosenbrock(x)

    solver = jaxtr.Solver(fun)
    state = solver.init(START)
    with compilations() as events:
        state = solver.step(solver.step(state))
        solver.init(2 * START)
    assert (len(traces), len(events), state.nit) == (1, 0, 2)


def test_an_optax_update_outside_jit_compiles_once():
    optimizer, x = jaxtr.trust_region(), jnp.asarray(START)
    state, counts = optimizer.init(x), []
    for shift in jnp.linspace(0, 1e-3, 4):
        with compilations() as events:
            updates, state = optimizer.update(
                None, state, x, value_fn=lambda x, shift=shift: rosenbrock(x - shift)
            )
        x = optax.apply_updates(x, updates)
        counts.append(len(events))
    assert counts[0] > 0
    assert counts[1:] == [0, 0, 0]


EVERY_FRONT_END = """
import jax, jax.numpy as jnp, scipy.optimize, jaxtr
misses = []
jax.monitoring.register_event_listener(lambda name, **_: misses.append("cache_misses" in name))
fun, x = lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(2)
optimizer = jaxtr.trust_region(fun, method="steihaug")
jaxtr.minimize(fun, x)
jaxtr.Solver(fun, method="steihaug").init(x)
jaxtr.minimize_batch(fun, x[None], method="steihaug")
optimizer.update(None, optimizer.init(x), x)
scipy.optimize.minimize(fun, x, method=jaxtr.scipy_method, options={"method": "steihaug"})
print(sum(misses))
"""


@pytest.mark.thorough
def test_a_second_process_finds_every_program_in_the_persistent_cache(tmp_path):
    settings = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, "-c", EVERY_FRONT_END]
    first, second = (int(subprocess.check_output(command, env=settings)) for _ in range(2))
    assert first >= 5
    assert second == 0


def test_without_jit_the_objective_may_branch_on_x():
    seen = []

    def fun(x):
        seen.append(x)
        return (x - 1) ** 2 if x > 0 else 1 - 2 * x

    with jax.disable_jit():
        result = jaxtr.minimize(fun, -1.0)
    assert result.success
    assert_allclose(result.x, 1)
    assert len(seen) >= result.nfev


@pytest.mark.thorough
def test_without_jit_the_objective_may_have_a_custom_rule():
    with jax.disable_jit():
        result = jaxtr.minimize(lambda x: jax.nn.softplus(x) - x / 2, 1.0, method="steihaug")
    assert_allclose(result.x, 0, atol=1e-5)


HEALTHY = {
    "formed": (lambda x: jnp.sum((x - 1) ** 2), 3, {}),
    "matrix-free": (lambda x: jnp.sum((x - 1) ** 2), 50, {}),
    "squares in a box": (jaxtr.sum_of_squares(lambda x: x - 2), 3, {"bounds": jaxtr.Bounds(0, 1)}),
    "paper": (lambda x: jnp.sum((x - 1) ** 2), 3, {"method": "paper"}),
}


@pytest.mark.parametrize("name", HEALTHY)
@pytest.mark.thorough
def test_a_healthy_solve_makes_no_nan_of_its_own(name):
    fun, n, keywords = HEALTHY[name]
    with jax.disable_jit(), jax.debug_nans(True):
        result = jaxtr.minimize(fun, np.zeros(n), **keywords)
    assert result.success
    assert_allclose(result.x, 1)


def test_a_profile_names_the_parts_of_an_iteration():
    program = jax.jit(lambda x: jaxtr.minimize(rosenbrock, x).x).lower(START)
    text = program.as_text(debug_info=True)
    assert all(f"jaxtr.{part}" in text for part in ("evaluate", "accept", "step"))


@pytest.mark.thorough
def test_a_repeated_call_uses_its_own_values_and_the_settings_of_the_moment():
    traces = []

    def fun(x, data, power, weight):
        traces.append(jax.config.jax_default_matmul_precision)
        return weight * (1 + jnp.sum(jnp.cosh(x["moves"] - data**power - x["stays"][0])))

    def solve(k, power=1, **keywords):
        x0 = {"moves": np.full(2, 1.0 * k), "stays": np.array([k == 2])}
        args = np.full(2, k / 4), power, 1.0 * k
        with jax.numpy_dtype_promotion("standard"):
            return jaxtr.minimize(fun, x0, args, bounds=jaxtr.Bounds(-k, 9), **keywords)

    for k, power, expected in [(1, 1, 0.25), (2, 1, 1.5), (3, 1, 0.75), (2, 2, 1.25)]:
        result = solve(k, power)
        assert_allclose([*result.x["moves"], result.fun], [expected, expected, 3 * k])
    assert_allclose(solve(5, maxiter=0).x["moves"], 5)
    with pytest.raises(ValueError, match="box is empty"):
        solve(-10)
    with jax.default_matmul_precision("high"):
        solve(1)
    usual = "highest" if platform.current().matmul_eps else None
    assert traces == [usual, usual, "high"]
