"""Objectives that are sums of squares."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.core.arrays import dot, eps_of
from jaxtr.problem.parameters import as_floats, is_inexact, lay_out
from jaxtr.problem.trees import is_array, is_traced

# SciPy's functions of z = (r / f_scale)², where they differ from z itself.
_ROBUST: dict[str, Callable[[Array], Array]] = {
    "huber": lambda z: 2 * jnp.sqrt(z) - 1,
    "soft_l1": lambda z: 2 * z / (1 + jnp.sqrt(1 + z)),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}
LOSSES = ("linear", *_ROBUST)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RobustLoss:
    scale: Any
    name: str = dataclasses.field(metadata={"static": True})

    def shrunk(self, r: Array) -> Array:
        """Residuals whose squares are the loss, so that it stays a sum of squares."""
        scale = jnp.asarray(self.scale).astype(r.dtype)
        z = (r / jnp.where(scale > 0, scale, jnp.nan)) ** 2
        inlier = z <= (1 if self.name == "huber" else eps_of(r))
        size = scale * jnp.sqrt(_ROBUST[self.name](jnp.where(inlier, 1, z)))
        return jnp.where(inlier, r, jnp.where(r < 0, -size, size))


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
    loss: RobustLoss | None = None

    def __call__(self, x: Any, *args: Any, **keywords: Any) -> Any:
        output = self.residuals(x, *args, **keywords)
        r = flat_residuals(output[0] if self.has_aux else output)
        r = r if self.loss is None else self.loss.shrunk(r)
        value = dot(r, r) / 2
        return (value, output[1]) if self.has_aux else value


def sum_of_squares(
    residuals: Callable[..., Any],
    *,
    has_aux: bool = False,
    loss: str = "linear",
    f_scale: Any = 1.0,
) -> Callable[..., Any]:
    """The objective ½‖r‖², or a robust form of it, which jaxtr minimises by Gauss-Newton's method.

    It is an ordinary function to everything else, `jax.grad` included. The saddle probe and
    derivatives of the solution use the true Hessian.

    Args:
        residuals: `(x, *args) -> r`, a pytree of real or complex arrays.
        has_aux: `residuals` returns `(r, aux)`, and so the objective returns `(value, aux)`.
        loss: `"linear"`, `"huber"`, `"soft_l1"`, `"cauchy"` or `"arctan"`: the ρ of SciPy's
            `least_squares`, in ½ f_scale² Σ ρ((r / f_scale)²). The real and imaginary parts of a
            complex residual count as two.
        f_scale: The size from which a residual counts as an outlier. May be traced.

    Examples:
        >>> import jax.numpy as jnp, jaxtr
        >>> t = jnp.arange(4.0)
        >>> fun = jaxtr.sum_of_squares(lambda rate, y: jnp.exp(-rate * t) - y)
        >>> round(float(jaxtr.minimize(fun, 1.0, args=(0.5**t,)).x), 4)  # log 2
        0.6931
    """
    if not callable(residuals):
        raise TypeError(f"`residuals` must be a function (x, *args) -> r, not {residuals!r}.")
    if loss not in LOSSES:
        raise ValueError(f"Unknown loss {loss!r}. Use one of {[*LOSSES]}.")
    if not (is_array(f_scale) or isinstance(f_scale, numbers.Real)) or np.ndim(f_scale):
        raise TypeError(f"`f_scale` must be a number, not {f_scale!r}.")
    if not is_traced(f_scale) and not 0 < (f_scale := np.float64(f_scale)) < np.inf:
        raise ValueError(f"`f_scale` must be finite and above zero, not {f_scale}.")
    return SumOfSquares(residuals, has_aux, None if loss == "linear" else RobustLoss(f_scale, loss))
