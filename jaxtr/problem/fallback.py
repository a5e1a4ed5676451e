"""Differences for the derivatives that autodiff gets as NaN, although the objective is smooth.

A power or root of a datum that is exactly zero does this: the chain rule meets infinity times zero.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core import loops
from jaxtr.core.arrays import Operator, divide, dot
from jaxtr.core.problem import Box


def entries(vector: Array, entry: Callable[[Array], Array]) -> Array:
    """The vector, with `entry(unit vector)` in place of each NaN. Without any, it does no work."""
    index = jnp.arange(vector.size, dtype=jnp.int32).reshape(vector.shape)

    def difference(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        vector, left = carry
        here = index == jnp.max(jnp.where(left, index, -1))
        value = entry(here.astype(vector.dtype))
        # One entry that differences cannot give either makes the others useless.
        return jnp.where(here, value, vector), left & ~here & ~jnp.isnan(value)

    start = vector, jnp.isnan(vector)
    return lax.while_loop(lambda carry: jnp.any(carry[1]), difference, start)[0]


def operator(exact: Operator, differenced: Operator) -> Operator:
    def differenced_where_nan(v: Array) -> Array:
        def difference(on: Array, image: Array) -> Array:
            return jnp.where(jnp.isnan(image), differenced(jnp.where(on, v, 0)), image)

        image = exact(v)
        return loops.only_if(jnp.any(jnp.isnan(image)), difference, image)

    return differenced_where_nan


def slope(value: Operator, x: Array, unit: Array, eps: float, box: Box | None) -> Array:
    """The derivative along one variable, from five values inside the box; NaN at a kink."""
    here = dot(x, unit)
    h = eps**0.2 * jnp.where(here == 0, 1, jnp.abs(here)) / 2
    centre = here
    if box is not None:
        lower, upper = (jnp.sum(jnp.where(unit > 0, side, 0)) for side in box)
        h = jnp.minimum(h, (upper - lower) / 4)
        centre = jnp.clip(here, lower + 2 * h, upper - 2 * h)

    def at(k: Array) -> Array:
        y = jnp.where(unit > 0, centre + k * h, x)
        return value(y if box is None else jnp.clip(y, *box))

    values = lax.map(at, jnp.arange(-2, 3, dtype=x.dtype))
    far_left, left, _, right, far_right = values - values[2]
    odd, far_odd = right - left, far_right - far_left
    even, far_even = right + left, far_right + far_left
    t = divide(here - centre, h)
    higher = (far_odd - 2 * odd) / 4 + t * (far_even - 4 * even) / 6
    quartic = (8 * odd - far_odd) / 12 + t * ((16 * even - far_even) / 12 + t * higher)
    # Twice as far from a kink f has bent twice as much, where a smooth f bends four times as much.
    kink = jnp.abs(far_even) < 2.5 * jnp.abs(even) - 100 * eps * jnp.abs(values[2])
    return jnp.where(kink, jnp.nan, divide(quartic, h))
