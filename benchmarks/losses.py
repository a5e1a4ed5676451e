"""Losses of the kinds that people minimise. The data sets are those bundled with scikit-learn."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets

from benchmarks import clients
from benchmarks.harness import Case

RIDGE = 1e-3


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _with_intercept(features):
    return jnp.asarray(np.column_stack([features, np.ones(len(features))]))


def _logistic(standardise: bool) -> Case:
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    if standardise:
        features = (features - features.mean(0)) / features.std(0)

    def loss(w, features, signs):
        return jnp.mean(jax.nn.softplus(-signs * (features @ w))) + RIDGE / 2 * w @ w

    return Case(loss, jnp.zeros(31), (_with_intercept(features), jnp.asarray(2.0 * labels - 1)))


def _digits(logits, x0) -> Case:
    images, labels = datasets.load_digits(return_X_y=True)

    def loss(w, images, targets):
        return optax.softmax_cross_entropy(logits(w, images), targets).mean() + RIDGE / 2 * w @ w

    return Case(loss, jnp.asarray(x0), (_with_intercept(images / 16), jax.nn.one_hot(labels, 10)))


def _softmax() -> Case:
    return _digits(lambda w, images: images @ w.reshape(65, 10), np.zeros(650))


def _network(hidden: int = 16) -> Case:
    def logits(w, images):
        first, second, bias = jnp.split(w, [65 * hidden, 75 * hidden])
        return jnp.tanh(images @ first.reshape(65, hidden)) @ second.reshape(hidden, 10) + bias

    return _digits(logits, 0.1 * np.random.default_rng(0).normal(size=75 * hidden + 10))


def denoising(side: int = 256) -> Case:
    row, column = np.mgrid[:side, :side] / side
    clean = (np.hypot(row - 0.4, column - 0.4) < 0.25) + 0.5 * ((row > 0.6) & (column > 0.5))
    noisy = jnp.asarray(clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape))

    def loss(x, noisy):
        image = x.reshape(side, side)
        down, across = jnp.diff(image, axis=0)[:, :-1], jnp.diff(image, axis=1)[:-1]
        variation = jnp.sum(jnp.sqrt(down**2 + across**2 + 1e-4))
        return jnp.sum((image - noisy) ** 2) / 2 + 0.1 * variation

    return Case(loss, noisy.ravel(), (noisy,))


def _cluster(atoms: int = 38) -> Case:
    def energy(x):
        positions = x.reshape(atoms, 3)
        squared = jnp.sum((positions[:, None] - positions[None]) ** 2, axis=-1) + jnp.eye(atoms)
        return 2 * jnp.sum(squared**-6 - squared**-3)

    lattice = 1.1 * np.mgrid[:4, :4, :3].reshape(3, -1).T[:atoms]
    jitter = 0.05 * np.random.default_rng(0).normal(size=lattice.shape)
    return Case(energy, jnp.asarray(lattice + jitter).ravel())


LOSSES = {
    "logistic, standardised": lambda: _logistic(True),
    "logistic, raw units": lambda: _logistic(False),
    "softmax": _softmax,
    "tanh network": _network,
    "denoising": denoising,
    "Lennard-Jones": _cluster,
    "Rosenbrock": lambda: Case(rosenbrock, jnp.array([-1.2, 1.0])),
    "NumPyro": clients.hierarchical,
    "Gaussian process": clients.gaussian_process,
    "Diffrax": clients.predator_prey,
}
