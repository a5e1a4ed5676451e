"""Array helpers that hold for any shape and sharding: elementwise operations and sums."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

Operator = Callable[[Array], Array]
T = TypeVar("T")


def is_sharded(a: Array) -> bool:
    mesh = jax.typeof(a).sharding.mesh
    return any(size > 1 for name, size in mesh.shape.items() if name not in mesh.manual_axes)


def dot(a: Array, b: Array) -> Array:
    # jnp.vdot reshapes, which explicit sharding refuses.
    return jnp.sum(a * b)


def length(a: Array) -> Array:
    """The Euclidean norm, for scaled vectors, whose squares are of the order of f."""
    return jnp.sqrt(dot(a, a))


def fold(combine: Callable[[Array, Array], Array], rows: Array) -> Array:
    """Reduce over a short first axis, unrolled: under vmap, XLA's reductions are slow on those."""
    return functools.reduce(combine, list(rows))


def largest(a: Array) -> Array:
    return jnp.max(jnp.abs(a))


def norm(a: Array) -> Array:
    """The Euclidean norm, free of overflow and underflow in the squares."""
    limits = jnp.finfo(a.dtype)
    unit = jnp.clip(largest(a), limits.tiny, 1 / limits.tiny)
    scaled = a / unit
    return unit * jnp.sqrt(dot(scaled, scaled))


def divide(a: ArrayLike, b: Array) -> Array:
    """a / b, and zero where b is zero."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def finite_or(a: Array, fallback: ArrayLike) -> Array:
    return jnp.where(jnp.isfinite(a), a, fallback)


def count(value: ArrayLike) -> Array:
    """A counter or code, of one dtype whether or not x64 is on."""
    return jnp.asarray(value, jnp.int32)


def select(condition: Array, a: T, b: T) -> T:
    """Tree a if the scalar condition holds, else tree b."""
    return jax.tree.map(lambda u, v: u if u is v else lax.select(condition, u, v), a, b)


def only_if(condition: Array, update: Callable[[Array, T], T], value: T) -> T:
    """`update(condition, value)` if the condition holds, else the value.

    Under vmap, `lax.cond` copies shared data for each member and runs both branches. This does
    neither. Costly work must depend on an argument, or XLA hoists it out and always does it.
    """

    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        return carry[0] & False, update(*carry)

    return lax.while_loop(lambda carry: carry[0], once, (condition, value))[1]


def pseudo_random(like: Array, seed: ArrayLike = 0) -> Array:
    """Fixed noise in (-1, 1), hashed from each index: far cheaper to compile than jax.random."""
    bits = jnp.asarray(seed).astype(jnp.uint32) * jnp.uint32(0x9E3779B9) + jnp.uint32(0x7F4A7C15)
    for axis in range(like.ndim):
        stride = jnp.uint32(math.prod(like.shape[axis + 1 :]) % 2**32)
        bits = bits + stride * lax.broadcasted_iota(jnp.uint32, like.shape, axis)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    return ((bits >> 9).astype(like.dtype) + 0.5) / 2**22 - 1 + jnp.zeros_like(like)
