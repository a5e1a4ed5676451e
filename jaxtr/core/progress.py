"""Whether the solve is still getting anywhere."""

import jax.numpy as jnp
from jax import Array

from jaxtr.core import loops
from jaxtr.core.arrays import count, eps_of, largest
from jaxtr.core.line_search import Move
from jaxtr.core.rounding import value_error
from jaxtr.core.state import Progress, Search

FLATTER = 0.9  # of the gradient's norm: progress that f may be too coarse to show
JITTER = 4  # units in the last place, by which x moves without getting anywhere


def extent(x: Array, start: Array) -> Array:
    """The size of each variable. A trace of the start lets a solve end at a minimum at zero."""
    return jnp.abs(x) + eps_of(x) * jnp.abs(start)


def relative_change(new: Array, x: Array, start: Array) -> Array:
    return largest((new - x) / jnp.maximum(extent(x, start), jnp.finfo(x.dtype).tiny))


def observe(
    eps: float, before: Progress, search: Search, move: Move, fun: Array, norm: Array, change: Array
) -> Progress:
    """The record after an evaluation that found this value and this norm of the gradient."""
    first, real = before.is_fresh, move.moves & (change > JITTER * eps_of(change))
    lower = first | (real & (fun < before.last_fun - value_error(eps, fun)))
    progress = lower | (real & (norm < FLATTER * before.last_norm))
    # An extrapolation that fails takes nothing from the full step before it.
    fruitless = move.ends & ~(search.longer & (before.change > JITTER * eps_of(change)))
    finite = jnp.isfinite(fun) & jnp.isfinite(norm)
    lower, progress, fruitless, finite = loops.decided(lower, progress, fruitless, finite)
    return before._replace(
        first_norm=jnp.where(first, norm, before.first_norm),
        last_fun=jnp.where(lower, fun, before.last_fun),
        last_norm=jnp.where(progress, norm, before.last_norm),
        idle=jnp.where(progress, 0, before.idle + count(fruitless)),
        level=~lower & (fruitless | before.level),
        change=jnp.where(search.is_full, change, before.change),
        blocked=~finite | (before.blocked & ~lower),
    )
