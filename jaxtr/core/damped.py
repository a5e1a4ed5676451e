"""Step 2 for a sum over points, whose J'J is cheap to form: Levenberg's step, bent to the valley.

The damping takes the place of the radius. It is the same for all variables, since a scale for each,
as Marquardt's, throws a network's idle weights into saturation (Transtrum and Sethna, 2012).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxtr.core import bounds, cg, whitening
from jaxtr.core.arrays import Operator, count, divide, dot, eps_of, finite_or, length, select
from jaxtr.core.factors import cholesky
from jaxtr.core.iterate import Region, Standpoint, Step
from jaxtr.core.problem import Evaluation, Problem
from jaxtr.core.radius import EXCELLENT, GOOD, POOR
from jaxtr.core.tolerances import CLEAR, value_error

WIDEN, MOST_WIDEN = 3, 100  # the radius, after a step that went as foreseen
# Values of f that are spent on the bend once it has fallen, and at most. On the networks of the
# benchmark, 3 and 10 for the first end at much the same error.
TRIES, MOST_TRIES = 6, 24
LONGEST = 2  # multiple of the step
MOST_BEND = 0.5  # of the step's length; a larger correction shows that they will not converge


def resize(region: Region, step: Step, rho: Array, taken: Array) -> Array:
    """The radius is the mean of J'J's diagonal over the damping. The error in rho is about cubic
    in it, so a model that is exact lets the damping go in a few steps."""
    widen = jnp.clip(jnp.abs(1 - rho) ** (-1 / 3), WIDEN, MOST_WIDEN)
    factor = jnp.where(rho < POOR, 1 / 2, jnp.where(step.outcome == cg.SOLVED, widen, 1))
    factor = jnp.where(taken < 1, jnp.maximum(taken, 0.1), factor)
    return jnp.maximum(region.radius * factor, eps_of(rho))


class _Point(NamedTuple):
    """On the path t v + bend, in the variables of the normal equations."""

    t: Array
    bend: Array
    fun: Array


def _along_the_valley(
    correct: Callable[[Array, Array], tuple[Array, Array]],
    model: Operator,
    v: Array,
    fun: Array,
    wanted: Array,
) -> tuple[_Point, Array]:
    """The lowest point that was tried, and the number of tries.

    The bend takes out what J can of the residuals' departure from their line. Its first correction
    is the geodesic acceleration of the paper above, by a difference. Each further one costs a
    gradient, where a new matrix costs dozens, and the loss falls a thousand times lower for them.
    """

    def one_try(carry: tuple[_Point, _Point, Array, Array]) -> tuple[_Point, _Point, Array, Array]:
        (t, bend, last), best, tries, _ = carry
        value, more = correct(t, t * v + bend)
        best = select(value < best.fun, _Point(t, bend, value), best)
        rho = divide(value - fun, model(t))
        longer = (rho > GOOD) & (t >= 1) & (t < LONGEST)
        room = finite_or(MOST_BEND * t * length(v) / length(more), 1)
        contracts = (value < last) & (room >= 1)
        scale = jnp.where(longer, 2, jnp.where(contracts, 1, jnp.clip(room, 0.1, 0.5)))
        bend = scale**2 * (bend + jnp.where((value < last) & (room > 0.1), more, 0))
        following = _Point(scale * t, bend, jnp.where(scale == 1, value, jnp.inf))
        going = longer | (~(rho > EXCELLENT) & (contracts | (t <= 1)))
        going &= tries + 1 < jnp.where(best.fun < fun, TRIES, MOST_TRIES)
        return following, best, tries + 1, going

    straight = _Point(jnp.ones_like(fun), jnp.zeros_like(v), fun)
    start = straight._replace(fun=jnp.full_like(fun, jnp.inf)), straight, count(0), wanted
    return lax.while_loop(lambda carry: carry[3], one_try, start)[1:3]


def step(
    problem: Problem, here: Evaluation, now: Standpoint, wanted: Array
) -> tuple[Step, Array, Array]:
    """The step, the radius that it has, and the values of f that it took."""
    assert here.normal_equations is not None
    point, eps = here.point, eps_of(now.x)
    free = jnp.full_like(point.x, wanted, bool)
    free &= problem.box is None or ~bounds.active(problem.box, point)
    system = here.normal_equations(free)
    diagonal, noise = whitening.diagonal(system.matrix), value_error(problem.eps, now.fun)
    unit, rounding = diagonal.sum() / point.x.size, eps * len(diagonal) ** 0.5

    radius = jnp.where(now.region.radius > 0, now.region.radius, 1)
    # A step too short for f to judge says nothing against the model.
    is_slight = (now.step.model < 0) & (-now.step.model <= noise) & ~now.step.conclusive
    # Beyond this it would change nothing, and take many steps to narrow again.
    widest = unit / jnp.min(jnp.where(diagonal > eps**2 * unit, diagonal, unit)) / rounding
    radius = jnp.minimum(jnp.where(is_slight, MOST_WIDEN, 1) * radius, finite_or(widest, 1))
    # The rounding of each entry would leave the matrix indefinite, so the diagonal covers that too.
    levenberg = system.matrix + jnp.diag(jnp.full_like(diagonal, unit / radius))
    factor, share = cholesky.shifted(levenberg, diagonal, rounding, 4, 1)
    added = unit / radius + share * diagonal

    def solve(right: Array) -> Array:
        return finite_or(cho_solve((factor, True), right), 0)

    v = solve(system.right)
    s = system.to_step(v)
    slope = dot(jnp.where(free, point.gradient, 0), s)
    # s'J'Js falls short of -slope by this.
    damping = dot(added * v, system.right - added * v if len(v) < s.size else v)

    def model(t: Array) -> Array:
        return t * slope - t * t * (slope + damping) / 2

    def correct(t: Array, y: Array) -> tuple[Array, Array]:
        value, right = system.at(bounds.feasible(problem, point.x + system.to_step(y)))
        return value, solve(right - added * y - (1 - t) * system.right)

    # Where f is too coarse to choose among steps, or the bend is lost in the rounding of x, the
    # step is straight. Only such a one can be the last.
    telling = wanted & (-slope > CLEAR * noise) & (length(s) > eps**0.5 * length(point.x))
    (t, bend, _), tries = _along_the_valley(correct, model, v, now.fun, telling)
    found = now.step._replace(
        direction=system.to_step(t * v + bend),
        length=t * length(s),
        model=model(jnp.minimum(t, 1)),
        outcome=jnp.where(t < 1, count(cg.BOUNDARY), cg.SOLVED),
        cg_steps=count(0),
        escape=jnp.asarray(False),
        conclusive=~telling & (damping <= -slope / 2),
        scale=None if now.step.scale is None else jnp.ones_like(s),
    )
    return found, radius * jnp.minimum(t, 1), tries
