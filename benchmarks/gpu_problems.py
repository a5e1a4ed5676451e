"""Work large enough to fill a GPU. `shrink` divides each size, to rehearse on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import batch, losses
from benchmarks.harness import Case

PIXELS = np.mgrid[:7, :7].reshape(2, 49)
NOISE = 5.0


def spot(pixels, height, u, v, width, floor):
    return height * jnp.exp(-((pixels[0] - u) ** 2 + (pixels[1] - v) ** 2) / (2 * width**2)) + floor


def spot_residuals(p, y):
    return spot(PIXELS.astype(y.dtype), *p) - y


def _normal(seed: int, *shape: int):
    """The same numbers in either dtype."""
    return jax.random.normal(jax.random.key(seed), shape, "float32").astype(float)


def spots(size: int) -> Case:
    """Gaussian spots on 7 × 7 pixels, as in localisation microscopy, from starts 20% off."""
    rng = np.random.default_rng(0)
    truth = jnp.asarray(rng.uniform([300, 2.5, 2.5, 0.9, 5], [700, 3.5, 3.5, 1.3, 15], (size, 5)))
    images = jax.jit(jax.vmap(spot_residuals))(truth, NOISE * _normal(0, size, 49))
    starts = truth * jnp.asarray(rng.uniform(0.8, 1.2, (size, 5)))
    return Case(lambda p, y: jnp.sum(spot_residuals(p, y) ** 2) / 2, starts, (images,))


BATCHES = {
    "Rosenbrock, n = 2": lambda shrink: batch.valley(2, 2**20 // shrink),
    "Rosenbrock, n = 10": lambda shrink: batch.valley(10, 2**18 // shrink),
    "spots": lambda shrink: spots(2**21 // shrink),
}


def _logistic(shrink: int) -> Case:
    features = _normal(0, 500_000 // shrink, 200) @ (jnp.eye(200) + _normal(1, 200, 200) / 5) / 4
    signs = jnp.sign(features @ _normal(2, 200) / 4 + 2 * _normal(3, len(features)))

    def loss(w, features, signs):
        return jnp.mean(jax.nn.softplus(-signs * (features @ w))) + 5e-6 * jnp.sum(w**2)

    return Case(loss, jnp.zeros(200), (features, signs))


def _softmax(shrink: int) -> Case:
    features = jax.nn.relu(_normal(0, 60_000 // shrink, 64) @ _normal(1, 64, 512) / 8)
    scores = features @ _normal(2, 512, 100) / 4 + _normal(3, len(features), 100)

    def loss(w, features, targets):
        misfit = optax.softmax_cross_entropy(features @ w.reshape(512, 100), targets)
        return jnp.mean(misfit) + 5e-5 * jnp.sum(w**2)

    return Case(loss, jnp.zeros(51_200), (features, jax.nn.one_hot(scores.argmax(1), 100)))


def _surface(shrink: int) -> Case:
    t = jnp.linspace(0, 1, side := int(512 / shrink**0.5))
    frame = 0.3 * jnp.sin(5 * t)[:, None] * jnp.cos(4 * t)

    def area(x, frame):
        u = side * frame.at[1:-1, 1:-1].set(x.reshape(side - 2, side - 2))
        slopes = jnp.diff(u, axis=0)[:, 1:] ** 2 + jnp.diff(u, axis=1)[1:] ** 2
        return jnp.sum(jnp.sqrt(1 + slopes)) / side**2

    return Case(area, frame[1:-1, 1:-1].ravel(), (frame,))


def _factors(shrink: int) -> Case:
    rows, columns = int(2000 / shrink**0.5), int(1000 / shrink**0.5)
    table = _normal(0, rows, 8) @ _normal(1, 8, columns) + _normal(2, rows, columns) / 10

    def loss(x, table):
        w = x.reshape(-1, 8)
        return jnp.mean((w[:rows] @ w[rows:].T - table) ** 2) + 1e-6 * jnp.sum(x**2)

    return Case(loss, _normal(3, 8 * (rows + columns)) / 10, (table,))


def _spline(shrink: int) -> Case:
    """Stiff and banded."""
    size = 20_000 // int(shrink**0.5)
    y = jnp.sin(jnp.linspace(0, 20, size)) + 0.3 * _normal(0, size)

    def loss(x, y):
        return jnp.sum(jnp.sqrt(1 + (x - y) ** 2)) + 1e3 * jnp.sum(jnp.diff(x, 2) ** 2)

    return Case(loss, jnp.zeros(size), (y,))


LOSSES = {
    "logistic": _logistic,
    "softmax": _softmax,
    "digits network": lambda _: losses.LOSSES["tanh network"](),
    "denoising": lambda shrink: losses.denoising(int(2048 / shrink**0.5)),
    "surface": _surface,
    "factors": _factors,
    "spline": _spline,
}
