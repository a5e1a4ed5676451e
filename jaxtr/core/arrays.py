"""Array helpers that hold for any shape and sharding: elementwise operations and sums."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtr.core import platform

Operator = Callable[[Array], Array]
T = TypeVar("T")

# On a CPU, XLA reduces these sizes without vector instructions, unless they are folded into rows.
FOLDED = range(64, 4096)
SMALL_MATRIX = 15  # rows; up to here, calling the library costs more than the product


def is_sharded(a: Array) -> bool:
    mesh = jax.typeof(a).sharding.mesh
    return any(size > 1 for name, size in mesh.shape.items() if name not in mesh.manual_axes)


def eps_of(a: Array) -> float:
    return float(jnp.finfo(a.dtype).eps)


def barrier(tree: T) -> T:
    """The same tree. On a CPU, XLA would compute it afresh in each kernel that reads it."""
    return lax.optimization_barrier(tree) if platform.current().barriers else tree


def _reduction(usual: Callable[..., Array], combine: Callable[..., Array]) -> Callable[..., Array]:
    def written_out(a: Array, axis: int | None) -> Array:
        return functools.reduce(combine, jnp.unstack(a, axis=axis or 0))

    def reduce(a: Array, axis: int | None = None) -> Array:
        if is_sharded(a):
            return usual(a, axis=axis)
        terms = a.shape[axis or 0] if axis is not None or a.ndim == 1 else math.inf
        suited = platform.current()
        if terms <= suited.written_sums:
            return written_out(a, axis)
        if not suited.barriers:
            return usual(a, axis=axis)
        if terms <= SMALL_MATRIX and a.size <= SMALL_MATRIX**3:
            # Between barriers, all such sums are the same kernel, which is compiled once.
            return barrier(written_out(barrier(a), axis))
        rows = [rows for rows in range(8, 33) if a.size % rows == 0]
        # Folding would gather an array that is spread over devices.
        if axis is None and rows and a.size in FOLDED and platform.has_one_device():
            a = barrier(usual(a.reshape(rows[-1], -1), axis=0))
        return usual(a, axis=axis)

    return reduce


total, greatest = _reduction(jnp.sum, lax.add), _reduction(jnp.max, lax.max)
every, some = _reduction(jnp.all, lax.bitwise_and), _reduction(jnp.any, lax.bitwise_or)


def dot(a: Array, b: Array) -> Array:
    # jnp.vdot reshapes, which explicit sharding refuses.
    return total(a * b)


def length(a: Array) -> Array:
    """The Euclidean norm, for scaled vectors, whose squares are of the order of f."""
    return jnp.sqrt(dot(a, a))


def matmul(a: Array, b: Array) -> Array:
    if a.ndim == b.ndim == 2 and a.size * b.shape[1] <= SMALL_MATRIX**3:
        a, b = barrier((a, b))
        return barrier(total(a[:, :, None] * b[None], axis=1))
    # A GPU's default rounds float32 products coarsely, and CG needs a symmetric operator.
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def largest(a: Array) -> Array:
    sizes = jnp.abs(a)
    # Fused with a long maximum, this array would be allocated afresh at every iteration.
    return greatest(barrier(sizes) if a.size >= FOLDED.stop else sizes)


def place_of_greatest(a: Array) -> Array:
    """The first. `argmax` would add a dozen buffers, which XLA makes at each call of a program."""
    before_end = jnp.arange(len(a), 0, -1, dtype=jnp.int32)
    return len(a) - greatest(jnp.where(a < greatest(a), 1, before_end))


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


def pseudo_random(like: Array, seed: ArrayLike = 0) -> Array:
    """Fixed noise in (-1, 1), hashed from each index: far cheaper to compile than jax.random."""
    bits = jnp.asarray(seed).astype(jnp.uint32) * jnp.uint32(0x9E3779B9) + jnp.uint32(0x7F4A7C15)
    for axis in range(like.ndim):
        stride = jnp.uint32(math.prod(like.shape[axis + 1 :]) % 2**32)
        bits = bits + stride * lax.broadcasted_iota(jnp.uint32, like.shape, axis)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    return ((bits >> 9).astype(like.dtype) + 0.5) / 2**22 - 1 + jnp.zeros_like(like)
