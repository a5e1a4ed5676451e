"""Checks that need several devices. `test_sharding.py` runs them in processes of their own."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxtr
from tests.problems import classification, logistic_solution

COLLECTIVES = re.compile(r"all-reduce|all-gather|all-to-all|collective-permute")


def log_of(x, theta):
    return jnp.sum(jnp.exp(x) - theta * x)


def batch(mesh):
    def solve(thetas):
        return jaxtr.minimize_batch(log_of, np.zeros(2), thetas, in_axes=0, x0_axis=None, mesh=mesh)

    even, uneven = (np.linspace(1, 9, 2 * size).reshape(size, 2) for size in (8, 3))
    program = jax.jit(solve).lower(even).compile()
    runs = program(even)
    assert_allclose(runs.x, np.log(even), atol=1e-12)
    assert runs.x.addressable_shards[0].data.shape == (2, 2)
    assert not COLLECTIVES.search(program.as_text())
    assert_allclose(runs.best().x, np.log(even[-1]))
    assert len(jaxtr.distinct_minima(runs).fun) == 8
    assert_allclose(jax.jit(jax.grad(lambda t: solve(t).x.sum()))(uneven), 1 / uneven)


def one_large_problem(mesh):
    rows = NamedSharding(mesh, P("devices"))
    theta = np.linspace(1, 9, 1200).reshape(400, 3)
    sharded = jax.device_put((np.zeros_like(theta), theta), rows)
    result = jaxtr.minimize(log_of, *sharded, bounds=jaxtr.Bounds(upper=2), history=3)
    assert_allclose(result.x, np.minimum(np.log(theta), 2), atol=1e-12)
    assert result.x.sharding.is_equivalent_to(rows, 2)

    program = (
        jax.jit(jax.grad(lambda x0, t: jaxtr.minimize(log_of, x0, t).x.sum(), 1))
        .lower(*sharded)
        .compile()
    )
    assert_allclose(program(*sharded), 1 / theta)
    assert set(COLLECTIVES.findall(program.as_text())) == {"all-reduce"}

    def loss(w, features, labels):
        z = jnp.sum(features * w[None], axis=1)
        return jnp.sum(jax.nn.softplus(z) - labels * z)

    data = classification()
    inputs = np.zeros(4), jax.device_put(data, rows)
    program = jax.jit(lambda *inputs: jaxtr.minimize(loss, *inputs).x).lower(*inputs).compile()
    assert_allclose(program(*inputs), logistic_solution(*data))
    assert set(COLLECTIVES.findall(program.as_text())) == {"all-reduce"}


def shared_points(mesh):
    rng = np.random.default_rng(0)
    rows, targets = rng.normal(size=(400, 48)), rng.normal(size=400)

    def solve(x, data):
        loss = jaxtr.sum_of_squares(lambda x, point: point[0] @ x - point[1], over=data)
        loss += jaxtr.sum_of_squares(lambda x: x)
        return jaxtr.minimize(loss, x, method=jaxtr.Method(precondition=False))

    inputs = np.zeros(48), jax.device_put((rows, targets), NamedSharding(mesh, P("devices")))
    program = jax.jit(solve).lower(*inputs).compile()
    result, text = program(*inputs), program.as_text()
    assert result.success
    assert_allclose(result.x, np.linalg.solve(rows.T @ rows + np.eye(48), targets @ rows))
    assert re.search(r"f64\[48,48\]\S* all-reduce", text)
    assert not re.search(r"f64\[[\d,]*400,[\d,]*48", text)  # no device holds all of J


def two_processes(port, rank):
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    mesh = jax.make_mesh((jax.device_count(),), ("devices",))
    assert (jax.process_count(), mesh.size) == (2, 2)
    thetas = np.linspace(1, 9, 7)
    runs = jaxtr.minimize_batch(log_of, np.zeros(7), thetas, in_axes=0, mesh=mesh)
    assert_allclose(runs.x, np.log(thetas), atol=1e-12)
    assert_allclose(runs.best().x, np.log(9))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    jax.config.update("jax_numpy_rank_promotion", "raise")
    check, *arguments = sys.argv[1:]
    if check == "two_processes":
        two_processes(*arguments)
    else:
        jax.config.update("jax_num_cpu_devices", 4)
        mesh = jax.make_mesh((4,), ("devices",), (AxisType[arguments[0]],))
        with jax.set_mesh(mesh if arguments[0] == "Explicit" else None):
            globals()[check](mesh)
