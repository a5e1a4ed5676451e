"""The preconditioned stage's share of the certificate: what is measured at x, at any size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.core import bounds, cg, loops
from jaxtr.core.arrays import count, divide, every, finite_or, length, select, some
from jaxtr.core.certificate import flatness, steadiness
from jaxtr.core.certificate.table import Findings
from jaxtr.core.curvature_test import CurvatureTest
from jaxtr.core.problem import Point, Problem
from jaxtr.core.state import Cache, Iterate
from jaxtr.core.subproblem import Task
from jaxtr.core.tolerances import (
    CLEAR,
    FAR,
    NEGLIGIBLE,
    flat,
    least_decrease,
    value_error,
    working,
)

CANCELLATION = 30  # of the terms of x'Hx, in length; along a symmetry x does not grow so


class Examination(NamedTuple):
    findings: Findings
    test: CurvatureTest  # with any negative curvature that has been found since
    isolated: Array
    plateau: Array  # the variables that `Findings.tail` is about
    evaluations: Array
    products: Array


def _magnitude(problem: Problem, point: Point, cache: Cache, sensitivity: Array) -> Array:
    """A variable that ends at zero has no size, and the loop lends it a trace of where it has been.

    That would dwarf one that is rightly tiny, and make any gradient look like rounding. So the
    trace counts only if zero itself is as good.
    """
    own, vanished = length(sensitivity * point.x), abs(point.x) <= flat(problem.eps) * cache.reach
    fun = problem.evaluate(bounds.feasible(problem, jnp.where(vanished, 0, point.x))).point.fun
    rise = finite_or(fun - point.fun, jnp.inf)
    lent = length(sensitivity * cache.extent(problem.eps, point.x))
    return jnp.where(rise <= least_decrease(problem.eps, own, point.fun), lent, own)


def _precision(
    eps: float, magnitude: Array, fun: Array, condition: Array, left: Array
) -> tuple[Array, Array]:
    """Whether x has three digits; and whether, failing that, their loss does not show in f.

    The bound on the error is that of least squares. What is `left` of the step is a sample of it.
    """
    error = left + eps * condition * (magnitude + condition * jnp.sqrt(fun) / 4)
    immaterial = (CLEAR * (eps * magnitude) ** 2 <= fun) & (CLEAR * eps * condition <= 1)
    return error <= NEGLIGIBLE * magnitude, immaterial


def examine(task: Task, state: Iterate, test: CurvatureTest) -> Examination:
    """If the test did not run, the solve is out of iterations, and only a reason is wanted."""
    problem, point, step, cache = task.problem, state.point, state.step, state.cache
    assert cache is not None
    assert test.scale is not None
    assert test.softest is not None
    (x, fun, gradient, *_), eps = point, working(problem.eps)
    free = (test.scale > 0) | ~test.ran
    inside = free if problem.box is None else free & bounds.interior(problem.box, x)
    sensitivity, span = jnp.where(free, cache.sensitivity, 0), jnp.maximum(abs(x), abs(state.start))
    span = jnp.where(inside, jnp.where(span > 0, span, 1), 0)
    magnitude = _magnitude(problem, point, cache, sensitivity)
    # Where f is near zero, what hides a variable is the rounding of the others.
    rounding = CLEAR**2 * value_error(eps, fun) + (flat(eps) * magnitude) ** 2
    rounding = jnp.maximum(rounding, jnp.finfo(x.dtype).tiny)

    # 1. Is H definite, and is that curvature real? A variable that f hardly feels may have had no
    # share in the step, and takes its own.
    faint = (sensitivity * span) ** 2 + jnp.abs(gradient) * span
    faint = inside & (faint <= jnp.maximum(rounding, jnp.finfo(x.dtype).tiny / eps**2))
    own = jnp.clip(finite_or(-divide(divide(gradient, sensitivity), sensitivity), 0), -span, span)
    solved = test.ran & (test.outcome == cg.SOLVED)
    probe, least_error = jnp.where(faint, own, step.direction), eps * jnp.sqrt(jnp.abs(fun))
    seen = steadiness.measure(problem, point, probe, sensitivity, test.softest, solved, least_error)
    # Products along a basis keep the digits of J, and CG only those of J'J.
    error = (
        working(problem.product_error)
        if problem.gradients_per_product == 0
        else problem.product_error
    )
    real = seen.steady & (
        seen.softest > ((CLEAR * error) ** 2 if task.rules.formed else CLEAR * error)
    )
    definite, condition = solved & real, jnp.sqrt(divide(1, jnp.abs(seen.softest)))
    isolated = definite & ~some(seen.drifts) & every((sensitivity > 0) | ~free)
    isolated &= ~some(faint & (gradient == 0))

    # Is x the minimiser of that model? The error in g grows with the condition. Noise in f, as
    # from an inner solver, may keep the promise above its rounding, but not the step long.
    left = length(sensitivity * step.direction)
    precise, immaterial = _precision(eps, magnitude, jnp.abs(fun), condition, left)
    blur = jnp.where(definite, jnp.minimum((eps * condition) ** 2, NEGLIGIBLE), 0) * jnp.abs(fun)
    stationary = -step.model <= least_decrease(problem.eps, magnitude, fun) + blur
    stationary |= isolated & (left <= flat(eps) * magnitude) & ~state.progress.blocked
    stationary &= step.conclusive
    # Where the data are separable, the terms of g can cancel to nothing while f still falls.
    blind = every(gradient == 0) & (steadiness.OUTWARD_BY**2 * seen.energy <= jnp.abs(fun))
    blind &= -seen.outward > NEGLIGIBLE * jnp.abs(fun) + 2 * eps * magnitude**2
    regular = ~blind & isolated & stationary & precise

    # 2. If some direction is flat, is it a tail?
    noise = CLEAR * (least_decrease(problem.eps, magnitude, fun) + seen.noise)
    exact = jnp.abs(fun) <= (CLEAR * eps * magnitude) ** 2  # f is nothing but the rounding of x
    least_slope = jnp.where(exact, noise, CLEAR * value_error(eps, fun))
    near = flatness.Neighbourhood(span, sensitivity, rounding, noise, least_slope)
    asked, budget = test.ran & ~regular, task.limits.maxhev - state.nhev - seen.looks

    def measure(on: Array, _: object) -> tuple[flatness.Flatness, Array]:
        at = point._replace(x=jnp.where(on, x, state.start))  # or XLA would hoist the work out
        return flatness.measure(task, at, state.start, near, budget)

    level, fed = loops.only_if(asked, measure, (flatness.unexamined(x), jnp.zeros_like(x, bool)))
    # Exact zeros are a true flat minimum or an unused variable, unless they may be underflow.
    fading = (seen.drifts & (jnp.abs(own) > NEGLIGIBLE / CLEAR * span)) & problem.saturates
    lost = (faint & jnp.where(sensitivity > 0, fading, fed)) | (blind & (x != 0))
    plateau = jnp.where(some(lost), lost, level.tail) & ~level.scale_free

    # 3. If not, is it a symmetry, or a valley that rounding hides? There x grows until its terms
    # cancel. And beside real curvature that is all but flat, "flat" may only mean too soft to see.
    grown = jnp.minimum(length(sensitivity * (x - state.start)), magnitude)
    net = jnp.sqrt(jnp.abs(seen.energy) + jnp.abs(fun))
    # Unless x is a null vector outright, as where Ax = 0 is solved: then nothing is left to hide.
    null = (net**2 <= 2 * seen.noise + (eps * magnitude) ** 2) & (length(x) < FAR * task.first_size)
    grown = jnp.where(null, 0, grown)
    valley = (grown > CANCELLATION * net) & ~definite & (level.curved | ~test.ran)
    hidden = (eps * grown**2 > NEGLIGIBLE * net**2) | (real & (seen.softest < flat(eps)))
    # Nor can a curved valley be told from a symmetry once rounding shows in an f that is not zero.
    blurred = (NEGLIGIBLE * jnp.abs(fun) < noise) & (noise < jnp.abs(fun))
    hidden |= level.sloped | (level.curved & blurred)
    imprecise = jnp.where(definite, ~precise & ~immaterial, hidden)

    negative = (level.descent.curvature < 0) & (task.rules.probe_steps > 0)
    found = test._replace(
        direction=level.descent.direction,
        curvature=level.descent.curvature,
        outcome=count(cg.NONCONVEX),
        largest_eigenvalue=0 * test.largest_eigenvalue,
    )
    findings = Findings(
        out_of_products=~level.solved & (level.products >= budget),
        regular=regular,
        tail=some(plateau),
        valley=valley,
        unconfirmed=~level.solved | (step.outcome == cg.TRUNCATED) & ~stationary,
        imprecise=imprecise,
        noisy=~stationary & ~negative & (cache.significance < CLEAR**2),
        descends=~stationary | negative,
        stationary=stationary & ~negative,
    )
    evaluations = 1 + seen.looks + flatness.EVALUATIONS * count(asked)
    steeper = (test.outcome == cg.NONCONVEX) & (test.curvature < found.curvature)
    test = select(negative & ~steeper, found, test)
    return Examination(findings, test, isolated, plateau, evaluations, seen.looks + level.products)


def nothing(x: Array, test: CurvatureTest) -> Examination:
    no, nowhere = jnp.asarray(False), jnp.zeros_like(x, bool)
    return Examination(
        Findings(*(no for _ in Findings._fields)), test, no, nowhere, count(0), count(0)
    )


def examine_if(wanted: Array, task: Task, state: Iterate, test: CurvatureTest) -> Examination:
    def at_x(on: Array, _: object) -> Examination:
        x = jnp.where(on, state.point.x, state.start)  # or XLA would hoist the work out
        found = examine(task, state._replace(point=state.point._replace(x=x)), test)
        return jax.tree.map(jnp.asarray, found)

    able = task.limits.maxhev - state.nhev >= steadiness.MOST_LOOKS
    found = loops.only_if(wanted & able, at_x, nothing(state.start, test))
    short = found.findings.out_of_products | (wanted & ~able)
    return found._replace(findings=found.findings._replace(out_of_products=short))
