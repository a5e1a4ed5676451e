"""Small networks with known answers: differential equations, and a regression."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

VISCOSITY = 0.01 / np.pi


class Training(NamedTuple):
    start: jax.Array
    terms: list[tuple[Callable, object]]  # each residual, (x, point) -> r, with its points
    error: Callable  # of the solution, relative, at points that it was not trained on


def network(rng, sizes):
    """The flat weights, and the function of them and of one input."""
    pairs = itertools.pairwise(sizes)
    layers = [(rng.normal(size=s) / s[0] ** 0.5, 0.1 * rng.normal(size=s[1])) for s in pairs]
    start, unravel = ravel_pytree(jax.tree.map(jnp.asarray, layers))

    def apply(x, h):
        *hidden, (last, offset) = unravel(x)
        for weights, bias in hidden:
            h = jnp.tanh(h @ weights + bias)
        return (h @ last + offset)[0]

    return start, apply


def along(u, axis):
    return lambda x, z: jax.jvp(lambda z: u(x, z), (z,), (jnp.eye(2, dtype=z.dtype)[axis],))[1]


def laplacian(u, x, z):
    return sum(along(along(u, axis), axis)(x, z) for axis in (0, 1))


def relative_error(u, points, truth):
    predict = jax.jit(lambda x: jax.vmap(u, (None, 0))(x, jnp.asarray(points)))
    return lambda x: float(np.linalg.norm(predict(x) - truth) / np.linalg.norm(truth))


def helmholtz(rng, width=20, points=2000):
    start, net = network(rng, [2, *[width] * 3, 1])

    def wave(z, xp):
        return xp.sin(np.pi * z[..., 0]) * xp.sin(2 * np.pi * z[..., 1])

    def u(x, z):
        return (1 - z[0] ** 2) * (1 - z[1] ** 2) * net(x, z)

    def equation(x, z):
        return (laplacian(u, x, z) + u(x, z) - (1 - 5 * np.pi**2) * wave(z, jnp)) / points**0.5

    inside, test = rng.uniform(-1, 1, (points, 2)), rng.uniform(-1, 1, (5000, 2))
    return Training(start, [(equation, inside)], relative_error(u, test, wave(test, np)))


def burgers(rng, points=2000):
    """Time is (z[1] + 1) / 2. Half of the points lie near the shock."""
    start, net = network(rng, [2, 20, 20, 20, 1])

    def u(x, z):
        return -jnp.sin(jnp.pi * z[0]) + (z[1] + 1) / 2 * (1 - z[0] ** 2) * net(x, z)

    def equation(x, z):
        flow = 2 * along(u, 1)(x, z) + u(x, z) * along(u, 0)(x, z)
        return (flow - VISCOSITY * along(along(u, 0), 0)(x, z)) / points**0.5

    inside, test = rng.uniform(-1, 1, (points, 2)), rng.uniform(-1, 1, (5000, 2))
    inside[::2, 0] = 0.05 * rng.normal(size=points // 2)
    # Cole and Hopf's transformation gives the solution as a ratio of integrals.
    nodes, weights = np.polynomial.hermite.hermgauss(150)
    y = test[:, :1] - np.sqrt(2 * VISCOSITY * (test[:, 1:] + 1)) * nodes
    weights = weights * np.exp(-np.cos(np.pi * y) / (2 * np.pi * VISCOSITY))
    truth = -(weights * np.sin(np.pi * y)).sum(1) / weights.sum(1)
    return Training(start, [(equation, inside)], relative_error(u, test, truth))


def liouville(rng, points=1500, ends=300):
    """Δu = exp(u), with the boundary's values as a second term."""
    start, u = network(rng, [2, 20, 20, 20, 1])

    def exact(z):
        return np.log(2 / np.cos(0.8 * z[:, 0] + 0.6 * z[:, 1]) ** 2)

    def equation(x, z):
        return (laplacian(u, x, z) - jnp.exp(u(x, z))) / points**0.5

    def boundary(x, point):
        return (u(x, point[0]) - point[1]) / ends**0.5

    inside, edge, test = (rng.uniform(-1, 1, (size, 2)) for size in (points, ends, 5000))
    edge /= np.abs(edge).max(axis=1, keepdims=True)
    terms = [(equation, inside), (boundary, (edge, exact(edge)))]
    return Training(start, terms, relative_error(u, test, exact(test)))


def health(rng):
    """Visits to a doctor in the RAND Health Insurance Experiment, as statsmodels has them.

    A quarter of the 20,190 rows is held out. An error of one is that of predicting the mean.
    """
    from statsmodels.datasets import randhie

    table = rng.permutation(randhie.load_pandas().data.to_numpy(float))
    table[:, 0] = np.log1p(table[:, 0])
    test, train = np.split((table - table.mean(0)) / table.std(0), [len(table) // 4])
    start, u = network(rng, [9, 12, 12, 1])

    def misfit(x, row):
        return (u(x, row[1:]) - row[0]) / len(train) ** 0.5

    return Training(start, [(misfit, train)], relative_error(u, test[:, 1:], test[:, 0]))


PROBLEMS = {
    "helmholtz": helmholtz,
    "helmholtz-float32": helmholtz,
    "helmholtz-wide": lambda rng: helmholtz(rng, width=48, points=600),
    "burgers": burgers,
    "liouville": liouville,
    "health": health,
}
