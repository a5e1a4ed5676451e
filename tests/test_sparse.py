"""The sparse factor as users meet it, `covariance(of=)`, and warm starts under constraints."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import spsolve

import jaxtr
from benchmarks import structured_problems as problems
from benchmarks.structured_peers import newton
from jaxtr.running import sparsity
from jaxtr.sparse import ldl, pattern
from tests.problems import compilations, rosenbrock, tolerance

N = 2000
LOAD = np.cos(np.arange(N) / 300) / N


def ring(seed):
    """The links of one long loop, whose nodes are numbered at random. No band holds it."""
    order = np.random.default_rng(seed).permutation(N)
    return np.stack([order, np.roll(order, 1)]).astype(np.int32)


def springs(x, links, load):
    return jnp.sum((x[links[0]] - x[links[1]]) ** 2) / 2 + x[0] ** 2 / 2 - load @ x


def stiffness(links):
    rows, signs = np.tile(np.arange(N), 2), np.repeat([1.0, -1], N)
    stretch = sparse.csc_array((signs, (rows, links.ravel())))
    return stretch.T @ stretch + sparse.csc_array(([1.0], ([0], [0])), (N, N))


def assert_solved(result, expected, dtype=np.float64):
    """Plain CG takes a thousand products for each step."""
    assert result.success, result.message
    assert_allclose(result.x, expected, atol=tolerance(dtype, 1e-2, 1e-8) * abs(expected).max())
    assert result.nhev < 1000


@pytest.mark.thorough
@pytest.mark.cpu
def test_a_graph_is_solved_by_its_factor_and_a_new_one_compiles_nothing(dtype, monkeypatch):
    def solve(seed):
        result = jaxtr.minimize(springs, np.zeros(N), (ring(seed), LOAD.astype(dtype)))
        assert_solved(result, spsolve(stiffness(ring(seed)), LOAD), dtype)

    solve(0)
    with compilations() as events:
        solve(1)
    assert not events
    monkeypatch.setattr(sparsity.search, "completed", None)  # the analysis is kept
    solve(1)


@pytest.mark.thorough
@pytest.mark.cpu
def test_a_solver_keeps_the_factor_and_one_that_resumes_builds_another(monkeypatch):
    built, factorise, args = [], ldl.LDL.factorise, (ring(0), LOAD)
    monkeypatch.setattr(ldl.LDL, "factorise", lambda *own: built.append(factorise(*own)))
    solver, counts = jaxtr.Solver(springs), []
    for resumed in (False, True):
        state, built[:] = solver.init(np.zeros(N), *args), []
        while not state.done:
            state = solver.step(pickle.loads(pickle.dumps(state)) if resumed else state, *args)
        assert_solved(solver.result(state), spsolve(stiffness(ring(0)), LOAD))
        counts.append(len(built))
    assert counts[0] == 1 < counts[1]


@pytest.mark.thorough
@pytest.mark.cpu
def test_an_interrupt_while_the_host_is_at_work_is_an_interrupt(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(ldl.LDL, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jaxtr.minimize(springs, np.zeros(N), (ring(0), LOAD))


@pytest.mark.thorough
@pytest.mark.cpu
def test_a_derivative_uses_the_factor_unless_it_is_jitted(monkeypatch):
    def middle(load):
        return jaxtr.minimize(springs, np.zeros(N), (ring(0), load)).x[7]

    solves, solve = [], ldl.LDL.solve
    monkeypatch.setattr(ldl.LDL, "solve", lambda *own: solves.append(1) or solve(*own))
    pull, before = jax.vjp(middle, LOAD)[1], len(solves)
    expected = spsolve(stiffness(ring(0)), np.eye(N)[7])
    assert_allclose(pull(1.0)[0], expected, rtol=1e-7)
    assert 0 < len(solves) - before < 20
    assert "callback" not in str(jax.make_jaxpr(jax.grad(middle))(LOAD))


@pytest.mark.thorough
@pytest.mark.cpu
def test_a_constraint_on_a_sum_and_a_bound_leave_the_rest_sparse():
    links, total = ring(0), jaxtr.Constraint(lambda x, *_: jnp.mean(x), 50, 50)
    result = jaxtr.minimize(
        springs, np.zeros(N), (links, LOAD), constraints=total, bounds=jaxtr.Bounds(upper=60)
    )
    slope = stiffness(links) @ np.asarray(result.x) - LOAD - float(result.multipliers) / N
    assert result.success
    assert_allclose(np.mean(result.x), 50)
    assert 0 < np.sum(result.x == 60) < N
    assert np.abs(np.where(result.x == 60, np.maximum(slope, 0), slope)).max() < 1e-9
    assert result.nhev < 5000


@pytest.mark.thorough
@pytest.mark.cpu
def test_a_pattern_that_changes_on_the_way():
    t = np.linspace(0, 1, N)

    def folded(x):
        touching = jnp.maximum(x[::-1][: N // 2] - x[: N // 2] - 0.3, 0)
        own = N * jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) / 2 + 30 * jnp.mean(x * np.sin(6.28 * t))
        return own + 1e3 * jnp.sum(touching**3)

    result = jaxtr.minimize(folded, np.zeros(N))
    assert result.success
    assert np.abs(jax.grad(folded)(result.x)).max() < 1e-10
    assert 0.3 < np.ptp(result.x) < 0.31
    assert result.nhev < N


@pytest.mark.thorough
@pytest.mark.cpu
def test_a_graph_that_may_move_as_a_whole_is_certified_with_the_factor(dtype):
    free, held = problems.pose_graph(400, anchor=0), problems.pose_graph(400)
    with jax.enable_x64(True):
        least = newton(held)()
    # Rounding decides from which starts CG would stray along the null space.
    for move in 1e-3 * np.random.default_rng(0).normal(size=(8, *free.x0.shape)):
        result = jaxtr.minimize(free.fun, free.x0 + move)
        assert result.success
        assert not result.isolated
        assert result.nit < 40
        assert result.nhev < 1000
        assert_allclose(result.fun, least, rtol=tolerance(dtype, 1e-3, 1e-9))


@pytest.mark.thorough
@pytest.mark.cpu
def test_scipy_gets_the_factor_from_its_own_hessian():
    matrix = stiffness(ring(0))
    result = scipy.optimize.minimize(
        lambda x: x @ (matrix @ x) / 2 - LOAD @ x,
        np.zeros(N),
        jac=lambda x: matrix @ x - LOAD,
        hess=lambda _: matrix,
        method=jaxtr.scipy_method,
    )
    assert_solved(result, spsolve(matrix, LOAD))


@pytest.mark.cpu
def test_no_factor_is_planned_that_would_cost_more_than_cg_or_pass_the_limit(monkeypatch):
    def planned(fun, *args):
        options = jaxtr.minimizer.options_from("default", False, "auto", False)
        call = jaxtr.minimizer.calls.prepare(
            np.ones(N), (fun, None, None), args, None, None, options
        )
        return sparsity.host_for(call.theta, call.x) is not None

    def tangled(x, links):
        return jnp.sum(jnp.sum(x[links], axis=0) ** 2)

    assert planned(tangled, ring(0))
    assert not planned(tangled, np.random.default_rng(0).integers(0, N, (8, N)))
    assert not planned(lambda x: jnp.sum(x) ** 2 + x @ x)
    assert planned(lambda x: jnp.sum(jnp.log(1e-3 + jnp.diff(x)) ** 2))  # a narrow domain
    monkeypatch.setattr(pattern, "MOST_ENTRIES", N)
    assert not planned(tangled, ring(1))


def levels(x, links, y):
    """A survey: differences of height around a loop, twice, and one benchmark."""
    return (x[links[0]] - x[links[1]])[None] - y, x[0]


@pytest.mark.thorough
@pytest.mark.parametrize("size", [30, 2500])
def test_the_covariance_of_some_entries_leaves_the_others_free(size):
    rng, fun = np.random.default_rng(0), jaxtr.sum_of_squares(levels)
    links = np.stack([np.arange(size), np.roll(np.arange(size), 1)])
    y = rng.normal(size=(2, size))
    stretch = (
        sparse.eye_array(size, format="csr")[links[0]]
        - sparse.eye_array(size, format="csr")[links[1]]
    )
    design = sparse.vstack([stretch, stretch, sparse.eye_array(1, size)], format="csc")
    normal, measured, places = design.T @ design, np.append(y, 0), [3, size // 2]
    x = spsolve(normal, design.T @ measured)
    variance = np.sum((design @ x - measured) ** 2) / (size + 1)
    expected = variance * spsolve(normal, np.eye(size)[:, places])[places]

    mask = np.isin(np.arange(size), places)
    found = jaxtr.covariance(fun, x, (links, y), of=mask)
    assert found.success
    assert_allclose(found.matrix, expected, rtol=1e-7)
    assert_allclose(found.standard_errors[mask], np.diag(expected) ** 0.5, rtol=1e-7)
    assert np.isnan(found.standard_errors[~mask]).all()
    assert [line.split()[0] for line in repr(found).splitlines()[2:4]] == [
        f"x[{k}]" for k in places
    ]
    assert (
        "not a minimiser" in jaxtr.covariance(fun, x + np.arange(size), (links, y), of=mask).message
    )
    # With no link to the benchmark, no height is known.
    links[:, :2] = 1
    assert np.isnan(jaxtr.covariance(fun, x, (links, y), of=mask).matrix).all()


def test_the_mask_is_a_prefix_of_the_parameters():
    def nll(p):
        return (p["a"] - p["b"][0]) ** 2 + jnp.sum(p["b"] ** 2) / 2

    x = {"a": 0.0, "b": np.zeros(2)}
    found = jaxtr.covariance(nll, x, of={"a": True, "b": False})
    assert_allclose([*found.matrix.ravel(), found.standard_errors["a"] ** 2], [1.5, 1.5])
    for mask, words in [
        ({"a": True}, "shaped like x"),
        ({"a": False, "b": False}, "chooses no parameter"),
        ({"a": True, "b": [0, 1]}, "must hold booleans"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            jaxtr.covariance(nll, x, of=mask)
    with pytest.raises(ValueError, match="of=mask"):
        jaxtr.covariance(jnp.sum, np.zeros(2001))


@pytest.mark.thorough
def test_a_solve_from_an_earlier_answer_is_short():
    fun, x0, keywords, _ = problems.pendulum()
    cold, moved = jaxtr.minimize(fun, x0, **keywords), {"args": (1.01 * keywords["args"][0],)}
    expected = jaxtr.minimize(fun, x0, **keywords | moved)
    again = jaxtr.minimize(fun, cold.x, **keywords)
    assert again.success
    assert 3 * again.nit <= cold.nit
    assert_allclose(again.x, cold.x, atol=1e-9)
    for multipliers in (None, cold.multipliers):
        warm = jaxtr.minimize(fun, cold.x, multipliers=multipliers, **keywords | moved)
        assert warm.success
        assert 3 * warm.nhev <= cold.nhev
        assert_allclose(warm.x, expected.x, atol=1e-8)


@pytest.mark.thorough
def test_given_multipliers_shorten_a_solve_and_wrong_ones_do_not_change_its_answer(dtype):
    limits = {
        "disc": jaxtr.Constraint(lambda x: x @ x, upper=1),
        "far": jaxtr.Constraint(jnp.sum, -9),
    }
    cold = jaxtr.minimize(rosenbrock, [0, 0], constraints=limits)
    inside, solver = 0.99 * cold.x, jaxtr.Solver(rosenbrock, constraints=limits)
    runs = [
        jaxtr.minimize(rosenbrock, inside, constraints=limits, multipliers=multipliers)
        for multipliers in (cold.multipliers, {"disc": 50, "far": 50}, np.nan)
    ]
    for result in runs:
        assert result.success
        assert_allclose(result.x, cold.x, atol=tolerance(dtype, 1e-4, 1e-9))
    assert 2 * runs[0].nit < cold.nit
    state = solver.init(inside, multipliers=cold.multipliers)
    assert state.iterate.lagrangian.multipliers[0] == cold.multipliers["disc"]


def test_multipliers_must_fit_the_constraints():
    with pytest.raises(ValueError, match="none were given"):
        jaxtr.minimize(rosenbrock, [0, 0], multipliers=1.0)
    for wrong in (np.ones(3), {"a": 1.0}):
        with pytest.raises(ValueError, match=r"have the shapes \[\(2,\)\]"):
            jaxtr.minimize(
                rosenbrock, [0, 0], constraints=jaxtr.Constraint(abs, 0), multipliers=wrong
            )
