"""A physics-informed network for Δu = exp(u) on a square, with given values on the boundary.

Writes pinn.png: the error of the solution against time, beside Adam and L-BFGS.
"""

import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot

import jaxtr

jax.config.update("jax_enable_x64", True)
SECONDS = 5


def exact(z):
    return jnp.log(2 / jnp.cos(0.8 * z[0] + 0.6 * z[1]) ** 2)


def u(layers, z):
    for weights, bias in layers[:-1]:
        z = jnp.tanh(z @ weights + bias)
    return (z @ layers[-1][0] + layers[-1][1])[0]


# Each residual is that of one point.
def equation(layers, z):
    return jnp.trace(jax.hessian(u, 1)(layers, z)) - jnp.exp(u(layers, z))


def edge(layers, z):
    return 10 * (u(layers, z) - exact(z))  # without this weight, Adam neglects the boundary


rng = np.random.default_rng(0)
interior, boundary, held_out = (rng.uniform(-1, 1, (size, 2)) for size in (800, 200, 2000))
boundary /= np.abs(boundary).max(axis=1, keepdims=True)
loss = jaxtr.sum_of_squares(equation, over=interior) + jaxtr.sum_of_squares(edge, over=boundary)


@jax.jit
def error(layers):
    return jnp.abs(jax.vmap(lambda z: u(layers, z) - exact(z))(held_out)).max()


def train(optimizer, layers, steps_per_look):
    """Rows of (seconds, error). Compilation is not timed."""
    optimizer = optax.with_extra_args_support(optimizer)

    def step(_, carry):
        layers, state = carry
        if optax.tree.get(state, "value") is None:
            value, grad = jax.value_and_grad(loss)(layers)
        else:
            value, grad = optax.value_and_grad_from_state(loss)(layers, state=state)
        updates, state = optimizer.update(
            grad, state, layers, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(layers, updates), state

    run = jax.jit(lambda carry: jax.lax.fori_loop(0, steps_per_look, step, carry))
    carry = layers, optimizer.init(layers)
    jax.block_until_ready(run(run(carry)))
    curve, start = [], time.perf_counter()
    while time.perf_counter() - start < SECONDS:
        carry = jax.block_until_ready(run(carry))
        curve.append((time.perf_counter() - start, float(error(carry[0]))))
    return curve


first = [
    (jnp.array(rng.normal(size=(m, n)) / m**0.5), jnp.array(0.1 * rng.normal(size=n)))
    for m, n in itertools.pairwise([2, 16, 16, 1])
]
axes = pyplot.subplots(figsize=(6, 4), layout="constrained")[1]
for name, optimizer, steps in [
    ("Adam", optax.adam(optax.exponential_decay(1e-2, 1000, 0.5)), 50),
    ("L-BFGS", optax.lbfgs(memory_size=30), 50),
    ("trust_region", jaxtr.trust_region(), 2),
]:
    curve = train(optimizer, first, steps)
    print(f"{name}: largest error {curve[-1][1]:.1e}")
    axes.semilogy(*zip(*curve, strict=True), label=name)
axes.set(xlabel="seconds", ylabel="largest error at held-out points")
axes.legend()
axes.figure.savefig("pinn.png", dpi=100)
