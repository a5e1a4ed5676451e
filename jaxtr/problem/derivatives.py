"""The ways of taking gradients and Hessian-vector products, and the choice among them."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core.arrays import Operator, divide, dot, largest
from jaxtr.core.problem import Box

FORWARD_OVER_REVERSE = "forward-over-reverse"
REVERSE_OVER_REVERSE = "reverse-over-reverse"
FORWARD = "forward"
DIFFERENCES = "differences"
WAYS = (FORWARD_OVER_REVERSE, REVERSE_OVER_REVERSE, FORWARD, DIFFERENCES)  # best first

FORWARD_WIDTH = 32  # directions in one forward pass; all n at once would take memory n * n

T = TypeVar("T")
# x -> (an array, whatever else was computed on the way)
Function = Callable[[Array], tuple[Array, Any]]


def gradient(function: Function, way: str) -> Function:
    """x -> (g, (f, the rest)), for a scalar function."""

    def reverse(x: Array) -> tuple[Array, Any]:
        output, slope = jax.value_and_grad(function, has_aux=True)(x)
        return slope, output

    def forward(x: Array) -> tuple[Array, Any]:
        value, jvp, rest = jax.linearize(function, x, has_aux=True)
        indices = jnp.arange(x.size)

        def partial(index: Array) -> Array:
            return jvp((indices == index).astype(x.dtype).reshape(x.shape))

        slope = lax.map(partial, indices, batch_size=FORWARD_WIDTH)
        return slope.astype(x.dtype).reshape(x.shape), (value, rest)

    return forward if way == FORWARD else reverse


def differenced(function: Function, x: Array, eps: float, box: Box | None) -> Operator:
    """v -> the derivative along v by central differences, with both points inside the box."""
    relative = eps ** (1 / 3)  # balances truncation against rounding

    def inside(y: Array) -> Array:
        return y if box is None else jnp.clip(y, box.lower, box.upper)

    def product(v: Array) -> Array:
        size = largest(v)
        v = divide(v, size)
        # No variable moves by more than a small fraction of itself, whatever its units.
        room = 2 * relative * (jnp.abs(x) + relative)
        if box is not None:
            room = jnp.minimum(room, box.upper - box.lower)
        h = divide(1, largest(divide(v, room)))
        ahead = inside(inside(x - h / 2 * v) + h * v)
        ends = lax.map(lambda y: function(y)[0], jnp.stack([ahead, inside(ahead - h * v)]))
        return (ends[0] - ends[1]) * divide(size, h).astype(ends.dtype)

    return product


def linearize(
    function: Function, x: Array, way: str, eps: float, box: Box | None = None
) -> tuple[Array, Any, Array, Operator]:
    """f, the rest, g and v -> Hv at x. Work that the products share is done once, here."""
    slope_at = gradient(function, way)
    if way == DIFFERENCES:
        slope, (value, rest) = slope_at(x)
        return value, rest, slope, differenced(slope_at, x, eps, box)
    if way == REVERSE_OVER_REVERSE:
        slope, vjp, (value, rest) = jax.vjp(slope_at, x, has_aux=True)
        return value, rest, slope, lambda v: vjp(v)[0]
    slope, jvp, (value, rest) = jax.linearize(slope_at, x, has_aux=True)
    return value, rest, slope, jvp


def jacobian_products(
    residuals: Function, x: Array, way: str, eps: float, box: Box | None = None
) -> tuple[Array, Any, Operator, Operator]:
    """r, the rest, v -> Jv and u -> J'u at x."""
    if way in (FORWARD_OVER_REVERSE, FORWARD):
        r, jvp, rest = jax.linearize(residuals, x, has_aux=True)

        def vjp(u: Array) -> Array:
            if way == FORWARD:
                return gradient(lambda v: (dot(jvp(v), u), None), way)(x)[0]
            return jax.linear_transpose(jvp, x)(u)[0]
    else:
        r, transposed, rest = jax.vjp(residuals, x, has_aux=True)

        def vjp(u: Array) -> Array:
            return transposed(u)[0]

        def jvp(v: Array) -> Array:
            if way == DIFFERENCES:
                return differenced(residuals, x, eps, box)(v)
            return jax.vjp(vjp, r)[1](v)[0]

    return r, rest, jvp, vjp


def first_that_works(attempt: Callable[[str], T], ways: tuple[str, ...]) -> T:
    """The first attempt that raises nothing. If all fail, the first error is raised.

    The objective itself has been traced by now, so none of its own errors can be hidden here.
    """
    errors = []
    for way in ways:
        try:
            return attempt(way)
        except Exception as error:  # JAX has no one type for a missing rule
            errors.append(error)
    errors[0].add_note(
        f"jaxtr could not differentiate the objective by {', '.join(ways)}. It needs at least a "
        'gradient: give a host callback one with `jax.custom_vjp`, and use `derivatives="auto"`.'
    )
    raise errors[0]
