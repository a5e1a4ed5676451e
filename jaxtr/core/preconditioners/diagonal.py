"""A scale for each variable, estimated from a few products: the first resort of large problems."""

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core import cg, loops, radius
from jaxtr.core.arrays import (
    Operator,
    count,
    divide,
    finite_or,
    largest,
    length,
    pseudo_random,
    select,
)
from jaxtr.core.iterate import Schedule, Standpoint
from jaxtr.core.model import Model, Scaling, Situation
from jaxtr.core.tolerances import NEGLIGIBLE

SWEEPS, SAMPLES = 6, 4  # of Ruiz's equilibration, and the products for each
PRODUCTS = SWEEPS * SAMPLES
LEAST_SPREAD = 10  # noise in a narrower estimate would only scatter the eigenvalues of H
FIRST_MEASURE = 100  # products; an easy problem is over before the scale would pay
FARTHEST = 1e6  # the most that a scaled gradient step moves a variable, over the size of x
LONG_RUN = 5  # CG steps; where the model fails sooner, H changes too fast for a scale to last


def blank(x: Array) -> Schedule:
    return Schedule(count(0), count(FIRST_MEASURE), jnp.full((), -jnp.inf, x.dtype))


def uniform(here: Standpoint) -> Array:
    """One scale for all, with which a step along the scaled gradient is a tenth of x."""
    scale = jnp.sqrt(divide(0.1 * jnp.maximum(length(here.x), 1), here.gradient_norm))
    return jnp.where(jnp.isfinite(scale) & (scale > 0), scale, 1)


def widest(here: Standpoint, gradient: Array) -> Array:
    """On a straight slope H is all but zero, and a radius in its units would mean nothing."""
    return jnp.sqrt(FARTHEST * jnp.maximum(largest(here.x), 1) / jnp.abs(gradient))


def equilibrate(product: Operator, previous: Array) -> tuple[Array, Array]:
    """The scale that gives the rows of H equal norms, and which rows are not zero.

    The norms are estimated from products with random signs, as Bradley and Murray do. Each sweep
    halves the logarithm of the imbalance.
    """

    def sample(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        scale, rows = carry
        image = product(scale * jnp.sign(pseudo_random(scale, index + 1)))
        rows = jnp.where(index % SAMPLES == 0, 0, rows) + jnp.abs(scale * image) / SAMPLES
        last = index % SAMPLES == SAMPLES - 1
        return jnp.where(last, finite_or(scale * lax.rsqrt(rows), scale), scale), rows

    scale, rows = lax.fori_loop(0, PRODUCTS, sample, (previous, jnp.zeros_like(previous)))
    return scale, rows > 0


def refresh(situation: Situation, model: Model, kept: Schedule) -> tuple[Model, Schedule, Array]:
    """Measure the scale at ever longer intervals, and before the solve may end."""
    (_, here, request), cache = situation, situation.here.cache
    first = situation.here.cache.is_blank
    kept = kept._replace(spent=kept.spent + here.step.cg_steps)
    kept = select(first, blank(here.x), kept)
    guess, current = uniform(here), kept.fun == here.progress.last_fun
    steady = (here.step.cg_steps >= LONG_RUN) | (here.step.outcome == cg.SOLVED)
    steady &= here.search.rho >= radius.GOOD
    due = ((kept.spent >= kept.due) & steady) | (first & (here.progress.excess > 0))
    # In the wrong units, one stiff variable would hide all the others from the certificate.
    due = jnp.where(request.confirming, ~current, due & ~request.testing)
    # Down a tail H goes on changing while f does not.
    due |= request.certifying & request.testing & (here.progress.change > NEGLIGIBLE)
    due &= request.wanted & (request.budget > PRODUCTS + 1)

    def measure(_: Array, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        scale, curved = equilibrate(model.product, last[0])
        sensitivity = jnp.where(curved | ~model.free, 1 / scale, 0)  # type: ignore[operator]
        least = jnp.min(scale := jnp.minimum(scale, widest(here, model.gradient)))
        scale = jnp.where(largest(scale) < LEAST_SPREAD * least, least, scale)
        # The last step keeps its share of the radius.
        conversion = finite_or(divide(length(here.step.direction / scale), here.step.length), 0)
        return scale, sensitivity, jnp.where(conversion > 0, conversion, 1)

    one = jnp.ones_like(guess)
    last = jnp.where(first, guess, cache.scale), jnp.where(first, 1 / guess, cache.sensitivity), one
    scale, sensitivity, conversion = loops.only_if(due, measure, last)
    scaled = model._replace(
        hessian=lambda u: scale * model.hessian(scale * u),
        slope=scale * model.slope,
        scale=scale,
        scaling=Scaling(sensitivity, one, current | due, one, conversion),
    )
    spent = PRODUCTS * count(due)
    following = 2 * jnp.minimum(kept.spent, 2**29) + FIRST_MEASURE
    kept = Schedule(
        kept.spent + spent,
        jnp.where(due, following, kept.due),
        jnp.where(due, here.progress.last_fun, kept.fun),
    )
    return scaled, kept, spent
