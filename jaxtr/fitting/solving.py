"""Solves a fit of either kind in the precision that it calls for, and finds its errors."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr import batch, minimizer
from jaxtr.core import platform, whitening
from jaxtr.core.arrays import matmul
from jaxtr.core.factors import cholesky
from jaxtr.core.method import Limits
from jaxtr.core.tolerances import FEW
from jaxtr.fitting import curves, edges, information
from jaxtr.fitting.data import Data
from jaxtr.fitting.errors import Covariance, Estimate
from jaxtr.fitting.precision import LOST_SPREAD, lost_in_float32, on_host, working_in
from jaxtr.problem import compiling, devices, memory
from jaxtr.problem.batching import Batched
from jaxtr.problem.bounds import Bounds
from jaxtr.problem.least_squares import SumOfSquares
from jaxtr.problem.options import Options, limits_from
from jaxtr.problem.tracing import CALLBACKS
from jaxtr.problem.trees import Split, is_data, is_traced, split
from jaxtr.results.data import after_lost_spread, with_data_checked
from jaxtr.results.result import Result
from jaxtr.running import calls, workers
from jaxtr.running.sensitivity import Theta

_KEEPING = dataclasses.replace(curves.OPTIONS, normal_matrix=True)
_LIMITS = limits_from(curves.OPTIONS.method, None, None, None)


class Posed(NamedTuple):
    fun: Callable[..., Any]  # (free, model, data) -> value
    model: Any
    data: Batched
    start: Any  # with a row for each curve of a batch
    box: Bounds | None
    edges: Bounds | None = None  # the bounds that were given, if the box lies inside them


# The fields of `Estimates`.
Shared = tuple[Split, Batched, Bounds | None, Result, Estimate, str]


class Summary(NamedTuple):
    twice_value: Any  # χ², a deviance or -2 log L; never that of a robust loss
    dof: Any  # None without points
    errors: Estimate


@compiling.jit("absolute")
def _measured(
    theta: Theta, data: Batched, x: Array, members: Array | None, absolute: bool
) -> Summary:
    def one(data: Data, x: Array) -> Summary:
        objective, inputs = own = curves.with_data(theta, data)
        kept = None if data.y is None else jnp.asarray(curves.numbers_kept(data), jnp.int32)
        value = dataclasses.replace(objective, loss=None).value(x, inputs)[0]
        errors, redundant = information.estimate(own, x, absolute, kept)
        return Summary(2 * value, None if kept is None else kept - x.size + redundant, errors)

    if members is not None:
        data, x = data.take(members), x[members]
    return curves.each(theta, one, data, x)


def _inverse(matrix: Any) -> Any:
    if isinstance(matrix, Array):  # the library is slow on a great many small matrices
        root = jax.vmap(whitening.inverse_root)(matrix, jnp.zeros_like(matrix[..., 0]))
        return jax.vmap(matmul)(root.mT, root)
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


@functools.cache
def _constants(size: int, dtype: np.dtype) -> tuple[np.ndarray, float]:
    # Forming J'J squares the condition of J, so it is used only while half the digits are left.
    return np.eye(size, dtype=dtype), float(np.finfo(dtype).eps) ** -0.5 / size


@np.errstate(all="ignore")
def _from_normal_matrix(
    data: Data, box: Bounds | None, result: Result, absolute: bool, xp: Any = np
) -> tuple[Summary, Any]:
    """From H, or the solve's last J'J, in NumPy or JAX. Also says where that cannot serve."""
    x, value, matrix = result.x, result.fun, xp.asarray(result._normal_matrix)
    size, none = x.shape[-1], xp.zeros(x.shape, bool)
    dof: Any = xp.int32(1 if data.y is None else curves.numbers_kept(data, x.ndim > 1) - size)
    dof = xp.full(x.shape[:-1], dof) if x.ndim > 1 else dof
    (eye, worst), scale = _constants(size, x.dtype), matrix.diagonal(0, -2, -1) ** -0.5
    active, freedom = none, dof
    if box is not None:
        active = (x <= box.lower) | (x >= box.upper)
        scale, freedom = xp.where(active, 0, scale), dof + active.sum(-1, dtype=np.int32)
    scales = scale[..., None] * scale[..., None, :]
    inverse = _inverse(scales * matrix if box is None else xp.where(eye, 1, scales * matrix))
    variances = inverse.diagonal(0, -2, -1)
    success = sound = ((variances > 0) & (variances < worst)).all(-1) & (freedom > 0)
    variance = xp.ones_like(value) if absolute else 2 * value / freedom.astype(x.dtype)
    middle = (variance / 2)[..., None, None] * (inverse + inverse.swapaxes(-1, -2))
    covariance = scales * middle
    if box is not None:
        covariance = xp.where(scales, covariance, np.nan)
        success = sound & ~(active & (box.lower < box.upper)).any(-1)
    errors, unsound = xp.sqrt(covariance.diagonal(0, -2, -1)), ~sound
    fields: Any = covariance, errors, success, unsound, active, sound, none, xp.isfinite(value), x
    estimate = Estimate(Covariance(*fields), eye * scale[..., None], middle, variance)  # type: ignore[arg-type]
    return Summary(2 * value, dof, estimate), unsound & result.success


@functools.partial(jax.jit, static_argnames="absolute")
def _from_normal_matrices(
    data: Data, box: Bounds | None, result: Result, absolute: bool
) -> tuple[Summary, Array]:
    with jax.numpy_rank_promotion("allow"):
        return _from_normal_matrix(data, box, result, absolute, jnp)


@jax.jit
def _with_rows(summary: Summary, members: Array, rows: Summary) -> Summary:
    return jax.tree.map(lambda whole, own: whole.at[members].set(own), summary, rows)


def _summary_on_device(posed: Posed, theta: Theta, result: Result, absolute: bool) -> Summary:
    """Of a batch, which stays there."""
    if result._normal_matrix is None:
        return _measured(theta, posed.data, result.x, None, absolute)
    summary, wanted = _from_normal_matrices(posed.data.tree, posed.box, result, absolute)
    if not (members := np.flatnonzero(wanted)).size:
        return summary
    # Padded to a power of 16, so that few lengths are compiled.
    members = np.resize(members, min(16 ** math.ceil(math.log(len(members) + 1, 16)), len(wanted)))
    return _with_rows(summary, members, _measured(theta, posed.data, result.x, members, absolute))


@compiling.jit()
def _hessian(theta: Theta, x: Array) -> Array:
    problem, everywhere = theta[0].problem(theta[1]), jnp.ones_like(x, bool)
    return cholesky.formed(problem.evaluate(x).hessian, everywhere, x, problem.product_width)


def _summary(posed: Posed, theta: Theta, result: Result, absolute: bool) -> Summary:
    x, data, summary = result.x, posed.data, None
    # Where the solve has certified H, it need only be formed. That holds one copy of the objective.
    is_one = x.ndim == 1 and not theta[0].squares and not is_traced((theta, result))
    if is_one and result._remarks.isolated:
        result, absolute = dataclasses.replace(result, _normal_matrix=_hessian(theta, x)), True
    if result._normal_matrix is None:
        wanted = np.ones(x.shape[:-1], bool)
    else:
        summary, wanted = _from_normal_matrix(data.tree, posed.box, result, absolute)
        if not np.count_nonzero(wanted):
            return summary
    if x.ndim == 1 or is_traced((theta, data, x)):
        return on_host(_measured(theta, data, x, None, absolute))
    found = workers.in_runs(_measured, theta[0].output.program, wanted, absolute, theta, data, x)

    def merged(rows: np.ndarray, measured: np.ndarray) -> np.ndarray:
        rows = rows.copy()
        rows[wanted] = measured
        return rows

    return found if summary is None else jax.tree.map(merged, summary, found)


def _with_errors(
    posed: Posed, theta: Theta, result: Result, absolute: bool, may_stay: bool
) -> tuple[Batched, Result, Summary]:
    """The data, the result and its summary: on the host, or for a batch on its accelerator."""
    if np.ndim(result.status) == 0 or is_traced(result):
        result = on_host(result) if isinstance(result.status, Array) else result
        return posed.data, result, _summary(posed, theta, result, absolute)
    with devices.working_on(devices.holding(result.status)):
        if platform.current().in_turn:
            result, posed = on_host(result), posed._replace(data=on_host(posed.data))
            return posed.data, result, _summary(posed, theta, result, absolute)
        found = posed.data, result, _summary_on_device(posed, theta, result, absolute)
    return found if may_stay else on_host(found)


def _staged(posed: Posed, eager: bool) -> tuple[Theta, Callable[[Limits], Result], bool]:
    """The traced objective of the first curve, the solve, and whether it is being transformed."""
    fun, model, data, start, box, _ = posed
    linear = isinstance(fun, SumOfSquares) and fun.loss is None
    options: Options = _KEEPING if eager and linear and start.shape[-1] <= FEW else curves.OPTIONS
    functions, args = (fun, None, None), (model, data.tree)
    if start.ndim == 1:
        call = calls.prepare(start, functions, args, box, None, options)
        return call.theta, lambda limits: minimizer.solve(call, limits, options), call.blank is None

    def solve(limits: Limits) -> Result:
        axes = 0, (None, data.apply(lambda _: 0, lambda _: None).tree), None
        given = batch.members(start, functions, args, box, None, axes)
        return batch.solve(given, limits, options, workers.count_workers(None))

    theta = curves.staged(fun, model, data, start, box)
    return theta, solve, is_traced((theta, data, memory.probe()))


def fit(
    pose: Callable[[np.dtype], Posed],
    wide: list[Any] | None,
    inputs: Any,
    maxiter: Any,
    absolute: bool,
) -> tuple[Shared, tuple[Any, Any]]:
    """The fields of `Estimates`, and then twice the value and the degrees of freedom.

    `wide` holds the data that call for float64, and is None if it is wanted in any case.
    """
    inputs, usual = (inputs, maxiter), jax.dtypes.canonicalize_dtype(float)
    may_widen = wide != []
    while True:
        with working_in(may_widen, inputs) as (dtype, eager):
            posed = pose(dtype)
            theta, solve, transformed = _staged(posed, eager)
            # Only the trace shows whether the function closes over a value being transformed.
            if eager and transformed:
                inputs = theta, posed.data, memory.probe()
                continue
            # XLA may run a callback on a thread of its own, where x64 is off.
            if dtype.itemsize > usual.itemsize and theta[0].output.program.uses(*CALLBACKS):
                may_widen = False
                continue
            if posed.edges is not None:
                posed = posed._replace(
                    box=on_host(edges.inner_box(theta, posed.edges, posed.start))
                )
                theta, solve, _ = _staged(posed, eager)
            if posed.data.tree.kept is not None or posed.data.tree.whitener is not None:
                posed = posed._replace(data=on_host(posed.data))
            result, lost = solve(_LIMITS._replace(maxiter=maxiter)), ""
            if posed.box is not None and posed.edges is not None:
                result = edges.judged(theta, posed.box, posed.edges, result)
            if dtype == np.float32:
                first = posed.model, posed.data.apply(lambda leaf: leaf[0]).tree
                result, lost = with_data_checked(result, split(first)), lost_in_float32(wide or [])
                if lost == LOST_SPREAD:  # in a table, perhaps by a column that is not read
                    result = after_lost_spread(result, not isinstance(first[1].x, dict))
            # With x64 off again, JAX would round what it holds in float64.
            may_stay = dtype.itemsize <= usual.itemsize
            data, result, summary = _with_errors(posed, theta, result, absolute, may_stay)
        problem = split(posed[:2], is_data)
        return (problem, data, posed.box, result, summary.errors, lost), on_host(summary[:2])
