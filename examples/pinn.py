"""A physics-informed network for u'' = f on (0, 1): Adam first, then `trust_region`.

Writes pinn.png, with the loss against wall time beside Adam alone and Adam then L-BFGS.
"""

import time

import jax
import jax.numpy as jnp
import optax
from matplotlib import pyplot

import jaxtr

jax.config.update("jax_enable_x64", True)
SECONDS = 4
# With too few points, the network reaches a tiny loss by bending sharply between them.
points = jnp.linspace(0, 1, 256)


def exact(x):
    return jnp.sin(3 * jnp.pi * x) * jnp.exp(-x)


def network(layers, x):
    h = jnp.array([2 * x - 1])
    for weights, bias in layers[:-1]:
        h = jnp.tanh(h @ weights + bias)
    return x * (1 - x) * (h @ layers[-1][0] + layers[-1][1])[0]  # zero at both ends


def residuals(layers):
    def second(u):
        return jax.vmap(jax.grad(jax.grad(u)))(points)

    return (second(lambda x: network(layers, x)) - second(exact)) / len(points) ** 0.5


gauss_newton = jaxtr.sum_of_squares(residuals)


def loss(layers):
    return gauss_newton(layers)


def train(optimizer, fun, params, steps_per_look, seconds):
    """Returns the parameters, and rows of (seconds, loss). Compilation is not timed."""
    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry, _):
        params, state = carry
        stored = optax.tree.get(state, "value") is not None
        value, grad = (
            optax.value_and_grad_from_state(fun)(params, state=state)
            if stored
            else jax.value_and_grad(fun)(params)
        )
        updates, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=fun)
        return (optax.apply_updates(params, updates), state), value

    run = jax.jit(lambda carry: jax.lax.scan(step, carry, length=steps_per_look))
    carry = params, optimizer.init(params)
    jax.block_until_ready(run(run(carry)[0]))
    curve, start = [], time.perf_counter()
    while time.perf_counter() - start < seconds:
        carry, values = jax.block_until_ready(run(carry))
        curve.append((time.perf_counter() - start, float(values[-1])))
    return carry[0], curve


sizes = [(1, 16), (16, 16), (16, 1)]
keys = jax.random.split(jax.random.key(0), len(sizes))
layers = [
    (jax.random.normal(key, size) / size[0] ** 0.5, jnp.zeros(size[1]))
    for key, size in zip(keys, sizes, strict=True)
]
warm, _ = train(optax.adam(1e-2), loss, layers, 2000, 1e-4)  # one look: 2,000 steps

axes = pyplot.subplots(figsize=(6, 4), layout="constrained")[1]
for name, optimizer, fun, steps in [
    ("Adam", optax.adam(1e-3), loss, 200),
    ("L-BFGS", optax.lbfgs(), loss, 50),
    ("trust_region", jaxtr.trust_region(), loss, 2),
    ("trust_region, sum_of_squares", jaxtr.trust_region(), gauss_newton, 2),
]:
    params, curve = train(optimizer, fun, warm, steps, SECONDS)
    error = jnp.max(jnp.abs(jax.vmap(network, (None, 0))(params, points) - exact(points)))
    print(f"{name}: loss {loss(params):.1e}, largest error {error:.1e}")
    axes.semilogy(*zip(*curve, strict=True), label=name)
axes.set(xlabel="seconds after 2,000 steps of Adam", ylabel="loss")
axes.legend()
axes.figure.savefig("pinn.png", dpi=100)
