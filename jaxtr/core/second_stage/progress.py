"""Whether the solve is still getting anywhere."""

import jax.numpy as jnp
from jax import Array

from jaxtr.core import cg
from jaxtr.core.arrays import count, eps_of, every, largest, some
from jaxtr.core.certificate import FAR
from jaxtr.core.method import Limits
from jaxtr.core.problem import Point, Problem
from jaxtr.core.second_stage.backtracking import Verdict
from jaxtr.core.second_stage.state import Iterate, Progress

GAUSS_NEWTON_PATIENCE = 4  # idle iterations; where J is singular, it may promise a gain for ever


def extent(problem: Problem, state: Iterate) -> Array:
    """The size of each variable. One that ends at zero keeps a trace of where it has been."""
    return jnp.abs(state.point.x) + problem.eps**0.75 * state.progress.reach


def _fell_far(state: Iterate) -> Array:
    """f is negative, at an x far larger than the start."""
    return (state.progress.size / FAR > state.progress.first_size) & (state.point.fun < 0)


def at_lowest(state: Iterate) -> Iterate:
    """Far down a valley or a pole, a step that raises f can pass for rounding and be taken."""
    if state.lagrangian is not None:  # its best point may belong to another round's function
        return state
    return state._replace(point=state.best, gradient_norm=state.best_norm)


def ran_off(state: Iterate) -> Array:
    """x has slid far down a slope that is as steep as ever, to where any step looks negligible."""
    steep = state.gradient_norm > state.progress.first_norm / 100
    return steep & _fell_far(state)


def ran_down_a_valley(state: Iterate) -> Array:
    """The same, from a start so high on a wall that the first gradient is no measure.

    The slope is still the mean slope of the way here. Rounding could explain that at a true
    minimum too, but there the metric, or failing that the probe, finds H regular.
    """
    scaling, distance = state.scaling, (state.progress.size + 1) * state.point.x.size**0.5
    regular = jnp.where(scaling.condition == 0, state.step.outcome == cg.SOLVED, scaling.definite)
    steep = state.gradient_norm * distance > -state.point.fun / 2
    return (scaling.singular | ~regular) & steep & _fell_far(at_lowest(state))


def observe(
    limits: Limits, state: Iterate, point: Point, verdict: Verdict, norm: Array
) -> tuple[Progress, Array]:
    """The record after an evaluation, and whether x made real headway."""
    before, moves, x = state.progress, verdict.moves, state.point.x
    first, small = before.is_fresh, eps_of(x) ** 0.75
    change = jnp.abs(point.x - x)
    unchanged = every(change <= small * jnp.abs(x))
    # Beside a large x, a small step may still be far from the last. The slope that is left tells.
    left = jnp.abs(verdict.trial.last_slope) * jnp.minimum(state.step.significance, 1 / small)
    unchanged &= ~(left > jnp.abs(verdict.trial.slope))
    # The trace of `reach` lets a solve end at a minimum at zero.
    negligible = every(change <= small * (jnp.abs(x) + small * before.reach))
    # Far down an endless slope, a crawl over its ripples would otherwise go on to the limit.
    least = jnp.where(ran_off(state), eps_of(x) ** 0.5 * -point.fun, verdict.trial.rounding)
    headway = moves & (point.fun < before.last_fun - least) & ~negligible
    flatter = moves & (norm < 0.9 * before.last_norm) & (~negligible | (limits.gtol >= 0))
    progress = first | headway | flatter
    fruitless = verdict.ends & (negligible | ~state.search.longer)
    idle = jnp.where(progress, 0, before.idle + count(fruitless))
    size = largest(point.x)
    # A step of a slide carries x outward for next to no gain, and on a model that does not hold.
    grows = headway & state.search.is_full & some(jnp.abs(point.x) > 1.001 * before.reach)
    grows &= verdict.trial.decrease < jnp.abs(point.fun) / 1000
    grows &= jnp.abs(verdict.search.rho - 1) > 0.01
    newton = state.search.is_full & state.step.conclusive & (state.step.outcome == cg.SOLVED)
    after = Progress(
        reach=jnp.where(moves, jnp.maximum(before.reach, jnp.abs(point.x)), before.reach),
        steepest=jnp.where(
            moves, jnp.maximum(before.steepest, jnp.abs(point.gradient)), before.steepest
        ),
        size=jnp.where(moves, size, before.size),
        first_size=jnp.where(first, jnp.maximum(size, 1), before.first_size),
        first_norm=jnp.where(first, norm, before.first_norm),
        last_fun=jnp.where(first | headway, point.fun, before.last_fun),
        last_norm=jnp.where(progress, norm, before.last_norm),
        idle=idle,
        outward=before.outward + count(grows),
        settled=jnp.where(state.search.is_full, unchanged, before.settled),
        blocked=~verdict.finite | (before.blocked & ~headway & ~newton),
        exact=before.exact | (idle >= GAUSS_NEWTON_PATIENCE),
    )
    return after, headway
