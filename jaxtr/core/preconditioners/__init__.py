"""What makes H look like the identity to CG, and the choice among it."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtr.core import bounds, cg, curvature, loops
from jaxtr.core.arrays import count, eps_of, finite_or, largest, length
from jaxtr.core.iterate import Cache
from jaxtr.core.model import Model
from jaxtr.core.preconditioners import band, cholesky, dense, diagonal, recycled, reserves, user
from jaxtr.core.preconditioners.interface import Preconditioner, Situation
from jaxtr.core.problem import Evaluation, Point, Problem
from jaxtr.core.tolerances import FEW, gradient_error

# Iterations without progress. Where J is singular, the model may promise a gain for ever.
GAUSS_NEWTON_PATIENCE = 4


def is_dense(problem: Problem, size: int) -> bool:
    return problem.allows_matrices and size <= FEW


def _table(problem: Problem, size: int) -> list[tuple[Preconditioner, bool]]:
    """Each, in the order in which they apply, and whether it does."""
    automatic = problem.allows_matrices
    return [
        (dense.PRECONDITIONER, is_dense(problem, size)),
        (diagonal.PRECONDITIONER, not is_dense(problem, size)),
        (recycled.PRECONDITIONER, automatic and problem.costly and size in recycled.SIZES),
        (band.PRECONDITIONER, automatic and problem.local and size in band.SIZES),
        (cholesky.PRECONDITIONER, automatic and problem.coupled and size in cholesky.SIZES),
        (user.PRECONDITIONER, problem.preconditioner is not None),
    ]


def choose(problem: Problem, size: int) -> tuple[Preconditioner, ...]:
    return tuple(one for one, applies in _table(problem, size) if applies)


def blank(x: Array, chosen: tuple[Preconditioner, ...] | None = None) -> Cache:
    """With room for these or, as a saved state needs, for all."""
    if chosen is None:
        anything = Problem(evaluate=NotImplemented, eps=0, product_error=0)
        chosen = tuple(one for one, _ in _table(anything, x.size))
    own = {one.name: kept for one in chosen if (kept := one.blank(x)) is not None}
    zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
    return Cache(zeros, zeros, zeros, magnitude=zero, significance=zero + jnp.inf, own=own)


def _free(situation: Situation, point: Point) -> Array:
    """The variables that the step may change."""
    (problem, here, request), cache = situation, situation.cache
    # At the floor, a step that rounds away would repeat for ever. So every other time, the finer
    # variables make up for those whose share of it was lost.
    share, grain = jnp.abs(here.step.direction), 2 * eps_of(here.x) * jnp.abs(here.x)
    lost = share < grain
    # A far finer one may just have had no share, and if it were held too, nothing could move.
    lost &= ~(
        100 * grain * cache.sensitivity < largest(jnp.where(lost, share * cache.sensitivity, 0))
    )
    free = ~(lost & request.retrying & (here.nit % 2 == 0))
    closing = request.confirming | request.testing
    if problem.box is not None:
        # Among correlated variables, rounding can set the sign of g, and hide a way off the bound.
        noise = gradient_error(problem.eps, cache.magnitude, jnp.zeros_like(here.fun))
        free &= ~bounds.active(problem.box, point, jnp.where(closing, noise * cache.sensitivity, 0))
    if problem.rounding is not None:
        # The others must not count on a step that a coarse dtype would round away.
        least = problem.rounding[1] * jnp.abs(here.x) / 2
        coarse = (share < least) & (jnp.abs(point.gradient) < least * cache.sensitivity**2)
        free &= ~coarse
    return loops.once(free)


def model(
    chosen: tuple[Preconditioner, ...], situation: Situation, evaluation: Evaluation
) -> tuple[Model, Cache, Array]:
    """The model under all but the reserves, the cache as it is now, and the products spent."""
    (problem, here, request), free = situation, _free(situation, evaluation.point)
    exact = request.testing | (here.progress.stall_count >= GAUSS_NEWTON_PATIENCE)
    product = curvature.products(evaluation, exact)
    cache = situation.cache._replace(reach=jnp.maximum(situation.cache.reach, jnp.abs(here.x)))
    situation, spent = situation._replace(here=here._replace(cache=cache)), count(0)
    now = Model(lambda v: product(jnp.where(free, v, 0)), evaluation.point.gradient, free=free)
    for one in chosen:
        if one.cost is None and one.refresh is not None:
            now, kept, more = one.refresh(situation, now, cache.own.get(one.name))
            spent += more
            if kept is not None:
                cache = cache._replace(own=cache.own | {one.name: kept})
    assert now.scaling is not None
    extent = cache.extent(problem.eps, here.x)
    magnitude = length(jnp.where(free, now.scaling.sensitivity * extent, 0))
    return now._replace(scaling=now.scaling._replace(magnitude=magnitude)), cache, spent


def solve(
    chosen: tuple[Preconditioner, ...],
    situation: Situation,
    cache: Cache,
    run: Callable[[Model, cg.Truncation, Array], tuple[cg.Solution, Array]],
    model: Model,
    truncation: cg.Truncation,
    budget: Array,
) -> tuple[cg.Solution, Array, Cache, Array]:
    """CG's solution, the step, the cache, and the products spent on building reserves."""
    in_reserve = tuple(one for one in chosen if one.cost is not None)
    (solution, step), counts, spent = reserves.solve(
        in_reserve, situation, run, model, truncation, budget
    )
    own: dict[str, Any] = cache.own | counts
    if model.observer is not None:
        own[recycled.PRECONDITIONER.name] = solution.kept

    assert model.scaling is not None
    step, sensitivity = finite_or(step, 0), model.scaling.sensitivity
    # Until it is measured, a diagonal scale is off by a factor that CG has just seen.
    units = 1 if model.formed else jnp.sqrt(solution.largest_eigenvalue)
    magnitude = finite_or(units * model.scaling.magnitude, 0)
    error = gradient_error(situation.problem.eps, magnitude, situation.here.fun)
    error *= units * length(sensitivity * step)
    significance = jnp.where(
        solution.model < 0, -2 * solution.model / jnp.where(solution.model < 0, error, 1), 0
    )
    testing = situation.request.testing
    return (
        solution._replace(kept=None),
        step,
        cache._replace(
            scale=model.scale_like(step),
            sensitivity=sensitivity,
            magnitude=magnitude,
            significance=jnp.where(testing, cache.significance, significance),
            own=own,
        ),
        spent,
    )
