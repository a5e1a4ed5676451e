"""Each stage of the default method by itself, and the passage from one to the other."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import Reason, Status
from jaxtr.problem.tracing import equations_of
from tests.problems import (
    START,
    chain_start,
    classification,
    compilations,
    in_second_stage,
    logistic,
    logistic_solution,
    quadratic,
    rosenbrock,
    symmetric,
    tolerance,
)

ALONE = jaxtr.Method(precondition=False)
T = np.linspace(0, 3, 30)


def decay(p, t, y):
    return p[0] * jnp.exp(-p[1] * t) - y


def regular(name):
    """The objective, the start, the arguments, the bounds and the minimiser."""
    if name == "chain":
        return rosenbrock, np.resize([1.2, 0.5], 60), (), None, 1
    if name == "box":
        return rosenbrock, START, (), jaxtr.Bounds(upper=[0.5, None]), [0.5, 0.25]
    if name == "fit":
        fit = jaxtr.sum_of_squares(decay)
        return fit, np.array([1e3, 1]), (T, 5e3 * np.exp(-2 * T)), None, [5e3, 2]
    data = classification(*{"regression": (200, 4), "costly": (5000, 12)}[name])
    return logistic, np.zeros(data[0].shape[1]), data, None, logistic_solution(*data)


REGULAR = pytest.mark.parametrize("name", ["chain", "box", "fit", "regression", "costly"])


def assert_accurate(result, expected, dtype):
    assert result.success
    error = tolerance(dtype, 1e-4, 1e-11)
    assert_allclose(result.x, expected, rtol=error, atol=error / 10)


@REGULAR
def test_the_plain_stage_certifies_a_regular_minimum(name, dtype):
    fun, x0, args, bounds, expected = regular(name)
    assert_accurate(jaxtr.minimize(fun, x0, args, bounds=bounds, method=ALONE), expected, dtype)


@REGULAR
@pytest.mark.thorough
def test_the_second_stage_solves_from_the_start(name, dtype):
    fun, x0, args, bounds, expected = regular(name)
    assert_accurate(in_second_stage(fun, x0, *args, bounds=bounds), expected, dtype)


def test_where_the_plain_stage_suffices_the_default_adds_nothing():
    alone, default = (
        jaxtr.minimize(rosenbrock, chain_start(6), method=method, history=9)
        for method in (ALONE, "default")
    )
    assert (alone.nit, alone.nfev, alone.nhev) == (default.nit, default.nfev, default.nhev)
    chex.assert_trees_all_close((alone.x, alone.history), (default.x, default.history))


def test_a_costly_objective_forms_its_hessian_once():
    fun, x0, args, *_ = regular("costly")
    for gtol in (None, 1e-4, 1e-9):
        result = jaxtr.minimize(fun, x0, args, gtol=gtol, method=ALONE)
        assert (bool(result.success), result.nhev) == (True, 12)


SHAPES = {
    "redundant": (lambda x: (x[0] + x[1] - 1) ** 2, [3, 4], Status.STALLED),
    "tail": (lambda x: (x[0] - 1) ** 2 + 1 + jnp.exp(-x[1]), [0, 0], Status.STALLED),
    "tail beside a large variable": (
        lambda x: 1e-4 * (x[0] - 1e6) ** 2 + 1 + jnp.exp(-x[1]),
        [1e6 - 9, 0],
        Status.STALLED,
    ),
    "saturated": (lambda x: x[0] ** 2 + 1 - jnp.tanh(x[1]), [1, 1], Status.STALLED),
    "kink": (lambda x: 10 * jnp.abs(x[0] - x[1] ** 2) + (x[0] - 4) ** 2, [0.3, 1], Status.STALLED),
    "slope": (lambda x: x[0] + x[1], [0, 0], Status.UNBOUNDED),
    "edge": (lambda x: jnp.sqrt(x[0] - 1) + x[0] + x[1] ** 2, [3, 0], Status.NON_FINITE),
    "cone": (jnp.linalg.norm, [0, 0], Status.NON_FINITE),
}


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.thorough
def test_what_the_plain_stage_cannot_finish_names_the_option(name, dtype):
    fun, x0, status = SHAPES[name]
    result = jaxtr.minimize(fun, x0, method=ALONE)
    assert result.status == status
    assert result.reason == (Reason.UNCONFIRMED if status == Status.STALLED else Reason.NONE)
    assert result.fun <= fun(jnp.array(x0, dtype))
    assert "`Method(precondition=False)`" in result.message


def test_its_limits_name_the_option_and_a_tolerance_out_of_reach_does_not():
    fun, x0, args, *_ = regular("regression")
    for keywords, status in [
        ({"maxiter": 1}, Status.MAX_ITERATIONS),
        ({"maxhev": 3}, Status.MAX_PRODUCTS),
        ({"gtol": 1e-30}, Status.PRECISION_LIMIT),
    ]:
        result = jaxtr.minimize(fun, x0, args, method=ALONE, **keywords)
        assert result.status == status
        assert ("precondition=False" in result.message) == ("gtol" not in keywords)
    with pytest.raises(TypeError, match="`precondition` must be True or False"):
        jaxtr.Method(precondition=0)


@pytest.mark.parametrize("n", [2, 12, pytest.param(60, marks=pytest.mark.thorough)])
def test_the_plain_stage_certifies_no_wrong_answer(n, dtype):
    """Curved valleys, in random variables and units, of every condition that the dtype holds."""
    rng, members, eps = np.random.default_rng(n), 60, float(np.finfo(dtype).eps)
    conditions = eps ** -np.linspace(0, 0.7, members)
    matrices = np.array([symmetric(c ** -np.linspace(0, 1, n), rng) for c in conditions])
    answers = rng.normal(size=(members, n)) * 10 ** rng.uniform(-2, 3, (members, 1))
    units = 10 ** rng.uniform(-15, 15, members)

    def fun(x, matrix, answer, unit):
        z = matrix @ (x - answer)
        return unit * (1 + jnp.sum((z + jnp.sin(z) / 2) ** 2))

    starts, *args = (a.astype(dtype) for a in (answers + 1, matrices, answers, units))
    runs = jaxtr.minimize_batch(fun, starts, tuple(args), 0, method=ALONE, maxiter=200)
    runs = jax.device_get(runs)
    assert runs.success[conditions < 10].all()
    assert not runs.success[conditions**2 > 100 / eps].any()
    errors = np.linalg.norm(runs.x - args[1], axis=1) / np.linalg.norm(answers, axis=1)
    assert errors[runs.success].max() < eps**0.5


@pytest.mark.parametrize(
    "method",
    [
        ALONE,
        jaxtr.Method(safeguards=False),
        jaxtr.Method(safeguards=False, newton_mode=False, backtracking=False),
    ],
    ids=["plain", "paper", "steihaug"],
)
def test_with_no_second_stage_a_step_leaves_a_saddle(method):
    # J'J is definite at the start, and the true Hessian is not.
    wells = jaxtr.sum_of_squares(lambda x: jnp.append(x[0] ** 2 - 1, x / 10))
    result = jaxtr.minimize(wells, [0, 0], method=method, history=1)
    assert result.success
    assert_allclose(np.abs(result.x), [0.995**0.5, 0], atol=1e-6)
    assert result.history.kind[0] in (5, 3)  # an escape


def sometimes_redundant(x, firmness):
    return jnp.cosh(x[0] + x[1] - 1) + firmness * (x[0] - x[1]) ** 2


@pytest.mark.thorough
def test_the_second_stage_is_compiled_when_first_needed_and_every_front_end_reaches_it():
    x0 = jnp.array([3.0, 1.0])
    jaxtr.minimize(sometimes_redundant, x0, 1.0)
    with compilations() as events:
        whole = jaxtr.minimize(sometimes_redundant, x0, 0.0)
    assert events
    assert whole.success
    assert "singular" in whole.message

    solver = jaxtr.Solver(sometimes_redundant)
    state, stages = solver.init(x0, 0.0), set()
    while not state.done:
        before, state = state, solver.step(state, 0.0)
        stages.add(int(state.iterate.stage))
        assert state.nit == before.nit + 1
    assert len(stages) > 1
    chex.assert_trees_all_close(solver.result(state), whole, atol=1e-12)

    optimizer = jaxtr.trust_region(lambda x: sometimes_redundant(x, 0.0))
    x, state = x0, optimizer.init(x0)
    for _ in range(20):
        updates, state = optimizer.update(None, state, x)
        x = optax.apply_updates(x, updates)
    assert state.status == Status.CONVERGED
    assert_allclose(x.sum(), 1)


@pytest.mark.thorough
def test_a_batch_runs_the_second_stage_only_on_the_members_that_need_it():
    def solve(firmness, **keywords):
        x0, args = np.array([3.0, 1.0]), np.array(firmness, float)
        return jaxtr.minimize_batch(sometimes_redundant, x0, args, 0, None, **keywords)

    firm = solve([1, 2, 3, 4])
    with compilations() as first:
        mixed = solve([1, 0, 3, 0])
    with compilations() as second:
        solve([0, 0, 3, 0])
    assert first
    assert not second
    assert mixed.success.all()
    assert_allclose(mixed.x.sum(axis=1), 1)
    chex.assert_trees_all_equal(*(jax.tree.map(lambda a: a[::2], runs) for runs in (firm, mixed)))


@pytest.mark.thorough
def test_members_side_by_side_reach_the_second_stage():
    rng = np.random.default_rng(0)
    matrix, ys = rng.normal(size=(3000, 45)), rng.normal(size=(5, 3000))
    matrix[:, 1] = matrix[:, 0]
    ridges = np.array([1, 0, 1, 1, 0.0])

    def fun(x, matrix, y, ridge):
        return jnp.sum((matrix @ x - y) ** 2) + ridge * x @ x

    def solve(ys):
        return jaxtr.minimize_batch(fun, np.zeros(45), (matrix, ys, ridges), (None, 0, 0), None)

    normal = [matrix.T @ matrix + ridge * np.eye(45) for ridge in ridges]
    expected = [np.linalg.lstsq(a, y @ matrix)[0] for a, y in zip(normal, ys, strict=True)]
    for runs in (solve(ys), jax.jit(solve)(ys)):
        assert runs.success.all()
        assert_allclose(runs.x, expected, atol=1e-8)


@pytest.mark.thorough
def test_a_gtol_that_is_met_on_a_plateau_is_not_the_end():
    """Ratkowsky's onion bulbs, from the first start of NIST's Rat43, with its certified value."""
    y = [16.08, 33.83, 65.80, 97.20, 191.55, 326.20, 386.87, 520.53, 590.03, 651.92, 724.93]
    y, t = np.array([*y, 699.56, 689.96, 637.56, 717.41]), np.arange(1.0, 16)

    def misfit(b):
        return jnp.sum((b[0] / (1 + jnp.exp(b[1] - b[2] * t)) ** (1 / b[3]) - y) ** 2)

    start = [100.0, 10, 1, 1]
    assert jaxtr.minimize(misfit, start, gtol=1e-6, method=ALONE).fun > 1e6
    result = jaxtr.minimize(misfit, start, gtol=1e-6)
    assert result.success
    assert_allclose(result.fun, 8786.404908)


def test_a_gtol_that_is_met_on_a_ring_of_minima_is_the_end():
    def energy(x):
        return (x @ x) ** -6 - 2 * (x @ x) ** -3

    alone, both = (
        jaxtr.minimize(energy, [1.0, 0.6], gtol=1e-12, method=m) for m in (ALONE, "default")
    )
    assert both.success
    assert both.nfev == alone.nfev


@pytest.mark.thorough
def test_it_hands_on_once_cg_proves_costly():
    n = 200
    problem = quadratic, np.zeros(n), (np.diag(np.logspace(0, 5, n)), np.ones(n))
    alone, both = (jaxtr.minimize(*problem, gtol=1e-8, method=m) for m in (ALONE, "default"))
    assert alone.success
    assert both.success
    assert 5 * both.nhev < alone.nhev


@pytest.mark.parametrize("n", [2, 300])
def test_the_plain_stage_is_a_small_program(n):
    """Compilation takes a time in proportion to these counts."""

    def lowered(method):
        return jax.jit(lambda x: jaxtr.minimize(rosenbrock, x, method=method).x).lower(np.zeros(n))

    plain = lowered(ALONE)
    assert plain.as_text().count("stablehlo.while") == 3  # CG, the iteration, and saddles
    assert plain.as_text().count(" = stablehlo.") < 1450
    assert plain.compile().as_text().count(" fusion(") < 155


@pytest.mark.thorough
@pytest.mark.cpu
@pytest.mark.parametrize(("n", "most"), [(2, 460), (300, 600)])
def test_the_whole_solve_is_a_bounded_program(n, most):
    """One copy of the objective in each stage, one for the probes, and one loop of CG in each."""

    def marked(x):
        return rosenbrock(x) + jnp.sum(jnp.arcsinh(x))

    traced = jax.jit(lambda x: jaxtr.minimize(marked, x).x).trace(np.zeros(n))
    names = [equation.primitive.name for equation, _ in equations_of(traced.jaxpr.jaxpr)]
    assert names.count("asinh") == 3
    assert names.count("while") <= (12 if n == 2 else 18)
    assert traced.lower().compile().as_text().count(" fusion(") <= most
