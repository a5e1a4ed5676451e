"""Solves a fit of either kind in the precision that it calls for, and finds its errors."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr import batch, minimizer
from jaxtr.core.method import Limits
from jaxtr.core.tolerances import FEW
from jaxtr.fitting import curves, information
from jaxtr.fitting.data import Data
from jaxtr.fitting.errors import Covariance, Estimate
from jaxtr.fitting.precision import LOST_SPREAD, lost_in_float32, on_host, working_in
from jaxtr.problem import compiling, devices, memory
from jaxtr.problem.batching import Batched
from jaxtr.problem.bounds import Bounds
from jaxtr.problem.least_squares import SumOfSquares
from jaxtr.problem.options import Options, limits_from
from jaxtr.problem.trees import Split, is_data, is_traced, split
from jaxtr.results.data import after_lost_spread, with_data_checked
from jaxtr.results.result import Result
from jaxtr.running import batch_engine, calls, workers
from jaxtr.running.sensitivity import Theta

_OPTIONS = dataclasses.replace(curves.OPTIONS, for_host=True)
_KEEPING = dataclasses.replace(_OPTIONS, normal_matrix=True)
_LIMITS = limits_from(_OPTIONS.method, None, None, None)


class Posed(NamedTuple):
    fun: Callable[..., Any]  # (free, model, data) -> value
    model: Any
    data: Batched
    start: Any  # with a row for each curve of a batch
    box: Bounds | None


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

    if members is None:
        return curves.each(one, data, x)
    return jax.lax.map(lambda k: one(data.member(k), x[k]), members)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


@functools.cache
def _constants(size: int, dtype: np.dtype) -> tuple[np.ndarray, float]:
    # Forming J'J squares the condition of J, so it is used only while half the digits are left.
    return np.eye(size, dtype=dtype), float(np.finfo(dtype).eps) ** -0.5 / size


@np.errstate(all="ignore")
def _from_normal_matrix(posed: Posed, result: Result, absolute: bool) -> tuple[Summary, Any]:
    """On the host, from the solve's last J'J. Also says where that cannot serve."""
    x, value, matrix, box = result.x, result.fun, np.asarray(result._normal_matrix), posed.box
    size, none = x.shape[-1], np.zeros(x.shape, bool)
    dof: Any = np.int32(curves.numbers_kept(posed.data.tree, x.ndim > 1) - size)
    dof = np.full(x.shape[:-1], dof) if x.ndim > 1 else dof
    (eye, worst), scale = _constants(size, x.dtype), matrix.diagonal(0, -2, -1) ** -0.5
    active, freedom = none, dof
    if box is not None:
        active = (x <= box.lower) | (x >= box.upper)
        scale, freedom = np.where(active, 0, scale), dof + active.sum(-1)
    scales = scale[..., None] * scale[..., None, :]
    inverse = _inverse(scales * matrix if box is None else np.where(eye, 1, scales * matrix))
    variances = inverse.diagonal(0, -2, -1)
    success = sound = ((variances > 0) & (variances < worst)).all(-1) & (freedom > 0)
    variance = np.ones_like(value) if absolute else 2 * value / freedom.astype(x.dtype)
    middle = (variance / 2)[..., None, None] * (inverse + inverse.swapaxes(-1, -2))
    covariance = scales * middle
    if box is not None:
        covariance = np.where(scales, covariance, np.nan)
        success = sound & ~(active & (box.lower < box.upper)).any(-1)
    errors, unsound = np.sqrt(covariance.diagonal(0, -2, -1)), ~sound
    fields: Any = covariance, errors, success, unsound, active, sound, none, np.isfinite(value), x
    estimate = Estimate(Covariance(*fields), eye * scale[..., None], middle, variance)  # type: ignore[arg-type]
    return Summary(2 * value, dof, estimate), unsound & result.success


def _summary(posed: Posed, theta: Theta, result: Result, absolute: bool) -> Summary:
    x, data, summary = result.x, posed.data, None
    if result._normal_matrix is None:
        wanted = np.ones(x.shape[:-1], bool)
    else:
        summary, wanted = _from_normal_matrix(posed, result, absolute)
        if not np.count_nonzero(wanted):
            return summary
    if x.ndim == 1 or is_traced((theta, data, x)):
        return on_host(_measured(theta, data, x, None, absolute))
    with devices.working_on(devices.holding((theta, data))):
        program = theta[0].output.program
        found = workers.in_runs(_measured, program, wanted, absolute, theta, data, x)

    def merged(rows: np.ndarray, measured: np.ndarray) -> np.ndarray:
        rows = rows.copy()
        rows[wanted] = measured
        return rows

    return found if summary is None else jax.tree.map(merged, summary, found)


def _staged(posed: Posed, eager: bool) -> tuple[Theta, Callable[[Limits], Result], bool]:
    """The traced objective of the first curve, the solve, and whether it is being transformed."""
    fun, model, data, start, box = posed
    linear = isinstance(fun, SumOfSquares) and fun.loss is None
    options: Options = _KEEPING if eager and linear and start.shape[-1] <= FEW else _OPTIONS
    functions, args = (fun, None, None), (model, data.tree)
    if start.ndim == 1:
        call = calls.prepare(start, functions, args, box, None, options)
        return call.theta, lambda limits: minimizer.solve(call, limits, options), call.blank is None

    def solve(limits: Limits) -> Result:
        axes = 0, (None, data.apply(lambda _: 0, lambda _: None).tree), None
        given = batch.members(start, functions, args, box, None, axes)
        theta, starts = batch_engine.prepare(given, options)
        return batch.solve(theta, starts, limits, options, workers.count_workers(None))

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
    inputs = inputs, maxiter
    while True:
        with working_in(wide != [], inputs) as (dtype, eager):
            posed = pose(dtype)
            theta, solve, transformed = _staged(posed, eager)
            # Only the trace shows whether the function closes over a value being transformed.
            if eager and transformed:
                inputs = theta, posed.data, memory.probe()
                continue
            if posed.data.tree.kept is not None or posed.data.tree.whitener is not None:
                posed = posed._replace(data=on_host(posed.data))
            result, lost = solve(_LIMITS._replace(maxiter=maxiter)), ""
            if dtype == np.float32:
                first = posed.model, posed.data.apply(lambda leaf: leaf[0]).tree
                result, lost = with_data_checked(result, split(first)), lost_in_float32(wide or [])
                result = after_lost_spread(result) if lost == LOST_SPREAD else result
            if isinstance(result.status, Array):
                result = on_host(result)
            twice_value, dof, errors = _summary(posed, theta, result, absolute)
        problem = split(posed[:2], is_data)
        return (problem, posed.data, posed.box, result, errors, lost), (twice_value, dof)
