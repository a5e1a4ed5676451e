"""The preconditioned stage's share of the certificate: what is measured at x, at any size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.core import bounds, cg, loops, progress
from jaxtr.core.arrays import count, divide, every, finite_or, length, select, some
from jaxtr.core.certificate import flatness, steadiness
from jaxtr.core.certificate.flatness import Flatness, Neighbourhood
from jaxtr.core.certificate.steadiness import Steadiness
from jaxtr.core.certificate.table import Findings
from jaxtr.core.curvature_test import CurvatureTest
from jaxtr.core.iterate import Cache, Iterate
from jaxtr.core.problem import Point, Problem, Saturation
from jaxtr.core.subproblem import Task
from jaxtr.core.tolerances import (
    CLEAR,
    FAR,
    NEGLIGIBLE,
    STEADY,
    flat,
    gradient_error,
    least_curvature,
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


class Sizes(NamedTuple):
    free: Array  # the variables that no bound holds
    span: Array  # the size of each; zero on a bound
    sensitivity: Array  # the root of H's diagonal
    magnitude: Array
    rounding: Array  # a change of the model by less than this is flat
    faint: Array  # the variables that change it by less, over their span
    own_step: Array  # Newton's, for each variable alone


class Curvature(NamedTuple):
    seen: Steadiness
    real: Array  # the softest curvature is steady, and more than the error of a product
    definite: Array
    isolated: Array
    stationary: Array  # the model promises no more than rounding
    precise: Array  # x has three digits
    immaterial: Array  # failing that, their loss does not show in f
    blind: Array  # g has vanished, but only by rounding

    @property
    def is_regular(self) -> Array:
        return ~self.blind & self.isolated & self.stationary & self.precise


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


def _sizes(problem: Problem, state: Iterate, test: CurvatureTest) -> Sizes:
    assert state.cache is not None
    assert test.scale is not None
    (x, fun, gradient, *_), eps = state.point, working(problem.eps)
    free, tiny = (test.scale > 0) | ~test.ran, jnp.finfo(x.dtype).tiny
    inside = free if problem.box is None else free & bounds.interior(problem.box, x)
    span = jnp.maximum(abs(x), abs(state.start))
    span = jnp.where(inside, jnp.where(span > 0, span, 1), 0)
    sensitivity = jnp.where(free, state.cache.sensitivity, 0)
    magnitude = _magnitude(problem, state.point, state.cache, sensitivity)
    # Where f is near zero, what hides a variable is the rounding of the others.
    rounding = jnp.maximum(CLEAR**2 * value_error(eps, fun) + (flat(eps) * magnitude) ** 2, tiny)
    effect = (sensitivity * span) ** 2 + jnp.abs(gradient) * span
    faint = inside & (effect <= jnp.maximum(rounding, tiny / eps**2))
    own = jnp.clip(finite_or(-divide(divide(gradient, sensitivity), sensitivity), 0), -span, span)
    return Sizes(free, span, sensitivity, magnitude, rounding, faint, own)


def _has_vanished(problem: Problem, state: Iterate, sizes: Sizes) -> Array:
    """g is zero, or what is left where its terms cancel: more than the rounding of x explains."""
    (_, fun, gradient, *_), eps = state.point, working(problem.eps)
    if not problem.exponential:
        return every(gradient == 0)
    scaled = length(finite_or(divide(gradient, sizes.sensitivity), 0))
    explained = (scaled > 0) & (scaled <= gradient_error(eps, sizes.magnitude, fun))
    return every(jnp.abs(gradient) <= progress.cancelled(eps, state.progress)) & ~explained


def _is_blind(problem: Problem, state: Iterate, seen: Steadiness, magnitude: Array) -> Array:
    """Where the data are separable, the terms of g can cancel to nothing on a tail."""
    eps, by, out = working(problem.eps), steadiness.OUTWARD_BY, seen.outward
    fun, noise = jnp.abs(state.point.fun), 2 * eps * magnitude**2
    falls = (by**2 * seen.energy <= fun) & (-out.rise > NEGLIGIBLE * fun + noise)
    if not problem.exponential:
        return falls
    # Those of f may cancel too, and H is then too weak to rule out a slope that has rounded away.
    size, expected = length(state.point.x), by * seen.energy
    unseen = progress.cancelled(eps, state.progress) * size
    weak = (noise < seen.energy) & (NEGLIGIBLE * seen.energy < unseen)
    # Near zero the look is too short to tell. On a tail x has grown, or H fades as it does.
    weak &= (size >= length(state.start)) | (out.predicted < (1 - 1 / CLEAR) * expected)
    # Beyond a true minimum, the slope is the integral of that curvature, and f that of the slope.
    holds = out.slope > (1 - STEADY) * jnp.minimum(expected, out.predicted)
    holds &= out.slope <= (1 + STEADY) * jnp.maximum(expected, out.predicted)
    gain = by * out.slope
    holds &= jnp.abs(out.rise - gain / 2) <= STEADY * gain + value_error(eps, fun)
    return falls | (weak & ~holds & (out.rise <= CLEAR * unseen))


def _curvature(task: Task, state: Iterate, test: CurvatureTest, sizes: Sizes) -> Curvature:
    """Question 1. Is H definite, is that curvature real, and is x the minimiser of the model?"""
    assert test.softest is not None
    problem, point, step = task.problem, state.point, state.step
    eps, fun, magnitude = working(problem.eps), jnp.abs(point.fun), sizes.magnitude
    solved = test.ran & (test.outcome == cg.SOLVED)
    # A variable that f hardly feels may have had no share in the step, and takes its own.
    whole = jnp.where(sizes.faint, sizes.own_step, step.direction)
    vanished, slope_error = _has_vanished(problem, state, sizes), eps * jnp.sqrt(fun)
    seen = steadiness.measure(
        problem, point, whole, sizes.sensitivity, test.softest, solved, slope_error, vanished
    )
    # Products along a basis keep the digits of J, and CG only those of J'J.
    exact_products = problem.gradients_per_product == 0
    least = CLEAR * (working(problem.product_error) if exact_products else problem.product_error)
    real = seen.steady & (seen.softest > (least**2 if task.rules.formed else least))
    definite, condition = solved & real, jnp.sqrt(divide(1, jnp.abs(seen.softest)))
    isolated = definite & ~some(seen.drifts) & every((sizes.sensitivity > 0) | ~sizes.free)
    isolated &= ~some(sizes.faint & (point.gradient == 0))

    # The bound on the error in x is that of least squares. What is left of the step is a sample.
    left = length(sizes.sensitivity * step.direction)
    error = left + eps * condition * (magnitude + condition * jnp.sqrt(fun) / 4)
    immaterial = (CLEAR * (eps * magnitude) ** 2 <= fun) & (CLEAR * eps * condition <= 1)

    # The error in g grows with the condition. Noise in f, as from an inner solver, may keep the
    # promise above its rounding, but not the step long.
    blur = jnp.where(definite, jnp.minimum((eps * condition) ** 2, NEGLIGIBLE), 0) * fun
    stationary = -step.model <= least_decrease(problem.eps, magnitude, fun) + blur
    stationary |= isolated & (left <= flat(eps) * magnitude) & ~state.progress.blocked

    blind = vanished & _is_blind(problem, state, seen, magnitude)
    precise, stationary = error <= NEGLIGIBLE * magnitude, stationary & step.conclusive
    return Curvature(seen, real, definite, isolated, stationary, precise, immaterial, blind)


def _neighbourhood(problem: Problem, fun: Array, sizes: Sizes, seen: Steadiness) -> Neighbourhood:
    eps = working(problem.eps)
    noise = CLEAR * (least_decrease(problem.eps, sizes.magnitude, fun) + seen.noise)
    exact = jnp.abs(fun) <= (CLEAR * eps * sizes.magnitude) ** 2  # f is only the rounding of x
    least_slope = jnp.where(exact, noise, CLEAR * value_error(eps, fun))
    return Neighbourhood(sizes.span, sizes.sensitivity, sizes.rounding, noise, least_slope)


def _saturation(problem: Problem, point: Point, sizes: Sizes, seen: Steadiness) -> Saturation:
    """Where the arguments show no variable to be buried, one whose curvature fades may be."""
    if problem.saturation is None:
        return Saturation.none(point.x)
    known = problem.saturation(point, point.x)
    deeper = jnp.where(sizes.span > 0, known.deeper, 0)
    downhill = jnp.where(seen.drifts, jnp.sign(sizes.own_step), 0)
    return known._replace(deeper=jnp.where(some(deeper != 0), deeper, downhill))


def _plateau(
    problem: Problem, x: Array, sizes: Sizes, shape: Curvature, level: Flatness, fed: Array
) -> Array:
    """Question 2. Which variables are on a tail, or have lost their hold on f?"""
    fading = shape.seen.drifts & (jnp.abs(sizes.own_step) > NEGLIGIBLE / CLEAR * sizes.span)
    # Exact zeros are a true flat minimum or an unused variable, unless they may be underflow.
    lost = sizes.faint & jnp.where(sizes.sensitivity > 0, fading & problem.saturates, fed)
    lost |= shape.blind & (x != 0) & (fed | ~some(fed & (x != 0)))
    return jnp.where(some(lost), lost, level.tail) & ~level.scale_free


def _cancellation(
    task: Task, state: Iterate, sizes: Sizes, seen: Steadiness
) -> tuple[Array, Array]:
    """How far x has grown, term by term of x'Hx, and what those terms net."""
    (x, fun, *_), eps = state.point, working(task.problem.eps)
    grown = jnp.minimum(length(sizes.sensitivity * (x - state.start)), sizes.magnitude)
    net = jnp.sqrt(jnp.abs(seen.energy) + jnp.abs(fun))
    # Where Ax = 0 is solved, x is a null vector outright, and nothing is left to hide.
    null = net**2 <= 2 * seen.noise + (eps * sizes.magnitude) ** 2
    return jnp.where(null & (length(x) < FAR * task.first_size), 0, grown), net


def _is_drowned(task: Task, state: Iterate, seen: Steadiness) -> Array | bool:
    """On separable data, the solve can follow the rounding of g far out, to a negative f.

    That rounding over that distance is then all there is to f, and H has died away.
    """
    if not task.problem.exponential:
        return False
    depth, distance = -state.point.fun, length(state.point.x)
    unseen = progress.cancelled(task.problem.eps, state.progress) * distance
    far = distance > FAR * task.first_size
    return far & (jnp.abs(seen.energy) < depth) & (depth < CLEAR * unseen)


def examine(task: Task, state: Iterate, test: CurvatureTest) -> Examination:
    """If the test did not run, the solve is out of iterations, and only a reason is wanted."""
    problem, point, step, cache = task.problem, state.point, state.step, state.cache
    assert cache is not None
    (x, fun, *_), eps = point, working(problem.eps)
    sizes = _sizes(problem, state, test)
    shape = _curvature(task, state, test, sizes)
    seen, near = shape.seen, _neighbourhood(problem, fun, sizes, shape.seen)
    known = _saturation(problem, point, sizes, seen)
    budget = task.limits.maxhev - state.nhev - seen.looks
    asked = test.ran & (~shape.is_regular | some(known.deeper != 0))

    def measure(on: Array, _: object) -> Flatness:
        at = point._replace(x=jnp.where(on, x, state.start))  # or XLA would hoist the work out
        return flatness.measure(task, at, state.start, near, budget, known, shape.is_regular)

    level = loops.only_if(asked, measure, flatness.unexamined(x))
    plateau = _plateau(problem, x, sizes, shape, level, known.fed_by)
    regular = shape.is_regular & ~some(plateau)

    # Question 3. A symmetry, or a valley that rounding hides? There x grows until its terms cancel,
    # and a slope is the sooner sign. Beside real curvature that is all but flat, "flat" may only
    # mean too soft to see.
    grown, net = _cancellation(task, state, sizes, seen)
    valley = (grown > CANCELLATION * net) | (level.sloped & (grown > CLEAR * net))
    hidden = (eps * grown**2 > NEGLIGIBLE * net**2) | (shape.real & (seen.softest < flat(eps)))
    # Nor can a curved valley be told from a symmetry once rounding shows in an f that is not zero.
    blurred = (NEGLIGIBLE * jnp.abs(fun) < near.noise) & (near.noise < jnp.abs(fun))
    hidden |= level.sloped | (level.curved & blurred) | _is_drowned(task, state, seen)

    negative = (level.descent.curvature < 0) & (task.rules.probe_steps > 0)
    imprecise = jnp.where(shape.definite, ~shape.precise & ~shape.immaterial, hidden)
    if problem.matmul_eps:
        holds = shape.definite & (seen.softest >= least_curvature(problem.matmul_eps))
        regular, imprecise = regular & holds, imprecise | ~holds
    findings = Findings(
        out_of_products=~level.solved & (level.products >= budget),
        regular=regular,
        tail=some(plateau),
        valley=valley & ~shape.definite & (level.curved | ~test.ran),
        unconfirmed=~level.solved | (step.outcome == cg.TRUNCATED) & ~shape.stationary,
        imprecise=imprecise,
        noisy=~shape.stationary & ~negative & (cache.significance < CLEAR**2),
        descends=~shape.stationary | negative,
        stationary=shape.stationary & ~negative,
    )
    evaluations = 1 + seen.looks + level.evaluations
    test, products = _with_descent(test, level.descent, negative), seen.looks + level.products
    return Examination(
        findings, test, shape.isolated & ~some(plateau), plateau, evaluations, products
    )


def _with_descent(test: CurvatureTest, descent: flatness.Descent, negative: Array) -> CurvatureTest:
    """The test, with negative curvature that has been found since if that is steeper."""
    found = test._replace(
        direction=descent.direction,
        curvature=descent.curvature,
        outcome=count(cg.NONCONVEX),
        largest_eigenvalue=0 * test.largest_eigenvalue,
    )
    steeper = (test.outcome == cg.NONCONVEX) & (test.curvature < found.curvature)
    return select(negative & ~steeper, found, test)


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
