"""A scale for each variable, estimated from a few products: the metric of large problems."""

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core import loops, radius
from jaxtr.core.arrays import (
    Operator,
    count,
    divide,
    dot,
    finite_or,
    largest,
    length,
    pseudo_random,
)
from jaxtr.core.problem import Problem
from jaxtr.core.second_stage.model import Metric, Model, Request
from jaxtr.core.second_stage.state import Iterate, Scaling

ROUNDS, SAMPLES = 6, 4
PRODUCTS = ROUNDS * SAMPLES + 1  # the last is with x itself
LEAST_SPREAD = 10  # noise in a narrower estimate would only scatter the eigenvalues of H
FIRST_MEASURE = 100  # products; an easy problem is over before the scale would pay
CANCELLATION = 1e-3  # the share of x'Hx from which the rounding of its terms is a worry
LONG_RUN = 5  # CG steps; where the model fails sooner, H changes too fast for a scale to last


def uniform(state: Iterate) -> Array:
    """One scale for all, with which a step along the scaled gradient is a tenth of x."""
    scale = jnp.sqrt(divide(0.1 * jnp.maximum(length(state.point.x), 1), state.gradient_norm))
    return jnp.where(jnp.isfinite(scale) & (scale > 0), scale, 1)


def equilibrate(product: Operator, previous: Array, x: Array) -> tuple[Array, Array, Array]:
    """The scale that gives the rows of H equal norms, which rows are not zero, and x'Hx.

    The norms are estimated from products with random signs. Each round halves the logarithm of
    the imbalance.
    """

    def sample(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (scale, rows, _), sampling = carry, index < PRODUCTS - 1
        v = jnp.where(sampling, scale * jnp.sign(pseudo_random(scale, index + 1)), x)
        image = product(v)
        more = jnp.where(index % SAMPLES == 0, 0, rows) + jnp.abs(scale * image) / SAMPLES
        rows, last = jnp.where(sampling, more, rows), index % SAMPLES == SAMPLES - 1
        return (
            jnp.where(last, finite_or(scale * lax.rsqrt(rows), scale), scale),
            rows,
            dot(v, image),
        )

    start = previous, jnp.zeros_like(previous), jnp.zeros((), x.dtype)
    scale, rows, energy = lax.fori_loop(0, PRODUCTS, sample, start)
    return scale, rows > 0, energy


def _cancels(problem: Problem, state: Iterate, terms: Array, net: Array) -> Array:
    """The solve has grown x along a direction so soft that CG may have missed a softer one.

    A start that already lay far along a null space, as a shifted cluster does, is no such sign.
    """
    grown = state.progress.size > 2 * state.progress.first_size
    return grown & (problem.eps * terms > CANCELLATION * (jnp.abs(net) + jnp.abs(state.point.fun)))


def _is_forced(state: Iterate, request: Request) -> Array:
    # In the wrong units, one stiff variable would hide all the others from the stopping test.
    return request.stuck & ~request.probing & ~state.scaling.current


def due_at_once(state: Iterate) -> Iterate:
    """For a solve whose CG runs have already proved long."""
    if METRIC.name not in state.metrics:
        return state
    return state._replace(
        metrics=state.metrics | {METRIC.name: count(-FIRST_MEASURE)},
        step=state.step._replace(cg_steps=count(LONG_RUN)),
        search=state.search._replace(rho=jnp.ones_like(state.search.rho)),
    )


def _refresh(
    problem: Problem, state: Iterate, request: Request, model: Model, due: Array
) -> tuple[Model, Array]:
    """Measure the scale at ever longer intervals, and before the solve may end."""
    scaling, first = state.scaling, state.is_unscaled
    guess, spent = uniform(state), state.nhev - state.first_nhev
    scaling = scaling._replace(
        scale=jnp.where(first, guess, scaling.scale),
        sensitivity=jnp.where(first, 1 / guess, scaling.sensitivity),
    )
    steady = (state.step.cg_steps >= LONG_RUN) & (state.search.rho >= radius.GOOD)
    routine = ~request.probing & (spent >= due + FIRST_MEASURE) & steady
    wanted = (_is_forced(state, request) | routine) & (request.budget > PRODUCTS + 1)

    def measure(_: Array, before: tuple[Scaling, Array]) -> tuple[Scaling, Array]:
        x = jnp.where(model.movable, state.point.x, 0)
        scale, curved, net = equilibrate(model.product, before[0].scale, x)
        sensitivity = jnp.where(model.movable, jnp.where(curved, 1 / scale, 0), 1 / scale)
        cancels = _cancels(problem, state, length(sensitivity * x) ** 2, net)
        least = jnp.min(scale)
        scale = jnp.where(largest(scale) < LEAST_SPREAD * least, least, scale)
        # The last step keeps its share of the radius.
        stretch = finite_or(divide(length(state.step.direction / scale), state.step.length), 0)
        now = before[0]._replace(scale=scale, sensitivity=sensitivity, current=jnp.asarray(True))
        return now._replace(cancels=cancels), before[1] * jnp.where(stretch > 0, stretch, 1)

    scaling, reach = loops.only_if(wanted, measure, (scaling, model.radius))
    scale = scaling.scale
    scaled = model._replace(
        product=lambda u: scale * model.product(scale * u),
        gradient=scale * model.gradient,
        to_step=lambda u: model.to_step(scale * u),
        from_step=lambda s: model.to_step(s / scale),
        scaling=scaling,
        radius=reach,
        spent=model.spent + PRODUCTS * count(wanted),
    )
    return scaled, jnp.where(wanted, 2 * jnp.minimum(spent, 2**29), due)


METRIC = Metric(
    "diagonal",
    _refresh,
    blank=lambda x: count(0),
    cost=lambda x, state, request: (PRODUCTS + 1) * count(_is_forced(state, request)),
)
