"""General constraints: answers, statuses and errors, through every front end but SciPy's."""

import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
import scipy.optimize
from numpy import inf
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import Bounds, Constraint, Reason, Status
from tests.problems import compilations, rosenbrock, swing, symmetric, tolerance

# One program serves every case in two variables, since each takes seconds to compile.
OBJECTIVES = {
    "bowl": lambda x, y: (x - 2) ** 2 + (y - 1) ** 2,
    "origin": lambda x, y: x**2 + y**2,
    "slope": lambda x, y: x + y,
    "hill": lambda x, y: -x * y,
    "cubic": lambda x, y: -(x**3) - y**3,
    "level": lambda x, y: 0 * x,
    "valley": lambda x, y: 100 * (y - x**2) ** 2 + (1 - x) ** 2,
}
FUNCTIONS = {
    "x, y": lambda x, y: (x, y),
    "x, x": lambda x, y: (x, x),
    "sum, difference": lambda x, y: (x + y, x - y),
    "sum, sum": lambda x, y: (x + y, 2 * x + 2 * y),
    "circle, x": lambda x, y: (x**2 + y**2, x),
    "norm, x": lambda x, y: (jnp.sqrt(x**2 + y**2), x),
    "square, y": lambda x, y: (x**2, y),
    "log, log": lambda x, y: (jnp.log(x), jnp.log(y)),
    "offset, offset": lambda x, y: (jnp.exp(x) - 1, (y + 1000) - 1000),
}


def objective(x, which, units):
    return units[0] * jax.lax.switch(which[0], list(OBJECTIVES.values()), *x)


def pair(x, which, units):
    return units[1:] * jnp.stack(jax.lax.switch(which[1], list(FUNCTIONS.values()), *x))


def solve(f, c, lower, upper, start=(0.5, 0.25), units=(1, 1, 1), **keywords):
    which = np.array([list(OBJECTIVES).index(f), list(FUNCTIONS).index(c)])
    units = np.array(units, float)
    sides = (units[1:] * np.array(side, float) for side in (lower, upper))
    constraint = Constraint(pair, *sides)
    return jaxtr.minimize(
        objective, np.array(start, float), (which, units), constraints=constraint, **keywords
    )


# The call, the minimiser, and the multipliers if they are unique.
KNOWN = {
    "equality": (("bowl", "sum, difference", [1, -inf], [1, inf]), [1, 0], [-2, 0]),
    "two equalities": (("bowl", "sum, difference", [1, 0], [1, 0]), [0.5, 0.5], [-2, -1]),
    "slack": (("bowl", "sum, difference", [0, 0], [9, 9]), [2, 1], [0, 0]),
    "a range's lower side": (("bowl", "sum, difference", [5, 0], [6, 9]), [3, 2], [2, 0]),
    "a range's upper side": (("bowl", "sum, difference", [0, 0], [1, 9]), [1, 0], [-2, 0]),
    "active with no force": (("bowl", "x, y", [2, -inf], [inf, 1]), [2, 1], [0, 0]),
    "disc": (("slope", "circle, x", [-inf, -inf], [2, inf]), [-1, -1], [-0.5, 0]),
    "circle from its centre": (
        ("slope", "circle, x", [2, -9], [2, 9], (0, 0)),
        [-1, -1],
        [-0.5, 0],
    ),
    "circle from its top": (("slope", "circle, x", [2, -9], [2, 9], (1, 1)), [-1, -1], [-0.5, 0]),
    "norm from zero": (("slope", "norm, x", [-inf, -9], [2**0.5, 9], (0, 0)), [-1, -1], None),
    "far start": (("slope", "circle, x", [-inf, -inf], [2, inf], (3e4, -1e4)), [-1, -1], [-0.5, 0]),
    "far answer": (("origin", "x, y", [1e6, -inf], [inf, inf]), [1e6, 0], [2e6, 0]),
    "saddle": (("hill", "sum, difference", [2, -9], [2, 9], (0, 0)), [1, 1], [-1, 0]),
    "outruns a penalty": (("cubic", "x, y", [0, 0], [1, 2]), [1, 2], [-3, -12]),
    "nothing to minimise": (("level", "sum, difference", [3, 1], [3, 1]), [2, 1], None),
    "redundant": (("bowl", "sum, sum", [1, 2], [1, 2]), [1, 0], None),
    "NaN beyond zero": (("slope", "log, log", [-3, 1], [inf, inf], (5, 9)), np.exp([-3, 1]), None),
    "hidden constants": (("bowl", "offset, offset", [0, 0], [0, 0]), [0, 0], [-4, -2]),
    "valley": (("valley", "circle, x", [0, -9], [1, 9], (-1.2, 1)), [0.78641515, 0.61769831], None),
}


def check_known_answers(dtype):
    for name, (call, x, multipliers) in KNOWN.items():
        for units in ((1, 1, 1), (1e-6, 1e5, 1e-4), (1e7, 1e-5, 1)):
            result, near = solve(*call, units=units), tolerance(dtype, 2e-4, 1e-8)
            assert result.success, (name, units, result.message)
            assert_allclose(result.x, x, rtol=near, atol=near, err_msg=f"{name}, {units}")
            if multipliers is not None:
                found = np.asarray(result.multipliers) * units[1:] / units[0]
                near = tolerance(dtype, 2e-2, 1e-6)
                assert_allclose(
                    found, multipliers, rtol=near, atol=near, err_msg=f"{name}, {units}"
                )


def check_contradictions(dtype):
    result = solve("bowl", "x, x", [1, -inf], [inf, 0])
    assert (result.status, result.success) == (Status.INFEASIBLE, False)
    assert_allclose([result.x[0], result.violation], 0.5, atol=0.02)
    assert np.isnan(result.multipliers).all()
    assert "local finding" in result.message

    result = solve("slope", "circle, x", [-inf, -9], [-1, 9])
    assert result.status == Status.INFEASIBLE
    assert_allclose(result.violation, 1, atol=1e-3)
    assert "in constraints[0]" in result.message

    for call in (
        ("slope", "circle, x", [-inf, 2], [1, inf]),
        ("level", "sum, sum", [1, 3], [1, 3]),
        ("bowl", "x, x", [1.01, -inf], [inf, 1]),
    ):
        assert solve(*call).status == Status.INFEASIBLE, call


def check_explained_failures(dtype):
    # x² = 0 holds only where its gradient vanishes, so no multiplier exists.
    result = solve("bowl", "square, y", [0, -9], [0, 9])
    assert (result.status, result.reason) == (Status.STALLED, Reason.CONSTRAINTS)
    assert np.isnan(result.multipliers).all()
    assert_allclose(result.x, [0, 1], atol=1e-2)

    result = solve("bowl", "log, log", [0, 0], [9, 9], (1, -1))
    assert result.status == Status.NON_FINITE
    assert "constraints[1] is not finite at the start" in result.message

    # The kink shows only once the constraint has a weight, and no heavier one gets past it.
    result = solve("bowl", "norm, x", [1, -9], [1, 9], (0, 0))
    assert (result.status, result.nit) == (Status.NON_FINITE, 0)
    assert "not finite at the start, in a constraint" in result.message

    for call in (
        ("slope", "sum, difference", [-inf, 1], [0, 1]),
        ("cubic", "x, y", [0, 0], [1, inf]),
    ):
        assert solve(*call).status == Status.UNBOUNDED, call

    # The descent spans many rounds, and no one of them takes x far for its size.
    for start in np.random.default_rng(0).normal(size=(40, 2)):
        for sides in ([-inf, 1], [0, 1]), ([-inf, -1], [inf, 1]):
            assert solve("slope", "sum, difference", *sides, start).status == Status.UNBOUNDED

    call = "valley", "circle, x", [0, -9], [1, 9], (-1.2, 1)
    result = solve(*call, maxiter=3)
    assert (result.status, result.nit) == (Status.MAX_ITERATIONS, 3)
    assert np.isnan(result.multipliers).all()
    assert solve(*call, maxhev=9).status == Status.MAX_PRODUCTS
    assert solve(*call, gtol=1e-30).status == Status.PRECISION_LIMIT


def check_gtol(dtype):
    for gtol in (1e-2, tolerance(dtype, 1e-3, 1e-9)):
        result = solve("valley", "circle, x", [-inf, -9], [1, 9], (-1.2, 1), gtol=gtol)
        x, (force, none) = np.asarray(result.x, float), np.asarray(result.multipliers, float)
        assert result.success
        assert np.linalg.norm(scipy.optimize.rosen_der(x) - force * 2 * x) <= 1.1 * gtol
        assert max(abs(x @ x - 1), abs(force * (x @ x - 1))) <= gtol
        assert force < none == 0


@pytest.mark.thorough
def test_answers_and_statuses_in_any_units(dtype):
    for check in (check_known_answers, check_contradictions, check_explained_failures, check_gtol):
        check(dtype)


@pytest.mark.thorough
def test_a_plateau_matters_only_in_a_constraint_that_is_active(dtype):
    def pair(x):
        return jnp.stack([x[0] - 2 * jnp.tanh(x[1]), jnp.exp(x[2])])

    def solve(start, least=0):
        constraint = Constraint(pair, np.array([least, -inf]), np.array([inf, 10]))
        return jaxtr.minimize(lambda x: x[0] ** 2, np.array(start), constraints=constraint)

    stranded = solve([0.0, -30, -400], least=3)  # f falls for ever as x[1] does
    assert (stranded.status, stranded.reason) == (Status.STALLED, Reason.PLATEAU)
    assert "responds to x[1]." in stranded.message
    for start in ([0.0, 3, -400], [5.0, -30, 3], [0.0, 30, -400]):
        result = solve(start)
        assert result.success
        assert_allclose(result.fun, 0, atol=1e-8)


def hs71(x):
    return x[0] * x[3] * jnp.sum(x[:3]) + x[2]


HS71 = {
    "bounds": Bounds(1, 5),
    "constraints": {
        "product": Constraint(jnp.prod, 25),
        "sphere": Constraint(lambda x: {"radius": x @ x}, 40, 40),
    },
}
HS71_START, HS71_ANSWER = np.array([1.0, 5, 5, 1]), [1, 4.74299963, 3.82114998, 1.37940829]


@pytest.mark.thorough
def test_hock_and_schittkowski_71_with_history_and_progress(capsys):
    seen = []
    result = jaxtr.minimize(
        hs71, HS71_START, **HS71, history=50, progress=True, callback=seen.append
    )
    assert result.success
    assert_allclose(result.x, HS71_ANSWER, rtol=1e-8)
    assert_allclose([result.fun, *result.jac], [hs71(result.x), *jax.grad(hs71)(result.x)])
    assert_allclose(result.multipliers["product"], 0.55229366, rtol=1e-7)
    assert_allclose(result.multipliers["sphere"]["radius"], -0.16146857, rtol=1e-7)
    assert (result.history.fun[0], result.history.violation[0]) == (16, 12)
    assert [int(state.nit) for state in seen] == list(range(1, result.nit + 1))
    assert seen[-1].violation == result.violation < 1e-11
    assert "violation" in capsys.readouterr().err


@pytest.mark.thorough
def test_a_solver_resumes_from_a_checkpoint_and_traces_once(tmp_path):
    traces = []
    solver = jaxtr.Solver(lambda x: traces.append(x) or hs71(x), **HS71)
    state = solver.init(HS71_START)
    for _ in range(3):
        state = solver.step(state)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", solver.init(HS71_START))
    with ocp.PyTreeCheckpointer() as checkpointer, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sharding info not provided")
        bare = checkpointer.restore(tmp_path / "state")
    chex.assert_trees_all_equal(jaxtr.upgrade(bare, solver.init(HS71_START)), state)
    while not state.done:
        state, restored = solver.step(state), solver.step(restored)
    chex.assert_trees_all_equal(state, restored, solver.step(state))
    assert_allclose(solver.result(state).x, HS71_ANSWER, rtol=1e-8)
    assert len(traces) == 1
    with pytest.raises(ValueError, match="other constraints"):
        jaxtr.Solver(hs71).step(state)


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def onto_simplex(v):
    ordered = np.sort(v)[::-1]
    return np.maximum(v - np.max((np.cumsum(ordered) - 1) / np.arange(1, v.size + 1)), 0)


SIMPLEX = {"bounds": Bounds(0), "constraints": Constraint(lambda x, _: jnp.sum(x), 1, 1)}


@pytest.mark.thorough
@pytest.mark.parametrize("n", [5, 300])
def test_a_batch_of_projections_onto_the_simplex(n, dtype):
    targets = np.random.default_rng(0).normal(size=(30, n))
    runs = jaxtr.minimize_batch(distance, np.zeros((30, n)), targets, in_axes=0, **SIMPLEX)
    assert runs.success.all()
    assert runs.multipliers.shape == runs.violation.shape == (30,)
    assert_allclose(runs.x, list(map(onto_simplex, targets)), atol=tolerance(dtype, 1e-4, 1e-10))
    assert runs.best().fun == runs.fun.min()


@pytest.mark.thorough
def test_traced_sides_under_jit_and_vmap():
    @jax.jit
    @jax.vmap
    def between(lower, upper):
        ring = Constraint(lambda x, _: x @ x, lower, upper)
        return jaxtr.minimize(distance, jnp.ones(2), jnp.array([3.0, 4.0]), constraints=ring)

    runs = between(np.array([0.0, 100, 0, 2, -2]), np.array([1.0, 100, 99, 1, -1]))
    assert runs.status.tolist() == [0, 0, 0, Status.EMPTY_BOX, Status.INFEASIBLE]
    assert_allclose(runs.x[:3], [[0.6, 0.8], [6, 8], [3, 4]])


@pytest.mark.thorough
def test_random_convex_programs_meet_the_optimality_conditions(dtype):
    rng, n, m = np.random.default_rng(0), 8, 6

    def fun(x, hessian, b, a):
        return x @ hessian @ x / 2 - b @ x

    def rows(x, hessian, b, a):
        return a @ x

    counts = []
    for _ in range(25):
        hessian, a = symmetric(np.logspace(0, 2, n), rng), rng.normal(size=(m, n))
        b, centre = 30 * rng.normal(size=n), a @ rng.normal(size=n)
        width = rng.choice([0, 0.5, 5], m)
        constraint = Constraint(rows, centre - width, centre + width)
        with compilations() as events:
            result = jaxtr.minimize(fun, np.zeros(n), (hessian, b, a), constraints=constraint)
        counts.append(len(events))
        x, multipliers, near = (
            *map(np.asarray, (result.x, result.multipliers)),
            tolerance(dtype, 1e-4, 1e-9),
        )
        assert result.success
        assert_allclose(hessian @ x - b, multipliers @ a, atol=1e3 * near)
        assert np.all(np.abs(a @ x - centre) <= width + near)
        pushed = multipliers != 0
        assert_allclose((a @ x)[pushed], (centre - np.sign(multipliers) * width)[pushed], atol=near)
    assert not any(counts[1:])


@pytest.mark.thorough
def test_a_sum_of_squares_of_a_pytree_with_aux():
    t = np.linspace(0, 1, 20)

    def residuals(p):
        return p["slope"] * t + p["offset"] - t**2, p["slope"]

    through = [Constraint(lambda p: (p["slope"] + p["offset"], p["offset"]), (1, None), (1, 0.5))]
    fun = jaxtr.sum_of_squares(residuals)
    result = jaxtr.minimize(fun, {"slope": 0.0, "offset": 0.0}, has_aux=True, constraints=through)
    assert result.success
    assert_allclose(result.aux, (t - 1) @ (t**2 - 1) / ((t - 1) @ (t - 1)))
    assert result.multipliers[0][1] == 0
    with pytest.raises(ValueError, match="does not take constraints"):
        jaxtr.covariance(fun, result, has_aux=True)


@pytest.mark.thorough
def test_the_papers_method_takes_constraints():
    disc = Constraint(lambda x: x @ x, upper=1)
    result = jaxtr.minimize(rosenbrock, [-1.2, 1], constraints=disc, method="paper")
    assert result.success
    assert_allclose(result.x, [0.78641515, 0.61769831], atol=1e-5)


@pytest.mark.thorough
def test_thousands_of_constraints_without_a_matrix(dtype):
    targets = np.random.default_rng(0).normal(size=(4000, 3))
    spheres = Constraint(lambda x, _: jnp.sum(x**2, axis=1), 1, 1)
    result = jaxtr.minimize(distance, np.ones((4000, 3)), targets, constraints=spheres)
    lengths = np.linalg.norm(targets, axis=1)
    assert result.success
    assert_allclose(result.x, targets / lengths[:, None], atol=tolerance(dtype, 1e-3, 1e-9))
    assert_allclose(result.multipliers, (1 - lengths) / 2, atol=tolerance(dtype, 1e-2, 1e-7))


def test_without_constraints_there_are_no_multipliers():
    for none in (None, [], {}):
        result = jaxtr.minimize(jnp.cosh, 1.0, method="steihaug", constraints=none)
        assert (result.multipliers, result.violation) == (None, None)


@pytest.mark.parametrize(
    ("constraints", "error", "words"),
    [
        ({"cap": Constraint(jnp.sum, 2, 1)}, ValueError, r"sides of constraints\['cap'\]"),
        ([Constraint(jnp.sum, np.nan)], ValueError, r"sides of constraints\[0\]"),
        (
            [Constraint(jnp.sum, 0), Constraint(jnp.sin, upper=np.ones(3))],
            ValueError,
            r"upper side of constraints\[1\] does not fit",
        ),
        ([Constraint(lambda x: x[0] > 0, 0)], TypeError, r"constraints\[0\] must return real"),
        (Constraint(lambda x: None, 0), TypeError, "holds no numbers"),
        ({"type": "eq", "fun": jnp.sum}, TypeError, "scipy_method"),
    ],
)
def test_misuse_names_the_constraint(constraints, error, words):
    with pytest.raises(error, match=words):
        jaxtr.minimize(rosenbrock, [1.0, 2.0], constraints=constraints)


def test_refusals():
    with pytest.raises(ValueError, match="needs a side"):
        Constraint(jnp.sum)
    with pytest.raises(ValueError, match="no `constraints`"):
        jaxtr.trust_region(constraints=Constraint(jnp.sum, 0))
    with pytest.raises(ValueError, match="does not take constraints"):
        jaxtr.covariance(rosenbrock, [1.0, 1.0], constraints=Constraint(jnp.sum, 0))


@pytest.mark.thorough
def test_controls_that_start_at_zero_and_have_a_weak_hold_on_the_state(dtype):
    result = swing(jnp.array([-1.4, 0], dtype), steps=300)
    assert result.success
    assert_allclose(result.fun, 0.52935876, rtol=tolerance(dtype, 1e-4, 1e-7))  # IPOPT's


@pytest.mark.thorough
@pytest.mark.usefixtures("float32")
def test_a_step_lost_in_rounding_does_not_raise_the_penalty_until_it_blurs_the_multipliers():
    angles = jnp.linspace(-1.4, -1.2, 12)  # rounding decides which of them take such a step
    results = jax.lax.map(lambda angle: swing(jnp.array([angle, 0]), steps=300), angles)
    assert results.success.all()
    assert (np.diff(results.fun) < 0).all()


@pytest.mark.thorough
@pytest.mark.usefixtures("float32")
def test_a_solution_is_not_lost_under_a_penalty_too_light_to_hold_it():
    """At 400 steps float32 barely confirms it, and the penalty is eased for another look."""
    angles = jnp.array([-1.4, -1.3, -1.2, -1.0])
    results = jax.lax.map(lambda angle: swing(jnp.array([angle, 0]), steps=400), angles)
    assert_allclose(results.fun, [0.52932, 0.46599, 0.40510, 0.29185], atol=2e-4)
    assert results.violation.max() < 1e-5
    assert results.nit.max() < 500
