"""Large problems with sparse second derivatives, written as a user would, and by their elements."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import cKDTree

import jaxtr


class Elements(NamedTuple):
    """f as the sum of `term(x[row of indices], row of data)`. An index of -1 stands for zero."""

    term: Callable
    indices: np.ndarray
    data: np.ndarray
    squares: bool = False  # the term gives residuals


class Structured(NamedTuple):
    fun: Callable
    x0: Any
    keywords: dict = {}  # noqa: RUF012
    elements: Elements | None = None


SWING_UP = np.array([1, np.pi, 0, 0])
MOST_FORCE = 10


def cart_rate(z):
    _, angle, speed, spin, force = z
    s, c = jnp.sin(angle), jnp.cos(angle)
    inertia = 1 + 0.3 * s**2
    pull = 0.15 * s * spin**2 + force
    pushes = (pull + 2.943 * c * s) / inertia, -(c * pull + 12.753 * s) / (0.5 * inertia)
    return jnp.stack([speed, spin, *pushes])


def cart_pole(steps: int = 100) -> Structured:
    """A swing-up in two seconds by the trapezoidal rule, with a bounded force, to a goal."""

    def effort(z, _):
        return jnp.sum(z[1:, 4] ** 2 + z[:-1, 4] ** 2) / steps

    def defects(z, goal):
        rates = jax.vmap(cart_rate)(z)
        motion = jnp.diff(z[:, :4], axis=0) - (rates[1:] + rates[:-1]) / steps
        return jnp.concatenate([z[:1, :4], motion, z[-1:, :4] - goal[None]])

    most = np.array([np.inf] * 4 + [MOST_FORCE])
    keywords = {"bounds": jaxtr.Bounds(-most, most), "constraints": jaxtr.Constraint(defects, 0, 0)}
    line = np.outer(np.linspace(0, 1, steps + 1), [*SWING_UP, 0])
    return Structured(effort, line, keywords | {"args": (SWING_UP,)})


def pendulum(steps: int = 40) -> Structured:
    """Likewise, with no cart and no bound."""

    def defects(z, goal):
        rates = jnp.stack([z[:, 1], z[:, 2] - 3 * jnp.sin(z[:, 0])], 1)
        motion = jnp.diff(z[:, :2], axis=0) - 1.6 / steps * (rates[1:] + rates[:-1])
        return motion, z[0, :2], z[-1, :2] - goal

    keywords = {"constraints": jaxtr.Constraint(defects, 0, 0), "args": (np.array([np.pi, 0]),)}
    return Structured(lambda z, _: jnp.sum(z[:, 2] ** 2), np.zeros((steps + 1, 3)), keywords)


def _relative(a, b, xp=jnp):
    c, s, d = xp.cos(a[..., 2]), xp.sin(a[..., 2]), b - a
    return xp.stack([c * d[..., 0] + s * d[..., 1], c * d[..., 1] - s * d[..., 0], d[..., 2]], -1)


def pose_graph(size: int = 1200, anchor: float = 1e3) -> Structured:
    """A walk on city blocks, from its odometry and the loops that it closes."""
    rng, sigma = np.random.default_rng(0), np.array([[0.05, 0.05, 0.01]])
    turns = np.where(np.arange(size) % 4 == 1, rng.choice([-1, 0, 1], size), 0)
    heading = np.cumsum(turns) * np.pi / 2
    truth = np.c_[np.cumsum(np.cos(heading)) - 1, np.cumsum(np.sin(heading)), heading]
    loops = [(a, b) for a, b in sorted(cKDTree(truth[:, :2]).query_pairs(0.1)) if b - a > 5]
    i, j = np.array([(k, k + 1) for k in range(size - 1)] + loops).T
    seen = _relative(truth[i], truth[j], np) + sigma * rng.normal(size=(len(i), 3))
    x0 = np.zeros((size, 3))
    for k, (u, v, turn) in enumerate(seen[: size - 1]):
        c, s = np.cos(x0[k, 2]), np.sin(x0[k, 2])
        x0[k + 1] = x0[k] + np.array([c * u - s * v, s * u + c * v, turn])

    def residuals(x):
        misses = (_relative(x[i], x[j]) - seen.astype(x.dtype)) / sigma.astype(x.dtype)
        return misses, anchor * x[0]

    def term(poses, data):
        return (_relative(poses[:3], poses[3:]) - data[:3]) * data[3:]

    own = np.arange(x0.size).reshape(-1, 3)
    indices = np.vstack([np.c_[own[i], own[j]], [-1, -1, -1, *own[0]]])
    data = np.vstack([np.c_[seen, np.tile(1 / sigma, (len(i), 1))], [0] * 3 + [anchor] * 3])
    return Structured(jaxtr.sum_of_squares(residuals), x0, {}, Elements(term, indices, data, True))


def _stored(p, q):
    volume = jnp.log((1 + p[..., 0]) * (1 + q[..., 1]) - q[..., 0] * p[..., 1])
    return jnp.sum(p * p + q * q, -1) / 2 + p[..., 0] + q[..., 1] - volume + 5 * volume**2


def cantilever(rows: int = 40) -> Structured:
    """A neo-Hookean beam of linear triangles, clamped at one end, under its own weight."""

    def energy(x):
        u = jnp.pad(x, ((1, 0), (0, 0), (0, 0)))
        dx, dy = jnp.diff(u, axis=0) * rows, jnp.diff(u, axis=1) * rows
        elastic = jnp.sum(_stored(dx[:, :-1], dy[:-1]) + _stored(dx[:, 1:], dy[1:])) / 2
        return (elastic + 0.01 * jnp.sum(u[..., 1])) / rows**2

    def triangle(corners, data):
        (corner, across, up), side = corners.reshape(3, 2), data[0] * rows
        elastic = _stored(side * (across - corner), side * (up - corner)) / 2
        return (elastic + 0.01 * data[1:] @ corners[1::2]) / rows**2

    x0 = np.zeros((4 * rows, rows + 1, 2))
    own = np.pad(np.arange(x0.size).reshape(x0.shape), ((1, 0), (0, 0), (0, 0)), constant_values=-1)
    lower, upper = (
        (own[:-1, :-1], own[1:, :-1], own[:-1, 1:]),
        (own[1:, 1:], own[:-1, 1:], own[1:, :-1]),
    )
    indices = np.vstack([np.concatenate(part, -1).reshape(-1, 6) for part in (lower, upper)])
    shares = 1 / np.bincount(indices.ravel() + 1)[indices[:, 1::2] + 1]  # of each node's weight
    data = np.c_[np.repeat([1, -1], len(indices) // 2), shares]
    return Structured(energy, x0, {}, Elements(triangle, indices, data))


def _slopes(u):
    u = jnp.pad(u, 1)
    return jnp.diff(u, axis=0)[:, 1:] ** 2 + jnp.diff(u, axis=1)[1:] ** 2


def obstacle(side: int = 150) -> Structured:
    """A heavy membrane over a bumpy floor."""
    t = np.linspace(0, 1, side)
    floor = 0.3 * np.outer(np.sin(9 * t), np.sin(7 * t)) - 0.05

    def energy(u):
        return jnp.sum(_slopes(u)) / 2 + jnp.mean(u)

    return Structured(energy, np.maximum(floor, 0), {"bounds": jaxtr.Bounds(floor)})


def bubble(side: int = 80) -> Structured:
    """The least area over a given volume. That one constraint holds every variable."""

    def area(u):
        return jnp.mean(jnp.sqrt(1 + side**2 * _slopes(u)))

    volume = jaxtr.Constraint(jnp.mean, 0.15, 0.15)
    return Structured(area, np.zeros((side, side)), {"constraints": volume})


def bundle(cameras: int = 30, points: int = 2000) -> Structured:
    """Cameras and the points that they see. Each camera's rows of H are dense."""
    rng = np.random.default_rng(0)
    poses = rng.normal(size=(cameras, 6)) * [0.1, 0.1, 0.1, 1, 1, 1] + [0, 0, 0, 0, 0, 8]
    truth = poses, rng.normal(size=(points, 3))
    j = np.repeat(np.arange(points), 4)
    i = (j * cameras // points + rng.integers(0, 6, len(j))) % cameras

    def images(poses, places, xp):
        turn, p = poses[i, :3], places[j]
        q = p + xp.cross(turn, p) + xp.cross(turn, xp.cross(turn, p)) / 2 + poses[i, 3:]
        return 500 * q[:, :2] / q[:, 2:]

    seen = images(*truth, np) + rng.normal(size=(len(j), 2))
    x0 = tuple(part + 0.03 * rng.normal(size=part.shape) for part in truth)

    def residuals(x):
        return images(*x, jnp) - seen, x[0] - x0[0], x[1] - x0[1]

    return Structured(jaxtr.sum_of_squares(residuals), x0)
