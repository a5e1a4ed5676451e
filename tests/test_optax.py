"""`trust_region` against optax's contract, and inside the libraries that call optax."""

import gc
import weakref

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from flax.training.train_state import TrainState
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import Status
from tests.problems import START, chain_start, quadratic, rosenbrock, symmetric, tolerance


def loop(optimizer, fun, params, steps, batches=None):
    """The usual loop for optax.lbfgs. Returns the parameters, the state and each update."""

    def step(carry, batch):
        params, state = carry
        extra = batch or {}
        value, grad = optax.value_and_grad_from_state(fun)(params, state=state, **extra)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=fun, unrelated=1, **extra
        )
        return (optax.apply_updates(params, updates), state), updates

    params = jax.tree.map(jnp.asarray, params)
    (params, state), updates = jax.lax.scan(step, (params, optimizer.init(params)), batches, steps)
    return params, state, updates


@pytest.mark.thorough
def test_updates_move_until_convergence_and_are_zero_after(dtype):
    x, state, updates = loop(jaxtr.trust_region(), rosenbrock, START, 60)
    moving = np.any(np.asarray(updates) != 0, axis=1)
    assert 10 < moving.sum() < 40
    assert moving[: moving.sum() - 3].all()
    assert not moving[40:].any()
    assert_allclose(x, 1, atol=tolerance(dtype, 1e-5, 1e-12))
    assert optax.tree.get(state, "status") == state.status == Status.CONVERGED
    for name in ("radius", "nit", "nfev", "nhev"):
        assert optax.tree.get(state, name) == getattr(state, name) > 0


@pytest.mark.thorough
def test_it_takes_the_steps_of_minimize():
    x0 = chain_start(50)
    x, state, _ = loop(jaxtr.trust_region(), rosenbrock, x0, 20)
    expected = jaxtr.minimize(rosenbrock, x0, maxiter=state.nit)
    assert_allclose(x, expected.x, rtol=1e-6)
    assert_allclose(optax.tree.get(state, "value"), rosenbrock(x))
    assert_allclose(optax.tree.get(state, "grad"), jax.grad(rosenbrock)(x), atol=1e-10)


@pytest.mark.thorough
def test_the_state_is_stable_and_can_be_donated():
    params = {"a": jnp.ones(2, jnp.float32), "z": jnp.array(1j, jnp.complex64), "n": jnp.array(3)}
    optimizer = jaxtr.trust_region(lambda p: jnp.sum(jnp.cosh(p["a"])) + jnp.abs(p["z"] - 2) ** 2)
    state = optimizer.init(params)
    assert isinstance(optimizer, optax.GradientTransformationExtraArgs)
    assert optax.tree.get(state, "value") == np.inf
    before = jax.tree.map(jax.typeof, state)
    updates, state = jax.jit(optimizer.update, donate_argnums=1)(None, state, params)
    assert jax.tree.map(jax.typeof, state) == before
    chex.assert_trees_all_equal_shapes_and_dtypes(updates, params)


@pytest.mark.thorough
def test_under_vmap_with_a_start_that_is_not_finite():
    starts = jnp.array([START, [2.0, -1.0], [jnp.nan, 0.0]])
    xs, states, updates = jax.vmap(lambda x0: loop(jaxtr.trust_region(), rosenbrock, x0, 50))(
        starts
    )
    assert_allclose(xs[:2], 1)
    assert states.status[2] == Status.NON_FINITE
    assert not np.any(updates[2])


def test_a_rejected_trial_is_retried_within_the_update():
    optimizer = jaxtr.trust_region(method="steihaug")
    _, state, updates = loop(optimizer, rosenbrock, START, 12)
    assert state.nit > 12
    assert np.any(np.asarray(updates) != 0, axis=1).all()


@pytest.mark.thorough
def test_a_later_transform_leaves_nothing_stale():
    optimizer = optax.chain(jaxtr.trust_region(), optax.scale(0.5))
    _, _, updates = loop(optimizer, lambda x: jnp.sum((x - 8) ** 2), np.zeros(2), 4)
    assert_allclose(updates[:, 0], [4, 2, 1, 0.5])


@pytest.mark.thorough
def test_a_fitted_batch_does_not_end_the_run():
    targets = jnp.array([1.0, 1, 1, 1, -1, -1, 5])
    _, _, updates = loop(jaxtr.trust_region(), lambda x, y: (x - y) ** 2, 0.0, 7, {"y": targets})
    assert_allclose(np.cumsum(updates), targets)


@pytest.mark.parametrize(("cap", "most"), [(None, 10), (3, 3)])
@pytest.mark.thorough
def test_cg_is_capped_on_minibatches(cap, most):
    rng = np.random.default_rng(0)
    matrices = [symmetric(np.logspace(0, 3, 60), rng) for _ in range(6)]
    optimizer, x = jaxtr.trust_region(max_cg_steps=cap), jnp.zeros(60)
    state, steps = optimizer.init(x), []

    @jax.jit
    def update(state, x, a, b):
        return optimizer.update(None, state, x, value_fn=lambda x: quadratic(x, a, b))

    for a in matrices:
        b = a @ np.asarray(x) + rng.normal(size=60)  # a gradient that no few steps can resolve
        updates, state = update(state, x, a, b)
        assert quadratic(x + updates, a, b) < quadratic(x, a, b)
        x = x + updates
        steps.append(int(optax.tree.get(state, "cg_steps")))
    assert max(steps[1:]) == most


def test_an_eager_update_sees_what_the_objective_now_closes_over():
    optimizer, x, data = jaxtr.trust_region(), jnp.zeros(()), {}
    state = optimizer.init(x)

    def fun(x):
        return (x - data["target"]) ** 2

    for data["target"] in (1.0, 4.0):
        updates, state = optimizer.update(None, state, x, value_fn=fun)
        x = x + updates
        assert_allclose(x, data["target"])


@pytest.mark.thorough
def test_injected_hyperparameters():
    optimizer = optax.inject_hyperparams(jaxtr.trust_region)(
        gtol=optax.constant_schedule(0.5), max_cg_steps=5
    )
    x, state, _ = loop(optimizer, rosenbrock, START, 40)
    assert optax.tree.get(state, "status") == Status.CONVERGED
    assert 1e-6 < np.linalg.norm(jax.grad(rosenbrock)(x)) <= 0.5


@pytest.mark.thorough
def test_frozen_leaves_bounds_and_a_sum_of_squares():
    fun = jaxtr.sum_of_squares(lambda p, y: [p["a"] + p["b"] - y, p["c"] - 9])
    optimizer = jaxtr.trust_region(
        frozen={"a": True, "b": False, "c": False},
        bounds=jaxtr.Bounds(upper={"a": 9, "b": 9, "c": 0.1}),
    )
    x, _, updates = loop(
        optimizer, fun, {"a": 1.0, "b": 0.0, "c": -7.3}, 6, {"y": jnp.full(6, 4.0)}
    )
    assert (x["a"], x["c"]) == (1, 0.1)
    assert_allclose(x["b"], 3)
    assert np.all(np.cumsum([-7.3, *updates["c"]]) <= 0.1)


def test_misuse():
    optimizer, x = jaxtr.trust_region(), jnp.ones(2)
    with pytest.raises(ValueError, match=r"needs the parameters.*value_fn=loss"):
        optimizer.update(x, optimizer.init(x), value_fn=rosenbrock)
    with pytest.raises(ValueError, match=r"needs the objective.*trust_region\(loss\)"):
        optimizer.update(x, optimizer.init(x), x)
    with pytest.raises(ValueError, match="frozen=mask"):
        optax.masked(optimizer, {"a": True, "b": False}).init({"a": x, "b": x})
    with pytest.raises(ValueError, match="`max_cg_steps` must be 1 or more"):
        jaxtr.trust_region(max_cg_steps=0)


@pytest.mark.usefixtures("lenient", "float32")
@pytest.mark.thorough
class TestClients:
    features = np.random.default_rng(0).normal(size=(20, 3)).astype(np.float32)
    targets = features @ np.float32([1, -2, 3]) + 4

    def misfit(self, predictions):
        return jnp.mean((predictions.ravel() - self.targets) ** 2)

    def test_nnx_optimizer(self):
        nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # it can lag behind JAX
        model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
        optimizer = nnx.Optimizer(model, jaxtr.trust_region(), wrt=nnx.Param)

        @nnx.jit
        def step(model, optimizer):
            graph, _ = nnx.split(model)
            value, grads = nnx.value_and_grad(lambda m: self.misfit(m(self.features)))(model)
            optimizer.update(
                model,
                grads,
                value=value,
                grad=grads,
                value_fn=lambda params: self.misfit(nnx.merge(graph, params)(self.features)),
            )

        for _ in range(3):
            step(model, optimizer)
        assert_allclose(model.kernel[...].ravel(), [1, -2, 3], rtol=1e-5)

    def test_train_state(self):
        def loss(p):
            return self.misfit(self.features @ p["w"] + p["b"])

        params = {"w": jnp.zeros(3), "b": jnp.zeros(())}
        state = TrainState.create(apply_fn=None, params=params, tx=jaxtr.trust_region(loss))
        step = jax.jit(lambda state: state.apply_gradients(grads=jax.grad(loss)(state.params)))
        assert_allclose(step(step(state)).params["w"], [1, -2, 3], rtol=1e-5)

    def test_equinox(self):
        model = eqx.nn.MLP(3, 1, 4, 1, jnp.tanh, key=jax.random.key(0))
        optimizer = jaxtr.trust_region()
        state = optimizer.init(eqx.filter(model, eqx.is_array))

        def loss(model):
            return self.misfit(jax.vmap(model)(self.features))

        @eqx.filter_jit
        def step(model, state):
            value, grads = eqx.filter_value_and_grad(loss)(model)
            updates, state = optimizer.update(
                grads, state, model, value=value, grad=grads, value_fn=loss
            )
            return eqx.apply_updates(model, updates), state

        for _ in range(100):
            model, state = step(model, state)
        assert loss(model) < 1e-3

    def test_optimistix(self):
        solver = optimistix.OptaxMinimiser(jaxtr.trust_region(), rtol=1e-6, atol=1e-6)
        solution = optimistix.minimise(lambda x, _: rosenbrock(x), solver, jnp.asarray(START))
        assert_allclose(solution.value, 1, atol=1e-5)


@pytest.mark.parametrize(
    ("params", "loss", "bound"),
    [
        (jnp.bfloat16, jnp.bfloat16, False),
        pytest.param(jnp.float16, jnp.float16, False, marks=pytest.mark.thorough),
        pytest.param(jnp.bfloat16, jnp.float32, True, marks=pytest.mark.thorough),
        pytest.param(jnp.float32, jnp.bfloat16, True, marks=pytest.mark.thorough),
    ],
)
def test_the_usual_loop_takes_half_precision(params, loss, bound, float32):
    def fun(x):
        return jnp.sum((x.astype(loss) - 2) ** 2)

    optimizer = jaxtr.trust_region(fun if bound else None, method="steihaug")
    x, state, _ = loop(optimizer, fun, jnp.zeros(2, params), 8)
    assert (x.dtype, state.value.dtype) == (params, loss)
    assert_allclose(x.astype(float), 2, atol=0.02)


def test_equinox_applies_the_update_of_a_model_with_a_key(float32):
    class Model(eqx.Module):
        weight: jax.Array
        key: jax.Array
        count: jax.Array

    def loss(model):
        return jnp.sum((model.weight - 2) ** 2)

    def step(carry, _):
        model, state = carry
        updates, state = optimizer.update(eqx.filter_grad(loss)(model), state, model)
        return (eqx.apply_updates(model, updates), state), None

    optimizer = jaxtr.trust_region(loss, method="steihaug")
    first = Model(jnp.zeros(2), jax.random.key(0), jnp.array(3))
    state = optimizer.init(eqx.filter(first, eqx.is_inexact_array))
    (model, _), _ = jax.lax.scan(step, (first, state), length=5)
    assert_allclose(model.weight, 2, rtol=1e-5)
    assert (model.key == first.key, model.count) == (True, 3)


@pytest.mark.parametrize("make", [jnp.array, np.array])
def test_an_eager_update_keeps_no_batch_alive(make, float32):
    def loss(x, batch):
        return jnp.mean((x[None] - batch) ** 2)

    optimizer, x, batches = jaxtr.trust_region(method="steihaug"), jnp.zeros(2), []
    state = optimizer.init(x)
    for k in range(4):
        batches.append(weakref.ref(batch := make(np.full((100, 2), k, np.float32))))
        _, state = optimizer.update(x, state, x, value_fn=loss, batch=batch)
        _, state = optimizer.update(x, state, x, value_fn=lambda x, y=batch: loss(x, y))
    del batch
    gc.collect()
    assert state.value < 9
    assert [reference() for reference in batches] == [None] * 4


@pytest.mark.parametrize("activation", [jnp.square, jax.nn.softplus])
@pytest.mark.thorough
def test_no_tracer_is_leaked(activation, float32):
    optimizer = jaxtr.trust_region(method="steihaug")

    def step(x, y):
        def loss(x):
            return jnp.sum(activation(x - y))

        solution = jaxtr.minimize(loss, x, method="steihaug").x
        return solution + optimizer.update(x, optimizer.init(x), x, value_fn=loss)[0]

    with jax.checking_leaks():
        assert jax.eval_shape(step, jnp.zeros(2), jnp.zeros(2)).shape == (2,)
