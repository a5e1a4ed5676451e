"""Numerical trouble at default settings. Small problems form H, and large ones do not: both run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import Reason, Status
from tests.problems import (
    START,
    classification,
    in_second_stage,
    logistic,
    logistic_solution,
    quadratic,
    rosenbrock,
    tolerance,
)

pytestmark = pytest.mark.thorough  # nearly all of these compile the second stage

both_sizes = pytest.mark.parametrize("copies", [1, 48])


def solve(fun, x0, copies=1, **keywords):
    """Minimise the sum of so many independent copies of the problem; x has a row for each."""
    x0 = np.broadcast_to(np.asarray(x0, float), (copies, *np.shape(x0)))
    result = jaxtr.minimize(lambda rows: jnp.sum(jax.vmap(fun)(rows)), x0, **keywords)
    assert np.all(np.isfinite(result.x))
    return result


SOLVABLE = {
    "trial outside the domain": (lambda x: x - jnp.log(x), 10, 1, 1e-10),
    "infinite Hessian": (lambda x: (x - 1) ** 2 + jnp.abs(x) ** 1.5, 0, 0.48025, 1e-5),
    "huge first gradient": (lambda b: 200 * (jnp.exp(b) - 2 * b), 15, np.log(2), 1e-10),
    "vanishing first curvature": (lambda b: 200 * (jnp.exp(b) - 2 * b), -60, np.log(2), 1e-10),
    "large offset": (lambda x: rosenbrock(x) + 1e12, START, 1, 1e-4),
    "cancellation in f": (lambda x: jnp.exp(x) - 1 - x, 1, 0, 1e-10),
}


@both_sizes
@pytest.mark.parametrize("name", SOLVABLE)
def test_solvable(name, copies):
    fun, x0, expected, atol = SOLVABLE[name]
    result = solve(fun, x0, copies)
    assert result.success
    assert_allclose(result.x, expected, atol=atol)


SLOPES = {
    "log cosh": (lambda x: jnp.logaddexp(x, -x), 1, 0),
    "Poisson": (lambda x: jnp.exp(x) - 2 * x, -1, np.log(2)),
}


@both_sizes
@pytest.mark.parametrize("name", SLOPES)
def test_a_start_far_up_a_straight_slope(name, copies):
    fun, side, expected = SLOPES[name]

    def total(x):
        return jnp.sum(fun(x))

    for distance, most_evaluations in ((15, 30), (100, 60), (300, 100), (1e4, 5000)):
        x0 = side * distance * np.linspace(1, 1.3, copies)
        both, alone = jaxtr.minimize(total, x0), in_second_stage(total, x0)
        for result in (both, alone):
            assert result.success
            assert_allclose(result.x, expected, atol=1e-9)
        assert alone.nfev - 1 <= most_evaluations  # the first is the plain stage's
        assert int(both.nfev) <= 1.1 * most_evaluations  # unscaled, each variable may cost a search


def test_overflow_at_a_trial_point(float32):
    features, labels = classification(columns=3)
    features = np.column_stack([100 + 10 * features, np.full(len(labels), 100)])

    def naive(w, features, labels):
        z = features @ w
        return jnp.sum(jnp.log(1 + jnp.exp(z)) - labels * z)

    best = logistic(logistic_solution(features, labels), features, labels)
    for x0 in (np.zeros(4), np.full(4, -0.05), np.full(4, 0.1)):
        result = jaxtr.minimize(naive, x0, (features, labels))
        assert result.success
        assert_allclose(result.fun, best, rtol=1e-5)


def test_non_finite_value_at_the_start():
    result = jaxtr.minimize(jnp.log, -1.0)
    assert (result.status, result.nit, result.x) == (Status.NON_FINITE, 0, -1)
    assert "value of the objective is nan" in result.message


def test_non_finite_gradient_at_the_start():
    x0 = {"fine": 1.0, "cone": np.zeros(3)}
    result = jaxtr.minimize(lambda x: x["fine"] ** 2 + jnp.linalg.norm(x["cone"]), x0)
    assert (result.status, result.nit) == (Status.NON_FINITE, 0)
    assert "gradient is not finite at the start, in x['cone']," in result.message


def test_a_minimum_on_the_edge_of_the_domain():
    result = jaxtr.minimize(lambda x: jnp.sqrt(x - 1) + x, 3.0)
    assert result.status == Status.NON_FINITE
    assert_allclose(result.x, 1, atol=1e-9)
    assert "`bounds`" in result.message


def powers(x, weights):
    return jnp.sum(weights[0] * x**2 + weights[1] * x**4 + weights[2])


@both_sizes
def test_minima_at_zero(copies, dtype):
    for weights in np.eye(3):
        result = jaxtr.minimize(powers, np.zeros(copies), weights)
        assert result.success
        assert not np.any(result.x)
        assert all(np.all(np.isfinite(leaf)) for leaf in jax.tree.leaves(result))
    for weights in np.eye(3)[:2]:
        result = jaxtr.minimize(powers, np.linspace(1, 2, copies), weights)
        assert result.success
        assert result.nit <= 100
        assert np.all(np.abs(result.x) < 1e-4)


@both_sizes
def test_start_on_a_maximum(copies):
    result = solve(lambda x: jnp.sum(jnp.cos(x)), [0, 0], copies)
    assert result.success
    assert_allclose(result.fun, -2 * copies)


def saddle(x, unit):
    return unit * (
        jnp.sum(x[1:] ** 2 * jnp.linspace(1, 9, len(x) - 1)) / 2 + (x[0] ** 2 - 1) ** 2 / 4
    )


@pytest.mark.parametrize("n", [2, 200])
def test_drawn_into_a_saddle(n):
    x0 = np.append(0.0, np.ones(n - 1))
    for unit in (1.0, 1e-20, 1e20):
        for start in (x0, 0 * x0):
            result = jaxtr.minimize(saddle, start, unit)
            assert result.success
            assert result.fun / unit < 1e-20
    assert jaxtr.minimize(saddle, x0, 1.0, gtol=1e-8).fun < 1e-12
    stuck = jaxtr.minimize(saddle, x0, 1.0, method=jaxtr.Method(probe_steps=0))
    assert_allclose(stuck.fun, 0.25)


def test_the_probe_is_bounded_and_counted():
    def fun(x):
        return jnp.sum(jnp.logspace(0, 4, 100) * x**2)

    for steps in (0, 7):
        result = jaxtr.minimize(fun, np.zeros(100), method=jaxtr.Method(probe_steps=steps))
        assert (bool(result.success), result.nhev) == (True, steps)


@both_sizes
def test_singular_hessian(copies):
    result = solve(lambda x: (x[0] + x[1] - 1) ** 2, [3, 4, 5], copies)
    assert result.success
    assert_allclose(result.x[:, 0] + result.x[:, 1], 1)
    assert np.all(result.x[:, 2] == 5)


@pytest.mark.parametrize("n", [6, 60])
def test_rank_deficient_fit_does_not_drift(n, dtype):
    rng = np.random.default_rng(0)
    matrix, y = rng.normal(size=(100, n // 2)) @ rng.normal(size=(n // 2, n)), rng.normal(size=100)
    best, *_ = np.linalg.lstsq(matrix, y)
    result = jaxtr.minimize(lambda x, a, y: jnp.sum((a @ x - y) ** 2), np.zeros(n), (matrix, y))
    assert result.success
    assert_allclose(result.fun, np.sum((matrix @ best - y) ** 2), rtol=1e-5)
    assert np.linalg.norm(result.x) < 10 * np.linalg.norm(best)


@both_sizes
def test_unbounded_below(copies, dtype):
    for fun in (lambda x: x, lambda x: -(x**2), lambda x: x**3):
        result = solve(fun, -1, copies)
        assert result.status == Status.UNBOUNDED
        assert result.nit <= 200
        assert np.all(np.isfinite(result.x))
        assert np.isfinite(result.fun)
    assert "unbounded" in result.message


@pytest.mark.parametrize("fun", [lambda x: -jnp.log(x), lambda x: -jnp.exp(x)])
def test_unbounded_slowly_or_fast(fun):
    result = solve(fun, 1)
    assert result.status == Status.UNBOUNDED
    assert result.nit <= 200


@pytest.mark.parametrize("n", [5, 300])
def test_a_rippled_slope_is_no_success(n):
    def fun(x):
        return jnp.sum(x) + jnp.sum(jnp.cos(2 * x[1:-1] - x[0] - x[-1])) / 2

    assert jaxtr.minimize(fun, np.arange(1, n + 1) / (n + 1)).status == Status.UNBOUNDED


@both_sizes
def test_an_infimum_never_reached(copies, dtype):
    features, _ = classification(columns=copies + 1)
    margins = features * np.sign(features.sum(axis=1, keepdims=True))
    separable = jaxtr.minimize(
        lambda w, m: jnp.sum(jax.nn.softplus(-m @ w)), np.zeros(copies + 1), margins
    )
    for result in (solve(lambda x: jnp.exp(-x), 0, copies), separable):
        assert (result.status, result.reason) == (Status.STALLED, Reason.PLATEAU)
        assert result.nit < 1000
        assert 0 <= result.fun < 1e-20
        assert np.all(np.isfinite(result.x))


def test_a_kink(dtype):
    result = solve(lambda x: jnp.abs(x) + 0.1 * x, 0.3)
    assert (result.status, result.reason) == (Status.STALLED, Reason.NO_DESCENT)
    assert result.nit <= 200
    assert np.abs(result.x) < 1e-6


def test_a_kink_that_is_no_minimum_is_no_success():
    result = jaxtr.minimize(lambda x: 10 * jnp.abs(x[0] - x[1] ** 2) + (x[0] - 4) ** 2, [0.3, 1.0])
    assert (result.status, result.reason) == (Status.STALLED, Reason.NO_DESCENT)
    assert_allclose(result.x[0], result.x[1] ** 2)  # on the kink
    assert result.fun > 1  # and short of the minimum at the end of it


@both_sizes
def test_a_wrong_derivative(copies):
    @jax.custom_jvp
    def square(x):
        return x**2

    square.defjvps(lambda t, _, x: -2 * x * t)
    result = solve(square, 1, copies)
    assert result.status == Status.STALLED
    assert result.fun <= copies
    assert "check" in result.message


@both_sizes
def test_the_units_of_f_do_not_matter(copies, dtype):
    def fun(x, unit):
        return unit * jnp.sum(jax.vmap(rosenbrock)(x))

    x0 = np.tile(START, (copies, 1))
    for unit in (1e20, 1e-20):
        result = jaxtr.minimize(fun, x0, unit)
        assert result.success
        assert_allclose(result.x, 1, atol=tolerance(dtype, 1e-4, 1e-6))
    if dtype is np.float64:  # a power of four changes no rounding, so nothing may change
        plain, scaled = (jaxtr.minimize(fun, x0, unit) for unit in (1.0, 4.0**30))
        assert (plain.nit, plain.nhev) == (scaled.nit, scaled.nhev)


@both_sizes
def test_mixed_units_in_x(copies):
    units = np.array([1e6, 1e-6])
    result = solve(lambda x: rosenbrock(x / units), START * units, copies)
    assert result.success
    assert_allclose(result.x / units[None], 1, rtol=1e-6)


@pytest.mark.parametrize("n", [4, 60])
def test_logistic_regression_is_as_accurate_as_the_dtype(n, dtype):
    features, labels = classification(1000, n)
    expected = logistic_solution(features, labels)
    for units in (np.ones(n), np.logspace(-4, 4, n)):
        result = jaxtr.minimize(logistic, np.zeros(n), (features * units, labels))
        assert result.success
        assert_allclose(np.asarray(result.x) * units, expected, atol=tolerance(dtype, 1e-5, 1e-12))


@pytest.mark.parametrize("n", [4, 60])
def test_a_tolerance_out_of_reach(n, float32):
    data = classification(1000, n)
    reachable = jaxtr.minimize(logistic, np.zeros(n), data, gtol=1e-3)
    for gtol in (1e-12, 0):
        result = jaxtr.minimize(logistic, np.zeros(n), data, gtol=gtol)
        assert (result.status, bool(result.success)) == (Status.PRECISION_LIMIT, False)
        assert result.nit <= reachable.nit + 40
        assert "x64" in result.message
        assert_allclose(result.x, logistic_solution(*data), atol=1e-5)


@pytest.mark.parametrize("n", [20, 50])
def test_cg_that_cannot_converge(n, float32):
    matrix = scipy.linalg.hilbert(n).astype(np.float32)
    assert np.linalg.eigvalsh(matrix.astype(float))[0] < 0  # rounding has left f with no minimum
    result = jaxtr.minimize(quadratic, np.zeros(n), (matrix, np.ones(n)))
    assert result.status == Status.UNBOUNDED
    assert np.all(np.isfinite(result.x))
    assert -np.inf < result.fun <= 0


def test_a_million_variables_take_linear_memory():
    def fun(x):
        return jnp.sum(jnp.cosh(x - 1)) + jnp.sum(jnp.diff(x) ** 2)

    x0 = jnp.linspace(0, 2, 10**6)
    program = jax.jit(lambda x0: jaxtr.minimize(fun, x0)).lower(x0).compile()
    assert program.memory_analysis().temp_size_in_bytes < 40 * x0.nbytes
    result = program(x0)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-9)


@pytest.mark.parametrize("n", [5, 45])
def test_no_false_success_on_random_problems(n, dtype):
    """Smooth, nonconvex and bounded below, in random units. Float64 NumPy is the judge."""
    rng, members = np.random.default_rng(n), 100
    matrices = rng.normal(size=(members, n + 3, n)) / n**0.5
    shifts, waves = rng.normal(size=(members, n + 3)), rng.uniform(0, 2, members)
    x_units = 10 ** (rng.uniform(-1, 1, (members, n)) * rng.choice([0, 1, 4], (members, 1)))
    f_units, offsets = 10 ** rng.uniform(-12, 12, members), rng.choice([0, -50, 1e3], members)
    starts = rng.normal(size=(members, n)) * 10 ** rng.uniform(-2, 2, (members, 1))

    def fun(x, matrix, shift, wave, x_unit, f_unit, offset):
        z = matrix @ (x / x_unit) + shift
        return f_unit * (jnp.sum(jnp.sqrt(1 + z**2) + 0.05 * z**2 + wave * jnp.sin(z)) + offset)

    args = matrices, shifts, waves, x_units, f_units, offsets
    runs = jaxtr.minimize_batch(fun, starts * x_units, args, in_axes=0)
    assert all(np.all(np.isfinite(leaf)) for leaf in jax.tree.leaves(runs))
    assert runs.success.all()
    z = np.einsum("kij,kj->ki", matrices, np.asarray(runs.x) / x_units) + shifts
    slopes = z / np.sqrt(1 + z**2) + 0.1 * z + waves[:, None] * np.cos(z)
    bends = (1 + z**2) ** -1.5 + 0.1 - waves[:, None] * np.sin(z)
    assert np.abs(np.einsum("kij,ki->kj", matrices, slopes)).max() < tolerance(dtype, 1e-3, 1e-10)
    assert np.linalg.eigvalsh(np.einsum("kia,ki,kib->kab", matrices, bends, matrices)).min() > 0


def test_a_fine_variable_makes_up_for_steps_that_round_away():
    def fun(x):
        return 5e5 * ((x[0] - 1000) + x[1]) ** 2 + ((x[0] - 1000) - 0.001) ** 2 / 2

    # One unit of rounding in x[0] moves the gradient by 1e-7, which only x[1] can undo.
    for x0 in np.random.default_rng(0).normal([1000, 0], size=(300, 2)):
        result = jaxtr.minimize(fun, x0, gtol=1e-9)
        assert result.success
        assert np.linalg.norm(jax.grad(fun)(result.x)) <= 1e-9
