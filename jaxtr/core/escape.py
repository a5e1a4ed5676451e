"""The step out of a stationary point that the certificate has found to be no minimiser."""

import jax.numpy as jnp
from jax import Array

from jaxtr.core import cg, line_search
from jaxtr.core.arrays import count, divide, dot, finite_or, length, select
from jaxtr.core.curvature_test import CurvatureTest
from jaxtr.core.iterate import Iterate, Preconditioned, Step
from jaxtr.core.problem import Box, Point


def _downhill(test: CurvatureTest, point: Point, size: Array, last: Step, box: Box | None) -> Step:
    """A step along the negative curvature, long enough to change x and f, for the search to cut."""
    far = finite_or(jnp.sqrt(jnp.abs(divide(point.fun, test.curvature))), 0)
    far = jnp.maximum(far, size)
    far = jnp.where(far > 0, far, 1)
    s = far * test.direction
    slope = dot(finite_or(point.gradient, 0), s)
    backwards = slope > 0
    if box is not None:  # take the side with more room
        room = box.lower - point.x, box.upper - point.x
        ahead, behind = (length(test.in_model(jnp.clip(way, *room))) for way in (s, -s))
        backwards = jnp.where(ahead == behind, backwards, behind > ahead)
    return last._replace(
        direction=jnp.where(backwards, -s, s),
        length=far,
        model=jnp.where(backwards, -slope, slope) + far * (far * test.curvature) / 2,
        outcome=count(cg.NONCONVEX),
        escape=jnp.asarray(True),
        conclusive=jnp.asarray(False),
    )


def begun(
    state: Iterate, test: CurvatureTest, size: Array, box: Box | None, lower: Array
) -> Iterate:
    """If a probe has found a `lower` point, the test's direction is the whole way there."""
    state = state._replace(
        step=_downhill(test, state.point, size, state.step, box),
        search=line_search.begin(state.search),
        progress=state.progress._replace(saddle=state.point.fun, stall_count=count(0)),
    )
    if not isinstance(state, Preconditioned):
        return state
    # Nothing that is known of H holds there.
    zero = jnp.zeros_like(size)
    leaping = state._replace(
        step=state.step._replace(direction=test.direction, length=zero, model=zero),
        region=state.region._replace(radius=zero),
        cache=state.cache._replace(scale=jnp.zeros_like(test.direction)),
    )
    return select(lower, leaping, state)
