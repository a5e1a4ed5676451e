"""Matrix products at full precision, and sums that come out in another order each time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import Reason, Status
from jaxtr.core import platform
from jaxtr.problem.tracing import equations_of
from tests.conftest import forget_programs
from tests.problems import symmetric

pytestmark = pytest.mark.usefixtures("float32")
MATRIX = np.arange(21, dtype="f4").reshape(7, 3) ** 0.5
PLAIN = jaxtr.Method(precondition=False)


@jax.custom_vjp
def by_a_reverse_rule(x):
    return MATRIX @ x


@jax.custom_jvp
def by_a_forward_rule(x):
    return MATRIX @ x


by_a_reverse_rule.defvjp(lambda x: (MATRIX @ x, None), lambda _, u: (u @ MATRIX,))
by_a_forward_rule.defjvps(lambda v, *_: MATRIX @ v)
by_a_jitted_helper = jax.jit(lambda x: MATRIX @ x)


def loss(x, shift=1.0):
    return jnp.sum(jnp.cosh(by_a_forward_rule(x - shift) + by_a_jitted_helper(x)))


def with_a_reverse_rule(x):
    return jnp.sum(jnp.cosh(by_a_reverse_rule(x)))


def update(fun, x):
    optimizer = jaxtr.trust_region(fun, method=PLAIN)
    return optimizer.update(None, optimizer.init(x), x)[0]


def operators(x):
    given = dict.fromkeys(["hessp", "preconditioner"], lambda x, v: (MATRIX @ v) @ MATRIX)
    return jaxtr.minimize(loss, x, method=PLAIN, **given).x


def constrained(x):
    return jaxtr.minimize(
        jnp.sum, x, constraints=jaxtr.Constraint(by_a_forward_rule, 0, 1), method="paper"
    ).x


FRONT_ENDS = {
    "minimize": lambda x: jaxtr.minimize(with_a_reverse_rule, x, method=PLAIN).x,
    "operators": operators,
    "constraints": constrained,
    "batch": lambda x: jaxtr.minimize_batch(loss, x[None], method=PLAIN).x,
    "Solver": lambda x: jaxtr.Solver(loss, method=PLAIN).init(x).x,
    "optax": lambda x: update(with_a_reverse_rule, x),
    "covariance": lambda x: jaxtr.covariance(loss, x).matrix,
    "curve_fit": lambda x: jaxtr.curve_fit(lambda a, p: a @ p, MATRIX, MATRIX[:, 0], {"p": x}).x,
    "derivatives": jax.grad(lambda x: jaxtr.minimize(loss, jnp.zeros(3), x, method=PLAIN).x.sum()),
}


def precisions(function):
    """Of the products with MATRIX, which are the user's."""
    equations = [own for own, _ in equations_of(jax.make_jaxpr(function)(jnp.zeros(3)).jaxpr)]
    products = [own for own in equations if own.primitive.name == "dot_general"]
    theirs = [own for own in products if any(a.aval.shape == MATRIX.shape for a in own.invars)]
    return {own.params["precision"] and own.params["precision"][0] for own in theirs}


@pytest.mark.parametrize("name", FRONT_ENDS)
def test_every_front_end_traces_at_full_precision(name, monkeypatch):
    monkeypatch.setattr(platform, "CPU", platform.CPU._replace(matmul_eps=2**-10))
    assert precisions(loss) == {None}
    assert precisions(FRONT_ENDS[name]) == {lax.Precision.HIGHEST}
    assert jax.config.jax_default_matmul_precision is None


@pytest.mark.cpu
def test_a_cpu_is_not_asked_for_the_precision_that_it_has():
    assert precisions(lambda x: update(lambda y: loss(y, 2.0), x)) == {None}


@pytest.mark.cpu
@pytest.mark.thorough
def test_a_program_exported_from_a_cpu_allows_for_coarse_products(monkeypatch):
    def succeeds():
        forget_programs()
        return jaxtr.minimize(lambda x: jnp.sum((tall @ x - 1) ** 2), [0, 0], method=PLAIN).success

    tall = MATRIX[:, :2].copy()
    assert succeeds()
    monkeypatch.setattr(lax, "platform_dependent", lambda cpu, default: default())
    assert not succeeds()


def test_the_users_own_choice_stands():
    def own(x):
        return jnp.sum(jnp.cosh(jnp.matmul(MATRIX, x, precision="default")))

    assert precisions(lambda x: update(own, x)) == {lax.Precision.DEFAULT}
    with jax.default_matmul_precision("high"):
        assert precisions(FRONT_ENDS["optax"]) == {lax.Precision.HIGH}


@pytest.mark.thorough
def test_coarse_products_give_no_success_that_they_could_have_moved_far(monkeypatch):
    def fun(x, matrix, b):
        operands = (lax.reduce_precision(a, 8, 10) for a in (matrix, x))  # as a GPU does
        return jnp.sum(x * (jnp.matmul(*operands, precision="default") / 2 - b))

    monkeypatch.setattr(platform, "CPU", platform.CPU._replace(matmul_eps=2**-10))
    rng, ends = np.random.default_rng(0), []
    for condition in np.logspace(0, 3.5, 60):
        matrix, x = symmetric(np.array([1, condition]), rng), rng.normal(size=2)
        result = jaxtr.minimize(fun, np.zeros(2), (matrix, matrix @ x))
        assert not result.success or np.linalg.norm(result.x - x) < 0.01 * np.linalg.norm(x)
        ends.append((int(result.status), int(result.reason)))
    assert ends.count((Status.CONVERGED, Reason.NONE)) >= 10
    assert ends.count((Status.STALLED, Reason.PRECISION)) >= 10


RNG = np.random.default_rng(0)
GROUPS, LABELS = RNG.integers(0, 20, 40000), (RNG.random(40000) < 0.5).astype("f4")
SHARES = np.bincount(GROUPS, LABELS) / np.bincount(GROUPS)


def logistic(x, order):
    z = x[jnp.asarray(GROUPS)[order]]
    return jnp.mean(jax.nn.softplus(z) - jnp.asarray(LABELS)[order] * z)


def totals(x, order):
    """Its least value is zero, so f is all rounding there too."""
    groups = jnp.asarray(GROUPS)[order]
    sums = jnp.zeros(20).at[groups].add(jnp.exp(x[groups]) * (0.1 + jnp.asarray(LABELS)[order]))
    return jnp.sum((sums - 300) ** 2)


ANSWERS = {
    logistic: np.log(SHARES / (1 - SHARES)),
    totals: np.log(300 / np.bincount(GROUPS, 0.1 + LABELS)),
}
SUMS = [logistic, pytest.param(totals, marks=pytest.mark.thorough)]


def run(optimizer, fun, x, batches):
    """The last x, and the status and the size of each update."""

    def step(carry, batch):
        updates, state = optimizer.update(
            None, carry[1], carry[0], value_fn=lambda x: fun(x, batch)
        )
        return (carry[0] + updates, state), (state.status, jnp.abs(updates).max())

    (x, _), (statuses, sizes) = lax.scan(step, (x, optimizer.init(x)), jnp.asarray(batches))
    return x, statuses, sizes


@pytest.mark.parametrize("fun", SUMS)
@pytest.mark.thorough
def test_an_optax_run_settles_though_its_sums_come_in_any_order(fun):
    orders = np.random.default_rng(1).permuted(np.tile(np.arange(40000), (45, 1)), axis=1)
    x, statuses, sizes = run(jaxtr.trust_region(), fun, jnp.ones(20), orders)
    assert statuses[-15:].tolist() == [Status.CONVERGED] * 15
    assert not sizes[-15:].any()
    assert_allclose(x, ANSWERS[fun], atol=2e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("fun", SUMS)
def test_a_solve_converges_though_each_evaluation_sums_in_another_order(fun):
    def shuffled(x):
        like, rng = jax.ShapeDtypeStruct((40000,), "i4"), np.random.default_rng(1)
        return fun(
            x,
            jax.pure_callback(
                lambda _: rng.permutation(40000).astype("i4"), like, lax.stop_gradient(x)
            ),
        )

    for _ in range(3):
        result = jaxtr.minimize(shuffled, jnp.ones(20))
        assert result.success
        assert_allclose(result.x, ANSWERS[fun], atol=2e-5)


@pytest.mark.thorough
def test_a_slight_or_slow_change_of_the_objective_is_followed():
    def fun(x, centre):
        return 1e4 + jnp.sum(jnp.cosh(x - centre * jnp.array([1 / 3, 1 / 7])))

    centres = np.concatenate([[1] * 20, [1.0001] * 20, 1.0001 + 1e-7 * np.arange(2000)])
    for end in (40, len(centres)):
        given = np.pad(centres[:end], (0, len(centres) - end), "edge")
        x = run(jaxtr.trust_region(method=PLAIN), fun, jnp.zeros(2), given)[0]
        assert_allclose(x, given[-1] * np.array([1 / 3, 1 / 7]), rtol=1e-5)
