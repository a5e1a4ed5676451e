"""A success is right: on fits that people have had trouble with, and in any linear variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import Reason, Status
from tests.problems import tolerance

pytestmark = pytest.mark.thorough  # nearly all of these compile the second stage


def plain(residuals):
    return lambda x, *args: jnp.sum(residuals(x, *args) ** 2) / 2


both_forms = pytest.mark.parametrize("form", [plain, jaxtr.sum_of_squares])


def objective(form, model):
    return form(lambda p, t, y: model(jnp, p, t) - y)


def noise(points):
    return np.sin(np.arange(points) ** 2.0)


def least(model, t, y, near):
    """The minimum of half the sum of squares, by SciPy in float64."""
    unit = np.abs(y).max()
    fit = scipy.optimize.least_squares(lambda p: (model(np, p * near, t) - y) / unit, [1, 1, 1])
    return fit.cost * unit**2


def assert_honest(result, minimum):
    if result.success:
        assert_allclose(result.fun, minimum, rtol=1e-3)
    else:
        assert result.reason in (Reason.PRECISION, Reason.VALLEY, Reason.PLATEAU)
        words = {Reason.PRECISION: "Precision ran out", Reason.VALLEY: "valley"}
        assert (
            words.get(int(result.reason), "plateau, f no longer responds to x[") in result.message
        )


@both_forms
def test_straight_lines_against_years_and_timestamps(form, dtype):
    fun, k = objective(form, lambda xp, p, t: p[0] + p[1] * t), np.arange(31.0)
    y, start = 0.02 * k + 0.05 * noise(31), np.ones(2)
    axes = [(1990, 1), (1.7e9, 86400)] + [(1.7e9, 10)] * (dtype is np.float64)
    for origin, spacing in axes:
        result = jaxtr.minimize(fun, start, (origin + spacing * k, y))
        assert result.success
        assert_allclose(result.x[1] * spacing, 0.020027, rtol=tolerance(dtype, 1e-3, 3e-5))
        assert_allclose(result.fun, 0.019062, rtol=1e-3)
        if form is not plain:
            errors = jaxtr.covariance(fun, result, (origin + spacing * k, y))
            assert errors.success
            assert_allclose(errors.standard_errors[1] * spacing, 0.000728, rtol=5e-3)

    result = jaxtr.minimize(fun, start, (1.7e9 + k, y))
    assert result.success == (dtype is np.float64)
    if dtype is np.float32:
        assert "float64 data in args[0] lost their spread" in result.message
        assert "x64" in result.message

    result = jaxtr.minimize(fun, start, (k, np.where(k == 17, np.nan, y)))
    assert result.status == Status.NON_FINITE
    assert "args[1][17] is nan" in result.message


@both_forms
def test_half_a_million_rows(form, float32):
    rng = np.random.default_rng(0)
    columns = (np.array([1, 100, 0]) + [0, 1, 100] * rng.normal(size=(500_000, 3))).astype("f4")
    y = (columns @ [3, 0.5, -0.02] + rng.normal(size=len(columns))).astype("f4")
    result = jaxtr.minimize(objective(form, lambda xp, p, t: t @ p), np.zeros(3), (columns, y))
    columns, y = columns.astype(float), y.astype(float)
    errors = np.diag(np.linalg.inv(columns.T @ columns)) ** 0.5
    assert result.success
    assert np.all(np.abs(np.asarray(result.x) - np.linalg.lstsq(columns, y)[0]) < errors / 10)


def bell(xp, p, t):
    return p[0] * xp.exp(-((t - p[1]) ** 2) / p[2] ** 2)


@both_forms
def test_faint_peaks_and_plateaus(form, dtype):
    fun, t = objective(form, bell), np.linspace(1, 2, 60)
    truth = np.array([1.2e-15, 1.4, 0.11 * 2**0.5])
    y = bell(np, truth, t) + 2e-17 * noise(60)
    result = jaxtr.minimize(fun, np.array([1, 1.35, 0.15 * 2**0.5]), (t, y))
    assert result.success
    assert_allclose(np.abs(result.x), truth, rtol=0.01)
    if dtype is np.float64:
        assert_honest(
            jaxtr.minimize(fun, np.array([1, 0, 2**0.5]), (t, y)), least(bell, t, y, truth)
        )

    t = np.linspace(0, 0.085, 60)
    y = bell(np, [1, 0.0425, 0.019], t) + 0.03 * noise(60)
    result = jaxtr.minimize(fun, np.array([1.0, 0, 1]), (t, y))
    assert result.success
    assert_allclose(result.fun, 0.01275, rtol=1e-3)


@both_forms
def test_an_endless_valley(form, dtype):
    def decay(xp, p, t):
        return p[0] * xp.exp(p[1] * t) + p[2]

    fun, t = objective(form, decay), np.linspace(0, 60, 40)
    y = decay(np, [3, -0.07, 22], t) + 0.02 * noise(40)
    for rate in (-1, -0.01):
        result = jaxtr.minimize(fun, np.array([1, rate, 1.0]), (t, y))
        assert result.success
        assert_allclose(result.fun, 0.00369, rtol=1e-3)
    # A growing exponential can reach that minimum only by a leap past the straight line.
    for rate in (0.5, 0.1):
        result = jaxtr.minimize(fun, np.array([1, rate, 1.0]), (t, y))
        leapt = result.fun < 0.0037
        assert result.reason == (Reason.NONE if leapt else Reason.VALLEY)
        assert result.success == leapt
    # Against a line, there is nowhere else to go.
    result = jaxtr.minimize(fun, np.array([-1, -0.01, 1.0]), (t, t / 10), maxiter=3000)
    assert (bool(result.success), result.reason) == (False, Reason.VALLEY)


@both_forms
def test_a_derivative_of_infinity_times_zero(form, dtype):
    def response(xp, p, dose):
        u = (dose / p[1]) ** p[2]
        return p[0] * u / (1 + u)

    fun, dose = objective(form, response), np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100])
    y = response(np, [10, 2, 0.8], dose)
    for slope in (1.5, 0.9):
        result = jaxtr.minimize(fun, np.array([8, 1, slope]), (dose, y))
        assert result.success
        assert_allclose(result.x, [10, 2, 0.8], rtol=tolerance(dtype, 1e-3, 1e-7))
        assert "differences were used" in result.message
    assert "differences" not in jaxtr.minimize(fun, np.array([8, 1, 0.9]), (dose + 0.01, y)).message


@pytest.mark.parametrize("n", [3, 50])
def test_a_tilted_valley_between_steep_walls_is_unbounded(n, dtype):
    def fun(x, wall, tilt):
        return (wall @ x) ** tolerance(dtype, 4, 10) + tilt @ x

    rng = np.random.default_rng(0)
    for _ in range(1000 if n == 3 else 10):
        sides = rng.uniform(0, 50 / n, n), rng.normal(size=n)
        result = jaxtr.minimize(fun, np.full(n, 10.0), sides, maxiter=3000)
        assert result.status == Status.UNBOUNDED, result.message


@pytest.mark.parametrize("n", [2, 50])
def test_a_flat_minimum_is_a_success_and_a_plateau_is_not(n):
    assert jaxtr.minimize(lambda x: jnp.sum(jnp.maximum(x, 0) ** 2), np.linspace(1, 2, n)).success

    def fun(p, unit):
        return jnp.sum((p["level"] - 1) ** 2) + unit * (1 + jnp.exp(-p["rate"]))

    start = {"level": np.zeros(n - 1), "rate": 0.0}
    result = jaxtr.minimize(fun, start, 1.0)
    assert (result.status, result.reason) == (Status.STALLED, Reason.PLATEAU)
    assert "responds to x['rate']." in result.message


WELLS = {
    "Gaussian": (lambda y: -jnp.exp(-(y**2)), np.linspace(1, 30, 30)),
    "Lorentzian": (lambda y: -1 / (1 + y**2) ** 4, np.logspace(0, 8, 30)),
    "Lennard-Jones": (lambda y: (1 / y) ** 12 - 2 * (1 / y) ** 6, np.logspace(0.1, 8, 30)),
}


@pytest.mark.parametrize("name", WELLS)
def test_the_far_tail_of_a_well_is_no_minimum(name, dtype):
    well, starts = WELLS[name]

    def fun(x):  # zero on the tail, so that its own rounding says nothing
        return (x[0] - 1) ** 2 + well(x[1])

    results = [jaxtr.minimize(fun, np.array([0, start])) for start in starts]
    assert results[0].success
    for result in results:
        if result.success:
            assert_allclose(result.fun, -1, rtol=1e-5)
        else:
            assert result.reason == Reason.PLATEAU
            assert "responds to x[1]." in result.message


def test_a_pole_and_a_kink_are_no_plateaus_and_a_quartic_is_a_minimum(dtype):
    shapes = [lambda y: jnp.log(y**2), lambda y: -1 / (y - 0.1) ** 2, jnp.abs, lambda y: y**4]

    def fun(x, which):
        return (x[0] - 1) ** 2 + 1 + jax.lax.switch(which, shapes, x[1])

    for start in np.geomspace(0.2, 3, 25):
        log, inverse, kink, quartic = (
            jaxtr.minimize(fun, np.array([0.3, start]), np.array(which)) for which in range(4)
        )
        assert not log.success
        assert not inverse.success
        assert kink.reason in (Reason.NO_DESCENT, Reason.NONE)
        assert quartic.success
        assert_allclose(quartic.x, [1, 0], atol=1e-4)


@pytest.mark.parametrize("n", [2, 50])
def test_a_variance_that_collapses_onto_one_datum_is_no_success(n, dtype):
    data = np.array([0, 1.3, 2, -1, 3])

    def mixture(x):
        narrow = jnp.exp(-((data / x[0]) ** 2) / 2) / jnp.abs(x[0])
        wide = jnp.exp(-((data - x[1]) ** 2) / 8) / 2
        return -jnp.sum(jnp.log(narrow + wide)) + jnp.sum(x[2:] ** 2)

    collapsed, sound = (jaxtr.minimize(mixture, np.array([s] + [0.3] * (n - 1))) for s in (0.2, 2))
    assert abs(collapsed.x[0]) < 1e-9
    assert not collapsed.success
    assert sound.success


@both_forms
def test_a_start_on_a_plateau_is_told_from_an_unused_parameter(form, float32):
    fun, t = objective(form, lambda xp, p, t: bell(xp, p, t) + p[3]), np.linspace(400, 600, 60)
    y = bell(np, [2, 500, 30], t) + 0.05 * noise(60)
    result = jaxtr.minimize(fun, np.array([1.0, 1, -1e-5, 1, 1]), (t, y))  # too narrow to be found
    assert (result.status, result.reason) == (Status.STALLED, Reason.PLATEAU)
    assert "responds to x[1], x[2]." in result.message
    result = jaxtr.minimize(fun, np.ones(5), (t, y))
    assert result.fun < 0.9 * np.sum((y - y.mean()) ** 2) / 2  # a probe has found the data
    assert result.x[4] == 1
    result = jaxtr.minimize(fun, np.array([1.0, 480, 50, 0, 7]), (t, y))
    assert result.success
    assert result.x[4] == 7


@both_forms
def test_a_redundant_parameter_inside_an_exponential_is_no_plateau(form, dtype):
    fun, t = objective(form, lambda xp, p, t: p[0] * xp.exp(p[1] + p[2] * t)), np.linspace(0, 3, 40)
    y = 2 * np.exp(-t) + 0.02 * noise(40)
    for start in np.random.default_rng(0).uniform([0.5, -1, -2], [3, 1, 0], (10, 3)):
        result = jaxtr.minimize(fun, start, (t, y))
        assert result.success
        assert_allclose([result.x[0] * np.exp(result.x[1]), result.x[2]], [2, -1], rtol=0.02)


def test_what_is_not_confirmed_has_a_reason_under_jit_and_no_derivative():
    def solve(unit):
        result = jaxtr.minimize(lambda x: unit * (1 + jnp.exp(-x)), 0.0)
        return result.x, result.reason

    slope, reason = jax.jit(jax.grad(solve, has_aux=True))(1.0)
    assert np.isnan(slope)
    assert reason == Reason.PLATEAU


PARABOLAS = jaxtr.sum_of_squares(
    jax.vmap(lambda p, t, y: p[0] + p[1] * t + p[2] * t**2 - y, (0, None, None))
)


def curved_residuals(xp, z):
    return z + xp.sin(z) / 2


def in_new_variables(x, matrix, shift):
    """The one minimum is at z = 0, where f = 0.005."""
    return jnp.append(curved_residuals(jnp, matrix @ x - shift), 0.1)


def changes_of_variables(n, eps, members):
    """z = matrix x - shift: rotated, scaled and shifted, with conditions up to 1 / eps."""
    rng = np.random.default_rng(n)
    for condition in eps ** -np.linspace(0, 1, members):
        left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
        spectrum = condition ** -rng.permutation(np.append([0, 1], rng.uniform(size=n - 2)))
        units = 10 ** (rng.uniform(-1, 1, n) * rng.choice([0, 4]))
        matrix = left * spectrum @ right / units[None]
        answer = units * rng.normal(size=n) * 10 ** rng.uniform(-1, 2)
        start = answer + np.linalg.solve(matrix, rng.normal(size=n)) * condition ** -rng.uniform()
        yield condition, matrix, matrix @ answer, start


@pytest.mark.parametrize(
    ("n", "form"),
    [(2, plain), (7, jaxtr.sum_of_squares), (30, plain), (60, jaxtr.sum_of_squares), (200, plain)],
)
def test_a_success_is_right_in_any_linear_variables(n, form, dtype):
    eps = float(np.finfo(dtype).eps)
    fun = form(in_new_variables)

    def excess(x, matrix, shift):
        z = matrix.astype(np.longdouble) @ np.asarray(x) - shift
        return float(np.sum(curved_residuals(np, z) ** 2) / 2)

    for condition, *arrays in changes_of_variables(n, eps, 24 if n < 50 else 10):
        matrix, shift, start = (array.astype(dtype) for array in arrays)
        result = jaxtr.minimize(fun, start, (matrix, shift), maxiter=300)
        # Where H is formed, only the last digits of the dtype are out of reach.
        assert result.success or condition > eps ** (-0.6 if n < 50 else -0.2)
        if result.success:
            terms = np.abs(matrix) @ np.abs(np.asarray(result.x))
            rounding = np.sum((10 * eps * terms) ** 2) + 20 * eps * 0.005
            rounding += min((eps * condition) ** 2, 1e-3) * 0.005  # that of the gradient
            assert excess(result.x, matrix, shift) <= rounding
            again = jaxtr.minimize(fun, np.asarray(result.x), (matrix, shift), maxiter=300)
            assert excess(result.x, matrix, shift) - excess(again.x, matrix, shift) <= rounding


def test_copies_of_a_parabola_that_float32_can_hardly_fit(float32):
    """Fourteen copies are too many variables to form H, and CG cannot see the softest direction."""
    k = np.arange(31.0)
    y = 0.003 * (k - 12) ** 2 + 0.05 * noise(31)
    for first, spacing in ((0, 1), (1990, 1), (101_325, 10), (51.5, 0.005), (1.7e9, 86400)):
        t = (first + spacing * k).astype(np.float32)
        result = jaxtr.minimize(PARABOLAS, np.ones((14, 3)), (t, y), maxiter=1500)
        least = np.polyfit((t - t.mean(dtype=float)) / spacing, y, 2, full=True)[1][0] / 2
        assert result.success or first
        assert not result.success or float(result.fun) / 14 < 1.05 * least


def test_every_front_end_fits_a_line_against_years(float32):
    t = 1990 + np.arange(31.0)
    y = 0.02 * (t - 1990) + 0.05 * noise(31)
    fun = objective(jaxtr.sum_of_squares, lambda xp, p, t: p[0] + p[1] * t)
    bounds = jaxtr.Bounds(np.array([-100, 0]), np.array([100, 1]))

    solver = jaxtr.Solver(fun)
    state = solver.init(np.ones(2), t, y)
    while not state.done:
        state = solver.step(state, t, y)
    optimizer, x = jaxtr.trust_region(lambda p: fun(p, t, y)), jnp.ones(2)
    optimizer_state = optimizer.init(x)
    for _ in range(40):
        update, optimizer_state = optimizer.update(None, optimizer_state, x)
        x += update
    bounded = jaxtr.minimize(fun, np.ones(2), (t, y), bounds=bounds)
    batch = jaxtr.minimize_batch(fun, np.array([[1.0, 1], [0, 0]]), (t, y))

    assert state.status == optimizer_state.status == bounded.status == Status.CONVERGED
    assert batch.success.all()
    for point in (state.x, x, bounded.x, *batch.x):
        assert_allclose(point[1], 0.020027, rtol=1e-3)
