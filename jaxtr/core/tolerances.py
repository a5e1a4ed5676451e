"""The thresholds by which a solve is ended and judged, for a dtype of precision `eps`.

Curvatures are those of H scaled to a unit diagonal. The *magnitude* of x is its length in those
variables, so rounding x adds about eps * magnitude to g, and the square of that to f.
"""

import jax.numpy as jnp
from jax import Array

from jaxtr.core.arrays import pseudo_random

FEW = 40  # variables; up to here, one wide product beats many narrow ones, and H is formed
UNLIMITED = 2**30  # products; twice this would overflow a count

# f is negative at an x this many times the start, where it would be hard to guess so badly.
FAR = 1e4
# At the rounding floor each iteration draws a new error, so a `gtol` within this factor of the
# gradient may yet be met (the ablation's "trying on at the floor").
REACH = 1000
# A change in x or in f by this share is one that nobody who reads the answer would notice.
NEGLIGIBLE = 1e-3
# Curvature that is real changes by less than this share over the last Newton step. Down the tail
# of an exponential it changes by 1 - 1/e, and into a quartic by 5/9.
STEADY = 0.3
# A measurement stands clear of its noise at this factor.
CLEAR = 10


def working(eps: float) -> float:
    """Half-precision parameters are solved for in float32."""
    return min(eps, float(jnp.finfo("float32").eps))


def flat(eps: float) -> float:
    """Softer curvature than this leaves x under a third of its digits, by the usual error bound."""
    return working(eps) ** (2 / 3)


def least_shift(product_error: float) -> float:
    """Of a factor's diagonal. With less, the rounding of g would carry x far along a null space."""
    return product_error**0.8


def value_error(eps: float, fun: Array) -> Array:
    """A change in f smaller than this means nothing (Conn, Gould and Toint, section 17.4.2)."""
    return min(10 * eps, 0.01) * jnp.abs(fun)


def gradient_error(eps: float, magnitude: Array, fun: Array) -> Array:
    """The error in the scaled g: from rounding x, and from terms of f that are each a square."""
    return min(8 * eps, 0.01) * (magnitude + jnp.sqrt(jnp.abs(fun)))


def least_decrease(eps: float, magnitude: Array, fun: Array) -> Array:
    """What a step must promise, to be more than the rounding of f and of x."""
    return value_error(eps, fun) + (min(4 * eps, 0.01) * magnitude) ** 2


def jitter(eps: float, x: Array, seed: Array) -> Array:
    """A change of x by up to eight units in the last place: little more than its rounding."""
    return 8 * eps * x * pseudo_random(x, seed)


def negative(eps: float, largest_eigenvalue: Array) -> Array:
    """Curvature below this is more than the rounding of a product."""
    return -min(16 * eps, 1e-3) * largest_eigenvalue
