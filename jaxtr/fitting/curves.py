"""A model and its data as an objective, for one curve or for each of many."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array

from jaxtr.core.arrays import matmul
from jaxtr.fitting.columns import cast
from jaxtr.fitting.data import Data, offset_of
from jaxtr.fitting.model import Model
from jaxtr.problem import compiling
from jaxtr.problem.batching import Batched
from jaxtr.problem.bounds import Bounds
from jaxtr.problem.inputs import gather
from jaxtr.problem.least_squares import sum_of_squares
from jaxtr.problem.options import options_from
from jaxtr.problem.parameters import lay_out
from jaxtr.problem.staging import stage
from jaxtr.problem.trees import Split, split
from jaxtr.running.sensitivity import Theta


def curve(free: Array, model: Model, data: Data) -> Array:
    values = jnp.asarray(model(data.x, free, data.fixed))
    return values if jnp.issubdtype(values.dtype, jnp.inexact) else values.astype(free.dtype)


def _curve_like_y(free: Array, model: Model, data: Data) -> Array:
    values, y = curve(free, model, data), data.y
    if values.size == 1:
        values = jnp.broadcast_to(values.reshape(()), y.shape)
    if values.shape != y.shape:
        hint = "Their lengths must agree; for several curves, give `batch_axis`."
        if values.size in (y.size, y.size**2):
            hint = "If one is a column and the other a row, flatten both with `.ravel()`."
        raise ValueError(
            f"`f` gives shape {values.shape} for `xdata` of shape "
            f"{jax.tree.map(jnp.shape, data.x)}, but `ydata` has shape {y.shape}. {hint}"
        )
    if jnp.iscomplexobj(values) != jnp.iscomplexobj(y):
        raise TypeError(f"`f` gives {values.dtype}, but `ydata` is {y.dtype}: make both complex.")
    return values


def residuals(free: Array, model: Model, data: Data) -> Array:
    """In units of the deviations, and zero in the gaps."""
    values = _curve_like_y(free, model, data)
    r = values.astype(data.y.dtype) - data.y
    if data.kept is not None:
        r = jnp.where(data.kept, r, 0)
    if data.sigma is not None:
        r = r / data.sigma.astype(r.dtype)
    if data.whitener is not None:
        r = matmul(data.whitener.astype(r.dtype), r.ravel())
    # The solver must see that a model works in a coarser dtype than the data, or it would stall.
    return r.astype(min(values.dtype, r.dtype, key=lambda dtype: dtype.itemsize))


def _poisson(free: Array, model: Model, data: Data) -> Array:
    """The logarithm of the counts' best likelihood over that under the model: half the deviance."""
    mean, y = _curve_like_y(free, model, data).astype(data.y.dtype), data.y
    if data.kept is not None:
        mean = jnp.where(data.kept, mean, 0)
    # With no counts the logarithm has no weight, and its derivatives must not overflow.
    inside = jnp.where((y == 0) & (mean < float(jnp.finfo(y.dtype).tiny) ** 0.25), 1, mean)
    unit = jnp.where(y > 0, y, 1)
    near = jnp.abs(inside - unit) < unit / 2
    close = jnp.log1p(jnp.where(near, (inside - unit) / unit, 0))
    logarithm = jnp.where(near, close, jnp.log(inside / unit))
    return jnp.sum(jnp.where((mean < 0) | (y < 0), jnp.inf, mean - y - y * logarithm))


def objective(loss: str, f_scale: Any) -> Callable[..., Any]:
    """`(free, model, data) -> value`."""
    return _poisson if loss == "poisson" else sum_of_squares(residuals, loss=loss, f_scale=f_scale)


def numbers_kept(data: Data) -> Any:
    points = data.y.size if data.kept is None else jnp.sum(data.kept, dtype=jnp.int32)
    return points * (1 + jnp.iscomplexobj(data.y))


def _around_gaps(model: Model, data: Data, start: Array) -> Data:
    """Harmless numbers in the gaps, since a NaN there would still reach the gradient."""
    kept = data.kept
    usable = kept | jnp.isfinite(_curve_like_y(start, model, data))

    def fill(x: Array) -> Array:
        if (offset := offset_of(kept.shape, x.shape)) is None:
            return x
        points = x.reshape(math.prod(x.shape[:offset]), kept.size, -1)
        # Any other x stays, since a convolution or an ODE needs its whole grid.
        stays = kept.reshape(1, -1, 1) | (usable.reshape(1, -1, 1) & ~jnp.isnan(points))
        return jnp.where(stays, points, points[:, jnp.argmax(kept.ravel()), None]).reshape(x.shape)

    enough = numbers_kept(data) >= start.size
    return data._replace(
        x=jax.tree.map(fill, data.x),
        # A curve with too few points must fail, and not fit them in one way of many.
        y=jnp.where(enough, jnp.where(kept, data.y, 0), jnp.nan),
        sigma=None if data.sigma is None else jnp.where(kept, data.sigma, 1),
    )


def _whitener(data: Data) -> Array:
    matrix = data.covariance
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    if data.kept is not None:
        matrix = jnp.where(data.kept.reshape(-1, 1) & data.kept.reshape(1, -1), matrix, eye)
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), eye, lower=True)


@compiling.jit()
def _completed(model: Split, data: Batched, start: Array) -> Batched:
    def complete(data: Data, start: Array) -> Data:
        if data.covariance is not None:
            data = data._replace(covariance=None, whitener=_whitener(data))
        return data if data.kept is None else _around_gaps(model.tree, data, start)

    if data.tree.kept is None:  # then all curves share what is added
        own = data.apply(lambda _: True, lambda _: False).tree
        own = own._replace(covariance=None, whitener=False)
        return Batched(complete(data.tree, start), tuple(jax.tree.leaves(own)))
    many = any(data.mapped)
    whole = data.vmap(complete, start) if many else complete(data.tree, start)
    return Batched(whole, (many,) * len(jax.tree.leaves(whole)))


def completed(model: Model, data: Batched, start: Array) -> Batched:
    """The data as `residuals` needs them."""
    if data.tree.kept is None and data.tree.covariance is None:
        return data
    return _completed(split(model, watchful=True), data, start)


def each(function: Callable[..., Any], data: Batched, *own: Any) -> Any:
    """`function(one curve's data, *its own)`, for the one curve or for each."""
    return data.map(function, *own) if any(data.mapped) else function(data.tree, *own)


def staged(
    fun: Callable[..., Any], model: Model, data: Batched, free: Any, box: Bounds | None = None
) -> Theta:
    """The traced objective of the first curve. `with_data` gives that of any other."""
    first = free[0] if free.ndim > 1 else free
    inputs = gather(lay_out(first)[0], fun, (model, data.apply(lambda leaf: leaf[0]).tree), box)
    return stage(first, inputs, options_from("default", False, "auto", False))


def with_data(theta: Theta, data: Data) -> Theta:
    leaves, args = jax.tree.leaves(data), theta[1].args
    arrays = (*args.arrays[: -len(leaves)], *leaves)
    return theta[0], theta[1]._replace(args=dataclasses.replace(args, arrays=arrays))


def in_dtype(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: cast(leaf, dtype), tree)
