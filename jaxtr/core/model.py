"""The quadratic model at x, in scaled variables where the region is a ball."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtr.core import box, region, scaling, stopping
from jaxtr.core.arrays import Operator, count, divide, finite_or, fold, largest, length, only_if
from jaxtr.core.method import Method
from jaxtr.core.state import Iterate, Metric, Problem

DENSE_LIMIT = 40  # up to this many variables, one wide product beats many narrow ones
FIRST_MEASURE = 100  # products spent before the scale is first worth measuring
LONG_RUN = 5  # CG steps


class Model(NamedTuple):
    """In the variables u = s / scale. Those that cannot move have a zero gradient and product."""

    product: Operator
    gradient: Array
    weights: Array  # the scale, or zero for a variable that cannot move
    size: Array  # the length of the gradient
    span: Array  # the length of x
    metric: Metric
    radius: Array
    spent: Array  # products


def is_dense(problem: Problem, method: Method, x: Array) -> bool:
    automatic = method.safeguards and problem.preconditioner is None
    return automatic and x.size <= DENSE_LIMIT and not problem.sharded


def least_cost(problem: Problem, method: Method, x: Array, remeasure: Array) -> Array:
    """The products without which no step can be found."""
    if is_dense(problem, method, x):
        return count(x.size)
    return (1 if problem.box is None else 2) + scaling.PRODUCTS * count(remeasure)


def dense_matrix(product: Operator, x: Array, wide: bool, wanted: ArrayLike = True) -> Array:
    """The products with each unit vector, as rows. `wanted` is for `only_if`."""
    basis = (jnp.eye(x.size, dtype=bool) & wanted).astype(x.dtype).reshape(x.size, *x.shape)
    rows = jax.vmap(product)(basis) if wide else lax.map(product, basis)
    return rows.reshape(x.size, -1)


def _movable(problem: Problem, state: Iterate, metric: Metric, hunting: Array) -> Array:
    """The scale, with zeros for the variables that cannot move."""
    point, weights = state.point, metric.scale
    if problem.box is not None:
        weights = jnp.where(box.held(problem.box, point), 0, weights)
    if problem.rounding is not None:
        # The others must not count on a step that a coarse dtype would round away.
        own_step = jnp.abs(point.gradient) * weights**2
        lost = own_step < problem.rounding[1] * jnp.abs(point.x) / 2
        weights = jnp.where(lost & metric.current, 0, weights)
    # At the floor, a step that rounds away would repeat for ever. So every other time, the finer
    # variables make up for those whose share of it was lost.
    lost = jnp.abs(state.step.direction) < 2 * jnp.finfo(point.x.dtype).eps * jnp.abs(point.x)
    return jnp.where(lost & hunting & (state.nit % 2 == 0), 0, weights)


def _rescaled(state: Iterate, scale: Array, slack: float) -> Array:
    """The radius in a new metric: the last step keeps its share of it, to within a factor."""
    stretch = length(state.step.direction / scale) / state.step.length
    stretch = jnp.where(jnp.isfinite(stretch) & (stretch > 0), stretch, 1)
    return state.region.radius * (stretch / jnp.clip(stretch, 1 / slack, slack))


def _formed(
    problem: Problem, state: Iterate, product: Operator, afresh: Array, budget: Array
) -> tuple[Operator, Metric, Array]:
    """Products by a formed matrix, and the metric and radius that its diagonal gives."""
    x = state.point.x
    matrix = dense_matrix(product, x, problem.wide_products, budget > 0)
    scale, current = scaling.from_matrix(matrix, state.metric.scale, afresh)
    metric = state.metric._replace(scale=scale, current=current, due=count(1))

    def formed(v: Array) -> Array:
        return fold(jnp.add, matrix * v.reshape(-1, 1)).reshape(x.shape)

    return formed, metric, _rescaled(state, scale, slack=4)


def _sampled(
    state: Iterate, product: Operator, assessment: stopping.Assessment, budget: Array
) -> tuple[Metric, Array, Array]:
    """The metric and radius, measured again at ever longer intervals, and the products spent."""
    due = jnp.maximum(state.metric.due, FIRST_MEASURE)
    # Where the model fails after a step or two of CG, H changes too fast for its scale to last.
    steady = (state.step.cg_steps >= LONG_RUN) & (state.search.rho >= region.GOOD)
    routine = ~assessment.finishing & (state.nhev >= due) & steady
    wanted = (assessment.remeasure | routine) & (budget > scaling.PRODUCTS + 1)

    def measure(_: Array, before: tuple[Metric, Array]) -> tuple[Metric, Array]:
        scale = scaling.from_products(product, before[0].scale)
        later = 2 * jnp.minimum(state.nhev, 2**29) + FIRST_MEASURE
        metric = before[0]._replace(scale=scale, current=jnp.asarray(True), due=later)
        return metric, _rescaled(state, scale, slack=1)

    metric, radius = only_if(wanted, measure, (state.metric._replace(due=due), state.region.radius))
    return metric, radius, scaling.PRODUCTS * count(wanted)


def build(
    problem: Problem,
    method: Method,
    state: Iterate,
    hessian: Operator,
    assessment: stopping.Assessment,
    budget: Array,
) -> Model:
    """The model for the next step, for at most `budget` products."""
    x, metric, radius, spent = state.point.x, state.metric, state.region.radius, count(0)
    first = metric.due == 0

    def finite_product(v: Array) -> Array:
        # A variable whose curvature is not finite is treated as flat; the others keep theirs.
        return finite_or(hessian(v), 0)

    product: Operator = finite_product
    if method.safeguards:
        scale = jnp.where(first, scaling.uniform(x, state.gradient_norm), metric.scale)
        state = state._replace(metric=metric._replace(scale=scale))
        if is_dense(problem, method, x):
            afresh = first | assessment.remeasure
            product, metric, radius = _formed(problem, state, product, afresh, budget)
            spent = count(x.size)
        else:
            metric, radius, spent = _sampled(state, product, assessment, budget)

    weights = _movable(problem, state, metric, assessment.hunting)
    gradient = jnp.where(weights > 0, weights * state.point.gradient, 0)
    extent = jnp.where(weights > 0, stopping.extent(x, state.watch, problem.eps), 0)
    size, span = length(gradient), length(extent / metric.scale)
    if method.safeguards:
        # A radius that collapsed in the wrong metric starts again.
        radius = jnp.where(assessment.remeasure, jnp.maximum(size, radius), radius)
        opening = jnp.where(size > 0, problem.daring.first_radius * size, 1 / jnp.min(metric.scale))
        radius = jnp.where(first, opening, radius)
        # On a straight slope the scale is huge, and no search could come back from a step in it.
        pace = largest(weights * divide(gradient, size))
        radius = jnp.fmin(radius, problem.daring.widest * jnp.maximum(largest(x), 1) / pace)

    def scaled(v: Array) -> Array:
        return weights * product(weights * v)

    return Model(scaled, gradient, weights, size, span, metric, radius, spent)
