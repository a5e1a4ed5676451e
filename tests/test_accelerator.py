"""The choices for an accelerator, on whatever device there is, and lowered for CUDA and TPU."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import Status
from jaxtr.core import loops, platform
from jaxtr.core.factors import band, cyclic
from jaxtr.core.lockstep import Lockstep, while_loop
from jaxtr.running import queue
from tests.problems import rosenbrock, tolerance

pytestmark = pytest.mark.usefixtures("accelerator")
PLAIN = jaxtr.Method(precondition=False)
TIMES = np.linspace(0, 4, 20)


def decay(t, height, rate, floor):
    return height * jnp.exp(-rate * t) + floor


def misfit(p, y):
    return decay(TIMES.astype(y.dtype), *p) - y


def decays(size):
    rng = np.random.default_rng(0)
    height, rate, floor = rng.uniform([1, 0.5, -0.2], [3, 2, 0.2], (size, 3)).T[..., None]
    return height * np.exp(-rate * TIMES) + floor + 0.02 * rng.normal(size=(size, len(TIMES)))


@pytest.fixture
def few_lanes(monkeypatch, accelerator):
    """So that a small batch is refilled and narrowed."""
    suited = platform.ACCELERATOR._replace(lanes=32, least_narrowed=32)
    for name in ("CPU", "ACCELERATOR"):
        monkeypatch.setattr(platform, name, suited)


def alone(fun, starts, *data, **keywords):
    runs = [
        jaxtr.minimize(fun, x0, tuple(own), **keywords)
        for x0, *own in zip(starts, *data, strict=True)
    ]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *runs)


def test_loops_in_lockstep_take_the_turns_that_they_would_have():
    def nested(limits, lockstep=None):
        def turn(carry):
            inner = while_loop(
                lockstep,
                lambda c: c[0] < limits[1],
                lambda c: (c[0] + 1, 3 * c[1] % 1009),
                (carry[0] % 3, carry[1]),
                2,
            )
            after = while_loop(lockstep, lambda c: c % limits[2] > 0, lambda c: c + 1, inner[1], 3)
            return carry[0] + 1, after + 1

        return while_loop(
            lockstep, lambda c: c[0] < limits[0], turn, (0 * limits[0], limits[0] + 1), 1
        )

    @jax.jit
    def one_pass(limits, paused):
        return nested(limits, lockstep := Lockstep(paused)), lockstep.paused

    paused, passes = jax.tree.map(jnp.zeros_like, one_pass(np.ones(3, int), None)[1]), 0
    for limits in np.random.default_rng(0).integers([0, 0, 1], 8, (40, 3)):
        found, paused = one_pass(limits, paused)
        while paused.waiting:
            (found, paused), passes = one_pass(limits, paused), passes + 1
        assert np.array_equal(found, jax.jit(nested)(limits))
    assert passes > 200


@pytest.mark.usefixtures("few_lanes")
@pytest.mark.thorough
def test_members_end_as_they_would_alone_through_refills_and_narrowing(dtype):
    starts = np.random.default_rng(0).uniform(-2, 2, (150, 2))
    starts[17, 0] = np.nan
    keywords = {"gtol": 1e-3, "history": 4, "method": PLAIN}
    runs, single = (
        jaxtr.minimize_batch(rosenbrock, starts, **keywords),
        alone(rosenbrock, starts, **keywords),
    )
    assert runs.message == "150 solves: 149 CONVERGED, 1 NON_FINITE."
    assert_allclose(runs.x, single.x, atol=tolerance(dtype, 5e-3, 1e-8))
    assert_allclose(runs.history.fun[:, :2], single.history.fun[:, :2], rtol=1e-3)
    # In float32 the rounding of a formed H changes some paths.
    for name in tolerance(dtype, ["status"], ["status", "nit", "nfev", "nhev"]):
        assert np.array_equal(getattr(runs, name), getattr(single, name))


@pytest.mark.thorough
def test_a_run_of_cg_that_outlasts_its_pass_is_resumed():
    def fun(x):
        return jnp.sum(jnp.cosh(scipy.linalg.hilbert(5)[:, :4] @ (x - 1)))

    starts = np.random.default_rng(0).normal(size=(20, 4))
    runs, single = jaxtr.minimize_batch(fun, starts, history=20), alone(fun, starts, history=20)
    assert runs.history.cg_steps.max() > 4
    assert runs.success.all()
    assert_allclose(runs.x, 1, atol=1e-9)
    assert_allclose(runs.history.fun[:, :3], single.history.fun[:, :3], rtol=1e-6)


@pytest.mark.thorough
def test_fits_within_bounds_end_as_they_would_alone():
    fun, ys = jaxtr.sum_of_squares(misfit), decays(40)
    starts, keywords = (
        np.tile([2.0, 1, 0], (40, 1)),
        {"bounds": jaxtr.Bounds([0, 0, 0], [2.5, 1.5, 9]), "gtol": 1e-7},
    )
    runs, single = (
        jaxtr.minimize_batch(fun, starts, ys, 0, **keywords),
        alone(fun, starts, ys, **keywords),
    )
    assert runs.success.all()
    assert 20 < np.sum((runs.x == 0) | (runs.x == np.array([[2.5, 1.5, 9]]))) < 80
    assert_allclose(runs.x, single.x, atol=1e-12)
    chex.assert_trees_all_equal((runs.nit, runs.nfev), (single.nit, single.nfev))


@pytest.mark.thorough
def test_the_certificate_and_the_second_stage_judge_each_member(dtype):
    def fun(x, kind):
        well, tail = (x[1] ** 2 - 1) ** 2, 1 + jnp.exp(-x[1])
        return x[0] ** 2 + jnp.select([kind == 0, kind == 1], [well, tail], -x[1])

    starts, kinds = np.array([[1, 0.5], [1, 0], [1, 0], [1, 0]]), np.array([0, 0, 1, 2], "i4")
    runs = jaxtr.minimize_batch(fun, starts, kinds, 0)
    assert runs.status.tolist() == [0, 0, Status.STALLED, Status.UNBOUNDED]
    assert runs.isolated.tolist() == [True, True, False, False]
    assert_allclose(np.abs(runs.x[:2]), [[0, 1]] * 2, atol=1e-5)


@pytest.mark.parametrize("bounds", [None, jaxtr.Bounds(0, 9)])
def test_a_pass_under_vmap_has_no_inner_loop(bounds):
    def solve(x0, y):
        return jaxtr.minimize(jaxtr.sum_of_squares(misfit), x0, y, bounds=bounds, method=PLAIN).x

    text = jax.jit(jax.vmap(solve)).lower(np.ones((9, 3)), decays(9)).as_text()
    assert text.count("stablehlo.while") == 2  # one of rounds, and one of passes


@pytest.mark.thorough
@pytest.mark.usefixtures("few_lanes")
def test_slow_members_hold_up_only_the_narrow_lanes(monkeypatch):
    def counted(one_pass, given, lanes, few, work, passes=queue._passes):
        lanes, left = passes(one_pass, given, lanes, few, work)
        jax.debug.callback(lambda n: made.append((len(lanes.live), int(n))), work - left)
        return lanes, left

    def fun(x, steepness):
        return steepness * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    made, steepness = [], np.where(np.arange(64) == 60, 1e6, 1.0)
    monkeypatch.setattr(queue, "_passes", counted)
    runs = jaxtr.minimize_batch(fun, np.array([-1.2, 1]), steepness, 0, None, gtol=1e-6)
    jax.effects_barrier()
    assert runs.success.all()
    assert sum(n for width, n in made if width == 32) < 3 * runs.nfev[0] < runs.nfev[60] // 4


@pytest.mark.thorough
def test_vmap_over_a_tolerance_and_data_with_derivatives():
    def solve(gtol, own):
        return jaxtr.minimize(lambda x: jnp.exp(x) - own * x, 0.0, gtol=gtol, method=PLAIN).x

    gtol, own = jnp.array([9, 1e-12, 1e-12]), jnp.array([2.0, 3, 4])
    assert_allclose(jax.vmap(solve)(gtol, own), np.log([1, 3, 4]))
    assert_allclose(
        jax.grad(lambda own: jax.vmap(solve)(gtol, own)[1:].sum())(own), [0, 1 / 3, 1 / 4]
    )


@pytest.mark.thorough
def test_a_batch_that_the_device_cannot_hold_goes_in_parts(monkeypatch, capsys):
    def solve(**keywords):
        fun = lambda x, y: (jnp.sum(jnp.cosh(x - y)), jax.random.key(1))  # noqa: E731
        return jaxtr.minimize_batch(fun, 0.0, ys, 0, None, has_aux=True, method=PLAIN, **keywords)

    ys, sizes = np.random.default_rng(0).normal(size=(101, 1)).repeat(30, axis=1), set()
    monkeypatch.setattr(platform, "memory", lambda: 10**5)
    runs = solve(progress=True, callback=lambda part: sizes.add(len(part.x)))
    assert sizes == {34}
    assert "101/101" in capsys.readouterr().err
    assert runs.success.all()
    assert runs.aux.shape == (101,)
    assert_allclose(runs.x, ys[:, 0], atol=1e-12)
    stopped = solve(callback=lambda _: True)
    assert stopped.status[34:].tolist() == [Status.STOPPED] * 67


@pytest.mark.thorough
@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_curves_stay_on_the_device_and_are_read_as_numpy(loss, dtype):
    ys, bounds = decays(30).astype(dtype), ([0, 0, 0], np.inf)
    # So nearly straight that J'J has too few digits, and its errors are measured again.
    ys[5] = (
        2 * np.exp(-tolerance(dtype, 0.2, 0.01) * TIMES)
        + 0.1
        + tolerance(dtype, 1e-3, 1e-7) * np.sin(TIMES**2)
    )
    given = map(
        jnp.asarray,
        (TIMES.astype(dtype), ys, np.tile([2, 1, 0.1], (30, 1)).astype(dtype), 1 + 0 * ys),
    )
    fits = jaxtr.curve_fit(decay, *given, bounds=bounds, loss=loss, batch_axis=0)
    assert all(
        isinstance(a, jax.Array) for a in jax.tree.leaves((fits._data.tree[:3], fits._errors))
    )
    public = (
        fits.x,
        fits.success,
        fits.status,
        fits.standard_errors,
        fits.correlation,
        fits.dof,
        *fits,
    )
    assert all(type(array) is np.ndarray for array in public)
    for k in (0, 1, 2, 5, 29):
        one = jaxtr.curve_fit(decay, TIMES, ys[k], [2, 1, 0.1], bounds=bounds, loss=loss)
        assert_allclose(fits[k,].x, one.x, atol=tolerance(dtype, 1e-4, 1e-9))
        assert_allclose(fits.standard_errors[k], one.standard_errors, rtol=1e-3)
    assert_allclose(fits.predict(TIMES)[1][29], one.predict(TIMES)[1], rtol=1e-3)
    assert "30 solves" in repr(fits)


@pytest.mark.thorough
@pytest.mark.usefixtures("float32")
def test_curves_from_the_host_keep_float64_and_have_intervals():
    def line(t, slope):
        return slope * t

    ys = np.arange(1, 4)[:, None] * TIMES + np.sin(TIMES**2)[None]
    fits = jaxtr.curve_fit(line, jnp.arange(20.0), ys, batch_axis=0)
    assert_allclose(fits[2,].x, ys[2] @ np.arange(20) / np.sum(np.arange(20) ** 2), rtol=1e-13)
    assert_allclose(fits.intervals()[1], fits.x + fits.standard_errors, rtol=1e-5)


@pytest.mark.thorough
def test_an_objective_that_cannot_be_mapped_goes_in_turn():
    @jax.custom_jvp
    def target(y):
        return jax.pure_callback(np.sqrt, jax.ShapeDtypeStruct((), y.dtype), y)

    target.defjvps(None)
    runs = jaxtr.minimize_batch(lambda x, y: (x - target(y)) ** 2, 0.0, np.arange(3.0), 0, None)
    assert_allclose(runs.x, np.sqrt(np.arange(3)))


@pytest.mark.parametrize("size", [3, 4, 45, 200])
@pytest.mark.parametrize(("factorise", "solve"), [(f.factorise, f.solve) for f in (band, cyclic)])
def test_a_factor_of_a_band_solves_it_and_is_definite_if_the_band_is_not(size, factorise, solve):
    rng, width = np.random.default_rng(size), band.WIDTH if factorise is band.factorise else 4
    offsets = np.subtract.outer(np.arange(size), np.arange(size))
    root = np.where((offsets >= 0) & (offsets <= width), rng.normal(size=(size, size)), 0)

    @jax.jit
    def inverse(matrix):
        rows = jnp.stack(
            [
                jnp.resize(jnp.pad(jnp.diagonal(matrix, k), (0, size)), size)
                for k in range(width + 1)
            ]
        )
        factor = factorise(rows.T)
        return jax.vmap(lambda b: solve(factor, b))(jnp.eye(size))

    definite = root @ root.T + np.eye(size) / 100
    assert_allclose(inverse(definite), scipy.linalg.inv(definite), atol=1e-8)
    residuals = rng.normal(size=(50, size))
    assert np.all(np.sum(residuals @ inverse(root + root.T) * residuals, axis=1) > 0)


@pytest.mark.thorough
def test_a_long_chain_is_solved_with_the_band_and_no_loop_over_its_rows(dtype):
    def string(x):
        return jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) / 2 - x[0]

    size = tolerance(dtype, 500, 5000)
    result = jaxtr.minimize(string, np.zeros(size))
    assert result.success
    assert_allclose(result.x, np.linspace(1, 0, size + 2)[1:-1], atol=tolerance(dtype, 1e-3, 1e-9))
    assert result.nhev < tolerance(dtype, 10, 4) * size
    jaxpr = jax.make_jaxpr(lambda x: jaxtr.minimize(string, x).x)(np.zeros(size))
    assert max(map(int, re.findall(r"length=(\d+)", str(jaxpr)))) < 100


@pytest.mark.thorough
def test_a_large_sum_of_squares_is_tested_with_its_true_hessian():
    """J'J is definite at this maximum, from which the gradient shows no way."""
    fun = jaxtr.sum_of_squares(lambda x: (x, 2 * (x**2 - 1)))
    result = jaxtr.minimize(fun, np.zeros(50), method=PLAIN)
    assert result.success
    assert_allclose(result.x**2, 7 / 8)


def test_members_that_need_much_memory_go_a_few_at_a_time():
    def total(x, shared):
        return loops.sharing_memory(lambda x: jnp.sum(x * shared), x, platform.room() // 4)

    xs, shared = np.arange(12.0), np.ones(777)
    program = jax.jit(jax.vmap(total, (0, None))).lower(xs, shared)
    assert set(re.findall(r"tensor<([2-9]|\d\d)x777x", program.as_text())) == {"4"}
    assert_allclose(program.compile()(xs, shared), 777 * xs)


@pytest.mark.parametrize("target", ["cuda", "tpu"])
@pytest.mark.parametrize("n", [2, pytest.param(300, marks=pytest.mark.thorough)])
def test_the_front_ends_lower_with_no_host_callback(target, n, float32):
    box = jaxtr.Bounds(-3, 3)
    optimizer = jaxtr.trust_region(rosenbrock, bounds=box)

    def solve(x0):
        starts = jnp.outer(jnp.linspace(0, 1, 2**14), x0)
        batch = jaxtr.minimize_batch(rosenbrock, starts, bounds=box)
        updates, _ = optimizer.update(None, optimizer.init(x0), x0)
        return jaxtr.minimize(rosenbrock, x0).x, batch.x, optax.apply_updates(x0, updates)

    text = jax.export.export(jax.jit(solve), platforms=[target])(jnp.zeros(n)).mlir_module()
    assert f"tensor<16384x{n}xf32>" in text
    assert f"tensor<1024x{n}xf32>" in text
    assert not re.findall(
        "callback|next_after|infeed|outfeed", "".join(re.findall(r"(?m)^[^#].*", text))
    )


def test_a_numpy_objective_is_solved_on_the_host(monkeypatch):
    def spied(*arguments, solve=jaxtr.scipy_adapter.minimize, **keywords):
        names.append(platform.name())
        return solve(*arguments, **keywords)

    names = []
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jaxtr.scipy_adapter, "minimize", spied)
    keywords = {"jac": lambda x: 2 * (x - 1), "options": {"method": "steihaug"}}
    result = scipy.optimize.minimize(
        lambda x: np.sum((x - 1) ** 2), [0.0], method=jaxtr.scipy_method, **keywords
    )
    assert_allclose(result.x, 1)
    assert names == ["cpu"]
