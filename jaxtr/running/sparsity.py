"""Whether an eager call gets a sparse factor. That is settled before its program is compiled."""

import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import concrete_or_error
from scipy.sparse import csr_array

from jaxtr.core import bounds, platform
from jaxtr.core.arrays import dot, finite_or, pseudo_random
from jaxtr.core.factors import cholesky
from jaxtr.core.method import Limits
from jaxtr.core.problem import Problem
from jaxtr.problem import compiling, devices, memory
from jaxtr.problem.tracing import Program
from jaxtr.problem.trees import is_traced
from jaxtr.running.sensitivity import Theta
from jaxtr.sparse import search
from jaxtr.sparse.bridge import Host
from jaxtr.sparse.ldl import SLACK, Analysis
from jaxtr.sparse.pattern import MOST_ENTRIES, Pattern

T = TypeVar("T")

SIZES = range(129, MOST_ENTRIES // 32)  # below, a dense factor is as quick
# A row of J is dense if nearly all of so many probes meet it, each in one column of so many.
PROBES, SPACING = 16, 32
JITTERS = 1e-2, 1e-4, 1e-6, 0  # of x; too much would turn the cells of a fine mesh inside out
MOST_DENSE_ROWS = 50  # each adds about one CG step

_analyses: weakref.WeakKeyDictionary[Program, dict[Any, Analysis]] = weakref.WeakKeyDictionary()


@compiling.jit()
def _products(theta: Theta, x: Array, jitter: Array, rows: Any, v: Array) -> list[Array]:
    """Hv, less J'J of the dense rows; then Jv of the residuals, and of the constraints; and
    whether the point is inside the domain.

    They are taken beside x and with all constraints active, so that no entry is zero by chance.
    """
    problem, v = theta[0].problem(theta[1]), v.reshape(x.shape)
    size = jnp.where(jnp.any(x != 0), abs(x) + jnp.mean(abs(x)), 1)
    x = bounds.feasible(problem, x + jitter * size * pseudo_random(x))
    here = replace(theta[0], dense_rows=rows[0]).problem(theta[1]).evaluate(x)
    images = [here.factorisable(v), here.jacobian(v) if here.jacobian else rows[0], rows[1]]
    if (constraints := problem.constraints) is not None:

        def terms(c: Array) -> Array:
            change = jnp.where(rows[1], 0, c - lax.stop_gradient(c))
            return dot(pseudo_random(c), c) + dot(2 + pseudo_random(c, 1), change**2)

        images[0] += constraints.evaluate(x, terms).hessian(v)
        images[2] = constraints.jacobian(x)[0](v)
    inside = jnp.isfinite(here.point.fun) & jnp.isfinite(images[0]).all()
    return [*(finite_or(image.astype(x.dtype), 0).ravel() for image in images), inside]


def answered(asking: search.Asking[T], product: Callable[[np.ndarray], np.ndarray]) -> T:
    try:
        v = next(asking)
        while True:
            v = asking.send(product(v))
    except StopIteration as end:
        return end.value


def _analysis(theta: Theta, x: Array, problem: Problem) -> Analysis | None:
    """The last, if it still holds: the arrays that give the pattern may be arguments."""
    objective, size, rng = theta[0], x.size, np.random.default_rng(0)
    outputs = objective.squares and objective.hessp is None and objective, objective.constraints
    shapes = (own.output.program.shapes[0].shape if own else 0 for own in outputs)
    none = tuple(np.zeros(shape, bool) for shape in shapes)
    known = _analyses.setdefault(objective.output.program, {})
    theta, key, error = jax.device_put(theta), none[1].size, problem.product_error

    v = rng.uniform(1, 2, size).astype(x.dtype)
    jitters = np.array(JITTERS, x.dtype)
    jitter = next((j for j in jitters if _products(theta, x, j, none, v)[-1]), jitters[-1])

    def products(rows: Any, v: np.ndarray) -> list[Array]:
        return _products(theta, x, jitter, rows, v.astype(x.dtype))[:-1]

    def product_without(rows: Any) -> Callable[[np.ndarray], np.ndarray]:
        return lambda v: np.asarray(products(rows, v)[0], float)

    if last := known.get(key):
        product = product_without(last.dense_rows)
        matrix = answered(last.pattern.sampled(), product)
        if not search.unexplained(matrix, v, product(v), SLACK * error**0.5)[0].any():
            return last
    rows = none
    if any(map(np.size, none)):
        probes = [products(none, v * (rng.random(size) < 1 / SPACING))[1:] for _ in range(PROBES)]
        met = (np.count_nonzero(each, axis=0) >= PROBES - 2 for each in zip(*probes, strict=True))
        few = (own & (own.sum() <= MOST_DENSE_ROWS) for own in met)
        rows = tuple(own.reshape(like.shape) for own, like in zip(few, none, strict=True))
    product, nothing = product_without(rows), csr_array((size, size))
    whole = answered(search.completed(nothing, v, product(v), error, MOST_ENTRIES), product)
    if whole is None:
        return None
    pattern = Pattern(whole)
    analysis = known.setdefault(key, Analysis(pattern, rows, error, problem.step_work))
    analysis.pattern, analysis.dense_rows = pattern, rows
    return analysis


def host_for(theta: Theta, x: Array) -> Host | None:
    """A sparse factor, if one would pay near x."""
    if x.size not in SIZES or not platform.current().sparse:
        return None
    if is_traced((theta, x, memory.probe())):
        return None
    problem, x = theta[0].problem(theta[1]), jnp.asarray(x)
    if not problem.allows_matrices or len(set(devices.holding((theta, x)))) > 1:
        return None
    if (analysis := _analysis(theta, x, problem)) is None:
        return None
    host = Host(analysis)
    # A run of CG takes 4n steps at most.
    rival = cholesky.cost(problem) if problem.size in cholesky.SIZES else 4 * problem.size
    return host if host.handle.numbers[-2] <= rival else None


def differentiated(theta: Theta, limits: Limits, x: Array) -> Theta:
    """With a sparse factor, if the only transformations around the call are derivatives."""
    if x.size not in SIZES:
        return theta
    try:
        known, _, x = jax.tree.map(lambda a: concrete_or_error(None, a), (theta, limits, x))
    except jax.errors.ConcretizationTypeError:
        return theta
    return attached(theta, host_for(known, x))


def attached(theta: Theta, host: Host | None) -> Theta:
    if host is None:
        return theta
    (objective, inputs), rows = theta, host.ldl.analysis.dense_rows
    own, theirs = (mask if mask.any() else None for mask in rows)
    constraints = objective.constraints and replace(objective.constraints, dense_rows=theirs)
    return replace(objective, sparse=host.handle, dense_rows=own, constraints=constraints), inputs
