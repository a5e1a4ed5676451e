"""The certificate on ordinary statistics, chemistry and geometry, with H formed and without."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import jaxtr
from benchmarks import verdict_problems
from jaxtr import Reason, Status
from tests.problems import logistic, symmetric, tolerance

pytestmark = pytest.mark.thorough  # all of these compile the preconditioned stage


def poisson(w, a, y):
    return jnp.sum(jnp.exp(a @ w) - y * (a @ w))


def assert_tail(result, *named):
    assert (result.status, result.reason) == (Status.STALLED, Reason.PLATEAU), result.message
    assert f"responds to {', '.join(f'x[{i}]' for i in named)}." in result.message
    assert not result.isolated
    assert result.nit < 60  # it is noticed, and not crawled down


def assert_symmetry(result):
    assert result.success, result.message
    assert not result.isolated
    assert "singular" in result.message


@pytest.mark.parametrize("n", [6, 41])
def test_a_category_with_one_label_has_no_minimiser(n, dtype):
    rng, few = np.random.default_rng(0), np.arange(400) < 5
    a, y = rng.normal(size=(400, n)), 1.0 * (rng.random(400) < 0.5)

    def fit(column, start=0, **keywords):
        columns, x0 = np.c_[np.ones(400), column, a[:, 2:]], np.eye(n)[1] * start
        return jaxtr.minimize(logistic, x0, (columns, y), **keywords)

    y[:5] = 0
    assert_tail(fit(few), 1)
    assert_tail(fit(few, start=-40), 1)
    assert_tail(fit(~few), 0, 1)  # as the baseline
    assert_symmetry(fit(a[:, 2]))
    assert_symmetry(fit(0 * few))
    y[0] = 1
    assert fit(few).isolated
    assert not fit(few, gtol=1e-2).isolated


def test_a_tail_beside_a_thousand_small_coefficients(float32):
    rng = np.random.default_rng(0)
    a, y = rng.normal(size=(4200, 1000)), 1.0 * rng.integers(2, size=4200)
    a[:, 0], a[:, 1], y[:6] = 1, np.arange(4200) >= 6, 0  # the baseline category has one label
    assert_tail(jaxtr.minimize(logistic, np.zeros(1000), (a, y)), 0, 1)


def test_a_tail_that_ends_at_a_bound_has_a_minimiser():
    a = np.random.default_rng(0).normal(size=(400, 41))
    a[:, 0], a[:, 1] = 1, np.arange(400) < 5
    y = 1.0 * (np.arange(400) % 2 * (1 - a[:, 1]))
    capped = jaxtr.minimize(logistic, np.zeros(41), (a, y), bounds=jaxtr.Bounds(-9, 9))
    assert capped.isolated
    assert capped.x[1] == -9
    unhindered = jaxtr.minimize(logistic, np.zeros(41), (a, y), bounds=jaxtr.Bounds(-np.inf, 9))
    assert (unhindered.status, unhindered.reason) == (Status.STALLED, Reason.PLATEAU)


def test_a_group_with_no_counts_has_no_minimiser():
    a = np.eye(50)[np.arange(1000) % 50]
    y = np.random.default_rng(0).poisson(3, 1000) * (1 - a[:, 7])
    a[:, 0] = 1
    assert_tail(jaxtr.minimize(poisson, np.zeros(50), (a, y)), 7)


def test_a_column_with_a_large_offset_has_a_minimiser():
    rng = np.random.default_rng(0)
    a = rng.normal(size=(400, 41))
    y, a[:, 0] = 1.0 * rng.poisson(5 * np.exp(0.5 * a[:, 1])), 1
    centred = jaxtr.minimize(poisson, np.zeros(41), (a, y))
    for offset in (1e5, 1e6):
        result = jaxtr.minimize(poisson, np.zeros(41), (a + offset * np.eye(41)[1], y))
        assert result.success, result.message
        assert_allclose(result.x[1:], centred.x[1:], atol=1e-5)


def test_a_steep_sided_valley_in_float32(float32):
    """The minimum is 0, and float32 shows f falling all the way to it."""

    def fun(x, steepness):
        return steepness * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    assert jaxtr.minimize(fun, [-1.2, 1.0], 1e4).success
    for steepness in (1e7, 1e8, 1e9, 1e10):
        result = jaxtr.minimize(fun, [-1.2, 1.0], steepness)
        assert not result.success or result.fun < 1e-2, result.message


def test_coefficients_that_run_off_together():
    """Kowalik and Osborne's enzyme data, from NIST's far start. The least f is 1.5375e-4."""
    u = np.array([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])
    y = np.array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4

    def fun(b):
        return jnp.sum((b[0] * (u**2 + u * b[1]) / (u**2 + u * b[2] + b[3]) - y) ** 2) / 2

    for move in (np.ones(4), *np.random.default_rng(0).uniform(0.7, 1.3, (30, 4))):
        result = jaxtr.minimize(fun, np.array([25, 39, 41.5, 39]) * move)
        assert not result.success or np.abs(result.x).max() < 1e3, result.message


def test_timestamps_with_a_few_distinct_values_in_float32(float32):
    """A line fits to f = 0.01, and a constant to f = 5.7. No derivative shows that; the data do."""
    t = (1.6e9 + np.linspace(0, 520, 40)).astype("f4")
    y = ((t - t[0]) / 300 + 0.03 * np.sin(np.arange(40) ** 2)).astype("f4")

    def fun(p, t, y):
        return jnp.sum((p[0] + p[1] * t - y) ** 2) / 2

    for column in (t, jnp.asarray(t)):
        result = jaxtr.minimize(fun, [0, 0], (column, y))
        assert (result.status, result.reason) == (Status.STALLED, Reason.PRECISION)
        assert "args[0] have too few distinct values" in result.message
    centred = jaxtr.minimize(fun, [0, 0], (t - t[0], y))
    assert centred.success
    assert centred.fun < 0.02


def test_a_saddle_beside_stiff_directions(dtype):
    h = np.r_[-1, np.logspace(0, 4, 60)[1:]]
    result = jaxtr.minimize(lambda x, h: jnp.sum(h * x**2 / 2 + x**4 / 4), np.zeros(60), (h,))
    assert result.success
    assert_allclose(result.fun, -0.25, rtol=1e-5)


def test_columns_that_float32_cannot_tell_apart_are_mentioned(float32):
    rng = np.random.default_rng(1)
    a = rng.normal(size=(123, 41))
    a[:, 1] = a[:, 0] + 1e-5 * a[:, 1]
    a, y = a.astype("f4"), (a @ rng.normal(size=41) + 0.1 * rng.normal(size=123)).astype("f4")
    result = jaxtr.minimize(lambda x, a, y: jnp.sum((a @ x - y) ** 2), np.zeros(41), (a, y))
    assert not result.isolated
    assert "singular" in result.message or result.reason == Reason.PRECISION


def test_a_cluster_that_may_rotate_is_at_a_minimum():
    i, j = np.triu_indices(13, 1)

    def energy(x):
        r6 = jnp.sum((x[i] - x[j]) ** 2, 1) ** -3
        return 4 * jnp.sum(r6 * r6 - r6)

    rng, sites = np.random.default_rng(1), 1.1 * np.mgrid[:3, :3, :3].reshape(3, -1).T
    starts = np.stack([rng.permutation(sites)[:13] for _ in range(100)])
    runs = jaxtr.minimize_batch(energy, starts + 0.1 * rng.normal(size=(100, 13, 3)))
    assert runs.success.sum() >= 99, runs.message
    assert runs.best().fun == runs.fun.min()
    assert_symmetry(runs.best())


@pytest.mark.parametrize("n", [3, 60])
def test_a_minimum_that_is_a_null_vector_is_a_symmetry(n, dtype):
    """Consensus, where f and x'Hx are both zero; and a quotient that Newton's steps inflate."""
    rng = np.random.default_rng(0)
    matrix = symmetric(np.arange(1.0, n + 1), rng)

    def fun(x, matrix, quotient):
        return jnp.where(quotient, x @ matrix @ x / (x @ x), jnp.sum(jnp.diff(x) ** 2))

    for start in (rng.normal(size=n), 5 * np.eye(n)[0] + 0.1, 1e3 * rng.uniform(size=n)):
        for quotient in (False, True):
            result = jaxtr.minimize(fun, start, (matrix, np.array(quotient)))
            assert_symmetry(result)
            assert_allclose(result.fun, quotient, atol=tolerance(dtype, 1e-3, 1e-12))


@pytest.mark.parametrize("shape", [(200, 6), pytest.param((10, 1), marks=pytest.mark.thorough)])
def test_separable_data_whose_gradient_rounds_to_zero(float32, shape):
    """With few points, f rounds to noise as well."""

    def fun(w, a, y):
        return jnp.sum(jnp.logaddexp(0, a @ w) - y * (a @ w))

    rng = np.random.default_rng(0)
    a = rng.normal(size=(500, *shape))  # rounding decides which of them end on such a gradient
    y = 1.0 * (np.einsum("kij,kj->ki", a, rng.normal(size=(500, shape[1]))) > 0)
    results = [jaxtr.minimize(fun, np.zeros(shape[1]), data) for data in zip(a, y, strict=True)]
    assert not any(result.success for result in results)
    assert any(result.fun > 0 and not result.jac.any() for result in results)


@pytest.mark.parametrize("weight", [1.0, 1 / 30])
def test_separable_data_whose_loss_is_a_difference_of_two_sums(float32, weight):
    """Far out, the rounding of the sums is all that is left of f and of g."""

    def fun(w, a, y):
        return weight * jnp.sum(jax.nn.softplus(a @ w)) - (weight * y @ a) @ w

    rng = np.random.default_rng(0)
    a = rng.normal(size=(2000, 30, 3))
    y = 1.0 * (np.einsum("kij,kj->ki", a, rng.normal(size=(2000, 3))) > 0)
    results = [jaxtr.minimize(fun, np.zeros(3), data) for data in zip(a, y, strict=True)]
    assert not any(result.success for result in results)
    assert any(result.fun < 0 for result in results)  # which it cannot be, but for rounding


def test_a_zero_gradient_at_a_true_minimum_of_an_exponential_is_no_tail(float32):
    """Its curvature fades as x grows, and the first gradient was huge."""
    for centre in (50.0, 20.0, 1e-5, 0.0):
        for start in (centre - 20, centre - 12, centre + 3):
            result = jaxtr.minimize(lambda x, c: jnp.exp(c - x) + x, start, (centre,))
            assert result.success
            assert_allclose(result.x, centre, atol=1e-4)


def test_a_faint_narrow_peak_is_no_tail(float32):
    """Its height made the first gradient huge, and f is level once its place has moved by 2%."""

    def fun(p, t, y):
        return jnp.sum((p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) - y) ** 2)

    rng, t = np.random.default_rng(0), np.linspace(270, 280, 50)
    for _ in range(40):
        y = 5e-10 * (np.exp(-((t - 275) ** 2) / 2) + 0.01 * rng.normal(size=50))
        result = jaxtr.minimize(fun, np.array([7e-10, 274.2, 1.8]), (t, y))
        assert result.success
        assert_allclose(result.x, [5e-10, 275, 1], rtol=0.03)


def test_the_noise_at_the_end_of_a_tail_is_not_crawled_through():
    def fun(w, a, y):
        return verdict_problems.logistic(jnp, w, a, y)

    for seed in range(4):
        rng = np.random.default_rng(seed)
        a = rng.normal(size=(368, 42))
        result = jaxtr.minimize(fun, np.zeros(42), (a, 1.0 * (a @ rng.normal(size=42) > 0)))
        assert (result.status, result.reason) == (Status.STALLED, Reason.PLATEAU)
        assert result.nit < 200


def test_noise_does_not_carry_x_along_a_redundant_class(dtype):
    def fun(w, a, y):
        return verdict_problems.softmax(jnp, w, a, y)

    rng, a = np.random.default_rng(0), np.c_[np.ones(200), np.arange(200) < 40]
    for _ in range(60):
        result = jaxtr.minimize(fun, np.zeros(6), (a, np.eye(3)[rng.integers(3, size=200)]))
        assert_symmetry(result)
        assert np.abs(result.x).max() < 10


def offsets(dtype):
    return (0, 2000, 1e4) if dtype == jnp.float32 else (0, 100, 2000, 1.7e9)


@pytest.mark.parametrize("n", [6, 42])
def test_an_offset_does_not_hide_a_tail(n, dtype):
    def fun(w, offset, a, y):
        return verdict_problems.softmax(jnp, w - offset, a, y)

    *_, whole, lacking = verdict_problems.generate("likelihoods", n, np.dtype(dtype), 0)
    category = np.arange(n) // 3 == 1  # adding to all three weights changes nothing
    for offset in (0, 100, 1000):
        start = offset * 1.0 * category
        assert_tail(jaxtr.minimize(fun, start, (start, *lacking.data)), 5)
        assert_symmetry(jaxtr.minimize(fun, start, (start, *whole.data)))


TAILS = {
    "exp": lambda z: jnp.exp(-z),
    "a sigmoid written out": lambda z: 1 / (1 + jnp.exp(z)),
    "a normal tail": lambda z: -jax.scipy.special.log_ndtr(z),
    "inside a loop": lambda z: jax.lax.map(lambda t: jnp.exp(t - z), jnp.zeros(3)).sum(),
}


@pytest.mark.parametrize("tail", TAILS.values(), ids=TAILS)
def test_a_date_that_runs_off_is_no_minimum(tail, dtype):
    def fun(x, date):
        return 1 + tail(x[0] - date) + (x[1] - 1) ** 2

    for date in offsets(dtype):
        result = jaxtr.minimize(fun, np.array([date, 0.0]), (np.array(date, float),))
        assert (result.status, result.reason) == (Status.STALLED, Reason.PLATEAU), date
        assert "responds to x[0]." in result.message


def test_a_tail_that_is_followed_until_it_underflows(float32):
    def fun(x, height, rate):
        return 1 + height * jnp.exp(-rate * x[0]) + (x[1] - 1) ** 2

    for height in (1e-3, 1.0, 1e3):
        for rate in (1e-3, 1.0, 7.0, 1e3):
            result = jaxtr.minimize(fun, np.zeros(2), (np.array(height), np.array(rate)))
            assert (result.status, result.reason) == (Status.STALLED, Reason.PLATEAU)


def test_a_tail_that_f_hardly_shows_is_no_symmetry_of_scale(float32):
    def fun(x):
        onset = jax.nn.sigmoid(jnp.arange(-30.0, 0) - x[0])
        return 1000 + jnp.sum((x[1] + onset + jnp.linspace(-0.1, 0.1, 30)) ** 2)

    assert_tail(jaxtr.minimize(fun, np.zeros(2)), 0)


def test_a_ridge_too_weak_to_show_in_f_still_holds_a_minimum(dtype):
    def fun(x, ridge):
        return 100 + jnp.exp(-x[0]) + ridge * x[0] ** 2 + (x[1] - 1) ** 2

    for ridge in 10.0 ** -np.arange(2, 13):
        result = jaxtr.minimize(fun, np.zeros(2), (np.array(ridge),))
        assert result.isolated
        assert_allclose(result.x[0], scipy.special.lambertw(0.5 / ridge).real, rtol=1e-4)


def test_a_tail_inside_a_loop_among_many_variables(dtype):
    """Only the curvature shows it, which has to be measured again at the very end."""

    def fun(w, a, y):
        return jax.lax.map(lambda part: poisson(w, *part), (a, y)).sum()

    for seed in range(6):
        rng = np.random.default_rng(seed)
        a, y = rng.normal(size=(2, 200, 42)), 1.0 * rng.poisson(2, (2, 200))
        a[..., 0], a[..., 1], y[:, :3] = 1, np.arange(200) < 3, 0
        assert_tail(jaxtr.minimize(fun, np.zeros(42), (a, y)), 1)


@pytest.mark.usefixtures("float32")
def test_a_baseline_with_one_label_is_a_tail_in_whichever_column_it_stands():
    problems = verdict_problems.generate("likelihoods", 200, "float32", 6)
    problem = next(p for p in problems if p.name.endswith("as the baseline"))
    a, y = problem.data
    j = np.flatnonzero((a[0] == 0) & (a[7] == 1))[0]
    for column in range(1, 200):
        order = np.arange(200)
        order[[j, column]] = column, j
        assert not jaxtr.minimize(logistic, problem.start, (a[:, order], y)).success


@pytest.mark.usefixtures("float32")
def test_a_valley_whose_f_is_all_rounding_is_no_success_short_of_its_end():
    def valleys(x):
        return verdict_problems.valleys(jnp, x, np.float32([1e8, 100, 100]))

    for move in np.random.default_rng(0).uniform(0.9, 1.1, (200, 6)):
        result = jaxtr.minimize(valleys, np.repeat([-1.2, 1], 3) * move)
        assert not result.success or np.allclose(result.x, 1, atol=0.01)


def quartics(x, line, centre):
    return (line[:2] @ x - line[2]) ** 2 + (x[1] - centre) ** 4


@pytest.mark.parametrize(("line", "centre"), [([1, 1, 1], 0), ([1, -2, 0], 1)])
def test_the_zero_of_a_quartic_is_neither_a_slope_nor_a_valley(line, centre, dtype):
    for x0 in np.random.default_rng(0).uniform([2.8, 1.9], [3.2, 2.1], (40, 2)):
        result = jaxtr.minimize(quartics, x0, (np.array(line, dtype), dtype(centre)))
        assert result.success, result.message
        assert_allclose(result.x[1], centre, atol=1e-3)


def test_a_redundant_class_is_certified_for_the_price_of_a_factor():
    rng = np.random.default_rng(0)
    a, y = rng.normal(size=(1000, 60)), np.eye(4)[rng.integers(4, size=1000)]
    result = jaxtr.minimize(lambda w: -jnp.sum(y * jax.nn.log_softmax(a @ w)), np.zeros((60, 4)))
    assert result.success, result.message
    assert not result.isolated
    assert result.nhev < 1000


def test_effects_that_no_row_has_leave_a_singular_fit_a_quick_success(dtype):
    rng = np.random.default_rng(0)
    i, j, y = rng.integers(3000, size=9000), rng.integers(800, size=9000), rng.normal(size=9000)
    y = y.astype(dtype)
    result = jaxtr.minimize(lambda x: jnp.sum((x[i] + x[3000 + j] - y) ** 2), np.zeros(3800))
    assert result.success, result.message
    assert not result.isolated
    assert result.nhev < 1500


@pytest.mark.usefixtures("float32")
def test_factors_leave_zero_though_the_first_negative_curvature_is_too_slight_for_f():
    def misfit(x, matrix):
        return verdict_problems.factors(jnp, x, matrix)

    for seed in range(200):
        rng = np.random.default_rng(seed)
        matrix = rng.normal(size=(50, 2)) @ rng.normal(size=(2, 50))
        matrix = np.float32(matrix + 0.1 * rng.normal(size=matrix.shape))
        least = np.sum(np.linalg.svd(matrix)[1][2:] ** 2)
        assert_allclose(jaxtr.minimize(misfit, np.zeros(200), (matrix,)).fun, least, rtol=1e-3)
