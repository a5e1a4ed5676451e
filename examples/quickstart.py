"""Fit a damped oscillation, and report the parameters with their error bars."""

import jax
import jax.numpy as jnp

import jaxtr


def model(p, t):
    return p["amplitude"] * jnp.exp(-p["decay"] * t) * jnp.cos(p["frequency"] * t)


def loss(p, t, y):
    """The negative log-likelihood, for noise of standard deviation 0.05."""
    return jnp.sum(((model(p, t) - y) / 0.05) ** 2) / 2


t = jnp.linspace(0, 5, 200)
truth = {"amplitude": 2.0, "decay": 0.6, "frequency": 3.0}
y = model(truth, t) + 0.05 * jax.random.normal(jax.random.key(0), t.shape)

result = jaxtr.minimize(loss, {"amplitude": 1, "decay": 1, "frequency": 2.5}, args=(t, y))
print(result.message)

errors = jaxtr.covariance(loss, result.x, args=(t, y)).standard_errors
for name, value in result.x.items():
    print(f"{name:>9} = {value:.3f} ± {errors[name]:.3f}   (true value {truth[name]})")
