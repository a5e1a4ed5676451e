"""How large the rounding errors of f and g are taken to be, in a dtype of precision `eps`."""

import jax.numpy as jnp
from jax import Array


def value_error(eps: float, fun: Array) -> Array:
    """A change in f smaller than this means nothing."""
    return min(10 * eps, 0.01) * jnp.abs(fun)


def gradient_error(eps: float, magnitude: Array, fun: Array) -> Array:
    """The error in g where H has a unit diagonal: from rounding x, and from the terms of f."""
    return min(8 * eps, 0.01) * (magnitude + jnp.sqrt(jnp.abs(fun)))
