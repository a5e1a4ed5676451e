"""A model and its data as an objective, for one curve or for each of many."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr._watcher import unseen_by_jax
from jaxtr.core import platform
from jaxtr.core.arrays import matmul
from jaxtr.fitting.data import Data, at_places
from jaxtr.fitting.model import MixingModel, Model
from jaxtr.problem.batching import Batched
from jaxtr.problem.bounds import Bounds
from jaxtr.problem.columns import cast
from jaxtr.problem.inputs import gather
from jaxtr.problem.least_squares import sum_of_squares
from jaxtr.problem.options import options_from
from jaxtr.problem.parameters import lay_out
from jaxtr.problem.staging import stage
from jaxtr.running import strategy
from jaxtr.running.sensitivity import Theta

OPTIONS = options_from("default", False, "auto", False)


def curve(free: Array, model: Model, data: Data) -> Array:
    values = jnp.asarray(model(data.x, free, data.fixed))
    return values if jnp.issubdtype(values.dtype, jnp.inexact) else values.astype(free.dtype)


def like_y(free: Array, model: Model, data: Data) -> Array:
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


def check_starts(model: Model, p0: Any, data: Data, dtype: Any) -> None:
    """An entry as long as the batch is a start for each curve, but may have been meant as one."""
    own = model.parameters
    pairs = zip(own.names, own.shapes, strict=True)
    doubtful = [name for name, shape in pairs if not shape and np.ndim(p0[name]) == 1]
    for vectors in dict.fromkeys([*zip(doubtful), tuple(doubtful)] if doubtful else ()):
        shapes = tuple(
            np.shape(p0[n]) if n in vectors else s
            for n, s in zip(own.names, own.shapes, strict=True)
        )
        other = Model(model.f, dataclasses.replace(own, shapes=shapes))
        free, fixed = (
            np.zeros(np.sum(other.parameters.is_free == k), dtype) for k in (True, False)
        )
        try:
            with unseen_by_jax(other):
                jax.eval_shape(
                    lambda p, d, m=other: like_y(p, m, d), free, data._replace(fixed=fixed)
                )
        except Exception:  # it takes no vector there
            continue
        raise ValueError(
            f"`p0[{vectors[0]!r}]` is as long as the batch, and `f` also takes it as one vector. "
            "Give it a row for each curve: `np.tile(start, (curves, 1))` if it is a vector, or "
            "`start[:, None]` if it is one number for each."
        )


def at_points(data: Data, places: Array) -> Data:
    x, y = at_places((data.x, data.y), data.y.shape, places)
    return data._replace(x=x, y=y)


def _values(free: Array, model: Model, data: Data) -> Array:
    """The curve at each point. A model that mixes points sees only those that are kept."""
    if not isinstance(model, MixingModel):
        return like_y(free, model, data)

    def of_length(length: int) -> Array:
        places = jnp.flatnonzero(data.kept, size=length)
        values = like_y(free, model, at_points(data, places))
        return jnp.zeros(data.y.size, values.dtype).at[places].set(values).reshape(data.y.shape)

    own = jnp.asarray(model.lengths, jnp.int32) == jnp.sum(data.kept, dtype=jnp.int32)
    return lax.switch(jnp.argmax(own), [functools.partial(of_length, n) for n in model.lengths])


def residuals(free: Array, model: Model, data: Data) -> Array:
    """In units of the deviations, and zero in the gaps."""
    values = _values(free, model, data)
    if data.kept is not None:
        values = jnp.where(data.kept, values, 0)
    r = values.astype(data.y.dtype) - data.y
    if data.sigma is not None:
        r = r * (1 / data.sigma).astype(r.dtype)  # a complex quotient by infinity would be NaN
    if data.whitener is not None:
        r = matmul(data.whitener.astype(r.dtype), r.ravel())
    # The solver must see that a model works in a coarser dtype than the data, or it would stall.
    return r.astype(min(values.dtype, r.dtype, key=lambda dtype: dtype.itemsize))


def poisson(free: Array, model: Model, data: Data) -> Array:
    """The logarithm of the counts' best likelihood over that under the model: half the deviance."""
    mean, y = _values(free, model, data).astype(data.y.dtype), data.y
    if data.kept is not None:
        mean = jnp.where(data.kept, mean, 0)
    # With no counts the logarithm has no weight, and its derivatives must not overflow.
    inside = jnp.where((y == 0) & (mean < float(jnp.finfo(y.dtype).tiny) ** 0.25), 1, mean)
    unit = jnp.where(y > 0, y, 1)
    near = jnp.abs(inside - unit) < unit / 2
    close = jnp.log1p(jnp.where(near, (inside - unit) / unit, 0))
    logarithm = jnp.where(near, close, jnp.log(inside / unit))
    return jnp.sum(jnp.where((mean < 0) | (y < 0), jnp.inf, mean - y - y * logarithm))


_SQUARES = sum_of_squares(residuals)


def objective(loss: str, f_scale: Any) -> Callable[..., Any]:
    """`(free, model, data) -> value`."""
    if loss == "linear" and type(f_scale) is float and f_scale == 1:
        return _SQUARES
    return poisson if loss == "poisson" else sum_of_squares(residuals, loss=loss, f_scale=f_scale)


def numbers_kept(data: Data, many: bool = False) -> Any:
    """For one curve, or for each of `many`."""
    points = math.prod(data.y.shape[many:])
    if data.kept is not None:
        points = data.kept.sum(tuple(range(many, data.kept.ndim)), dtype=np.int32)
    return points * (1 + (data.y.dtype.kind == "c"))


def each(theta: Theta, function: Callable[..., Any], data: Batched, *own: Any) -> Any:
    """`function(one curve's data, *its own)`, for the one curve or for each."""
    if not any(data.mapped):
        return function(data.tree, *own)
    width = 0 if platform.current().in_turn else strategy.most_lanes(theta)
    return data.map(function, *own, width=width)


def staged(
    fun: Callable[..., Any], model: Model, data: Batched, free: Any, box: Bounds | None = None
) -> Theta:
    """The traced objective of the first curve. `with_data` gives that of any other."""
    first = free[0] if free.ndim > 1 else free
    inputs = gather(lay_out(first)[0], fun, (model, data.apply(lambda leaf: leaf[0]).tree), box)
    return stage(first, inputs, OPTIONS)


def with_data(theta: Theta, data: Data) -> Theta:
    leaves, args = jax.tree.leaves(data), theta[1].args
    arrays = (*args.arrays[: -len(leaves)], *leaves)
    return theta[0], theta[1]._replace(args=dataclasses.replace(args, arrays=arrays))


def in_dtype(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: cast(leaf, dtype), tree)
