"""Objectives that are sums of squares."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr.core import platform
from jaxtr.core.arrays import dot, eps_of
from jaxtr.problem import intake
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


def shards_of(points: Array) -> int:
    """The devices that share the points, as far as their type shows."""
    sharding = jax.typeof(points).sharding
    if sharding.mesh.explicit_axes and sharding.spec[0] is None:
        return 1
    devices = math.prod(
        n for name, n in sharding.mesh.shape.items() if name not in sharding.mesh.manual_axes
    )
    return math.gcd(devices, len(points))


def in_blocks(points: Any, most: int) -> tuple[Any, Array]:
    """By block, device and point, with the last point repeated; and which are not such repeats."""
    shards = max(map(shards_of, jax.tree.leaves(points)))
    own = len(jax.tree.leaves(points)[0]) // shards
    blocks = -(-own // most)
    width = -(-own // blocks)

    def cut(a: Array) -> Array:
        a = jnp.reshape(a, (shards, own, *a.shape[1:]))
        a = jnp.concatenate([a, jnp.repeat(a[:, -1:], blocks * width - own, 1)], axis=1)
        return a.reshape(shards, blocks, width, *a.shape[2:]).swapaxes(0, 1)

    return jax.tree.map(cut, points), (jnp.arange(blocks * width) < own).reshape(blocks, width)


def _at_each(function: Callable[[Any], Any], points: Any) -> Any:
    """`vmap`, in memory that grows with the output alone, under differentiation too."""
    size, most = len(jax.tree.leaves(points)[0]), 16 * platform.current().jacobian_rows
    if size <= most:
        return jax.vmap(function)(points)

    def joined(a: Array) -> Array:
        a = a.swapaxes(0, 1).reshape(a.shape[1], -1, *a.shape[3:])
        return a[:, : size // len(a)].reshape(size, *a.shape[2:])

    of_block = jax.vmap(jax.vmap(function))
    for _ in range(2):  # each derivative uses one up, and Hessian-vector products take two
        of_block = jax.checkpoint(of_block, prevent_cse=False)
    return jax.tree.map(joined, lax.map(of_block, in_blocks(points, most)[0]))


def with_aux(output: Any, has_aux: bool) -> tuple[Any, Any]:
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With `has_aux=True` the objective must return a pair (value, aux).")
    return tuple(output) if has_aux else (output, None)


class Squares:
    """A sum of squares, of one term or of several."""

    terms: tuple["SumOfSquares", ...]
    has_aux: bool
    loss: RobustLoss | None

    def flat(self, has_aux: bool, x: Any, /, *args: Any, **keywords: Any) -> tuple[Array, Any]:
        """The residuals, before `loss` is applied, and aux."""
        raise NotImplementedError

    def __call__(self, x: Any, *args: Any, **keywords: Any) -> Any:
        r, aux = self.flat(False, x, *args, **keywords)
        r = shrunk(self.loss, r)
        return (dot(r, r) / 2, aux) if self.has_aux else dot(r, r) / 2

    def __add__(self, other: Any) -> "Squares":
        if type(other) is int and other == 0:  # as `sum` begins
            return self
        return (
            SumOfTerms(self.terms + other.terms) if isinstance(other, Squares) else NotImplemented
        )

    __radd__ = __add__


def shrunk(loss: RobustLoss | None, r: Array) -> Array:
    return r if loss is None else loss.shrunk(r)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SumOfSquares(Squares):
    residuals: Callable[..., Any]
    has_aux: bool = dataclasses.field(metadata={"static": True})
    loss: RobustLoss | None = None

    over = None  # not a field: stored fits hold the structure of this class

    @property
    def terms(self) -> tuple["SumOfSquares", ...]:  # type: ignore[override]
        return (self,)

    def at(self, point: Any, has_aux: bool, x: Any, /, *args: Any, **keywords: Any) -> Any:
        """As `flat`, for one point."""
        function = functools.partial(self.residuals, x, **keywords)
        if self.over is None:
            output = function(*args)
        else:
            output = intake.call(lambda own: function(own, *args), (point,), jnp.result_type(float))
        r, aux = with_aux(output, has_aux or self.has_aux)
        return flat_residuals(r), aux

    def flat(self, has_aux: bool, x: Any, /, *args: Any, **keywords: Any) -> tuple[Array, Any]:
        def at(point: Any) -> Any:
            return self.at(point, has_aux, x, *args, **keywords)

        return at(None) if self.over is None else _at_each(at, self.over)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SumOverPoints(SumOfSquares):
    over: Any = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SumOfTerms(Squares):
    terms: tuple[SumOfSquares, ...]

    loss = None  # each term applies its own

    @property
    def has_aux(self) -> bool:  # type: ignore[override]
        return any(term.has_aux for term in self.terms)

    def flat(self, has_aux: bool, x: Any, /, *args: Any, **keywords: Any) -> tuple[Array, Any]:
        outputs = [
            term.flat(has_aux and not self.has_aux, x, *args, **keywords) for term in self.terms
        ]
        parts = [shrunk(term.loss, r) for term, (r, _) in zip(self.terms, outputs, strict=True)]
        aux = tuple(aux for _, aux in outputs) if has_aux or self.has_aux else None
        return flat_residuals([*map(_replicated, parts)]), aux


def _replicated(r: Array) -> Array:
    """Explicit sharding joins only arrays that are spread alike."""
    sharding = jax.typeof(r).sharding
    return (
        jax.reshard(r, sharding.update(spec=jax.P())).ravel() if any(sharding.spec) else r.ravel()
    )


def _points(over: Any) -> Any:
    points = intake.as_arrays({"over": np.array(over) if isinstance(over, range) else over}, {})
    intake.refuse_spoilt(points := intake.checked(points))
    leaves = jax.tree.leaves_with_path(points["over"])
    shapes = {
        f"over{jax.tree_util.keystr(path)}": np.shape(a) if is_array(a) else ()
        for path, a in leaves
    }
    if len(sizes := {shape[:1] for shape in shapes.values()}) > 1 or () in sizes:
        raise ValueError(
            "`over` must hold arrays with one leading axis, that of the points, but the "
            f"shapes are {shapes}."
        )
    if sizes <= {(0,)}:
        raise ValueError("`over` holds no points.")
    return points["over"]


def sum_of_squares(
    residuals: Callable[..., Any],
    *,
    over: Any = None,
    has_aux: bool = False,
    loss: str = "linear",
    f_scale: Any = 1.0,
) -> Squares:
    """The objective ½‖r‖², or a robust form of it, which jaxtr minimises by Gauss-Newton's method.

    It is an ordinary function to everything else, `jax.grad` included. The saddle probe and
    derivatives of the solution use the true Hessian. Two of them can be added, as a differential
    equation's and its boundary's: each keeps its own points and loss, and both get the same `args`.

    Args:
        residuals: `(x, *args) -> r`, a pytree of real or complex arrays.
        over: Points: a pytree of arrays with one leading axis. Then `residuals` is
            `(x, point, *args) -> r`, for one of them, and steps can come from the formed J'J, which
            is how to train a small network. They are data, so new ones compile nothing.
        has_aux: `residuals` returns `(r, aux)`, and so the objective returns `(value, aux)`. That
            is stacked over the points, and a sum's is the tuple of its terms'.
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
        >>> line = jaxtr.sum_of_squares(lambda a, point: a * point[0] - point[1], over=(t, 2 * t))
        >>> prior = jaxtr.sum_of_squares(lambda a: a - 0.5)
        >>> round(float(jaxtr.minimize(line + prior, 0.0).x), 4)
        1.9
    """
    if not callable(residuals):
        raise TypeError(f"`residuals` must be a function (x, *args) -> r, not {residuals!r}.")
    if loss not in LOSSES:
        raise ValueError(f"Unknown loss {loss!r}. Use one of {[*LOSSES]}.")
    if not (is_array(f_scale) or isinstance(f_scale, numbers.Real)) or np.ndim(f_scale):
        raise TypeError(f"`f_scale` must be a number, not {f_scale!r}.")
    if not is_traced(f_scale) and not 0 < (f_scale := np.float64(f_scale)) < np.inf:
        raise ValueError(f"`f_scale` must be finite and above zero, not {f_scale}.")
    robust = None if loss == "linear" else RobustLoss(f_scale, loss)
    if over is None:
        return SumOfSquares(residuals, has_aux, robust)
    return SumOverPoints(residuals, has_aux, robust, _points(over))
