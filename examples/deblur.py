"""Recover a few spikes from a blurred signal. The bound x >= 0 is what makes that possible."""

import jax
import jax.numpy as jnp

import jaxtr

jax.config.update("jax_enable_x64", True)
kernel = jnp.exp(-(jnp.arange(-12, 13) ** 2) / 18)


def residuals(x, observed):
    return jnp.convolve(x, kernel, mode="same") - observed


spikes = jnp.zeros(200).at[jnp.array([40, 52, 130])].set(jnp.array([1.0, 0.6, 0.8]))
observed = residuals(spikes, 0.001 * jax.random.normal(jax.random.key(0), (200,)))

fun = jaxtr.sum_of_squares(residuals)
result = jaxtr.minimize(fun, jnp.zeros(200), (observed,), bounds=jaxtr.Bounds(lower=0))
print(result.message)
print(f"{jnp.sum(result.x == 0)} of 200 entries are on the bound")
print("spikes at", jnp.flatnonzero(result.x > 0.1))
