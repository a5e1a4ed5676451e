"""Whether the solve is still getting anywhere."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import loops
from jaxtr.core.arrays import count, eps_of, largest
from jaxtr.core.iterate import Progress, Search, Standpoint
from jaxtr.core.line_search import Move, Trial
from jaxtr.core.radius import GOOD
from jaxtr.core.tolerances import working

FLATTER = 0.9  # of the gradient's norm: progress that f may be too coarse to show
PLUNGE = 0.01  # likewise; a Newton step down a tail leaves a third of it, or more
JITTER = 4  # units in the last place, by which x moves without getting anywhere


def relative_change(new: Array, x: Array, start: Array) -> Array:
    """A trace of the start lets a solve end at a minimum at zero."""
    extent = jnp.abs(x) + eps_of(x) * jnp.abs(start)
    return largest((new - x) / jnp.maximum(extent, jnp.finfo(x.dtype).tiny))


def may_be_noise(eps: float, here: Standpoint) -> Array:
    """g has lost three quarters of the digits of its first value, whose terms may be as large."""
    return here.gradient_norm <= working(eps) ** 0.75 * here.progress.first_norm


def cancelled(eps: float, seen: Progress) -> Array:
    """What a gradient that has vanished may hide. On separable data its terms stay as large as
    its first value, and cancel."""
    return working(eps) * seen.first_norm


def noise(eps: float, here: Standpoint, trial: Trial) -> Array:
    """A fall in f that is no progress, though it is far above the rounding of f itself.

    On separable data f and g cancel to noise, through which a solve would crawl for ever. There, a
    fall that is short of what the slopes say counts only if it is half of f (the ablation's "noise
    at the end of a tail").
    """
    belied = trial.decrease < GOOD * trial.by_slopes
    return jnp.where(may_be_noise(eps, here) & belied, jnp.abs(here.fun) / 2, 0)


class Observation(NamedTuple):
    """Of one evaluation."""

    fun: Array
    norm: Array  # of the gradient
    change: Array  # relative
    stride: Array | None  # the length of the full step; zero or None to follow a tail
    rounding: Array  # of f


def observe(before: Progress, search: Search, move: Move, seen: Observation) -> Progress:
    fun, norm, change, stride, rounding = seen
    first, real = before.is_fresh, move.moves & (change > JITTER * eps_of(change))
    lower = first | (real & (fun < before.last_fun - rounding))
    # Down a tail the gradient falls for ever, but the steps do not shorten as at a minimum.
    needed: Array | float = FLATTER
    if stride is not None:
        needed = jnp.where(stride <= FLATTER * before.stride, FLATTER, jnp.full_like(norm, PLUNGE))
    progress = lower | (real & (norm < needed * before.last_norm))
    # An extrapolation that fails takes nothing from the full step before it.
    fruitless = move.ends & ~(search.extrapolating & (before.change > JITTER * eps_of(change)))
    finite = jnp.isfinite(fun) & jnp.isfinite(norm)
    lower, progress, fruitless, finite = loops.decided(lower, progress, fruitless, finite)
    if stride is not None:
        before = before._replace(
            stride=jnp.where(progress & search.is_trial, stride, before.stride)
        )
    return before._replace(
        first_norm=jnp.where(first, norm, before.first_norm),
        last_fun=jnp.where(lower, fun, before.last_fun),
        last_norm=jnp.where(progress, norm, before.last_norm),
        stall_count=jnp.where(progress, 0, before.stall_count + count(fruitless)),
        level=~lower & (fruitless | before.level),
        change=jnp.where(search.is_full, change, before.change),
        blocked=~finite | (before.blocked & ~lower),
    )
