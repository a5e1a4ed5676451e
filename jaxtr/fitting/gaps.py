"""Omitted points, which must affect nothing, in arrays whose shapes cannot change.

A gap has no residual, and takes the x of the kept point before it, since a NaN there would reach
the gradient. For most models that is the same as leaving it out. One that mixes its points, as by
their mean, is called on the kept points alone, and so is compiled for each number of them.
"""

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array, lax

from jaxtr.core.arrays import eps_of, pseudo_random, select
from jaxtr.fitting.curves import at_points, like_y, numbers_kept
from jaxtr.fitting.data import Data
from jaxtr.fitting.model import MixingModel, Model
from jaxtr.problem import memory
from jaxtr.problem.batching import Batched
from jaxtr.problem.trees import Split, is_traced, split


def _filled(data: Data) -> Data:
    """A grid stays in order, as a differential equation needs."""
    kept = data.kept.ravel()
    before = lax.cummax(jnp.where(kept, jnp.arange(kept.size, dtype=jnp.int32), 0))
    places = jnp.maximum(before, lax.argmax(kept, 0, jnp.int32)).reshape(data.kept.shape)
    return data._replace(x=at_points(data, places).x)


def _differ(expected: Array, values: Array, counted: Array) -> Array:
    """By more than rounding, where a value is expected at all."""
    counted &= jnp.isfinite(expected)
    size = jnp.max(jnp.where(counted, jnp.abs(expected), 0))
    return jnp.any(counted & ~(jnp.abs(values - expected) <= 32 * eps_of(size) * size))


def _around_gaps(model: Model, data: Data, start: Array) -> tuple[Data, Array]:
    """The data with harmless numbers in the gaps, and whether the model mixes its points."""
    filled, kept = _filled(data), data.kept.ravel()
    index = jnp.arange(kept.size - 1, dtype=jnp.int32)
    # At a start of zeros or ones, the terms that mix the points may vanish.
    nearby = start + jnp.where(start == 0, 1, start) * (2 + pseudo_random(start)) / 100

    def mixes(free: Array, gap: Array) -> Array:
        places = jnp.where(index < gap, index, index + 1)
        expected = like_y(free, model, filled).ravel()[places]
        return _differ(expected, like_y(free, model, at_points(filled, places)), kept[places])

    def needs_its_grid(free: Array) -> Array:
        return _differ(like_y(free, model, filled), like_y(free, model, data), data.kept)

    try:
        ends = jnp.stack([jnp.argmin(kept), kept.size - 1 - jnp.argmin(kept[::-1])])
        trials = jnp.stack([start, nearby] * 2), jnp.repeat(ends, 2).astype(jnp.int32)
        mixed = jnp.any(lax.map(lambda trial: mixes(*trial), trials)) & ~jnp.all(kept)
    except Exception:  # it takes no other number of points, as if it holds a template or an image
        stays = jnp.any(lax.map(needs_its_grid, jnp.stack([start, nearby])))
        filled, mixed = select(stays, data, filled), jnp.asarray(False)
    return filled._replace(
        # A curve with too few points must fail, and not fit them in one way of many.
        y=jnp.where(numbers_kept(data) >= start.size, jnp.where(data.kept, data.y, 0), jnp.nan),
        sigma=None if data.sigma is None else jnp.where(data.kept, data.sigma, 1),
    ), mixed


def _whitener(data: Data) -> Array:
    matrix = data.covariance
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    if data.kept is not None:
        matrix = jnp.where(data.kept.reshape(-1, 1) & data.kept.reshape(1, -1), matrix, eye)
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), eye, lower=True)


@memory.jit
def _completed(model: Split, data: Batched, start: Array) -> tuple[Batched, Array | None]:
    def complete(data: Data, start: Array) -> tuple[Data, Array | None]:
        if data.covariance is not None:
            data = data._replace(covariance=None, whitener=_whitener(data))
        return (data, None) if data.kept is None else _around_gaps(model.tree, data, start)

    if data.tree.kept is None:  # then all curves share what is added
        own = data.apply(lambda _: True, lambda _: False).tree
        own = own._replace(covariance=None, whitener=False)
        return Batched(complete(data.tree, start)[0], tuple(jax.tree.leaves(own))), None
    many = any(data.mapped)
    whole, mixed = data.vmap(complete, start) if many else complete(data.tree, start)
    return Batched(whole, (many,) * len(jax.tree.leaves(whole))), mixed


def completed(model: Model, data: Batched, start: Array) -> tuple[Model, Batched]:
    """The model and the data as `residuals` needs them."""
    kept = data.tree.kept
    if kept is None and data.tree.covariance is None:
        return model, data
    data, mixed = _completed(split(model, watchful=True), data, start)
    if mixed is not None and is_traced((mixed, kept)):
        # The number of points is unknown, so the right fit cannot be had, and this one must fail.
        y = jnp.where(jnp.expand_dims(mixed, range(mixed.ndim, kept.ndim)), jnp.nan, data.tree.y)
        return model, Batched(data.tree._replace(y=y), data.mapped)
    if mixed is None or not np.any(mixed):
        return model, data
    lengths = np.unique(np.reshape(kept, (mixed.size, -1)).sum(axis=1))
    return MixingModel(model.f, model.parameters, tuple(lengths[lengths > 0].tolist())), data
