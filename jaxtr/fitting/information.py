"""`covariance`: errors from the curvature, which is measured afresh and to all its digits."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr.core.arrays import Operator, dot, length, matmul
from jaxtr.core.problem import Evaluation, Point, Problem
from jaxtr.core.tolerances import gradient_error
from jaxtr.fitting import redundancy
from jaxtr.fitting.errors import Covariance, Estimate
from jaxtr.problem import compiling, intake
from jaxtr.problem.bounds import Bounds, side_of
from jaxtr.problem.inputs import gather
from jaxtr.problem.least_squares import SumOfTerms
from jaxtr.problem.options import options_from
from jaxtr.problem.parameters import Layout, as_floats, lay_out
from jaxtr.problem.staging import stage
from jaxtr.problem.trees import is_traced
from jaxtr.results.result import Result
from jaxtr.running import engine, sparsity
from jaxtr.running.sensitivity import Theta
from jaxtr.sensitivity import inverse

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


def _variance(theta: Theta, point: Point, free: Array, absolute: bool, count: Any) -> Array:
    """The covariance over the inverse of the curvature."""
    objective, dtype = theta[0], point.x.dtype
    if not objective.squares or (absolute and objective.loss is None):
        return jnp.ones((), dtype)
    count = jnp.asarray(objective.output.program.shapes[0].size if count is None else count, dtype)
    freedom = count - jnp.sum(free, dtype=dtype)
    freedom = jnp.where(freedom > 0, freedom, jnp.nan)
    if objective.loss is None:
        return 2 * point.fun / freedom
    return _robust_variance(theta, point.x, count, freedom)


def _curvature(problem: Problem, here: Evaluation, x: Array) -> Operator:
    """Each evaluation is another copy of the objective to compile."""
    there = here if x is here.point.x else problem.evaluate(x)
    return there.gauss_newton or there.hessian


def _judged(
    problem: Problem, point: Point, found: redundancy.Determined, variance: Array, minimum: Any
) -> tuple[Covariance, Array]:
    """With no errors yet, and whether there are any to be had."""
    local, held, free = found.local, found.held.ravel(), found.local.free.ravel()
    finite = jnp.isfinite(point.fun) & jnp.all(jnp.isfinite(point.gradient) | ~local.free)
    regular = local.regular & jnp.isfinite(variance)
    stationary = finite & minimum & _is_stationary(problem, point, found, variance)
    sound, singular, active = regular & stationary, ~regular | jnp.any(held), ~free & ~held
    pinned = active if problem.box is None else (problem.box.lower == problem.box.upper).ravel()
    flags = sound & ~singular & jnp.all(free | pinned), singular, active, stationary
    hidden = sound & found.undetermined.ravel(), finite, point.x.ravel()
    return Covariance(jnp.zeros(()), None, *flags, *hidden), sound


def _with_matrix(
    found: Covariance, layout: Layout, matrix: Array, places: Any = None
) -> Covariance:
    """That of the entries at these places, or of all."""
    own = ... if places is None else places
    active, undetermined = found.active[own], found._undetermined[own]
    known = ~active & ~undetermined
    matrix = jnp.where(known[:, None] & known[None, :], matrix / 2 + matrix.T / 2, jnp.nan)
    errors = jnp.full_like(found._x, jnp.nan).at[own].set(jnp.sqrt(jnp.diag(matrix)))
    return dataclasses.replace(
        found,
        matrix=matrix,
        standard_errors=layout.tangent_tree(errors.reshape(layout.flat.shape)),
        success=found.success | (places is not None and jnp.all(jnp.isfinite(matrix))),
        active=active,
        _undetermined=undetermined,
        _x=found._x[own],
        _places=places,
    )


def estimate(
    theta: Theta, x: Array, absolute: bool, count: Any = None, places: Any = None
) -> tuple[Estimate, Array]:
    """The errors, and how many parameters are redundant.

    `count` is the number of residuals, if some of them only pad the others.
    """
    problem = theta[0].problem(theta[1])
    way, here = inverse.Formed(problem, x), problem.evaluate(x)
    point = here.point._replace(aux=())
    found = redundancy.examine(way, problem, functools.partial(_curvature, problem, here), point)
    local, free = found.local, found.local.free.ravel()
    middle, minimum = way.middle(local.factor), jnp.asarray(True)
    if theta[0].squares:  # J'J is definite on a maximum too
        true = way.measure(inverse.restricted(here.hessian, local.free), free, local.factor.basis)
        minimum = ~local.regular | (jnp.linalg.eigvalsh(true.matrix)[0] > 0)
        middle = middle if theta[0].loss is None else jnp.linalg.inv(true.matrix)
    variance = _variance(theta, point, free, absolute, count)
    judged, sound = _judged(problem, point, found, variance, minimum)
    basis = jnp.where(free[None, :], local.factor.basis, 0)
    middle = jnp.where(sound, variance * middle, jnp.nan)
    own = basis if places is None else basis[:, places]
    whole = _with_matrix(judged, theta[1].layout, matmul(matmul(own.T, middle), own), places)
    return Estimate(whole, basis, middle, variance), jnp.sum(found.held & sound, dtype=jnp.int32)


@compiling.jit("absolute")
def _from_formed(theta: Theta, x: Array, places: Any, absolute: bool) -> Covariance:
    return estimate(theta, x, absolute, places=places)[0].covariance


@compiling.jit("absolute")
def _from_columns(theta: Theta, x: Array, places: Array, absolute: bool) -> Covariance:
    """By a run of CG for each entry. It cannot tell what a singular H still determines."""
    problem = theta[0].problem(theta[1])
    here, none = problem.evaluate(x), jnp.zeros_like(x, bool)
    way, point = inverse.MatrixFree(problem, x, here.factorisable), here.point._replace(aux=())
    local = inverse.examine(way, problem, functools.partial(_curvature, problem, here), point)
    true, usual = (
        inverse.restricted(h, local.free) for h in (here.hessian, here.gauss_newton or here.hessian)
    )
    minimum = not theta[0].squares or ~local.regular | way.is_definite(true, local.factor)
    variance = _variance(theta, point, local.free, absolute, None)
    found = redundancy.Determined(local, none, none, jnp.zeros_like(variance))

    def column(place: Array) -> Array:
        unit = jnp.zeros(x.size, x.dtype).at[place].set(1).reshape(x.shape)
        product = usual if theta[0].loss is None else true
        return way.solve(product, local.factor, jnp.where(local.regular, unit, 0)).ravel()[places]

    matrix = lax.map(column, places)
    variance = jnp.where(jnp.all(jnp.isfinite(matrix)), variance, jnp.nan)
    judged, sound = _judged(problem, point, found, variance, minimum)
    return _with_matrix(
        judged, theta[1].layout, jnp.where(sound, variance * matrix, jnp.nan), places
    )


def check_size(size: int) -> None:
    if size > MOST_PARAMETERS:
        raise ValueError(
            f"A whole covariance is for at most {MOST_PARAMETERS} parameters, and these are "
            f"{size}. Solve with `minimize`, and call `covariance(..., of=mask)` for those that "
            "you need."
        )


def _places(mask: Any, layout: Layout) -> np.ndarray:
    """Of the entries that it chooses, in the flat parameters."""
    if is_traced(mask) or any(np.asarray(leaf).dtype != bool for leaf in jax.tree.leaves(mask)):
        raise TypeError("`of` must hold booleans that are not traced, in the shape of x.")
    real = dataclasses.replace(layout, dtypes=(layout.dtype,) * len(layout.dtypes))
    try:
        parts = zip(side_of(mask, real, 0), layout.shapes, layout.sizes, strict=True)
    except ValueError as error:
        raise ValueError("`of` must be shaped like x, or be a pytree prefix of it.") from error
    flat = np.concatenate([np.resize(np.broadcast_to(a, shape), n) for a, shape, n in parts])
    if not flat.any():
        raise ValueError("`of` chooses no parameter.")
    return np.flatnonzero(flat).astype(np.int32)


def covariance(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    of: Any = None,
    bounds: Bounds | None = None,
    absolute_sigma: bool = False,
    has_aux: bool = False,
    derivatives: str = "auto",
    constraints: None = None,
) -> Covariance:
    """The asymptotic covariance of fitted parameters: of up to 2,000, or `of` some among more.

    For a `sum_of_squares` it is s² inv(J'J), with s² = ‖r‖² / (m - n), or Huber's estimate if its
    loss is robust. Any other objective is taken for a negative log-likelihood, summed and not
    averaged over the data, and gives inv(H). Where the data determine only some of the parameters,
    those have their errors and the others are NaN. It works under `jit` and `vmap`.

    Args:
        fun: The objective that was minimised.
        x: The minimiser, or the `Result` that holds it.
        args: As for the fit.
        of: A mask shaped like x, or a pytree prefix of it. The covariance is of these entries
            alone, with all the others free. Each costs one linear solve.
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
    places = None if of is None else _places(of, layout)
    if places is None:
        check_size(layout.flat.size)
    options, absolute = options_from("default", has_aux, derivatives, False), bool(absolute_sigma)
    flat = engine.flatten(layout, moving)
    theta = stage(flat, gather(layout, fun, args, bounds), options)
    host = None if places is None else sparsity.host_for(theta, flat)
    if host or flat.size > MOST_PARAMETERS:
        found = jax.block_until_ready(
            _from_columns(sparsity.attached(theta, host), flat, places, absolute)
        )
        if flat.size > MOST_PARAMETERS or not found.singular:
            return found
    return _from_formed(theta, flat, places, absolute)
