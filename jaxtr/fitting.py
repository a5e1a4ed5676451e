"""`covariance`: error bars for a least-squares fit or a maximum-likelihood estimate."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core import box
from jaxtr.core.arrays import divide, dot, finite_or, norm
from jaxtr.core.model import dense_matrix
from jaxtr.problem import compiling
from jaxtr.problem import derivatives as ways
from jaxtr.problem.bounds import Bounds, to_box
from jaxtr.problem.objective import Inputs, Objective, gather, stage
from jaxtr.problem.options import Options, options_from
from jaxtr.problem.parameters import as_floats, lay_out
from jaxtr.problem.trees import is_traced
from jaxtr.result import Result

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


def _least_squares(
    objective: Objective, x: Array, inputs: Inputs, free: Array
) -> tuple[Array, Array, Array, Array]:
    """The scale of each column of J, then the singular values and vectors of J scaled, and s²."""
    r, _, push, _ = objective.jacobian(x, inputs)
    columns = jnp.where(free[:, None], dense_matrix(push, x, wide=False), 0)
    scale = jnp.where(free, divide(1, jax.vmap(norm)(columns)), 1)
    # J'J would square the condition number. The extra rows stand in for the held parameters.
    stacked = jnp.concatenate([(scale[:, None] * columns).T, jnp.diag(~free).astype(x.dtype)])
    _, values, vectors = jnp.linalg.svd(jnp.linalg.qr(finite_or(stacked, 0), mode="r"))
    freedom = (r.size - jnp.sum(free)).astype(x.dtype)
    return scale, values, vectors.T, jnp.where(freedom > 0, dot(r, r) / freedom, jnp.nan)


def _likelihood(
    objective: Objective, x: Array, inputs: Inputs, free: Array
) -> tuple[Array, Array, Array]:
    """The scale that gives H a unit diagonal, then the eigenvalues and vectors of H scaled."""
    hessian = dense_matrix(objective.hessian(x, inputs), x, wide=False)
    hessian = jnp.where(free[:, None] & free[None, :], hessian, jnp.eye(x.size, dtype=x.dtype))
    scale = lax.rsqrt(jnp.diag(hessian))
    values, vectors = jnp.linalg.eigh(finite_or(scale[:, None] * hessian * scale[None, :], 0))
    return scale, values, vectors


@compiling.jit("options", "absolute")
def _covariance(
    inputs: Inputs, moving: list[Array], options: Options, absolute: bool
) -> Covariance:
    layout = inputs.layout
    x = layout.flatten(moving)
    objective, inside = stage(x, inputs, options), to_box(inputs.bounds, layout)
    free = jnp.ones(x.size, bool) if inside is None else box.interior(inside, x).ravel()
    pinned = ~free if inside is None else (inside.lower == inside.upper).ravel()

    variance = jnp.ones((), x.dtype)
    if objective.squares:
        scale, values, vectors, estimated = _least_squares(objective, x, inputs, free)
        eigenvalues, variance = values**2, variance if absolute else estimated
    else:
        scale, values, vectors = _likelihood(objective, x, inputs, free)
        eigenvalues = values
    least = 8 * x.size**0.5 * objective.product_error(layout) * jnp.max(values)
    singular = ~(jnp.min(values) > least) | ~jnp.isfinite(variance)
    factor = jnp.where(free, scale, 0)[:, None] * vectors * lax.rsqrt(eigenvalues)[None, :]
    inverse = jnp.matmul(factor, factor.T, precision="highest")

    gradient = ways.gradient(lambda x: objective.value(x, inputs), objective.way)(x)[0]
    gradient = jnp.where(free, gradient.ravel(), 0)
    newton = jnp.matmul(inverse, gradient, precision="highest")
    # An exact fit has errors as small as its rounding, so there the step is set against x.
    rounding = objective.eps(layout) ** 0.5 * norm(divide(x.ravel(), scale))
    stationary = (dot(gradient, newton) <= NEAR**2 * variance) | (
        norm(divide(newton, scale)) <= rounding
    )

    sound = free & stationary & ~singular
    matrix = jnp.where(sound[:, None] & sound[None, :], variance * inverse, jnp.nan)
    errors = layout.tangent_tree(jnp.sqrt(jnp.diag(matrix)).reshape(x.shape))
    success = stationary & ~singular & jnp.all(free | pinned)
    return Covariance(matrix, errors, success, singular, ~free, stationary)


def covariance(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    bounds: Bounds | None = None,
    absolute_sigma: bool = False,
    has_aux: bool = False,
    derivatives: str = "auto",
) -> Covariance:
    """The asymptotic covariance of fitted parameters, for up to 2,000 of them.

    For a `sum_of_squares` it is s² inv(J'J), with s² = ‖r‖² / (m - n). Any other objective is taken
    for a negative log-likelihood, summed and not averaged over the data, and gives inv(H). It works
    under `jit` and `vmap`.

    Args:
        fun: The objective that was minimised.
        x: The minimiser, or the `Result` that holds it.
        args: As for the fit.
        bounds: As for the fit.
        absolute_sigma: The residuals are already divided by their standard deviations, so s² is 1.
        has_aux: As for the fit.
        derivatives: As for the fit.

    Example:
        >>> import jax.numpy as jnp, jaxtr
        >>> fun = jaxtr.sum_of_squares(lambda mean: jnp.array([1.0, 2.0, 6.0]) - mean)
        >>> fit = jaxtr.minimize(fun, 0.0)
        >>> round(float(jaxtr.covariance(fun, fit.x).standard_errors), 4)  # that of the mean
        1.5275
    """
    if isinstance(x, Result):
        if x.status.ndim:
            raise ValueError("For a batch, use `jax.vmap` to map `covariance` over the members.")
        x = x.x
    layout, moving = lay_out(as_floats(x))
    if layout.flat.size > MOST_PARAMETERS:
        raise ValueError(
            f"`covariance` factorises a dense matrix, for at most {MOST_PARAMETERS} parameters; "
            f"these are {layout.flat.size}. For a few of them, solve H c = e with "
            "`jax.scipy.sparse.linalg.cg`."
        )
    options = options_from("default", has_aux, derivatives, False)
    return _covariance(gather(layout, fun, args, bounds), moving, options, bool(absolute_sigma))
