"""`covariance`: error bars for a least-squares fit or a maximum-likelihood estimate."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.core import inverse
from jaxtr.core.arrays import Operator, dot, length, matmul
from jaxtr.core.problem import Point, Problem
from jaxtr.core.tolerances import gradient_error
from jaxtr.problem import compiling
from jaxtr.problem.bounds import Bounds
from jaxtr.problem.inputs import gather
from jaxtr.problem.options import options_from
from jaxtr.problem.parameters import as_floats, lay_out
from jaxtr.problem.staging import stage
from jaxtr.problem.trees import is_traced
from jaxtr.results.result import Result
from jaxtr.running import engine
from jaxtr.running.sensitivity import Theta

MOST_PARAMETERS = 2000
NEAR = 0.1  # standard errors from the minimiser, within which x counts as being there


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Covariance:
    """What `covariance` returns: a pytree of arrays. A number that cannot be trusted is NaN.

    Attributes:
        matrix: The n by n covariance, in the order of the flattened parameters.
        standard_errors: The roots of its diagonal, in the shape of the parameters.
        success: No bound is active, the curvature is regular, and x is a minimiser.
        singular: The data do not determine every parameter, or leave no degrees of freedom.
        active: For each flattened parameter, whether it is on a bound. The errors of the others
            hold these fixed.
        stationary: Whether x is at a minimiser, to a tenth of a standard error.
    """

    matrix: Array
    standard_errors: Any
    success: Array
    singular: Array
    active: Array
    stationary: Array

    @property
    def message(self) -> str:
        """Which numbers can be trusted, and why. Only outside `jit`."""
        if is_traced(self):
            raise TypeError("`message` needs values: read it outside `jit`, and `success` inside.")
        if self.success.ndim:
            return f"{int(self.success.sum())} of {self.success.size} covariances are sound."
        if self.singular:
            return (
                "The curvature is singular or indefinite, or no degrees of freedom are left, so "
                "there are no standard errors. Remove or fix a redundant parameter, or add data."
            )
        if not self.stationary:
            return "x is not a minimiser: check the fit's status, and pass its `args` and `bounds`."
        if not self.success:
            return (
                f"Parameters {jnp.flatnonzero(self.active).tolist()} are on a bound, and have no "
                "standard error. The other errors treat them as known."
            )
        return "The covariance is sound."


def _is_stationary(problem: Problem, point: Point, local: inverse.Local, variance: Array) -> Array:
    """The Newton step is a small part of a standard error, or promises no more than rounding."""
    decrement = -dot(jnp.where(local.free, point.gradient, 0), local.newton)
    magnitude = length(jnp.where(local.free, local.factor.sensitivity * point.x, 0))
    rounding = gradient_error(problem.eps, magnitude, point.fun * local.factor.condition**2 / 64)
    return (decrement <= NEAR**2 * variance) | (decrement <= rounding**2)


class Estimate(NamedTuple):
    """The covariance as T'CT. Its factors keep the digits that correlation costs the product."""

    covariance: Covariance
    basis: Array  # T, as rows; zero for a parameter on a bound
    middle: Array  # C; NaN if it cannot be trusted
    scale: Array  # the covariance over the inverse of the curvature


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


def estimate(theta: Theta, x: Array, absolute: bool, count: Any = None) -> Estimate:
    """`count` is the number of residuals, if some of them only pad the others."""
    objective, inputs = theta
    problem = objective.problem(inputs)
    way = inverse.Formed(problem, x)

    def curvature(y: Array) -> Operator:
        there = problem.evaluate(y)
        return there.gauss_newton or there.hessian

    here = problem.evaluate(x)
    point = here.point._replace(aux=())
    local = inverse.examine(way, problem, curvature, point)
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
    singular = ~local.regular | ~jnp.isfinite(variance)
    stationary = minimum & _is_stationary(problem, point, local, variance)

    basis = jnp.where(free[None, :], local.factor.basis, 0)
    middle = jnp.where(stationary & ~singular, variance * middle, jnp.nan)
    matrix = matmul(matmul(basis.T, middle), basis)
    matrix = jnp.where(free[:, None] & free[None, :], matrix / 2 + matrix.T / 2, jnp.nan)
    errors = inputs.layout.tangent_tree(jnp.sqrt(jnp.diag(matrix)).reshape(x.shape))
    pinned = ~free if problem.box is None else (problem.box.lower == problem.box.upper).ravel()
    success = stationary & ~singular & jnp.all(free | pinned)
    whole = Covariance(matrix, errors, success, singular, ~free, stationary)
    return Estimate(whole, basis, middle, variance)


@compiling.jit("absolute")
def _covariance(theta: Theta, x: Array, absolute: bool) -> Covariance:
    return estimate(theta, x, absolute).covariance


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
    averaged over the data, and gives inv(H). It works under `jit` and `vmap`.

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
    layout, moving = lay_out(as_floats(x))
    check_size(layout.flat.size)
    options = options_from("default", has_aux, derivatives, False)
    flat = engine.flatten(layout, moving)
    theta = stage(flat, gather(layout, fun, args, bounds), options)
    return _covariance(theta, flat, bool(absolute_sigma))
