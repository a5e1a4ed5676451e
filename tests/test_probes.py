"""The certificate asks what f does, however it is written. x64 is off unless a test says so."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxtr
from benchmarks import fit_problems, losses, verdict_problems
from jaxtr import Reason, Status
from jaxtr.core.certificate import examination
from jaxtr.problem import compiling
from tests.problems import START, rosenbrock

pytestmark = pytest.mark.thorough  # all of these compile the preconditioned stage


def by_a_root(z):
    return jax.lax.custom_root(
        lambda u: u - jnp.exp(2.3 * z),
        jnp.ones_like(z),
        lambda *_: jnp.exp(2.3 * z),
        lambda g, b: b / g(jnp.ones_like(b)),
    )


@jax.custom_jvp
def by_a_callback(z):
    like = jax.ShapeDtypeStruct(z.shape, z.dtype)
    return jax.pure_callback(
        lambda z: np.exp(np.minimum(z, 80)), like, z, vmap_method="expand_dims"
    )


by_a_callback.defjvps(lambda tangent, _, z: tangent * by_a_callback(z))
POWERS = {
    "of ten": lambda z: 10.0**z,
    "by a root": by_a_root,
    "in a loop": lambda z: jax.lax.map(jnp.exp, 2.3 * z),
    "in a branch": lambda z: jax.lax.cond(z[0] < 9, jnp.exp, jnp.ones_like, 2.3 * z),
    "by a callback": lambda z: by_a_callback(2.3 * z),
}


@pytest.mark.parametrize("power", POWERS.values(), ids=POWERS)
@pytest.mark.usefixtures("float32")
def test_the_solve_leaves_a_plateau_however_it_is_written(power):
    t = jnp.linspace(1, 5, 9)
    y = 3 * power(-0.2 * t) + 1

    def fun(p):
        return jnp.sum(optax.huber_loss(3 * power(-p[0] * t) + p[1], y))

    for rate in (60.0, 5000.0):
        result = jaxtr.minimize(fun, np.array([rate, 0]))
        assert result.success, result.message
        assert_allclose(result.x, [0.2, 1], rtol=1e-3)


def test_a_decay_in_a_loop_is_right_or_no_success(dtype):
    """From far off, its rate can run further still, or its height grow to fit one point."""

    def residuals(p, t, y):
        return fit_problems.decay_in_a_loop(jnp, p, t) - y

    fun, successes = jaxtr.sum_of_squares(residuals), []
    for fit in fit_problems.generate(40):
        if fit.model is fit_problems.decay_in_a_loop:
            x0, *data = (a.astype(dtype) for a in (fit.start, fit.t, fit.y))
            result = jaxtr.minimize(fun, x0, tuple(data))
            successes.append(bool(result.success))
            assert not result.success or fit_problems.is_right(fit, np.asarray(result.x), dtype)
    assert np.mean(successes) > 0.8


def test_a_plateau_that_ends_on_a_bound_is_left(float32):
    t = np.linspace(1, 5, 9)

    def fun(p):
        return jnp.sum((3 * jnp.exp(-p[0] * t) + p[1] - 3 * np.exp(-t) - 1) ** 2)

    for most in (40, 200):
        result = jaxtr.minimize(fun, np.array([most, 0]), bounds=jaxtr.Bounds(-5, most))
        assert result.success
        assert_allclose(result.x, 1, rtol=1e-3)


def test_the_place_of_a_step_is_fitted(float32):
    t = np.linspace(0, 10, 400)
    y = np.where(t > 6, 3.0, 1.0) + 0.05 * np.random.default_rng(0).normal(size=400)
    for edge in (4.0, 0.5, 9.0):
        fit = jaxtr.curve_fit(lambda t, a, b, c: jnp.where(t > c, b, a), t, y, p0=[1, 2, edge])
        assert fit.success, fit.message
        assert_allclose(fit.x, [1, 3, 6], atol=0.03)


def test_each_of_many_steps_is_fitted(float32):
    problem = verdict_problems.generate("powers, steps and loops", 42, "float32", 0)[-1]
    result = jaxtr.minimize(lambda *at: problem.fun(jnp, *at), problem.start, problem.data)
    assert result.success
    assert not result.isolated
    assert result.fun < 1e-8


def test_the_edge_of_a_domain_is_no_evidence(float32):
    """f is level in x[1] wherever it is defined."""

    def fun(x):
        return (x[0] - 1) ** 2 + jnp.tanh(x[0] - 1) ** 2 * jnp.sqrt(x[1])

    result = jaxtr.minimize(fun, np.array([1.0, 4]))
    assert result.success
    assert not result.isolated
    assert_allclose(result.x, [1, 4])


def test_a_network_with_dead_units_is_at_a_minimum(dtype):
    """Weight decay switches units off, and their biases then do not matter."""

    def loss(p, a, y):
        errors = jnp.tanh(a @ p[0] + p[1][None]) @ p[2] + p[3] - y
        return jnp.mean(errors**2) + 1e-2 * (jnp.sum(p[0] ** 2) + jnp.sum(p[2] ** 2))

    rng = np.random.default_rng(0)
    a = rng.normal(size=(200, 4))
    y = np.sin(a[:, 0]) + a[:, 1] * a[:, 2] / 2 + 0.1 * rng.normal(size=200)
    for _ in range(4):
        start = 0.5 * rng.normal(size=(4, 16)), np.zeros(16), 0.3 * rng.normal(size=16), 0.0
        result = jaxtr.minimize(loss, start, (a, y))
        assert result.success, result.message
        assert not result.isolated


def test_a_ridge_regression_in_mixed_units_is_not_singular(float32):
    """Scaled, its Hessian has a condition number of 4."""

    def loss(b, a, y):
        return jnp.sum(jax.nn.softplus(-y * (a @ b))) + jnp.sum(b[1:] ** 2) / 2

    for seed in range(6):
        rng = np.random.default_rng(seed)
        z, w = rng.normal(size=(1500, 200)), rng.normal(size=200) / 200**0.5
        a = z * 10 ** rng.uniform(-2, 4, 200)
        a[:, 0] = 1
        y = np.where(rng.random(1500) < 1 / (1 + np.exp(-z @ w)), 1.0, -1.0)
        result = jaxtr.minimize(loss, np.zeros(200), (a, y))
        assert result.success, result.message
        assert result.isolated


@pytest.mark.parametrize("n", [1, 2])
def test_a_tail_behind_an_offset_that_takes_most_digits(n, float32):
    def fun(x, offset, height):
        return height + jnp.exp(offset - x[0]) + jnp.sum((x[1:] - 1) ** 2)

    for offset in 10.0 ** np.arange(4, 9):
        for height in (0.0, 1.0, 1e3):
            result = jaxtr.minimize(fun, np.array([offset, 0])[:n], (offset, height))
            assert (result.status, result.reason) == (Status.STALLED, Reason.PLATEAU), offset


@pytest.mark.parametrize("which", [2, -2], ids=["repeated column", "softmax"])
def test_a_symmetry_among_variables_with_offsets(which):
    problem = verdict_problems.generate("likelihoods", 6, np.dtype(float), 0)[which]

    def fun(w, offset, *data):
        return problem.fun(jnp, w - offset, *data)

    for offset in np.kron(10.0 ** np.arange(3, 7)[:, None], [np.ones(6), np.arange(6) >= 3]):
        result = jaxtr.minimize(fun, offset, (offset, *problem.data))
        assert result.success, result.message
        assert not result.isolated
        assert_allclose(result.fun, problem.least)


def test_a_damped_chain_ends_and_stays_ended(float32):
    def loss(x, centre):
        return jnp.sum((x - centre) ** 2) + (centre[0] == 0).astype(x.dtype)

    @jax.jit
    def run(centre, damping):
        damped = optax.chain(jaxtr.trust_region(max_cg_steps=10), optax.scale(damping))

        def step(carry, _):
            x, state = carry
            updates, state = damped.update(x, state, x, value_fn=lambda x: loss(x, centre))
            return (x + updates, state), optax.tree.get(state, "status")

        (x, _), statuses = jax.lax.scan(step, (jnp.ones(2), damped.init(jnp.ones(2))), length=700)
        return x, statuses

    for centre in (np.array([3.0, -2]), np.zeros(2)):
        for damping in (0.7, 0.3, 0.05):
            x, statuses = run(centre, damping)
            assert_allclose(x, centre, rtol=2e-5, atol=1e-9)
            assert set(statuses[-100:].tolist()) == {Status.CONVERGED}


@pytest.mark.cpu
@pytest.mark.parametrize(("network", "most"), [(False, 82), (True, 219)])
@pytest.mark.usefixtures("lenient")
def test_the_examination_is_a_small_program(network, most, monkeypatch):
    case = losses.LOSSES["tanh network"]() if network else losses.Case(rosenbrock, START)

    def fusions():
        compiling._jitted.cache_clear()
        solve = jax.jit(lambda x, *args: jaxtr.minimize(case.fun, x, args))
        return solve.lower(case.x0, *case.args).compile().as_text().count(" fusion(")

    whole = fusions()

    def nothing(wanted, task, state, test):
        findings, none = jax.tree.map(jnp.asarray, examination.Findings()), jnp.int32(0)
        nowhere, held = jnp.zeros_like(state.start, bool), state.cache.held
        return examination.Examination(findings, test, findings.tail, nowhere, held, none, none)

    monkeypatch.setattr(examination, "examine_if", nothing)
    added = whole - fusions()
    compiling._jitted.cache_clear()
    assert 0 < added <= most
