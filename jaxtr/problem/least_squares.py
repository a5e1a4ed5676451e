"""Objectives that are sums of squares."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxtr.core.arrays import dot
from jaxtr.problem.parameters import as_floats, is_inexact, lay_out


def flat_residuals(residuals: Any) -> Array:
    """A pytree of real or complex residuals as one real array."""
    residuals = as_floats(residuals)
    if not any(is_inexact(leaf) and leaf.size for leaf in jax.tree.leaves(residuals)):
        raise TypeError(f"The residuals must be a pytree of arrays, not {residuals!r}.")
    layout, arrays = lay_out(residuals)
    return layout.flatten(arrays)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SumOfSquares:
    residuals: Callable[..., Any]
    has_aux: bool = dataclasses.field(metadata={"static": True})

    def __call__(self, x: Any, *args: Any, **keywords: Any) -> Any:
        output = self.residuals(x, *args, **keywords)
        r = flat_residuals(output[0] if self.has_aux else output)
        value = dot(r, r) / 2
        return (value, output[1]) if self.has_aux else value


def sum_of_squares(residuals: Callable[..., Any], *, has_aux: bool = False) -> Callable[..., Any]:
    """The objective ½‖r‖², which jaxtr minimises with Gauss-Newton curvature.

    It is an ordinary function to everything else, `jax.grad` included. The saddle probe and
    derivatives of the solution use the true Hessian.

    Args:
        residuals: `(x, *args) -> r`, a pytree of real or complex arrays.
        has_aux: `residuals` returns `(r, aux)`, and so the objective returns `(value, aux)`.

    Example:
        >>> import jax.numpy as jnp, jaxtr
        >>> t = jnp.arange(4.0)
        >>> fun = jaxtr.sum_of_squares(lambda rate, y: jnp.exp(-rate * t) - y)
        >>> round(float(jaxtr.minimize(fun, 1.0, args=(0.5**t,)).x), 4)  # log 2
        0.6931
    """
    if not callable(residuals):
        raise TypeError(f"`residuals` must be a function (x, *args) -> r, not {residuals!r}.")
    return SumOfSquares(residuals, has_aux)
