"""Parameters and arguments as people give them, and clear errors for misuse."""

import collections
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtr
from tests.problems import START, rosenbrock


def bowl(x):
    return jnp.sum(jnp.cosh(x - 2))


@pytest.mark.parametrize(
    "starts", [[0, 1.5, np.int8(1)], [[-1, 1], (-1, 1.0), np.array([-1, 1]), jnp.array([-1, 1])]]
)
@pytest.mark.thorough
def test_starts_as_people_type_them(starts):
    jitted = jax.jit(lambda x0: jaxtr.minimize(bowl, x0))
    for x0 in starts:
        expected = jaxtr.minimize(bowl, np.array(x0, float))
        for result in (jaxtr.minimize(bowl, x0), jitted(x0)):
            assert (result.x.shape, result.x.dtype) == (np.shape(x0), np.float64)
            assert result.nit == expected.nit
            assert_allclose(result.x, 2)


def test_every_number_in_plain_containers_moves():
    point = collections.namedtuple("point", "u v")
    x0 = {
        "a": 1,
        "b": [[0, 1], np.zeros((2, 2), int)],
        "c": point(0, 1.0),
        "name": "fit",
        "no": None,
    }
    x = jaxtr.minimize(lambda x: sum(map(bowl, jax.tree.leaves([x[k] for k in "abc"]))), x0).x
    assert (x["name"], x["no"], type(x["c"]), x["b"][0].shape) == ("fit", None, point, (2,))
    for leaf in jax.tree.leaves([x[key] for key in "abc"]):
        assert_allclose(leaf, 2)


@pytest.mark.parametrize("size", [2, 30])
@pytest.mark.thorough
def test_mixed_dtypes_each_end_as_accurate_as_they_can(size):
    dtypes = {"half": jnp.bfloat16, "single": jnp.float32, "double": jnp.float64}
    x0 = {name: jnp.zeros(size, dtype) for name, dtype in dtypes.items()} | {
        "empty": jnp.zeros((0, 3))
    }

    def fun(x):
        assert all(x[name].dtype == dtype for name, dtype in dtypes.items())
        return sum(jnp.sum(jnp.cosh(leaf.astype(float) - 0.3)) for leaf in x.values())

    result = jaxtr.minimize(fun, x0)
    assert result.success
    assert jax.tree.map(jax.typeof, result.x) == jax.tree.map(jax.typeof, x0)
    assert_allclose(result.fun, fun(result.x), rtol=1e-14)
    for name, dtype in dtypes.items():
        assert_allclose(
            np.asarray(result.x[name], float), 0.3, rtol=max(float(jnp.finfo(dtype).eps), 1e-9)
        )


class Curve(eqx.Module):
    weight: jax.Array
    indices: jax.Array
    activation: object
    power: int
    gain: float


@pytest.mark.thorough
def test_only_the_floating_arrays_of_a_module_move():
    def fun(model):
        return jnp.sum((model.activation(model.weight[model.indices]) - model.gain) ** model.power)

    model = Curve(jnp.zeros(3), jnp.array([0, 2]), jnp.exp, 2, 3.0)
    for result in (jaxtr.minimize(fun, model), jax.jit(lambda: jaxtr.minimize(fun, model))()):
        assert_allclose(result.x.weight, [np.log(3), 0, np.log(3)])
        assert (result.x.activation, result.x.power, result.x.gain) == (jnp.exp, 2, 3.0)
        assert result.x.indices.tolist() == [0, 2]
        assert "weight" in repr(result)


@pytest.mark.thorough
def test_complex_parameters(dtype):
    result = jaxtr.minimize(lambda z: jnp.abs(z - (1 + 2j)) ** 2, 0j)
    assert result.success
    assert_allclose(result.x, 1 + 2j, rtol=1e-6)


def test_arguments_that_are_not_arrays():
    def fun(x, kind, function, nothing, size):
        assert nothing is None
        return jnp.sum(function(x - jnp.arange(size, dtype=float))) if kind == "sum" else x

    assert_allclose(jaxtr.minimize(fun, 0.0, ("sum", jnp.cosh, None, 3)).x, 1)
    assert_allclose(
        jaxtr.minimize(lambda x, y: jnp.sum((x - y) ** 2), 0.0, np.array([1.0, 5.0])).x, 3
    )


def test_a_mutable_argument_is_never_stale():
    def fun(x, settings):
        return (x - settings.target) ** 2

    settings = types.SimpleNamespace()
    for settings.target in (1.0, 2.0):
        assert_allclose(jaxtr.minimize(fun, 0.0, settings).x, settings.target)


def test_a_value_of_shape_one_is_accepted():
    assert_allclose(jaxtr.minimize(lambda x: (x - 1) ** 2, [0.0]).x, [1])


MISUSE = [
    ({"fun": lambda x: x**2}, ValueError, "must return a scalar.*sum_of_squares"),
    ({"fun": lambda x: (rosenbrock(x), 1)}, TypeError, "has_aux=True"),
    ({"fun": lambda x: None}, TypeError, "must return a scalar"),
    ({"fun": lambda x: jax.lax.complex(x[0], x[1])}, TypeError, "must be real"),
    ({"fun": lambda x: np.exp(x).sum()}, TypeError, "`jax.numpy` in place of NumPy"),
    ({"fun": lambda x: x[0] if x[0] > 0 else x[1]}, TypeError, "in place of a Python `if`"),
    ({"fun": 3}, TypeError, "`fun` must be a function"),
    ({"has_aux": True}, TypeError, "must return a pair"),
    ({"x0": {}}, ValueError, "nothing to optimise"),
    ({"bounds": jaxtr.Bounds([0, 2], 1)}, ValueError, "box is empty"),
    ({"bounds": jaxtr.Bounds(np.nan, 1)}, ValueError, "box is empty"),
    ({"bounds": [(0, 1), (0, 1)]}, TypeError, r"jaxtr.Bounds\(lower, upper\)"),
    ({"bounds": jaxtr.Bounds(np.zeros(3))}, ValueError, "does not broadcast"),
    ({"bounds": jaxtr.Bounds({"a": 0})}, ValueError, "pytree prefix"),
    ({"x0": 1j, "bounds": jaxtr.Bounds(0)}, TypeError, "Complex parameters"),
    ({"maxiter": -1}, ValueError, "`maxiter` must be 0 or more"),
    ({"maxhev": "many"}, TypeError, "`maxhev` must be a number"),
    ({"gtol": np.nan}, ValueError, "`gtol` must be 0 or more"),
    ({"gtol": np.ones(2)}, ValueError, "`gtol` must be a scalar"),
    ({"history": -1}, ValueError, "`history` must be"),
    ({"method": "BFGS"}, ValueError, "Unknown method 'BFGS'.*steihaug"),
    ({"derivatives": "exact"}, ValueError, "Unknown derivatives"),
    ({"hessp": lambda x, v: v[0]}, ValueError, "`hessp` must return the shapes"),
    ({"preconditioner": np.eye(2)}, TypeError, "`preconditioner` must be a function"),
    ({"callback": 1}, TypeError, "`callback` must be a function"),
]


@pytest.mark.parametrize(("keywords", "error", "text"), MISUSE)
def test_misuse_is_refused_at_trace_time(keywords, error, text):
    with pytest.raises(error, match=text):
        jax.eval_shape(lambda: jaxtr.minimize(**{"fun": rosenbrock, "x0": START} | keywords))


def test_a_method_checks_its_fields():
    with pytest.raises(ValueError, match="probe_steps"):
        jaxtr.Method(probe_steps=-1)
    with pytest.raises(TypeError, match="newton_mode"):
        jaxtr.Method(newton_mode="no")
