"""How large rounding errors are taken to be. Every test that allows for them asks here."""

import jax.numpy as jnp
from jax import Array

from jaxtr.core.problem import Problem


def value_error(problem: Problem, fun: Array) -> Array:
    """A change in f smaller than this means nothing."""
    return min(10 * problem.eps, 0.01) * jnp.abs(fun)


def gradient_error(problem: Problem, magnitude: Array, fun: Array) -> Array:
    """The error in g where H has a unit diagonal: from rounding x, and from the terms of f."""
    return min(8 * problem.eps, 0.01) * (magnitude + jnp.sqrt(jnp.abs(fun)))
