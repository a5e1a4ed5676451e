"""`covariance`: errors from the curvature, which is measured afresh and to all its digits."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.core import inverse
from jaxtr.core.arrays import Operator, dot, length, matmul
from jaxtr.core.problem import Point, Problem
from jaxtr.core.tolerances import gradient_error
from jaxtr.fitting import redundancy
from jaxtr.fitting.errors import Covariance, Estimate
from jaxtr.problem import compiling, intake
from jaxtr.problem.bounds import Bounds
from jaxtr.problem.inputs import gather
from jaxtr.problem.least_squares import SumOfTerms
from jaxtr.problem.options import options_from
from jaxtr.problem.parameters import as_floats, lay_out
from jaxtr.problem.staging import stage
from jaxtr.results.result import Result
from jaxtr.running import engine
from jaxtr.running.sensitivity import Theta

MOST_PARAMETERS = 2000
NEAR = 0.1  # standard errors from the minimiser, within which x counts as being there


def _robust_variance(theta: Theta, x: Array, count: Array, freedom: Array) -> Array:
    """The factor of inv(H) in Huber's second formula, from the loss's slopes ψ at the residuals."""
    objective, inputs = theta
    loss, r = objective.loss, objective.output(x, inputs)[0].astype(x.dtype)
    assert loss is not None
    cost = jax.grad(lambda r: jnp.sum(loss.shrunk(r) ** 2) / 2)
    slopes, bends = jax.jvp(cost, (r,), (jnp.ones_like(r),))
    padding = r.size - count  # those residuals are zero, where ψ' is one
    mean, square = ((jnp.sum(power) - padding) / count for power in (bends, bends**2))
    correction = 1 + (1 - freedom / count) * (square / mean**2 - 1)
    return jnp.where(mean > 0, correction * dot(slopes, slopes) / freedom / mean, jnp.nan)


def _is_stationary(
    problem: Problem, point: Point, found: redundancy.Determined, variance: Array
) -> Array:
    """The Newton step is a small part of a standard error, or promises no more than rounding."""
    local = found.local
    decrement = found.slope**2 - dot(jnp.where(local.free, point.gradient, 0), local.newton)
    magnitude = length(jnp.where(local.free, local.factor.sensitivity * point.x, 0))
    rounding = gradient_error(problem.eps, magnitude, point.fun * local.factor.condition**2 / 64)
    return (decrement <= NEAR**2 * variance) | (decrement <= rounding**2)


def estimate(theta: Theta, x: Array, absolute: bool, count: Any = None) -> tuple[Estimate, Array]:
    """The errors, and how many parameters are redundant.

    `count` is the number of residuals, if some of them only pad the others.
    """
    objective, inputs = theta
    problem = objective.problem(inputs)
    way = inverse.Formed(problem, x)

    def curvature(y: Array) -> Operator:
        there = problem.evaluate(y)
        return there.gauss_newton or there.hessian

    here = problem.evaluate(x)
    point = here.point._replace(aux=())
    found = redundancy.examine(way, problem, curvature, point)
    local, held = found.local, found.held.ravel()
    free, variance, minimum = local.free.ravel(), jnp.ones((), x.dtype), jnp.asarray(True)
    middle = way.middle(local.factor)
    if objective.squares:
        # J'J is definite on a maximum too.
        true = way.measure(inverse.restricted(here.hessian, local.free), free, local.factor.basis)
        minimum = ~local.regular | (jnp.linalg.eigvalsh(true.matrix)[0] > 0)
        count = objective.output.program.shapes[0].size if count is None else count
        count = jnp.asarray(count).astype(x.dtype)
        freedom = count - jnp.sum(free, dtype=x.dtype)
        freedom = jnp.where(freedom > 0, freedom, jnp.nan)
        if objective.loss is not None:
            variance = _robust_variance(theta, x, count, freedom)
            middle = jnp.linalg.inv(true.matrix)
        elif not absolute:
            variance = 2 * point.fun / freedom
    finite = jnp.isfinite(point.fun) & jnp.all(jnp.isfinite(point.gradient) | ~local.free)
    regular = local.regular & jnp.isfinite(variance)
    stationary = finite & minimum & _is_stationary(problem, point, found, variance)
    sound, singular = regular & stationary, ~regular | jnp.any(held)

    basis = jnp.where(free[None, :], local.factor.basis, 0)
    middle = jnp.where(sound, variance * middle, jnp.nan)
    matrix = matmul(matmul(basis.T, middle), basis)
    undetermined, active = sound & found.undetermined.ravel(), ~free & ~held
    known = free & ~undetermined
    matrix = jnp.where(known[:, None] & known[None, :], matrix / 2 + matrix.T / 2, jnp.nan)
    errors = inputs.layout.tangent_tree(jnp.sqrt(jnp.diag(matrix)).reshape(x.shape))
    pinned = active if problem.box is None else (problem.box.lower == problem.box.upper).ravel()
    success = sound & ~singular & jnp.all(free | pinned)
    whole = Covariance(
        matrix, errors, success, singular, active, stationary, undetermined, finite, x.ravel()
    )
    return Estimate(whole, basis, middle, variance), jnp.sum(held & sound, dtype=jnp.int32)


@compiling.jit("absolute")
def _covariance(theta: Theta, x: Array, absolute: bool) -> Covariance:
    return estimate(theta, x, absolute)[0].covariance


def check_size(size: int) -> None:
    if size > MOST_PARAMETERS:
        raise ValueError(
            f"`covariance` factorises a dense matrix, for at most {MOST_PARAMETERS} parameters; "
            f"these are {size}. For a few of them, solve H c = e with "
            "`jax.scipy.sparse.linalg.cg`."
        )


def covariance(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    bounds: Bounds | None = None,
    absolute_sigma: bool = False,
    has_aux: bool = False,
    derivatives: str = "auto",
    constraints: None = None,
) -> Covariance:
    """The asymptotic covariance of fitted parameters, for up to 2,000 of them.

    For a `sum_of_squares` it is s² inv(J'J), with s² = ‖r‖² / (m - n), or Huber's estimate if its
    loss is robust. Any other objective is taken for a negative log-likelihood, summed and not
    averaged over the data, and gives inv(H). Where the data determine only some of the parameters,
    those have their errors and the others are NaN. It works under `jit` and `vmap`.

    Args:
        fun: The objective that was minimised.
        x: The minimiser, or the `Result` that holds it.
        args: As for the fit.
        bounds: As for the fit.
        absolute_sigma: The residuals are already divided by their standard deviations, so s² is 1.
            A robust loss ignores this, since its outliers contradict those deviations.
        has_aux: As for the fit.
        derivatives: As for the fit.
        constraints: Refused, as is a `Result` that had them.

    Examples:
        >>> import jax.numpy as jnp, jaxtr
        >>> fun = jaxtr.sum_of_squares(lambda mean: jnp.array([1.0, 2.0, 6.0]) - mean)
        >>> fit = jaxtr.minimize(fun, 0.0)
        >>> round(float(jaxtr.covariance(fun, fit.x).standard_errors), 4)  # that of the mean
        1.5275
    """
    if constraints is not None or (isinstance(x, Result) and x.violation is not None):
        raise ValueError(
            "`covariance` does not take constraints, and errors that ignored them would be wrong. "
            "Eliminate them by a change of variables, or resample the data."
        )
    if isinstance(x, Result):
        if x.status.ndim:
            raise ValueError("For a batch, use `jax.vmap` to map `covariance` over the members.")
        x = x.x
    if isinstance(fun, SumOfTerms) and any(term.loss is not None for term in fun.terms):
        raise ValueError(
            "Huber's covariance needs one loss for all residuals, and this sum has a robust term. "
            "Write it as one `sum_of_squares`, or resample the data."
        )
    intake.refuse_spoilt(intake.as_tuple(args))
    layout, moving = lay_out(as_floats(x))
    check_size(layout.flat.size)
    options = options_from("default", has_aux, derivatives, False)
    flat = engine.flatten(layout, moving)
    theta = stage(flat, gather(layout, fun, args, bounds), options)
    return _covariance(theta, flat, bool(absolute_sigma))
