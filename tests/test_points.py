"""Sums of squares over points, and the steps that their formed matrix gives."""

import pickle

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxtr
from jaxtr.core import platform
from jaxtr.problem import points as by_points
from jaxtr.problem.inputs import gather
from jaxtr.problem.options import options_from
from jaxtr.problem.parameters import lay_out
from jaxtr.problem.staging import stage
from tests.conftest import forget_programs
from tests.problems import compilations, tolerance

N = 48  # too many variables for the matrix to be formed by products
rng = np.random.default_rng(0)
ROWS, TRUTH = rng.normal(size=(300, N)) / N**0.5, rng.normal(size=N)
TARGETS = np.sinh(ROWS @ TRUTH) + 0.05 * rng.normal(size=300)
DATA = ROWS, TARGETS
thorough = pytest.mark.thorough


@pytest.fixture(autouse=True)
def _few_programs_at_once():
    yield
    forget_programs()


def misfit(x, point):
    return jnp.sinh(point[0] @ x) - point[1]


def by_scipy(targets=TARGETS, prior=0.0, **options):
    def residuals(x):
        return np.r_[np.sinh(ROWS @ x) - targets, prior * x]

    tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15)
    return scipy.optimize.least_squares(residuals, 0 * TRUTH, "3-point", **tight, **options).x


def problem_of(loss, x):
    layout, _ = lay_out(jnp.asarray(x))
    options = options_from("default", False, "auto", False)
    objective, inputs = stage(jnp.asarray(x), gather(layout, loss, (), None), options)
    return objective.problem(inputs)


def trained(make_loss, params, batches, **options):
    optimizer = jaxtr.trust_region(**options)

    @eqx.filter_jit
    def step(params, state, batch):
        updates, state = optimizer.update(None, state, params, value_fn=make_loss(batch))
        return eqx.apply_updates(params, updates), state

    state = optimizer.init(eqx.filter(params, eqx.is_array))
    for batch in batches:
        params, state = step(params, state, batch)
    return params, state


def test_a_sum_is_an_ordinary_function(dtype):
    t = np.arange(4, dtype=dtype)
    pairs = jaxtr.sum_of_squares(lambda x, t, c: (x * t - c, {"own": x}), over=t)
    robust = jaxtr.sum_of_squares(lambda x, c: (x - c, c), has_aux=True, loss="cauchy")
    stacked = jaxtr.sum_of_squares(lambda x, p, c: (x, 2 * p["t"]), over={"t": t}, has_aux=True)

    def by_hand(x, c):
        return (jnp.sum((x * t - c) ** 2) + 8 * x**2 + jnp.log1p((x - c) ** 2)) / 2

    x, c = dtype(0.5), dtype(3)
    total = jax.jit(jax.value_and_grad(sum([pairs, robust, stacked]), has_aux=True))
    (value, aux), slope = total(x, c)
    assert_allclose((value, slope), jax.value_and_grad(by_hand)(x, c), rtol=1e-6)
    assert aux[:2] == (None, 3)
    assert_allclose(aux[2], 2 * t)


@pytest.mark.parametrize(
    ("over", "complaint"),
    [
        ((ROWS, TARGETS[1:]), r"one leading axis.*\(300, 48\).*\(299,\)"),
        ({"t": TARGETS, "c": 2.0}, r"one leading axis.*over\['c'\]\W+\(\)"),
        (np.zeros((0, 2)), "no points"),
        ([], "no points"),
        ({}, "no points"),
    ],
)
def test_points_that_do_not_line_up_are_refused(over, complaint):
    with pytest.raises(ValueError, match=complaint):
        jaxtr.sum_of_squares(misfit, over=over)


def test_points_may_be_indices():
    loss = jaxtr.sum_of_squares(lambda x, k: x[k], over=range(1, 3))
    assert loss(jnp.array([1.0, 2, 4])) == 10


def test_only_squares_add_to_squares():
    with pytest.raises(TypeError, match="unsupported operand"):
        jaxtr.sum_of_squares(misfit, over=DATA) + jnp.sum


@pytest.mark.parametrize("count", [10, 37])  # JJ', and J'J from blocks that do not divide them
def test_the_normal_equations_give_levenbergs_step(count, monkeypatch):
    monkeypatch.setattr(platform, "CPU", platform.CPU._replace(jacobian_rows=8))

    def pair(x, point):
        return misfit(x, point), point[0][:2] * x[:2] ** 2

    loss = jaxtr.sum_of_squares(pair, over=(ROWS[:count], TARGETS[:count]), loss="soft_l1")
    loss += jaxtr.sum_of_squares(lambda x: x[:2] - 1)
    x, free = TRUTH / 2, np.arange(N) != 1
    problem = problem_of(loss, x)

    @jax.jit
    def steps(x):
        system = problem.evaluate(x).normal_equations(jnp.asarray(free))
        damped = (
            jnp.tril(system.matrix) + jnp.tril(system.matrix, -1).T + jnp.eye(len(system.matrix))
        )
        ours = system.to_step(jnp.linalg.solve(damped, system.right))
        j = jnp.where(free[None], jax.jacfwd(lambda x: loss.flat(False, x)[0])(x), 0)
        return ours, damped, -jnp.linalg.solve(j.T @ j + jnp.eye(N), loss.flat(False, x)[0] @ j)

    ours, matrix, expected = steps(x)
    assert len(matrix) == min(3 * count + 2, N)
    assert_allclose(ours, expected, atol=1e-12)


def test_products_serve_where_the_matrix_would_cost_more():
    def lookup(x, point):
        return x[point[0]] - point[1]

    many = np.arange(20_000) % 5000, np.ones(20_000)
    assert not problem_of(jaxtr.sum_of_squares(lookup, over=many), np.zeros(5000)).damped_cost
    assert not problem_of(jaxtr.sum_of_squares(lambda x: ROWS @ x), TRUTH).damped_cost
    assert problem_of(jaxtr.sum_of_squares(misfit, over=DATA), TRUTH).damped_cost
    size = by_points.MOST_ROWS + 1
    waves = jaxtr.sum_of_squares(lambda x, t: jnp.sin(t * x).sum(), over=np.arange(float(size)))
    assert not problem_of(waves, np.ones(size)).damped_cost


def test_a_regular_minimum_is_certified(dtype):
    data = jax.tree.map(dtype, DATA)
    result = jaxtr.minimize(jaxtr.sum_of_squares(misfit, over=data), np.zeros(N, dtype))
    assert result.success
    assert result.nit < 30
    assert_allclose(result.x, by_scipy(), atol=tolerance(dtype, 1e-4, 1e-7))


@thorough
def test_a_saddle_of_the_true_hessian_is_no_success(dtype):
    """At zero the gradient vanishes, and J'J is singular only along the way down."""

    def residual(x, row):
        return jnp.append(row[1:] @ x[1:], x[0] ** 2 - 1)

    loss = jaxtr.sum_of_squares(residual, over=dtype(ROWS))
    result = jaxtr.minimize(loss, np.zeros(N, dtype))
    assert result.success
    assert_allclose(abs(result.x[0]), 1, rtol=1e-5)
    x, state = trained(lambda _: loss, jnp.zeros(N, dtype), [None] * 60)
    assert_allclose(abs(x[0]), 1, rtol=1e-5)
    assert state.status == jaxtr.Status.CONVERGED


@thorough
def test_units_that_differ_widely(dtype):
    units = dtype(np.logspace(-3, 3, N))
    loss = jaxtr.sum_of_squares(misfit, over=(dtype(ROWS) * units, dtype(TARGETS)))
    result = jaxtr.minimize(loss, np.zeros(N, dtype))
    assert result.success
    x, _ = trained(lambda _: loss, jnp.zeros(N, dtype), [None] * 60)
    assert_allclose([result.x * units, x * units], [by_scipy()] * 2, atol=1e-3)


@thorough
def test_bounds_a_robust_loss_and_aux():
    def inside(x, point):
        return misfit(x, point) + jnp.where(jnp.abs(x).max() > 1, jnp.nan, 0), point[1]

    loss = jaxtr.sum_of_squares(inside, over=DATA, loss="soft_l1", f_scale=0.1, has_aux=True)
    result = jaxtr.minimize(loss, np.zeros(N), bounds=jaxtr.Bounds(-1, 1), history=5)
    assert result.success
    assert_allclose(result.x, by_scipy(bounds=(-1, 1), loss="soft_l1", f_scale=0.1), atol=1e-6)
    assert_allclose(result.aux, TARGETS)


@thorough
def test_the_other_front_ends():
    def penalised(targets):
        data = jaxtr.sum_of_squares(lambda x, point, _: misfit(x, point), over=(ROWS, targets))
        return data + jaxtr.sum_of_squares(lambda x, weight: weight * x)

    loss, start = penalised(TARGETS), np.zeros(N)
    solver = jaxtr.Solver(loss)
    state = solver.init(start, 0.5)
    for _ in range(40):
        state = solver.step(state, 0.5)
    assert solver.result(state).success
    assert_allclose(x := solver.result(state).x, by_scipy(prior=0.5), atol=1e-7)

    runs = jaxtr.minimize_batch(loss, start, np.array([0.5, 2]), in_axes=0, x0_axis=None)
    assert_allclose(runs.x, [x, by_scipy(prior=2)], atol=1e-7)

    slope = jax.grad(lambda targets: jaxtr.minimize(penalised(targets), start, 0.5).x[0])(TARGETS)
    nudge = 1e-3 * np.eye(300)[7]
    ends = [by_scipy(TARGETS + sign * nudge, 0.5)[0] for sign in (1, -1)]
    assert_allclose(slope[7], (ends[0] - ends[1]) / 2e-3, rtol=1e-3)

    whole = jaxtr.sum_of_squares(lambda x, c: (jnp.sinh(ROWS @ x) - TARGETS, c * x))
    assert_allclose(*(jaxtr.covariance(f, x, args=0.5).matrix for f in (loss, whole)), atol=1e-12)


def test_a_sum_is_pickled():
    loss = jaxtr.sum_of_squares(misfit, over=DATA) + jaxtr.sum_of_squares(abs, loss="huber")
    assert pickle.loads(pickle.dumps(loss))(TRUTH) == loss(TRUTH)


@thorough
def test_new_points_compile_nothing(float32):
    optimizer, x = jaxtr.trust_region(), jnp.zeros(N)
    state, counts = optimizer.init(x), []
    for first in range(0, 300, 60):
        batch = jax.tree.map(lambda a: np.float32(a[first : first + 60]), DATA)  # noqa: B023
        with compilations() as seen:
            loss = jaxtr.sum_of_squares(misfit, over=batch)
            updates, state = optimizer.update(None, state, x, value_fn=loss)
            before, x = x, optax.apply_updates(x, updates)
            assert loss(x) < loss(before)
        counts.append(len(seen))
    assert counts[0] > 0
    assert not any(counts[2:])


@thorough
def test_memory_grows_only_by_the_residuals():
    optimizer, x = jaxtr.trust_region(), jnp.ones(200)

    def step(x, state, t):
        loss = jaxtr.sum_of_squares(lambda x, t: jnp.tanh(t * x[:100]) @ x[100:] - t, over=t)
        return optimizer.update(None, state, x, value_fn=loss)

    few, many = (
        jax.jit(step).lower(x, optimizer.init(x), np.ones(size)).compile().memory_analysis()
        for size in (2**15, 2**18)
    )
    assert (many.temp_size_in_bytes - few.temp_size_in_bytes) / (2**18 - 2**15) < 20 * 8


@thorough
def test_a_network_solves_an_equation_with_its_boundary(dtype, lenient):
    """u'' = -9 sin 3t. L-BFGS needs thousands of steps for an error of 1e-5."""
    model = nn.Sequential([nn.Dense(10), jnp.tanh, nn.Dense(10), jnp.tanh, nn.Dense(1)])
    t = np.linspace(-1, 1, 200, dtype=dtype)
    params = jax.tree.map(dtype, model.init(jax.random.key(0), t[:1]))

    def u(params, t):
        return model.apply(params, t[None])[0]

    def equation(params, t):
        return jax.grad(jax.grad(u, 1), 1)(params, t) + 9 * jnp.sin(3 * t)

    loss = jaxtr.sum_of_squares(equation, over=t)
    loss += jaxtr.sum_of_squares(lambda p, t: u(p, t) - jnp.sin(3 * t), over=t[[0, -1]])
    params, _ = trained(lambda _: loss, params, [None] * 150)
    error = jax.vmap(u, (None, 0))(params, t) - np.sin(3 * t)
    assert np.abs(error).max() < tolerance(dtype, 1e-4, 1e-7)


@thorough
def test_an_equinox_model_with_a_frozen_layer(float32):
    model = eqx.nn.MLP(1, 2, 8, 2, jnp.tanh, key=jax.random.key(0))
    frozen = eqx.tree_at(lambda m: m.layers[0].weight, jax.tree.map(lambda _: False, model), True)
    t = jnp.linspace(-2, 2, 30)[:, None]

    def loss(t):
        return jaxtr.sum_of_squares(lambda m, t: m(t) - jnp.r_[jnp.sin(t), t * t], over=t)

    found, _ = trained(loss, model, [t] * 60, frozen=frozen)
    assert loss(t)(found) < 1e-6
    assert (found.layers[0].weight == model.layers[0].weight).all()
