"""A basis that whitens a formed Hessian: no linear change of variables disturbs it."""

import jax.numpy as jnp
from jax import Array

from jaxtr.core import whitening
from jaxtr.core.arrays import (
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
from jaxtr.core.iterate import Basis
from jaxtr.core.model import Model, Scaling, Situation
from jaxtr.core.preconditioners.diagonal import uniform, widest
from jaxtr.core.tolerances import CLEAR, FEW, gradient_error

# The old basis's share of the new one. With none, a variable can race along a plateau.
MEMORY, FIRST_MEMORY = 0.7, 0.99
LOOKS = 3  # at a soft direction, by which real curvature has become steady


def blank(x: Array) -> Basis | None:
    if x.size > FEW:
        return None
    eye = jnp.eye(x.size, dtype=x.dtype)
    return Basis(eye, jnp.zeros(x.size, x.dtype), jnp.zeros(x.size, jnp.int32))


def _caution(situation: Situation, basis: Array, gradient: Array) -> tuple[Array, Array]:
    """The share of H in what is whitened, and what is added to it while H is not yet trusted."""
    request, eps = situation.request, eps_of(basis)
    wary = ~(request.confirming | request.testing)
    # Only a model that was all but exact, as a linear fit's is, reshapes the region at once.
    memory = jnp.minimum(30 * jnp.abs(1 - situation.here.search.rho), MEMORY)
    memory = jnp.where(situation.here.cache.is_blank, FIRST_MEMORY, memory)
    memory = jnp.maximum(jnp.where(wary, memory, 0), eps**2)
    # A gradient step should not change a variable by more than its own size: one that f hardly
    # feels would be thrown onto a plateau. Like Levenberg's term, this fades with the gradient.
    reach = situation.here.cache.reach.ravel()
    pull = jnp.minimum(length(matmul(basis, gradient)), jnp.sqrt(dot(jnp.abs(gradient), reach)))
    rows = basis * divide(jnp.where(wary, pull, 0), reach)[None, :]
    rows = jnp.clip(finite_or(rows, 0), -(eps**-0.25), eps**-0.25)
    return 1 - memory, matmul(rows, rows.T) + memory * jnp.eye(len(basis), dtype=basis.dtype)


def _measure(
    situation: Situation, model: Model, basis: Array
) -> tuple[whitening.Measured, whitening.Survey]:
    """H in the basis. A variable that is active, or that f does not feel, is cut off from the rest.

    It gets a curvature of its own, without which the basis would grow along it until it overflowed.
    """
    problem, here, request = situation
    first, gradient = here.cache.is_blank, model.gradient.ravel()
    basis = jnp.where(first, jnp.eye(len(basis), dtype=basis.dtype), basis)
    basis = jnp.where(request.wanted, basis, 0)  # or XLA would hoist the products out of `only_if`
    images = whitening.products(model.product, basis, here.x, problem.takes_together(len(basis)))
    unfelt = every(images == 0, axis=0) & (gradient == 0)
    previous = jnp.where(first, 1 / uniform(here), here.cache.sensitivity)
    previous = jnp.where(model.free, 0, previous).ravel()  # type: ignore[arg-type]
    own = jnp.where(
        previous > 0, previous, jnp.where(unfelt, divide(1, whitening.row_lengths(basis.T)), 0)
    )
    measured = whitening.measure(basis, images + own[None, :] * (own[None, :] * basis))
    scale = whitening.unit_scale(measured.matrix, uniform(here))
    scale = jnp.where(first, jnp.minimum(scale, widest(here, gradient)), 1)
    measured = whitening.rescaled(measured, scale)
    found = whitening.survey(measured, problem.product_error)
    # An estimate of a curvature that was itself the last estimate would run away.
    return measured, found._replace(sensitivity=jnp.where(unfelt, previous, found.sensitivity))


def refresh(situation: Situation, model: Model, kept: Basis) -> tuple[Model, Basis, Array]:
    (problem, here, _), gradient = situation, model.gradient.ravel()
    before, found = _measure(situation, model, kept.basis)

    share, added = _caution(situation, before.basis, gradient)
    whole, matrix = whitening.whiten(before, found, share, added)
    curvature = whitening.diagonal(matrix)
    lengths = whitening.row_lengths(whole * found.sensitivity[None, :])

    # Curvature that rounding could explain counts only once it is found again. Until then a
    # direction with no slope either is left out of the step, or noise would carry x along it.
    suspect = jnp.abs(curvature) <= whitening.noise(problem.product_error) * lengths**2
    fickle = suspect & ~whitening.is_steady(before.matrix, kept.curvature)
    doubtful = fickle | (suspect & (lengths > 2 * found.lengths))
    doubts = jnp.where(fickle, kept.doubts + 1, 0)
    magnitude = length(found.sensitivity * here.x.ravel())
    noise = gradient_error(problem.eps, jnp.where(found.null, 0, magnitude), here.fun)
    slope = jnp.abs(matmul(whole, gradient))
    level = slope <= finite_or(noise * lengths, 0)
    # That estimate can be low, and rounding can be found again by chance. So more is asked of a
    # step that would change x by its own size.
    leaps = slope * lengths > magnitude * jnp.maximum(curvature, 0)
    unit = gradient_error(problem.eps, 0 * magnitude, here.fun) * lengths
    wild = leaps & suspect & (slope <= jnp.where(doubtful | (curvature < 0), CLEAR * unit, unit))
    left_out = (level & (found.null | doubtful)) | wild
    real = ~found.null & ~(level & (doubts > LOOKS))

    basis = jnp.where(left_out[:, None], 0, whole)
    matrix = jnp.where(left_out[:, None] | left_out[None, :], 0, matrix)
    scaling = Scaling(
        sensitivity=found.sensitivity.reshape(here.x.shape),
        magnitude=magnitude,
        current=(whitening.distortion(share * curvature, real) < 0.5) & ~some(doubtful & real),
        condition=greatest(jnp.where(real, lengths, 0)),
        conversion=jnp.ones_like(magnitude),
    )
    whitened = model._replace(
        hessian=lambda u: matmul(matrix, u),
        slope=matmul(basis, gradient),
        scale=len(basis) ** 0.5 * whitening.row_lengths(whole.T).reshape(here.x.shape),
        formed=True,
        basis=basis,
        scaling=scaling,
    )
    return whitened, Basis(whole, curvature, doubts), count(len(basis))
