"""A Michaelis-Menten fit with standard errors, and what happens when the data cannot give them."""

import jax
import jax.numpy as jnp

import jaxtr

substrate = jnp.geomspace(0.02, 2, 12)
rates = 210 * substrate / (0.07 + substrate) + 5 * jax.random.normal(jax.random.key(0), (12,))

fun = jaxtr.sum_of_squares(lambda p, s, v: p["top"] * s / (p["half"] + s) - v)
fit = jaxtr.minimize(fun, {"top": 100, "half": 1}, (substrate, rates))
errors = jaxtr.covariance(fun, fit.x, (substrate, rates))
for name, value in fit.x.items():
    print(f"{name} = {value:.4g} ± {errors.standard_errors[name]:.2g}")

# At a single concentration, the two parameters cannot be told apart.
repeats = (jnp.ones(12), rates)
print(jaxtr.covariance(fun, jaxtr.minimize(fun, fit.x, repeats).x, repeats).message)
