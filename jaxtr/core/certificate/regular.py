"""The plain stage's share of the certificate: it passes a regular minimum, and doubts the rest.

It reads only the negative-curvature test and the last step, and so evaluates nothing.
"""

import jax.numpy as jnp
from jax import Array

from jaxtr.core import cg, curvature_test, progress
from jaxtr.core.arrays import every, largest, length, norm, some
from jaxtr.core.curvature_test import CurvatureTest
from jaxtr.core.iterate import Iterate
from jaxtr.core.problem import Problem
from jaxtr.core.tolerances import CLEAR, flat, value_error, working


def _inverse_norm(state: Iterate, test: CurvatureTest) -> Array:
    """An estimate of the inverse of H's smallest eigenvalue."""
    b = curvature_test.size_of_b(state.progress.largest_eigenvalue)
    # b may have little of the softest direction.
    return jnp.maximum(test.length * state.point.x.size**0.5 / b, test.inverse_norm)


def _is_conditioned(least: Array | float, state: Iterate, test: CurvatureTest) -> Array:
    """No curvature is below this share of the largest. The margin is for a low estimate."""
    condition = _inverse_norm(state, test) * jnp.maximum(
        test.largest_eigenvalue, state.progress.largest_eigenvalue
    )
    return condition <= 1 / least / 2


def _may_hide_a_tail(eps: float, state: Iterate) -> Array:
    """Beside a large offset any step is short. So it is measured against the way travelled too.

    A Newton step down exp(-x) gains 1.26 times its promise by f, and 1.37 by the slopes.
    """
    s, way, rho = state.step.direction, state.point.x - state.start, state.search.rho
    fallen = CLEAR * state.gradient_norm < state.progress.first_norm
    sliding = fallen & (rho > 1.2) & (rho < 1.6) & some(jnp.abs(s) > eps ** (1 / 3) * jnp.abs(way))
    stuck = -state.step.model > CLEAR**2 * value_error(eps, state.point.fun)
    return sliding | (stuck & (length(s) > eps ** (1 / 3) * length(way)))


def is_regular(problem: Problem, state: Iterate, test: CurvatureTest, size: Array) -> Array:
    """`size` is the length of x, in the model's variables."""
    (x, fun, gradient, *_), step, seen = state.point, state.step, state.progress
    eps, inverse_norm = working(problem.eps), _inverse_norm(state, test)
    least = problem.least_curvature(flat(eps))
    definite = test.ran & (test.outcome == cg.SOLVED) & _is_conditioned(least, state, test)

    # A minimiser at zero has no size. Once x is lost in the rounding of the start, a trace of that
    # stands in, against which the same rounding passes the tests below.
    vanished = length(x) <= 16 * eps * length(state.start)
    trace = jnp.where(vanished, 16 * eps ** (1 / 3), 0).astype(x.dtype)
    extent = size + trace * length(test.in_model(state.start))

    # So the minimiser cannot be far off.
    slope = state.gradient_norm
    if test.scale is not None:
        slope = norm(jnp.where(test.scale > 0, test.scale * gradient, 0))
    near = (inverse_norm * slope <= eps ** (1 / 3) * extent) & jnp.isfinite(extent)

    # The last Newton step was small, and promised no more than the rounding of f and of x. Each
    # variable counts, since a large one would hide a small one that is still moving down a tail.
    at_zero = flat(eps) * jnp.minimum(length(x) + trace * length(state.start), 1)
    small = every(jnp.abs(step.direction) <= eps ** (1 / 3) * jnp.abs(x) + at_zero)
    small &= step.length <= eps**0.5 * extent
    small &= (
        -step.model <= 100 * value_error(eps, fun) + test.largest_eigenvalue * (2 * eps * size) ** 2
    )

    # A gradient of exactly zero may be one that has rounded away, far down a tail. At a minimum,
    # the step that led there was short, or f fell as the model had said.
    foreseen = ~seen.level & (jnp.abs(state.search.rho - 1) <= 0.01)
    foreseen |= (seen.change <= eps**0.25) | (state.nit == 0) | vanished
    still = seen.change <= progress.JITTER * eps
    if problem.exponential:  # and H is firm enough to make light of what may have rounded away
        lost = progress.cancelled(eps, seen)
        unseen = lost * (1 if test.scale is None else largest(test.scale))
        span = jnp.maximum(extent, length(test.in_model(state.start)))
        near &= (state.gradient_norm > lost) | (inverse_norm * unseen <= eps ** (1 / 3) * span)
        near &= ~_may_hide_a_tail(eps, state)
    return definite & near & (still | small | (foreseen & (state.gradient_norm == 0)))


def is_at_floor(eps: float, state: Iterate, size: Array) -> Array:
    """For the paper's methods, whose step no longer changes x: rounding can explain that."""
    noise = 8 * eps ** (2 / 3) * state.progress.largest_eigenvalue * size
    return (state.gradient_norm <= noise) | (-state.step.model <= eps * jnp.abs(state.point.fun))


def may_be_on_a_plateau(eps: float, state: Iterate, test: CurvatureTest, gtol: Array) -> Array:
    """A step with no units can land where an exponential has died, and any `gtol` is met there.

    CUTEst's RAT43LS would otherwise end at 120 times its least f.
    """
    met = test.ran & (state.gradient_norm <= gtol) & (state.nit > 0)
    return met & ((test.outcome == cg.NONCONVEX) | ~_is_conditioned(flat(eps), state, test))
