"""Losses that other libraries build: a NumPyro model, a Gaussian process and a Diffrax solve."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from sklearn import datasets

from benchmarks.harness import Case


def hierarchical(groups: int = 80, rows: int = 2000) -> Case:
    """The posterior mode of a regression whose intercept and slope vary by group."""
    import numpyro
    from numpyro import distributions
    from numpyro.infer.util import initialize_model

    rng = np.random.default_rng(0)
    group, x = rng.integers(groups, size=rows), rng.normal(size=rows)
    intercepts, slopes = rng.normal([[1.5], [-0.7]], [[0.8], [0.4]], (2, groups))
    y = intercepts[group] + slopes[group] * x + 0.5 * rng.normal(size=rows)

    def model(x, y):
        def varying(name):
            mean = numpyro.sample(f"{name} mean", distributions.Normal(0, 5))
            spread = numpyro.sample(f"{name} spread", distributions.HalfNormal(1))
            offsets = numpyro.sample(f"{name} offsets", distributions.Normal().expand([groups]))
            return (mean + spread * offsets)[group]

        line = varying("intercept") + varying("slope") * x
        noise = numpyro.sample("noise", distributions.HalfNormal(1))
        numpyro.sample("y", distributions.Normal(line, noise), obs=y)

    data = jnp.asarray(x), jnp.asarray(y)
    found = initialize_model(jax.random.key(0), model, model_args=data, dynamic_args=True)
    x0, unravel = ravel_pytree(found.param_info.z)
    return Case(lambda z, *data: found.potential_fn(*data)(unravel(z)), 0 * x0, data)


def gaussian_process(rows: int = 200) -> Case:
    """The marginal likelihood of the diabetes data, with a length scale for each feature."""
    features, y = (array[:rows] for array in datasets.load_diabetes(return_X_y=True))
    features, y = ((array - array.mean(0)) / array.std(0) for array in (features, y))

    def loss(logs, features, y):
        scaled = features * jnp.exp(-logs[2:])
        squares = jnp.sum(scaled**2, axis=1)
        distances = squares[:, None] + squares[None] - 2 * scaled @ scaled.T
        kernel = jnp.exp(logs[0] - distances / 2) + jnp.exp(logs[1]) * jnp.eye(rows)
        factor = jnp.linalg.cholesky(kernel)
        whitened = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
        return whitened @ whitened / 2 + jnp.sum(jnp.log(jnp.diag(factor))) + logs @ logs / 50

    return Case(loss, jnp.zeros(12), (jnp.asarray(features), jnp.asarray(y)))


def predator_prey() -> Case:
    """Four rates, fitted through an adaptive solve with Diffrax's default adjoint."""
    import diffrax

    times, tolerance = jnp.linspace(0, 10, 40), float(jnp.finfo(jnp.zeros(()).dtype).eps) ** 0.66

    def growth(t, counts, rates):
        return counts * jnp.stack(
            [rates[0] - rates[1] * counts[1], rates[2] * counts[0] - rates[3]]
        )

    def simulate(rates):
        return diffrax.diffeqsolve(
            *(diffrax.ODETerm(growth), diffrax.Tsit5(), 0, 10, 0.1, jnp.array([2.0, 1.0]), rates),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
            throw=False,
        ).ys

    noise = 0.05 * np.random.default_rng(0).normal(size=(40, 2))
    observed = simulate(jnp.array([1.0, 0.5, 0.4, 0.8])) + jnp.asarray(noise)
    start = jnp.array([0.8, 0.6, 0.5, 1.0])
    return Case(lambda rates, y: jnp.mean((simulate(rates) - y) ** 2), start, (observed,))
