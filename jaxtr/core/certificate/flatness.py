"""If some direction is flat, is it a tail, a slope that rounding hides, or a symmetry?

A direction is flat if its curvature is lost in the rounding of H, or if moving x along it by its
own size changes the model by no more than the rounding of f. Those two bounds make a diagonal
matrix S, and inv(H + S) S keeps the flat part of a vector. H + S is definite unless x is a saddle,
so CG ends however singular H is.

Along a symmetry f has no slope, and rises on both sides of x or on neither. Along a tail it rises
on one.

That size misleads where a variable has an offset, as a date has, or has drifted along a symmetry:
the little curvature that is left on its tail adds up, over so long a way. Such a variable is known
by being *buried*: every exponential that it feeds has lost half its digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core import bounds, cg, curvature_test
from jaxtr.core.arrays import count, divide, dot, eps_of, finite_or, largest, select, some
from jaxtr.core.problem import Point, Problem, Saturation
from jaxtr.core.subproblem import Task
from jaxtr.core.tolerances import CLEAR, NEGLIGIBLE, flat, jitter

# The vectors that are tried: two whole, and then the flat parts of four. In float32 a thousand
# small variables, each all but flat, add up to hide a tail, so the dominant ones go first alone.
# The last two are for a start that was on a tail already.
RESCALED, RUN_OFF, DOMINANT, TRAVELLED, POSITION, NOISE = range(6)
# Before them go two for any buried variables: each one's own way down, and the way they came.
DEEPER, ONWARD = -2, -1
PASSES = 2  # of the filter; one leaves enough of the stiff directions to hide a tail in float32
AHEAD, BEHIND, LOOKS = 0, 1, 6  # along each; the rest move x by its rounding, and see the slope
SHORT_OF_ZERO = 0.9  # v may be x itself, and a function of x / |x| has no value at zero


class Neighbourhood(NamedTuple):
    """The sizes against which flatness is judged."""

    span: Array  # of each variable; zero for one on a bound
    sensitivity: Array
    rounding: Array  # a change of the model by less than this is flat
    noise: Array  # of f
    least_slope: Array  # over the size of x, that may still be left at a minimiser


class Descent(NamedTuple):
    direction: Array
    curvature: Array  # of H + S along it; zero if none was found to be negative


class Flatness(NamedTuple):
    tail: Array  # the variables that move along one
    scale_free: Array  # x has grown, but f is a function of x / |x|, which has no tail
    sloped: Array  # f falls along a flat direction
    curved: Array  # f rises along one by more than its curvature explains
    solved: Array  # every run of CG was
    descent: Descent
    evaluations: Array
    products: Array


def unexamined(x: Array) -> Flatness:
    zeros, no = jnp.zeros_like(x), jnp.asarray(False)
    descent = Descent(zeros, jnp.zeros((), x.dtype))
    return Flatness(zeros > 0, no, no, no, ~no, descent, count(0), count(0))


def _movers(v: Array, span: Array) -> Array:
    """The variables that have a real share in v."""
    share = divide(jnp.abs(v), span)
    large = jnp.abs(v) >= largest(v) / CLEAR**2
    return large & (share >= largest(jnp.where(large, share, 0)) / CLEAR) & (share > 0)


def _run_off(x: Array, start: Array) -> tuple[Array, Array]:
    """The variables that have grown most, and by what factor.

    Far enough out, a ratio such as a / (t + b) has lost t, and looks like a symmetry from nearby.
    """
    growth = jnp.abs(x) / jnp.maximum(jnp.abs(start), 1)
    return (growth > CLEAR) & (growth > jnp.sqrt(largest(growth))), largest(growth)


def _vector(task: Task, x: Array, start: Array, near: Neighbourhood, k: Array) -> Array:
    """The k-th that is tried. It is chosen by masks, or XLA would hold all six in memory."""
    far, terms = _run_off(x, start)[0], near.sensitivity * jnp.abs(x)
    kept = (k == TRAVELLED) | ((k == RESCALED) & some(far)) | ((k == RUN_OFF) & far)
    kept |= (k == DOMINANT) & (terms > largest(terms) / CLEAR)
    kept |= (k == POSITION) & some(start != 0)  # from zero, it is the way travelled
    noise = near.span * divide(jnp.where(k == NOISE, task.noise, 0), largest(task.noise))
    v = jnp.where(kept, x, noise) - jnp.where(k == TRAVELLED, start, 0)
    return jnp.where(near.span > 0, v, 0)


def _burying(x: Array, start: Array, span: Array, deeper: Array, k: Array) -> Array:
    way = jnp.where(deeper != 0, x - start, 0)
    return jnp.where(k == DEEPER, deeper * span, divide(way, largest(divide(way, span))))


def _flat_part(
    problem: Problem,
    x: Array,
    near: Neighbourhood,
    budget: Array,
    v: Array,
    passes: Array,
    before: Flatness,
) -> tuple[Array, Array, Flatness]:
    """With v'Hv for that part, and what CG has met so far."""
    hessian = problem.evaluate(x).hessian
    least = min(max(flat(problem.eps), CLEAR * problem.product_error), 0.01)
    # In these variables H + S has a unit diagonal, of which S has this share.
    soft = jnp.sqrt(near.rounding)
    whole = jnp.hypot(near.sensitivity * near.span, soft)
    scale, share = divide(near.span, whole), least + divide(soft, whole) ** 2

    def product(u: Array) -> Array:
        return finite_or(scale * hessian(scale * u), 0) + share * u

    def filtered(_: Array, carry: tuple[Array, Array, Flatness]) -> tuple[Array, Array, Flatness]:
        u, found = divide(carry[0], scale), carry[2]
        # A unit diagonal leaves eigenvalues of a few, and a chain of neighbours fills the whole
        # range down to S. CG then needs all of the bound, and a run cut short confirms nothing.
        steps = jnp.minimum(budget - found.products, curvature_test.most_steps(x, CLEAR))
        far, size = jnp.full_like(soft, jnp.inf), largest(share * u)
        truncation = cg.Truncation(jnp.zeros_like(far), far, eps_of(x) ** 0.5, steps)
        solution = cg.truncated_cg(product, -divide(share * u, size), truncation)
        saddle, z = solution.outcome == cg.NONCONVEX, size * solution.step
        descent = Descent(scale * solution.direction, solution.curvature)
        steeper = saddle & (descent.curvature < found.descent.curvature)
        found = found._replace(
            solved=found.solved & (solution.outcome != cg.TRUNCATED),
            descent=select(steeper, descent, found.descent),
            products=found.products + solution.steps,
        )
        return jnp.where(saddle, 0, finite_or(scale * z, 0)), dot(z, share * (u - z)), found

    return lax.fori_loop(count(0), passes, filtered, (v, jnp.zeros_like(soft), before))


def _along(
    problem: Problem, point: Point, v: Array, behind: Array, near: Neighbourhood, energy: Array
) -> tuple[Array, Array, Array, Array]:
    """Whether f changes on either side; on just one; whether it falls; and is spent ahead."""

    def look(k: Array) -> tuple[Array, Array]:
        x = jnp.where(k == BEHIND, behind, point.x + jitter(problem.eps, point.x, k))
        there = problem.evaluate(bounds.feasible(problem, jnp.where(k == AHEAD, point.x + v, x)))
        rise = finite_or(there.point.fun - point.fun, jnp.inf)
        return rise, dot(finite_or(there.point.gradient, 0), v)

    rises, slopes = lax.map(look, jnp.arange(LOOKS, dtype=jnp.int32))
    # A weak ridge can hold a minimum that does not show in f, but it shows in the slope.
    spent = (rises[AHEAD] <= near.noise) & (slopes[AHEAD] <= 0)
    rises, slopes = rises[: BEHIND + 1], slopes[BEHIND + 1 :]
    allowed, least = near.noise + energy, near.least_slope
    curved = largest(rises) > CLEAR * allowed
    # On the floor of a steep valley, rounding x makes g large, but only across the valley. What is
    # left in v of stiff directions adds a slope that Cauchy and Schwarz's inequality bounds.
    sloped = (
        jnp.min(jnp.abs(slopes)) > CLEAR * jnp.ptp(slopes) + least**0.5 * (least + energy) ** 0.5
    )
    # A tail still falls ahead, if by nothing beside its change behind.
    lopsided = curved & some((rises <= allowed) & (-rises <= allowed + largest(rises) / CLEAR**2))
    return curved, lopsided, sloped | (jnp.min(rises) < -CLEAR * allowed), spent


def measure(
    task: Task,
    point: Point,
    start: Array,
    near: Neighbourhood,
    budget: Array,
    known: Saturation,
    regular: Array,
) -> Flatness:
    """At what seems a `regular` minimum, only the buried variables are tried."""
    problem, x, span = task.problem, point.x, near.span
    far, growth = _run_off(x, start)
    sunk = some(far & (known.deeper != 0))  # so f is level for want of a slope, and not by symmetry

    def tail_of(found: Flatness) -> Array:
        """Beside a kink, as of max(0, x)², f can be truly level on one side. Smooth ones cannot."""
        return found.tail & (some(found.tail & known.may_feed) | (not problem.piecewise))

    def examine(k: Array, carry: tuple[Flatness, Array]) -> tuple[Flatness, Array]:
        before, k = carry[0], count(k)
        v, buried, whole = _vector(task, x, start, near, k), k < RESCALED, k <= RUN_OFF
        if problem.saturation is not None:
            v = jnp.where(buried, _burying(x, start, span, known.deeper, k), v)
        decided = some(tail_of(before)) & ~before.scale_free
        passes = jnp.where(whole | decided, 0, count(PASSES))
        v, energy, found = _flat_part(problem, x, near, budget, v, passes, before)
        behind = jnp.where(whole & ~buried, x - v + divide(v, growth), x - SHORT_OF_ZERO * v)
        curved, lopsided, falls, spent = _along(problem, point, v, behind, near, abs(energy))
        # Where the slope has underflowed, the rise behind may be too far back to see.
        sinking = spent & (v != 0) & (lopsided | (point.gradient == 0))
        tail = jnp.where(buried, sinking, lopsided & _movers(v, span))
        return found._replace(
            tail=jnp.where(some(before.tail), before.tail, tail),
            scale_free=before.scale_free | ((k == RESCALED) & some(far) & ~curved & ~sunk),
            sloped=before.sloped | (falls & ~whole),
            curved=before.curved | (curved & ~whole),
        ), v

    first = jnp.where(some(known.deeper != 0), count(DEEPER), RESCALED)
    end = jnp.where(regular, count(RESCALED), NOISE + 1)
    found, v = lax.fori_loop(first, end, examine, (unexamined(x), x))
    tail = tail_of(found)
    if problem.saturation is not None:
        # With a curved symmetry mixed into a tail, f rises on both sides, but its terms show it.
        spent = problem.saturation(point, v).spent & (largest(divide(v, span)) > NEGLIGIBLE)
        movers = _movers(jnp.where(known.fed_by, v, 0), span)
        tail = jnp.where(some(tail) | regular, tail, spent & movers)
    return found._replace(tail=tail, evaluations=1 + LOOKS * (end - first))
