"""A full metric, from a formed Hessian: no linear change of variables disturbs it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core import whitening
from jaxtr.core.arrays import (
    Operator,
    count,
    divide,
    dot,
    eps_of,
    every,
    finite_or,
    greatest,
    length,
    matmul,
    some,
)
from jaxtr.core.problem import Problem
from jaxtr.core.rounding import gradient_error
from jaxtr.core.second_stage.metrics.diagonal import uniform
from jaxtr.core.second_stage.model import Metric, Model, Request
from jaxtr.core.second_stage.state import Iterate, Scaling

SIZES = range(1, 41)  # part of the saved format; up to here, one wide product beats many narrow
# The old metric's share of the new one. With none, a variable can race along a plateau.
MEMORY, FIRST_MEMORY = 0.7, 0.99
LOOKS = 3  # at a soft direction, by which real curvature has become steady
FARTHEST = 1e6  # the most that the first metric lets a variable move, over the size of x
CANCELLATION = 10  # of the terms of x'Hx, from which rounding x is a worry


class Kept(NamedTuple):
    basis: Array  # the columns of T, as rows
    curvature: Array  # along each, when it was made
    doubts: Array  # looks in a row at which that was within rounding, and was not found again


class Formed(NamedTuple):
    basis: Array  # with zeros for the directions that the step must leave alone
    matrix: Array  # T'HT
    scaling: Scaling
    kept: Kept


def blank(x: Array) -> Kept | None:
    if x.size not in SIZES:
        return None
    eye = jnp.eye(x.size, dtype=x.dtype)
    return Kept(eye, jnp.zeros(x.size, x.dtype), jnp.zeros(x.size, jnp.int32))


def _caution(
    state: Iterate, request: Request, basis: Array, gradient: Array
) -> tuple[Array, Array]:
    """The share of H in the new metric, and what is added to it while H is not yet trusted."""
    wary, eps = ~(request.stuck | request.probing), eps_of(basis)
    # Only a model that was all but exact, as a linear fit's is, reshapes the region at once.
    memory = jnp.minimum(30 * jnp.abs(1 - state.search.rho), MEMORY)
    memory = jnp.where(state.nit == state.first_nit, FIRST_MEMORY, memory)
    memory = jnp.maximum(jnp.where(wary, memory, 0), eps**2)
    # A gradient step should not change a variable by more than its own size: one that f hardly
    # feels would be thrown onto a plateau. Like Levenberg's term, this fades with the gradient.
    reach = state.progress.reach.ravel()
    pull = jnp.minimum(length(matmul(basis, gradient)), jnp.sqrt(dot(jnp.abs(gradient), reach)))
    rows = basis * divide(jnp.where(wary, pull, 0), reach)[None, :]
    rows = jnp.clip(finite_or(rows, 0), -(eps**-0.25), eps**-0.25)
    return 1 - memory, matmul(rows, rows.T) + memory * jnp.eye(len(basis), dtype=basis.dtype)


def _first_scale(state: Iterate, model: Model, matrix: Array) -> Array:
    # On a straight slope H is all but zero, and a radius in its units would mean nothing next time.
    most = FARTHEST * jnp.maximum(state.progress.size, 1) / jnp.abs(model.gradient.ravel())
    return jnp.minimum(whitening.unit_scale(matrix, uniform(state)), jnp.sqrt(most))


def _measure(
    problem: Problem, state: Iterate, model: Model, basis: Array, wanted: Array
) -> tuple[whitening.Measured, whitening.Survey]:
    """H in the basis. A variable that is held, or that f does not feel, is cut off from the rest.

    It gets a curvature of its own, without which the basis would grow along it until it overflowed.
    """
    x, first, movable = state.point.x, state.is_unscaled, model.movable.ravel()
    basis = jnp.where(wanted, basis, 0)  # or XLA would hoist the products out of `only_if`
    images = whitening.products(model.product, basis, x, problem.takes_together(x.size))
    unfelt = every(images == 0, axis=0) & (model.gradient.ravel() == 0)
    held = jnp.where(first, 1 / uniform(state), state.scaling.sensitivity).ravel()
    held = jnp.where(movable, 0, held)
    own = jnp.where(held > 0, held, jnp.where(unfelt, divide(1, whitening.row_lengths(basis.T)), 0))
    measured = whitening.measure(basis, images + own[None, :] * (own[None, :] * basis))
    scale = _first_scale(state, model, measured.matrix)
    measured = whitening.rescaled(measured, jnp.where(first, scale, 1))
    found = whitening.survey(measured, problem.product_error)
    # An estimate of a curvature that was itself the last estimate would run away.
    return measured, found._replace(sensitivity=jnp.where(unfelt, held, found.sensitivity))


def _projection(basis: Array, fixed: Array) -> Operator:
    """Onto the steps that leave the fixed variables alone, by Gram and Schmidt's method."""

    def fix(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        projector, left = carry
        place = lax.argmax(left, 0, jnp.int32)
        normal = matmul(projector, matmul(projector, basis[:, place]))
        normal = divide(normal, length(normal))
        left &= jnp.arange(len(left), dtype=jnp.int32) != place
        return projector - normal[:, None] * normal[None, :], left

    start = jnp.eye(len(basis), dtype=basis.dtype), fixed
    projector = lax.while_loop(lambda carry: some(carry[1]), fix, start)[0]
    return lambda u: matmul(projector, u)


def scale_of(basis: Array, state: Iterate) -> Array:
    """The scale of an upright ellipsoid that holds the tilted region."""
    return len(basis) ** 0.5 * whitening.row_lengths(basis.T).reshape(state.point.x.shape)


def form(problem: Problem, state: Iterate, request: Request, model: Model, kept: Kept) -> Formed:
    x, gradient = state.point.x, model.gradient.ravel()
    before, found = _measure(problem, state, model, kept.basis, request.budget > 0)

    share, added = _caution(state, request, before.basis, gradient)
    after = whitening.whiten(before, found, share, added)
    curvature = whitening.diagonal(after.matrix)
    lengths = whitening.row_lengths(after.basis * found.sensitivity[None, :])

    # Curvature that rounding could explain counts only once it is found again. Until then a
    # direction with no slope either is left out of the step, or noise would carry x along it.
    suspect = jnp.abs(curvature) <= whitening.noise(problem.product_error) * lengths**2
    fickle = suspect & ~whitening.is_steady(before.matrix, kept.curvature)
    doubtful = fickle | (suspect & (lengths > 2 * found.lengths))
    doubts = jnp.where(fickle, kept.doubts + 1, 0)
    magnitude = length(found.sensitivity * x.ravel())
    noise = gradient_error(problem.eps, jnp.where(found.null, 0, magnitude), state.point.fun)
    level = jnp.abs(matmul(after.basis, gradient)) <= finite_or(noise * lengths, 0)
    left_out = level & (found.null | doubtful)
    pulls = matmul(
        after.change, matmul(before.images, jnp.where(found.sensitivity > 0, x.ravel(), 0))
    )
    net = length(jnp.where(found.null | doubtful, 0, pulls))
    cancels = magnitude > CANCELLATION * (net + jnp.sqrt(jnp.abs(state.point.fun)))
    # Where terms cancel, curvature that keeps changing marks a valley, not a null space.
    real = ~found.null & ~(level & (doubts > LOOKS) & ~cancels)

    whitened = whitening.distortion(share * curvature, real) < 0.5
    basis = jnp.where(left_out[:, None], 0, after.basis)
    matrix = jnp.where(left_out[:, None] | left_out[None, :], 0, after.matrix)
    current = whitened & ~some(doubtful & real)
    scaling = Scaling(
        scale=scale_of(after.basis, state),
        sensitivity=found.sensitivity.reshape(x.shape),
        current=current,
        definite=current & every(real & (curvature > 0.5)),
        singular=some(~real & (lengths > 0)),
        condition=greatest(jnp.where(real, lengths, 0)),
        cancels=cancels,
    )
    return Formed(basis, matrix, scaling, Kept(after.basis, curvature, doubts))


def model_of(formed: Formed, model: Model, state: Iterate) -> Model:
    basis, shape = formed.basis, state.point.x.shape
    return model._replace(
        product=lambda u: matmul(formed.matrix, u),
        gradient=matmul(basis, model.gradient.ravel()),
        to_step=lambda u: model.to_step(matmul(u, basis).reshape(shape)),
        from_step=None,
        restrict=lambda free: _projection(basis, ~free.ravel()),
        scaling=formed.scaling,
        spent=model.spent + len(basis),
        formed=True,
    )


def _refresh(
    problem: Problem, state: Iterate, request: Request, model: Model, kept: Kept
) -> tuple[Model, Kept]:
    formed = form(problem, state, request, model, kept)
    return model_of(formed, model, state), formed.kept


METRIC = Metric("dense", _refresh, blank, cost=lambda x, *_: count(x.size))
