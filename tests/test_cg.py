"""CG's guarantees, on seeded random models: definite, indefinite, singular and badly scaled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtr.core import cg
from tests.problems import symmetric, tolerance

N, MODELS = 12, 300


def models(dtype):
    rng = np.random.default_rng(0)
    eigenvalues = 10 ** rng.uniform(-2, 1, (MODELS, N))
    eigenvalues[::3] *= rng.choice([-1, 1], (MODELS // 3, N))
    eigenvalues[1::9, :3] = 0
    units = 10 ** rng.uniform(-6, 6, MODELS)
    matrices = np.array([symmetric(row, rng) for row in eigenvalues]) * units[:, None, None]
    gradients = rng.normal(size=(MODELS, N)) * units[:, None]
    return [a.astype(dtype) for a in (matrices, gradients, 10 ** rng.uniform(-2, 3, MODELS))]


@pytest.mark.parametrize("mode", ["newton", "region", "preconditioned"])
def test_guarantees(mode, dtype):
    weights = np.linspace(1, 3, N, dtype=dtype)

    def solve(matrix, g, radius):
        boundary = jnp.inf * radius if mode == "newton" else radius
        truncation = cg.Truncation(radius, boundary, tolerance=1e-3, max_steps=4 * N)
        preconditioner = (lambda v: weights * v) if mode == "preconditioned" else None
        return cg.truncated_cg(lambda v: matrix @ v, g, truncation, preconditioner)

    solution = jax.device_get(jax.jit(jax.vmap(solve))(*models(dtype)))
    matrices, g, radius = (a.astype(float) for a in models(dtype))
    s, slack = solution.step.astype(float), tolerance(dtype, 2e-3, 1e-9)
    length = np.linalg.norm(s, axis=1)
    hs = np.einsum("kij,kj->ki", matrices, s)
    q = np.sum(g * s + s * hs / 2, axis=1)
    # Newton mode may run far along a null space, where rounding H alone changes q.
    rounding = np.finfo(dtype).eps * np.linalg.norm(matrices, 2, axis=(1, 2)) * length**2

    assert np.all(np.abs(solution.model - q) <= slack * np.abs(q) + 4 * rounding)
    if mode != "newton":
        np.testing.assert_allclose(solution.length, length, rtol=slack)
        assert np.all(length <= radius * (1 + slack))

    p = -g * (weights if mode == "preconditioned" else 1)
    p /= np.linalg.norm(p, axis=1, keepdims=True)
    slope, curvature = np.sum(g * p, axis=1), np.einsum("ki,kij,kj->k", p, matrices, p)
    t = np.where(curvature > 0, np.minimum(radius, -slope / curvature), radius)
    assert np.all(q <= (t * slope + t**2 * curvature / 2) * (1 - slack) + 4 * rounding)

    solved = solution.outcome == cg.SOLVED
    residuals = np.linalg.norm(g + hs, axis=1) / np.linalg.norm(g, axis=1)
    assert np.all(residuals[solved] <= 1e-3 + slack)
    assert {cg.SOLVED, cg.NONCONVEX} <= set(solution.outcome.tolist())


def test_a_soft_direction_from_a_new_preconditioner_is_not_taken_for_noise():
    curvatures, g = np.float32([1, 1e-6]), np.float32([1, 1e-4])
    far = jnp.float32(1e6)
    truncation = cg.Truncation(far, far, 1e-6, 10, noise=lambda _: 1e-3, heeds_a_rise=True)
    run = cg.prepare(lambda v: curvatures * v, g, truncation)
    plain = run.go(run.start, None, 1)
    end = run.go(plain.resumed(True, True), lambda r: r / curvatures, 10)
    np.testing.assert_allclose(run.finish(end).step, -g / curvatures, rtol=1e-3)


def test_a_factor_does_not_lead_along_a_null_space_whose_slope_is_noise():
    rng, far = np.random.default_rng(0), jnp.asarray(1e15)
    links = np.diff(np.eye(50), axis=0) * rng.uniform(0.5, 2, (49, 1))
    g = links.T @ rng.normal(size=49) + 1e-15
    inverse = np.linalg.inv(links.T @ links + 3e-13 * np.eye(50))
    truncation = cg.Truncation(far, far, 1e-16, 50, noise=lambda _: 1e-14, heeds_a_rise=True)
    found = cg.truncated_cg(lambda v: links.T @ (links @ v), g, truncation, lambda r: inverse @ r)
    assert found.outcome == cg.SOLVED
    assert found.length < 1e4
    np.testing.assert_allclose(links.T @ (links @ found.step), -g, atol=1e-5)
