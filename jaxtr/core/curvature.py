"""Where the model's curvature comes from: H itself, Gauss-Newton's J'J, or BFGS.

The last two stand in for H on the way. A success never rests on them.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core import loops, whitening
from jaxtr.core.arrays import (
    Operator,
    count,
    divide,
    dot,
    eps_of,
    every,
    finite_or,
    length,
    matmul,
    total,
)
from jaxtr.core.iterate import Secant
from jaxtr.core.model import Model, Request
from jaxtr.core.problem import Evaluation, Point, Problem
from jaxtr.core.tolerances import FEW

SECANT_SIZES = range(4, FEW + 1)  # below, H costs no more than the extra steps would


def is_formed(problem: Problem) -> bool:
    sizes = range(FEW + 1) if problem.gauss_newton else SECANT_SIZES if problem.costly else ()
    return problem.allows_matrices and problem.size in sizes


def takes_secant_steps(problem: Problem) -> bool:
    return is_formed(problem) and not problem.gauss_newton


def blank_secant(x: Array) -> Secant:
    return Secant(jnp.zeros((x.size, x.size), x.dtype), jnp.full(x.size, jnp.inf, x.dtype))


def _times(matrix: Array, v: Array) -> Array:
    return total(matrix * v.ravel()[:, None], axis=0).reshape(v.shape)


def _coordinates(x: Array, wanted: Array) -> Array:
    eye = jnp.eye(x.size, dtype=bool) & wanted  # or XLA would hoist the products out of `only_if`
    return eye.astype(x.dtype)


def _rows(problem: Problem, product: Operator, x: Array, wanted: Array) -> Array:
    """The product with each coordinate's unit vector."""
    return whitening.products(product, _coordinates(x, wanted), x, problem.takes_together(x.size))


def _hessian(problem: Problem, product: Operator, x: Array, wanted: Array) -> Array:
    rows = _rows(problem, product, x, wanted)
    return rows / 2 + rows.T / 2


def _equilibrated(matrix: Array, gradient: Array) -> Model:
    """Scaled to a unit diagonal, as in Marquardt's method, so that x's units do not matter."""
    scale = finite_or(lax.rsqrt(jnp.abs(whitening.diagonal(matrix))), 1)
    scaled = finite_or(scale[:, None] * matrix * scale[None, :], 0)
    scale = scale.reshape(gradient.shape)
    return Model(functools.partial(_times, scaled), scale * gradient, scale, formed=True)


def _gauss_newton(
    problem: Problem, here: Evaluation, request: Request, only_if: Callable[..., Array]
) -> Model:
    x, jacobian, product = here.point.x, here.jacobian, here.gauss_newton
    assert jacobian is not None
    assert product is not None

    def normal_matrix(on: Array, _: Array) -> Array:
        if here.normal_matrix is not None:
            return here.normal_matrix(_coordinates(x, on))
        if not problem.takes_together(x.size):  # J itself would not fit, or cannot be batched
            return _hessian(problem, product, x, on)
        rows = _rows(problem, jacobian, x, on)
        return matmul(rows, rows.T)

    normal = jnp.zeros((x.size, x.size), x.dtype)
    normal = only_if(request.wanted & ~request.testing, normal_matrix, normal)
    # J'J is definite on a saddle or a maximum too.
    matrix = only_if(request.testing, lambda on, _: _hessian(problem, here.hessian, x, on), normal)
    return _equilibrated(matrix, here.point.gradient)._replace(normal_matrix=normal)


def updated(secant: Secant, old: Point, new: Point, moves: Array) -> Secant:
    """The BFGS update, if the step met the positive curvature that keeps the matrix definite."""
    s, y = (new.x - old.x).ravel(), finite_or(new.gradient - old.gradient, 0).ravel()
    curvature, eye = dot(s, y), jnp.eye(s.size, dtype=s.dtype)
    # The first matrix takes its size from the first step (Nocedal and Wright, equation 6.20).
    unset = every(secant.matrix == 0)
    matrix = jnp.where(unset, divide(dot(y, y), curvature) * eye, secant.matrix)
    image = _times(matrix, s)
    expected = dot(s, image)
    # BFGS is slow to correct a curvature that is too high, so all of it is scaled down at once
    # (Al-Baali's restricted form of Oren and Luenberger's self-scaling).
    shrink = jnp.minimum(divide(curvature, expected), 1)
    kept = matrix - image[:, None] * divide(image, expected)[None, :]
    matrix = shrink * kept + y[:, None] * divide(y, curvature)[None, :]
    usable = moves & (curvature > 0) & (expected > 0) & every(jnp.isfinite(matrix))
    usable &= ~_is_true_at(secant, new.x)
    return Secant(
        jnp.where(usable, matrix, secant.matrix), jnp.where(usable, jnp.inf, secant.formed_at)
    )


def _is_true_at(secant: Secant, x: Array) -> Array:
    """H was formed so near that a step this long could be the last (see `certificate`)."""
    x = x.ravel()
    weights = jnp.sqrt(jnp.abs(whitening.diagonal(secant.matrix)))
    distance = length(weights * finite_or(x - secant.formed_at, 0))
    near = distance <= eps_of(x) ** (1 / 3) * length(weights * x)
    return near & jnp.isfinite(secant.formed_at[0])


def _secant(
    problem: Problem, here: Evaluation, secant: Secant, request: Request
) -> tuple[Model, Secant, Array]:
    x, gradient = here.point.x, here.point.gradient
    due = request.wanted & (request.confirming | request.testing) & ~_is_true_at(secant, x)

    def form(on: Array, _: Secant) -> Secant:
        return Secant(_hessian(problem, here.hessian, x, on), x.ravel())

    secant = loops.only_if(due, form, secant)
    # With no curvature known, the first step goes along the gradient, for a tenth of x.
    guess = divide(length(finite_or(gradient, 0)), jnp.maximum(length(x), 1) / 10)
    unset = every(secant.matrix == 0) & ~jnp.isfinite(secant.formed_at[0])
    matrix = jnp.where(unset, guess * jnp.eye(x.size, dtype=x.dtype), secant.matrix)
    return _equilibrated(matrix, gradient), secant, x.size * count(due)


def products(here: Evaluation, exact: Array | bool) -> Operator:
    """Gauss-Newton's for a sum of squares, unless the `exact` ones are needed."""
    hessian, approximate = here.hessian, here.gauss_newton

    def product(v: Array) -> Array:
        if approximate is None or exact is True:
            image = hessian(v)
        elif exact is False:
            image = approximate(v)
        else:
            image = loops.only_if(exact, lambda on, _: hessian(jnp.where(on, v, 0)), approximate(v))
        # A variable whose curvature is not finite is treated as flat; the others keep theirs.
        return finite_or(image, 0)

    return product


def model(
    problem: Problem,
    formed: bool,
    here: Evaluation,
    secant: Secant | None,
    request: Request,
    only_if: Callable[..., Array],
) -> tuple[Model, Secant | None, Array]:
    """The model, the secant matrix as it is now, and the products spent on forming a matrix."""
    if not formed:
        given = problem.preconditioner and functools.partial(problem.preconditioner, here.point.x)
        free = Model(products(here, request.testing), here.point.gradient, preconditioner=given)
        return free, secant, count(0)
    if secant is not None:
        return _secant(problem, here, secant, request)
    spent = here.point.x.size * count(request.wanted)
    return _gauss_newton(problem, here, request, only_if), None, spent
