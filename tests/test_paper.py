"""The rules of Algorithms 2.1 and 2.2, on problems small enough to work out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtr
from tests import reference
from tests.problems import chain_start, quadratic, rosenbrock

NEWTON, REGION, BACKTRACKED, REJECTED = 1, 2, 3, 4
REGION_FIRST = jaxtr.Method(newton_mode=False, safeguards=False, probe_steps=0)


def polynomial(x, coefficients):
    """In ascending powers, from the first."""
    return sum(c * x ** (k + 1) for k, c in enumerate(coefficients))


def run(coefficients, method="paper"):
    """From x = 0, so that g and H are the first coefficient and twice the second."""
    padded = np.pad(np.array(coefficients, float), (0, 4 - len(coefficients)))
    return jaxtr.minimize(polynomial, 0.0, padded, method=method, maxiter=6, history=6).history


def first_step(diagonal, g, method="paper"):
    args = np.diag(np.array(diagonal, float)), -np.array(g, float)
    result = jaxtr.minimize(
        quadratic, np.zeros(3), args, method=method, maxiter=2, history=2, gtol=0
    )
    return result.history.x[1] if result.nit > 1 else result.x, int(result.history.cg_steps[0])


def test_newton_mode_ignores_the_region_and_region_mode_stops_on_it():
    assert_allclose(first_step([1, 1, 1], [3, 4, 0])[0], [-3, -4, 0])
    assert_allclose(first_step([1, 1, 1], [3, 4, 0], "steihaug")[0], [-0.6, -0.8, 0])


@pytest.mark.parametrize("method", ["paper", "steihaug"])
@pytest.mark.parametrize("curvature", [-1, 0])
def test_nonpositive_curvature_is_followed_to_the_boundary(method, curvature):
    assert_allclose(first_step([curvature] * 3, [3, 4, 0], method)[0], [-0.6, -0.8, 0])


def test_negative_curvature_outside_the_region_stops_where_it_is():
    # The first CG step is -(5/3) g, already outside; the second direction has p'Hp < 0.
    x, steps = first_step([1, -1, 1], [2, 1, 0])
    assert_allclose(x, [-10 / 3, -5 / 3, 0])
    assert steps == 2


def test_cg_stops_at_the_residual_tolerance():
    # One step leaves a relative residual of 0.005: under 0.01, but over sqrt(1.4e-5) = 0.0038.
    assert first_step([1, 1.01, 1], [0.1, 0.1, 0])[1] == 1
    assert first_step([1, 1.01, 1], [1e-5, 1e-5, 0])[1] == 2


def test_only_newton_mode_stops_on_stagnation():
    # The second step adds under 1% to the decrease, and leaves a residual of several percent.
    diagonal, g = [1, 30, 300], [0.1, 0.001, 0.0003]
    assert first_step(diagonal, g)[1] == 2
    assert first_step(diagonal, g, "steihaug")[1] == 3


@pytest.mark.parametrize(
    ("coefficients", "rho", "radius", "next_kind"),
    [
        ([-1, 1, 0, 0.4], 0.9, 1, NEWTON),  # s = 1/2, accurate: nothing changes
        ([-1, 1, 0, 2], 0.5, 1, REGION),  # fair
        ([-1, 1, 0, 3.8], 0.05, 0.25, REGION),  # poor, inside the region
        ([-4, 1, 0, 0.2375], 0.05, 1, REGION),  # poor, but s = 2 was outside it
        ([-1, -1, 0, 0.02], 0.99, 2, REGION),  # accurate, but nonconvex
    ],
)
def test_radius_and_mode_after_a_newton_step(coefficients, rho, radius, next_kind):
    history = run(coefficients)
    assert_allclose(history.rho[0], rho)
    assert (history.kind[0], history.radius[1], history.kind[1]) == (NEWTON, radius, next_kind)


@pytest.mark.parametrize(("quartic", "radius"), [(0.3, 2), (1.5, 1), (2.85, 0.25)])
def test_radius_after_a_region_step(quartic, radius):
    history = run([-4, 1, 0, quartic], "steihaug")  # s = 1, and the model predicts 3
    assert_allclose(history.rho[0], 1 - quartic / 3)
    assert history.radius[1] == radius


def test_a_failed_newton_step_stays_and_keeps_the_radius():
    history = run([-4, 1, 0, 1])
    assert (history.kind[0], history.x[1], history.radius[1]) == (REJECTED, 0, 1)
    assert (history.kind[1], history.x[2]) == (REGION, 1)


def test_a_failed_steihaug_step_stays_and_shrinks_the_radius():
    history = run([-4, 1, 4], "steihaug")
    assert (history.kind[0], history.x[1], history.radius[1]) == (REJECTED, 0, 0.25)


@pytest.mark.parametrize(
    ("coefficients", "x"),
    [
        ([-4, 1, 4], 0.5),  # f is itself the cubic, least at 1/2
        ([-4, 1, 1000], 0.01),  # α is raised to 0.1, and f(0.1) > 0, so α² is taken
    ],
)
def test_backtracking(coefficients, x):
    solver = jaxtr.Solver(polynomial, method=REGION_FIRST, history=1)
    coefficients = np.array(coefficients, float)
    state = solver.step(solver.init(0.0, coefficients), coefficients)
    history = solver.result(state).history
    assert history.kind[0] == BACKTRACKED
    assert_allclose(state.x, x)
    assert state.radius == 0.25


def test_backtracking_from_a_non_finite_value_and_giving_up():
    def walled(x, wall):
        return jnp.where(x > wall, jnp.nan, -x)

    for wall, kind, x in [(0.5, BACKTRACKED, 0.1), (0.0, REJECTED, 0.0)]:
        history = jaxtr.minimize(
            walled, 0.0, wall, method=REGION_FIRST, maxiter=2, history=2
        ).history
        assert (history.kind[0], history.radius[1]) == (kind, 0.25)
        assert_allclose(history.x[1], x)


def test_two_very_accurate_region_steps_bring_newton_mode_back():
    history = run([-1, -1, 0, 0.0001])
    assert np.all(history.rho[:4] > 0.9)
    assert history.kind[:5].tolist() == [NEWTON, REGION, REGION, NEWTON, REGION]


def bumpy(x):
    return jnp.sum(jnp.log1p(x**2) + jnp.sin(3 * x) * jnp.roll(x, 1) + 0.05 * x**4)


@pytest.mark.parametrize("method", ["paper", "steihaug"])
@pytest.mark.parametrize("fun", [rosenbrock, bumpy])
def test_iterates_follow_the_numpy_transcription(fun, method):
    functions = [jax.jit(f) for f in (fun, jax.grad(fun), jax.hessian(fun))]
    on_host = [lambda x, f=f: np.asarray(f(x)) for f in functions]
    kinds = set()
    for x0 in [chain_start(4), *np.random.default_rng(0).uniform(-3, 3, (8, 4))]:
        xs, radii, modes = zip(*reference.iterates(*on_host, x0, method == "paper"), strict=True)
        result = jaxtr.minimize(fun, x0, method=method, history=True)
        rows = jax.tree.map(lambda column: np.asarray(column)[: len(xs) - 1], result.history)  # noqa: B023
        assert result.success
        assert result.nit == len(xs) - 1
        assert_allclose(np.vstack([rows.x, result.x]), xs, rtol=1e-6, atol=1e-8)
        assert rows.radius.tolist() == list(radii[:-1])
        moved = rows.kind != REJECTED
        assert np.array_equal((rows.kind == NEWTON)[moved], np.array(modes[:-1])[moved])
        kinds |= set(rows.kind.tolist())
    assert kinds == ({1, 2, 3, 4} if method == "paper" else {REGION, REJECTED})


def test_the_papers_limits_are_the_defaults_of_its_methods():
    result = jaxtr.minimize(lambda x: jnp.exp(-x), 0.0, method="paper")
    assert (result.nit, bool(result.success)) == (14, True)  # each step is 1; exp(-14) < 1e-6
    assert jaxtr.minimize(rosenbrock, chain_start(2000), method="steihaug").nit == 1000
