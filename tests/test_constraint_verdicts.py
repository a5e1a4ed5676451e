"""The certificate under constraints: redundant, nearly parallel, and contradictory ones."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import jaxtr
from benchmarks import verdict_problems
from jaxtr import Constraint, Status
from tests.problems import tolerance

pytestmark = pytest.mark.thorough


def moved(p, points):
    return jnp.sum((p["q"] - points) ** 2)


def on_circle_twice(p, points):
    gap = jnp.sum((p["q"] - p["c"][None]) ** 2, 1) - p["r"] ** 2
    return jnp.concatenate([gap, gap])


def test_points_moved_the_least_way_onto_a_circle(dtype):
    """f and its gradient are zero at the start, and a heavy penalty would hide f for good."""
    angle, tight = np.linspace(0, 6, 24), dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15)
    ring = np.c_[np.cos(angle), np.sin(angle)] + 0.02 * np.random.default_rng(1).normal(
        size=(24, 2)
    )
    fit = least_squares(lambda p: np.hypot(*(ring - p[:2]).T) - p[2], [0, 0, 1], **tight)
    for centre, radius in [((640, 480), 35)] + [((5000, 2000), 3)] * (dtype is np.float64):
        points = centre + radius * ring
        start = {"q": points, "c": points.mean(0), "r": np.array(radius * 0.7)}
        twice = Constraint(on_circle_twice, 0, 0)
        result = jaxtr.minimize(moved, start, (points,), constraints=twice)
        assert result.success, result.message
        assert_allclose(result.fun, 2 * fit.cost * radius**2, rtol=tolerance(dtype, 1e-2, 1e-6))


def quadratic(x, h, g, a):
    return 0.5 * x @ h @ x + g @ x


def rows(x, h, g, a):
    return a @ x + 0 * (x @ x)


def quadratic_program(n, m, seed, gap=None, weight=1):
    """Feasible and convex, with two equalities. They differ by `gap`, if that is given."""
    rng = np.random.default_rng(seed)
    root, g = rng.normal(size=(n, n)), 3 * rng.normal(size=n)
    a, feasible = 1.0 * rng.integers(-4, 5, (m, n)), rng.integers(-3, 4, n)
    if gap:
        a[1] = a[0] + gap * rng.normal(size=n)
    upper, lower = a @ feasible + rng.uniform(0, 2, m), np.full(m, -np.inf)
    lower[:2] = upper[:2] = (a @ feasible)[:2]
    args = weight * (root @ root.T / n + 0.1 * np.eye(n)), weight * g, a
    return jaxtr.minimize(quadratic, np.zeros(n), args, constraints=Constraint(rows, lower, upper))


def test_nearly_parallel_equalities_are_not_infeasible(float32):
    for seed in range(10):
        result = quadratic_program(6, 10, seed, gap=1e-3)
        assert result.status != Status.INFEASIBLE, result.message


def test_nearly_parallel_equalities_are_solved_in_float64():
    result = quadratic_program(45, 60, 0, gap=1e-3)
    assert result.success, result.message
    assert result.violation < 1e-9


def test_any_feasible_point_minimises_a_zero_objective():
    for seed in range(10):
        result = quadratic_program(6, 10, seed, weight=0)
        assert result.success, result.message
        assert result.violation < 1e-9


def test_a_solve_goes_on_from_a_feasible_point_that_it_finds_late():
    """Lootsma's problem, whose start leads to a point where the violation is stationary."""

    def cones(x):
        return jnp.stack([x[2] ** 2 - x[0] ** 2 - x[1] ** 2, x @ x - 4])

    result = jaxtr.minimize(
        lambda x: x[0] ** 3 - 6 * x[0] ** 2 + 11 * x[0] + x[2],
        [1, 1, -3],
        bounds=jaxtr.Bounds(0, 5),
        constraints=jaxtr.Constraint(cones, lower=0),
    )
    assert result.success
    assert_allclose(result.x, [0, 2**0.5, 2**0.5], atol=1e-8)


def test_an_infeasible_problem_returns_its_least_violation():
    """The start misses the risk limit by 0.020, and the best portfolio by 0.012."""
    rng, n = np.random.default_rng(0), 300
    factors = 0.05 * rng.normal(size=(n, 10))
    factors[:, 0] = 0.15 * rng.uniform(0.5, 1.5, n)
    risk = factors @ factors.T + np.diag(rng.uniform(0.1, 0.4, n) ** 2)
    gain = 0.03 + 0.3 * factors[:, 0] + 0.02 * rng.normal(size=n)
    rules = [Constraint(jnp.sum, 1, 1), Constraint(lambda w: w @ risk @ w, upper=0.05**2)]
    result = jaxtr.minimize(
        lambda w: -gain @ w, np.ones(n) / n, bounds=jaxtr.Bounds(0, 0.05), constraints=rules
    )
    assert result.status == Status.INFEASIBLE, result.message
    assert result.violation <= 0.0125


def test_a_slow_residual_between_nearly_parallel_rows_is_not_rounding(float32):
    problem = verdict_problems.generate("constraints", 1000, "float32", 0)[2]
    fun, rows = (functools.partial(f, jnp) for f in (problem.fun, problem.constraint))
    result = jaxtr.minimize(
        fun, problem.start, problem.data, constraints=jaxtr.Constraint(rows, *problem.sides)
    )
    assert result.success
    assert verdict_problems.is_minimiser(problem, np.asarray(result.x))
