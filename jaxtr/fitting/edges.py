"""Bounds on which a likelihood has a limit but no value, as 0 log 0 has at an empty bin.

The solve keeps a little inside every bound, and what ends there is reported on the bound itself.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core.arrays import eps_of
from jaxtr.core.status import Reason, Status
from jaxtr.problem import compiling
from jaxtr.problem.bounds import Bounds
from jaxtr.problem.columns import array_module
from jaxtr.results.result import Result
from jaxtr.running.sensitivity import Theta

RUNG = 10  # the ratio of successive distances from a bound
STEADY = 5  # a slope that changes by less over a rung has a limit; that of a logarithm does not


def _gradient(theta: Theta, x: Array) -> Array:
    point = theta[0].without_fallback().problem(theta[1]).evaluate(x).point
    return jnp.where(jnp.isfinite(point.fun), point.gradient, jnp.nan)


@compiling.jit()
def inner_box(theta: Theta, box: Bounds, start: Array) -> Bounds:
    """The margin is far below rounding, unless the slope is lost in noise before that.

    So it is for a negative binomial, whose terms grow as its dispersion vanishes, and cancel.
    """
    eps, sides = eps_of(start), jnp.stack([box.lower, box.upper])
    (theta, (lower, upper), start), noise = lax.stop_gradient((theta, sides, start)), eps**0.25
    start = jnp.clip(start, lower, upper)

    def margin(job: Array) -> Array:
        k, sign = job % start.size, jnp.where(job < start.size, 1, -1).astype(start.dtype)
        bound = jnp.where(sign > 0, lower[k], upper[k])
        most, room = (upper[k] - lower[k]) / (2 * RUNG), jnp.abs(start[k] - bound)
        room = jnp.where(room > 0, room, jnp.minimum(most, 1))
        least = jnp.maximum(eps**2 * room, eps * jnp.abs(bound))

        def descend(carry: Any) -> Any:
            """The first look is at the bound itself, and the next at the start."""
            distance, last, kept, _ = carry
            twice = bound + sign * jnp.stack([distance, distance * (1 + noise / 100)])
            slope, again = lax.map(lambda t: _gradient(theta, start.at[k].set(t))[k], twice)
            is_sound = jnp.abs(again - slope) <= noise * jnp.fmax(jnp.abs(slope), last)
            is_first, is_last = distance == 0, distance < jnp.maximum(least, eps * room)
            has_limit = (jnp.abs(slope) < STEADY * last) & ~is_last
            kept = jnp.where(is_sound, jnp.where(has_limit, distance, 0), kept)
            going = jnp.where(is_first, ~is_sound, is_sound & ~is_last)
            return jnp.where(is_first, room, distance / RUNG), jnp.abs(slope), kept, going

        zero, is_closed = jnp.zeros_like(room), jnp.isfinite(bound) & (most > 0)
        kept = lax.while_loop(lambda carry: carry[3], descend, (zero, zero, zero, is_closed))[2]
        return jnp.where(is_closed, sign * jnp.minimum(jnp.maximum(kept, least), most), 0)

    margins = lax.map(margin, jnp.arange(sides.size, dtype=jnp.int32))
    return Bounds(*(sides + margins.reshape(sides.shape)))


@compiling.jit()
def _verdict(theta: Theta, inner: Bounds, box: Bounds, result: Result) -> tuple[Array, ...]:
    theta, inner, box, x = lax.stop_gradient((theta, inner, box, result.x))
    gap = x - on_bounds(x, inner, box)
    farther = lax.stop_gradient(_gradient(theta, x + (RUNG - 1) * gap)) / result.jac
    is_felt = result.success & (jnp.abs(result.jac * gap) > eps_of(x) ** 0.25)
    diverges = jnp.any(is_felt & ~(farther * STEADY > 1))
    turns = jnp.any(is_felt & (farther > STEADY))  # the maximum may lie within the margin
    status = jnp.where(turns, Status.STALLED.value, result.status)
    status = jnp.where(diverges, Status.UNBOUNDED.value, status)
    reason = jnp.where(turns, Reason.PRECISION.value, result.reason)
    return status, reason, result.success & ~diverges & ~turns


def judged(theta: Theta, inner: Bounds, box: Bounds, result: Result) -> Result:
    """No success if the likelihood still changes across the margin, and its slope has no limit."""
    status, reason, success = _verdict(theta, inner, box, result)
    return dataclasses.replace(result, status=status, reason=reason, success=success)


def on_bounds(x: Any, inner: Bounds | None, box: Bounds | None) -> Any:
    if inner is None or box is None:
        return x
    xp = array_module((x, inner))
    return xp.where(x <= inner.lower, box.lower, xp.where(x >= inner.upper, box.upper, x))
