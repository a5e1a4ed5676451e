"""Generated problems of 6 to 1,000 variables whose verdict is known: a least value, or none.

Each function takes NumPy or `jax.numpy` first, so that NumPy can judge an answer in float64.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

SIZES = (6, 42, 200, 1000)
TENTH_OF_AN_ERROR = 0.005  # in a log-likelihood
SHARE = 1e-4  # of the size of any other f, or of a constraint


class Problem(NamedTuple):
    name: str
    fun: Callable  # (xp, x, *data) -> f
    start: np.ndarray
    data: tuple
    least: Any  # a number; a function of x, for the minimum near it; or None, if there is none
    tolerance: float
    constraint: Callable | None = None  # (xp, x, *data) -> values
    sides: tuple | None = None


def logistic(xp, w, a, y):
    return xp.sum(xp.logaddexp(0, a @ w) - y * (a @ w))


def poisson(xp, w, a, y):
    return xp.sum(xp.exp(a @ w) - y * (a @ w))


def _most_likely(fun: Callable, a: np.ndarray, y: np.ndarray) -> float:
    """By Newton's method, in an orthonormal basis of the columns."""
    a = (a - a.mean(0) * (np.arange(a.shape[1]) > 0)).astype(float)
    basis, values, _ = np.linalg.svd(a / np.maximum(np.abs(a).max(0), 1e-300), full_matrices=False)
    basis = basis[:, values > 1e-10 * values[0]]
    w = basis.T @ np.log(y + 0.5) * (fun is poisson)
    for _ in range(12):
        mean = np.exp(basis @ w) if fun is poisson else 1 / (1 + np.exp(-basis @ w))
        variance = mean if fun is poisson else mean * (1 - mean)
        w -= np.linalg.solve(basis.T * variance @ basis, basis.T @ (mean - y))
    return fun(np, w, basis, y)


def _regressions(rng, n: int, dtype) -> Iterator[Problem]:
    rows = 4 * n + 200
    few = np.arange(rows) < 6
    for fun in (logistic, poisson):
        for kind in ("regular", "raw units", "repeated column", "column", "baseline", "late"):
            a = rng.normal(size=(rows, n))
            z = a @ rng.normal(size=n) / (2 * n**0.5)
            y = 1.0 * (
                rng.poisson(2 * np.exp(z)) if fun is poisson else z > rng.logistic(size=rows)
            )
            a[:, 0], start, j = 1, np.zeros(n), rng.integers(2, n)
            if kind == "raw units":
                a[:, 1:] = (a[:, 1:] + rng.normal(size=n - 1)) * 10 ** rng.uniform(-2, 2, n - 1)
                a[:, j] += a[:, j].std() * np.finfo(dtype).eps ** -0.3
            elif kind == "repeated column":
                a[:, j] = a[:, 1]
            elif kind != "regular":
                label = rng.integers(2) if fun is logistic else 0
                a[:, j], y[few] = few ^ (kind == "baseline"), label
                start[j] = (80 * label - 40) * (kind == "late")
                name = {"late": "from a start on the tail"}.get(kind, f"as the {kind}")
                name = f"{fun.__name__}, a category with one outcome, {name}"
                yield Problem(name, fun, start, (a, y), None, 0)
                continue
            least = _most_likely(fun, a.astype(dtype).astype(float), y)
            yield Problem(f"{fun.__name__}, {kind}", fun, start, (a, y), least, TENTH_OF_AN_ERROR)
    a = rng.normal(size=(rows, n))
    labels = 1.0 * (a @ rng.normal(size=n) > 0)
    yield Problem("logistic, separable", logistic, np.zeros(n), (a, labels), None, 0)


def _searched(fun: Callable, gradient: Callable, x: np.ndarray) -> float:
    """The least value that SciPy can reach from a little beside x."""
    x = x + 1e-3 * np.random.default_rng(0).normal(size=x.shape)
    options = {"ftol": 1e-14, "gtol": 1e-9}
    return scipy.optimize.minimize(fun, x, method="L-BFGS-B", jac=gradient, options=options).fun


def softmax(xp, w, a, y):
    z = a @ w.reshape(a.shape[1], -1)
    top = xp.max(z, axis=1, keepdims=True)
    return xp.sum(xp.log(xp.sum(xp.exp(z - top), axis=1, keepdims=True)) + top) - xp.sum(y * z)


def _classifiers(rng, n: int, _) -> Iterator[Problem]:
    """One class's weights are redundant."""
    columns, rows = n // 3, 2 * n + 200
    a = rng.normal(size=(rows, columns))
    a[:, 0], a[:, 1] = 1, np.arange(rows) < 30
    classes = np.where(a[:, 1], np.arange(rows) % 3, rng.integers(3, size=rows))
    y, start = np.eye(3)[classes], np.zeros(3 * columns)

    def gradient(w):
        chances = np.exp(a @ w.reshape(columns, 3))
        return (a.T @ (chances / chances.sum(1, keepdims=True) - y)).ravel()

    least = _searched(lambda w: softmax(np, w, a, y), gradient, start)
    yield Problem("softmax", softmax, start, (a, y), least, TENTH_OF_AN_ERROR)
    fewer = np.eye(3)[np.where(a[:, 1], classes % 2, classes)]
    yield Problem("softmax, a category that lacks a class", softmax, start, (a, fewer), None, 0)


def factors(xp, x, matrix):
    left, right = xp.split(x.reshape(sum(matrix.shape), -1), [len(matrix)])
    return xp.sum((left @ right.T - matrix) ** 2)


def _factorisations(rng, n: int, _) -> Iterator[Problem]:
    rank = 1 if n < 12 else 2
    rows = n // rank // 2
    matrix = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, n // rank - rows))
    noisy = matrix + 0.1 * rng.normal(size=matrix.shape)
    for name, target, start in (
        ("matrix factors", noisy, rng.normal(size=n)),
        ("matrix factors, exact", matrix, rng.normal(size=n)),
        ("matrix factors, from the saddle at zero", noisy, np.zeros(n)),
    ):
        least = np.sum(np.linalg.svd(target)[1][rank:] ** 2)
        yield Problem(name, factors, start, (target,), least, SHARE * max(least, 1))


def cluster(xp, x):
    i, j = np.triu_indices(len(x) // 3, 1)
    r6 = xp.sum((x.reshape(-1, 3)[i] - x.reshape(-1, 3)[j]) ** 2, axis=1) ** -3
    return 4 * xp.sum(r6 * r6 - r6)


def _forces(x: np.ndarray) -> np.ndarray:
    apart = x.reshape(-1, 1, 3) - x.reshape(1, -1, 3)
    r2 = np.sum(apart**2, axis=2) + np.diag(np.full(len(apart), np.inf))
    return np.sum((24 * r2**-4 - 48 * r2**-7)[..., None] * apart, axis=1).ravel()


def _clusters(rng, n: int, _) -> Iterator[Problem]:
    def least(x):
        return _searched(lambda x: cluster(np, x), _forces, x)

    atoms = n // 3
    side = int(np.ceil(atoms ** (1 / 3)))
    sites = 1.1 * np.mgrid[:side, :side, :side].reshape(3, -1).T
    for _ in range(3 if n <= 200 else 0):
        start = rng.permutation(sites)[:atoms] + 0.1 * rng.normal(size=(atoms, 3))
        yield Problem("Lennard-Jones cluster", cluster, start.ravel(), (), least, SHARE * atoms)


def network(xp, x, a, y):
    first, bias, last = xp.split(x[1:].reshape(6, -1), [4, 5])
    errors = xp.tanh(a @ first + bias) @ last[0] + x[0] - y
    return xp.mean(errors**2) + 0.01 * (xp.sum(first**2) + xp.sum(last**2))


def _networks(rng, n: int, _) -> Iterator[Problem]:
    """Weight decay switches most units off, and their biases then do not matter."""
    a = rng.normal(size=(200, 4))
    y = np.sin(a[:, 0]) + a[:, 1] * a[:, 2] / 2 + 0.1 * rng.normal(size=200)

    def gradient(x):
        with jax.enable_x64(True):
            return np.asarray(_network_gradient(x, a, y))

    def least(x):
        return _searched(lambda x: network(np, x, a, y), gradient, x)

    for _ in range(3 if n <= 200 else 0):
        start = 0.4 * rng.normal(size=1 + 6 * max(n // 6, 3))
        yield Problem("network with weight decay", network, start, (a, y), least, SHARE)


_network_gradient = jax.jit(jax.grad(lambda *values: network(jax.numpy, *values)))


def _misfits(xp, x, y, model):
    """Half of the variables are levels, and each of the others shapes one curve."""
    levels, shapes = x.reshape(2, -1, 1)
    return xp.sum((model(levels, shapes, xp.linspace(1, 5, y.shape[1])[None]) - y) ** 2)


def powers(xp, x, y):
    return _misfits(xp, x, y, lambda level, rate, t: level + 3 * 10.0 ** (-rate * t))


def steps(xp, x, y):
    return _misfits(xp, x, y, lambda level, edge, t: xp.where(t > edge, level + 2, level))


def loops(xp, x, y):
    def model(level, rate, t):
        if xp is np:
            return level + 3 * np.exp(-rate * t)
        return level + 3 * jax.lax.map(lambda time: xp.exp(-rate[:, 0] * time), t[0]).T

    return _misfits(xp, x, y, model)


def _plateaus(rng, n: int, _) -> Iterator[Problem]:
    """Exact curves. One rate starts where its curve has died, and no edge has a slope."""
    t, levels = np.linspace(1, 5, 30), rng.uniform(1, 2, (n // 2, 1))
    rates, edges = rng.uniform(0.2, 0.4, levels.shape), rng.uniform(2, 4, levels.shape)
    for fun, base in ((powers, 10), (loops, np.e)):
        for far in (15, 60, 2000):
            start = np.r_[levels, rates].ravel() * rng.uniform(0.9, 1.1, n)
            start[rng.integers(n // 2, n)] = far
            y = levels + 3 * base ** (-rates * t)
            yield Problem(f"{fun.__name__}, from a rate of {far}", fun, start, (y,), 0, SHARE)
    start = np.r_[levels, edges + rng.uniform(-0.8, 0.8, edges.shape)].ravel()
    if n <= 200:
        yield Problem("steps", steps, start, (levels + 2 * (t > edges),), 0, SHARE)


def wells(xp, x, curvatures, normal):
    z = x - 2 * normal * (normal @ x)  # a reflection, which mixes the variables
    return xp.sum(curvatures * z**2 / 2 + z**4 / 4)


def _saddles(rng, n: int, _) -> Iterator[Problem]:
    for digits in (1, 4):
        curvatures = rng.permutation(np.r_[-1, np.logspace(0, digits, n - 1)])
        normal = rng.normal(size=n)
        for name, mixing, start in (
            ("on a saddle", 0, np.zeros(n)),
            ("on a saddle in mixed variables", 1, np.zeros(n)),
            ("drawn into a saddle", 0, rng.normal(size=n) * (curvatures > 0)),
        ):
            data = curvatures, mixing * normal / np.linalg.norm(normal)
            yield Problem(f"{name}, stiffness 1e{digits}", wells, start, data, -0.25, SHARE)


def valleys(xp, x, steepness):
    along, across = x.reshape(2, -1)
    return xp.sum(steepness * (across - along**2) ** 2 + (1 - along) ** 2)


def _valleys(rng, n: int, _) -> Iterator[Problem]:
    for digits in (2, 5, 8):
        steepness = np.where(np.arange(n // 2) == 0, 10.0**digits, 100)
        start = np.repeat([-1.2, 1], n // 2) * rng.uniform(0.9, 1.1, n)
        yield Problem(f"a valley of steepness 1e{digits}", valleys, start, (steepness,), 0, SHARE)


def quadratic(xp, x, hessian, slope, rows):
    return x @ hessian @ x / 2 + slope @ x


def linear(xp, x, hessian, slope, rows):
    return rows @ x


def _programs(rng, n: int, _) -> Iterator[Problem]:
    """Convex, and built around their answer and its multipliers."""
    m = min(n, 60)
    for kind in ("regular", "repeated rows", "nearly parallel rows", "no objective", "infeasible"):
        root, rows, answer = rng.normal(size=(n, n)), rng.normal(size=(m, n)), rng.normal(size=n)
        hessian = root @ root.T / n + 0.1 * np.eye(n)
        if kind != "regular":
            rows[1] = rows[0] + 1e-3 * rng.normal(size=n) * (kind == "nearly parallel rows")
        active = np.arange(m) < m // 2
        upper = rows @ answer + rng.uniform(0.5, 2, m) * ~active
        upper[1] += kind == "infeasible"
        lower = np.where(np.arange(m) < 2, upper, -np.inf)
        slope = -hessian @ answer - rows.T @ (rng.uniform(0.1, 1, m) * active)
        weight = kind != "no objective"
        data = weight * hessian, weight * slope, rows
        least = quadratic(np, answer, *data)
        known = (None, 0) if kind == "infeasible" else (least, SHARE * max(abs(least), 1))
        name = f"quadratic program, {kind}"
        yield Problem(name, quadratic, np.zeros(n), data, *known, linear, (lower, upper))


def rayleigh(xp, x, matrix):
    return x @ matrix @ x


def sphere(xp, x, matrix):
    return xp.stack([x @ x])


def _eigenvalues(rng, n: int, _) -> Iterator[Problem]:
    basis, values = np.linalg.qr(rng.normal(size=(n, n)))[0], np.linspace(2, 10, n)
    values[0], sides = 1, (np.ones(1), np.ones(1))
    twice = np.r_[1, 1, values[2:]]
    for name, matrix, start in (
        ("least eigenvalue", basis * values @ basis.T, rng.normal(size=n)),
        ("least eigenvalue, repeated", basis * twice @ basis.T, rng.normal(size=n)),
        ("least eigenvalue, from another eigenvector", np.diag(values), np.eye(n)[1]),
    ):
        yield Problem(name, rayleigh, start, (matrix,), 1, SHARE, sphere, sides)


def moved(xp, x, points):
    return xp.sum((x[3:].reshape(-1, 2) - points) ** 2)


def on_circle(xp, x, points):
    return xp.sum((x[3:].reshape(-1, 2) - x[None, :2]) ** 2, axis=1) / x[2] - x[2]


def _circles(rng, n: int, dtype) -> Iterator[Problem]:
    """Points are moved the least way onto one circle, so f and its gradient start at zero."""
    count = max((n - 3) // 2, 4)
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    for centre, radius in (((0, 0), 1), ((640, 480), 35), ((5000, 2000), 3)):
        ring = np.c_[np.cos(angles), np.sin(angles)] + 0.05 * rng.normal(size=(count, 2))
        points = (centre + radius * ring).astype(dtype).astype(float)
        fit = scipy.optimize.least_squares(
            lambda p, q: np.hypot(*(q - p[:2]).T) - p[2], [0, 0, radius], args=(points - centre,)
        )
        start, zeros = np.r_[points.mean(0), 0.7 * radius, points.ravel()], np.zeros(count)
        # Rounding the points to the dtype changes f by this much.
        grain = 4 * np.finfo(dtype).eps * max(centre) * (2 * fit.cost * count) ** 0.5
        known = 2 * fit.cost, SHARE * 2 * fit.cost + grain
        yield Problem(
            f"circle at {centre}", moved, start, (points,), *known, on_circle, (zeros,) * 2
        )


FAMILIES = {
    "likelihoods": (_regressions, _classifiers),
    "symmetries": (_factorisations, _clusters),
    "networks": (_networks,),
    "powers, steps and loops": (_plateaus,),
    "saddles and valleys": (_saddles, _valleys),
    "constraints": (_programs, _eigenvalues, _circles),
}


def generate(family: str, n: int, dtype, seed: int) -> list[Problem]:
    """With their data as the dtype holds them."""
    rng = np.random.default_rng([seed, n])
    problems = [problem for kind in FAMILIES[family] for problem in kind(rng, n, dtype)]
    return [
        p._replace(start=p.start.astype(dtype), data=tuple(a.astype(dtype) for a in p.data))
        for p in problems
    ]


def is_minimiser(problem: Problem, x: np.ndarray) -> bool:
    if problem.least is None or not np.isfinite(x).all():
        return False
    eps = float(np.finfo(problem.start.dtype).eps)
    x, *data = (np.asarray(a, float) for a in (x, *problem.data))
    with np.errstate(all="ignore"):
        least = problem.least(x) if callable(problem.least) else problem.least
        low = problem.fun(np, x, *data) - least <= problem.tolerance + 10 * eps * abs(least)
        if problem.constraint is None:
            return bool(low)
        values = problem.constraint(np, x, *data)
    gaps = np.abs(values - np.clip(values, *problem.sides))
    return bool(low and gaps.max() <= SHARE + 100 * eps * np.abs(x).max())
