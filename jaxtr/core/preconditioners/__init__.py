"""The change of variables that makes H look like the identity, and takes the units of x out."""

import jax.numpy as jnp
from jax import Array

from jaxtr.core import bounds, cg, curvature, loops
from jaxtr.core.arrays import count, finite_or, length
from jaxtr.core.iterate import Cache
from jaxtr.core.model import Model, Situation
from jaxtr.core.preconditioners import dense, diagonal
from jaxtr.core.problem import Evaluation, Point, Problem
from jaxtr.core.tolerances import FEW, gradient_error


def is_dense(problem: Problem) -> bool:
    return problem.allows_matrices and problem.size <= FEW


def blank(x: Array) -> Cache:
    """With room for both, since the shape of a stored state may depend on x alone."""
    zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
    own = dense.blank(x), diagonal.blank(x)
    return Cache(zeros, zeros, zeros, zero, zero + jnp.inf, *own, failures=count(0))


def _free(situation: Situation, point: Point) -> Array:
    """The variables that the step may change."""
    (problem, here, request), cache = situation, situation.here.cache
    free, closing = jnp.ones_like(here.x, bool), request.confirming | request.testing
    if problem.box is not None:
        # Among correlated variables, rounding can set the sign of g, and hide a way off the bound.
        noise = gradient_error(problem.eps, cache.magnitude, jnp.zeros_like(here.fun))
        free &= ~bounds.active(problem.box, point, jnp.where(closing, noise * cache.sensitivity, 0))
    if problem.rounding is not None:
        # The others must not count on a step that a coarse dtype would round away.
        least, share = problem.rounding[1] * jnp.abs(here.x) / 2, jnp.abs(here.step.direction)
        free &= ~((share < least) & (jnp.abs(point.gradient) < least * cache.sensitivity**2))
    return free if problem.box is None else loops.once(free)


def model(situation: Situation, evaluation: Evaluation) -> tuple[Model, Cache, Array]:
    """The model in the new variables, the cache as it is now, and the products spent."""
    (problem, here, request), free = situation, _free(situation, evaluation.point)
    product = curvature.products(evaluation, request.testing)
    cache = here.cache._replace(reach=jnp.maximum(here.cache.reach, jnp.abs(here.x)))
    situation = situation._replace(here=here._replace(cache=cache))
    now = Model(lambda v: product(jnp.where(free, v, 0)), evaluation.point.gradient, free=free)
    if is_dense(problem):
        assert cache.dense is not None
        now, basis, spent = dense.refresh(situation, now, cache.dense)
        cache = cache._replace(dense=basis)
    else:
        now, schedule, spent = diagonal.refresh(situation, now, cache.diagonal)
        cache = cache._replace(diagonal=schedule)
    if (given := problem.preconditioner) is not None:
        unscale = now.from_step
        now = now._replace(preconditioner=lambda r: unscale(given(here.x, unscale(r))))
    assert now.scaling is not None
    extent = cache.extent(problem.eps, here.x)
    magnitude = length(jnp.where(free, now.scaling.sensitivity * extent, 0))
    return now._replace(scaling=now.scaling._replace(magnitude=magnitude)), cache, spent


def noted(
    situation: Situation, cache: Cache, model: Model, solution: cg.Solution, step: Array
) -> Cache:
    """With what a run of CG has shown."""
    assert model.scaling is not None
    sensitivity, falls = model.scaling.sensitivity, solution.model < 0
    # Until it is measured, a diagonal scale is off by a factor that CG has just seen.
    units = 1 if model.formed else jnp.sqrt(solution.largest_eigenvalue)
    magnitude = finite_or(units * model.scaling.magnitude, 0)
    error = gradient_error(situation.problem.eps, magnitude, situation.here.fun)
    error *= units * length(sensitivity * step)
    significance = jnp.where(falls, -2 * solution.model / jnp.where(falls, error, 1), 0)
    return cache._replace(
        scale=model.scale_like(step),
        sensitivity=sensitivity,
        magnitude=magnitude,
        significance=jnp.where(situation.request.testing, cache.significance, significance),
    )
