"""The digits, by one solve, by a batch and by the optax step, on a GPU if JAX has one."""

import jax
import jax.numpy as jnp
import optax
from sklearn import datasets

import jaxtr

images, labels = datasets.load_digits(return_X_y=True)
images = jnp.pad(jnp.asarray(images / 16, float), ((0, 0), (0, 1)), constant_values=1)
targets, train, held_out = jax.nn.one_hot(labels, 10), slice(1400), slice(1400, None)


def softmax_loss(weights):
    misfit = optax.softmax_cross_entropy(images[train] @ weights, targets[train])
    return jnp.mean(misfit) + 1e-3 * jnp.sum(weights**2)


def one_against_the_rest(weights, is_digit):
    misfit = optax.sigmoid_binary_cross_entropy(images[train] @ weights, is_digit)
    return jnp.mean(misfit) + 1e-3 * jnp.sum(weights**2)


def report(name, weights, status):
    accuracy = jnp.mean(jnp.argmax(images[held_out] @ weights, axis=1) == labels[held_out])
    print(f"{name}, on {weights.device}: {jaxtr.Status(int(status)).name}, {accuracy:.1%} right")
    assert status == jaxtr.Status.CONVERGED
    assert accuracy > 0.85


result = jaxtr.minimize(softmax_loss, jnp.zeros((65, 10)))
report("minimize", result.x, result.status)

runs = jaxtr.minimize_batch(one_against_the_rest, jnp.zeros((10, 65)), targets[train], in_axes=1)
report("minimize_batch", runs.x.T, runs.status.max())

optimizer, weights = jaxtr.trust_region(softmax_loss), jnp.zeros((65, 10))
state, update = optimizer.init(weights), jax.jit(optimizer.update)
while state.status == jaxtr.Status.RUNNING:
    updates, state = update(None, state, weights)
    weights = optax.apply_updates(weights, updates)
report("trust_region", weights, state.status)
