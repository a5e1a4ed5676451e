"""The full metric, kept up to date by BFGS between one formed Hessian and the next.

Where forming H costs many gradients, the metric itself serves as the model for as long as it makes
good progress. The stopping test and the saddle probe never rest on it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import loops, whitening
from jaxtr.core.arrays import (
    count,
    divide,
    dot,
    every,
    length,
    matmul,
    select,
    some,
    total,
)
from jaxtr.core.problem import Problem
from jaxtr.core.second_stage.metrics import dense
from jaxtr.core.second_stage.model import Metric, Model, Request
from jaxtr.core.second_stage.state import Iterate

SIZES = range(4, dense.SIZES.stop)  # below, H costs no more than the extra steps would
WORTH = 200_000  # operations in n evaluations, from which forming H outweighs the rest of a pass
MOST_STEPS = 3  # for each variable, before H is formed again


class Kept(NamedTuple):
    formed: dense.Kept
    basis: Array  # in which the secant model's Hessian is the identity
    x: Array  # where the last step began
    gradient: Array
    direction: Array  # of that step, in the basis
    age: Array  # secant steps since H was formed


def pays(problem: Problem, size: int) -> bool:
    plain = not problem.gauss_newton and problem.constraints is None
    return plain and (problem.costly or size * problem.work >= WORTH)


def blank(x: Array) -> Kept | None:
    if x.size not in SIZES or (formed := dense.blank(x)) is None:
        return None
    zeros = jnp.zeros(x.size, x.dtype)
    return Kept(formed, formed.basis, zeros, zeros, zeros, count(0))


def _updated(kept: Kept, x: Array, gradient: Array) -> tuple[Array, Array]:
    """The basis after the BFGS update, in Brodlie, Gourlay and Greenstadt's product form.

    Also says whether the step met the positive curvature that the update needs.
    """
    s, y, basis = x - kept.x, gradient - kept.gradient, kept.basis
    curvature, image = dot(s, y), matmul(basis, y)
    # BFGS is slow to correct a curvature that is too high, so all of it is scaled down at once.
    stretch = jnp.sqrt(jnp.maximum(divide(curvature, dot(image, image)), 1))
    along = divide(kept.direction, length(kept.direction) * jnp.sqrt(jnp.abs(curvature)))
    change = along - stretch * divide(image, curvature)
    convex = (curvature > 0) & some(along != 0) & every(jnp.isfinite(change))
    return jnp.where(convex, stretch * basis + change[:, None] * s[None, :], basis), convex


def _refresh(
    problem: Problem, state: Iterate, request: Request, model: Model, kept: Kept
) -> tuple[Model, Kept]:
    x, gradient = state.point.x.ravel(), state.point.gradient.ravel()
    basis, convex = _updated(kept, x, gradient)
    # At the first point of a new objective, the last gradient belongs to another function.
    moved = (state.progress.idle == 0) & (state.gradient_norm != state.progress.first_norm)
    serves = convex & moved & (kept.age < MOST_STEPS * x.size) & every(model.movable)
    serves &= ~(request.stuck | request.probing | state.scaling.singular)

    no = jnp.asarray(False)
    scaling = state.scaling._replace(scale=dense.scale_of(basis, state), current=no, definite=no)
    eye = jnp.eye(x.size, dtype=x.dtype)

    def form(
        on: Array, last: tuple[dense.Formed, Array, Array]
    ) -> tuple[dense.Formed, Array, Array]:
        asked = request._replace(budget=jnp.where(on, request.budget, 0))
        formed = dense.form(problem, state, asked, model, last[0].kept)
        # BFGS starts from H if that is definite, and otherwise from the metric.
        change = whitening.inverse_root(formed.matrix, jnp.full_like(x, problem.eps))
        into = matmul(change, formed.matrix)
        definite = every(jnp.abs(total(into * change, axis=1) - 1) < 0.1)
        change, into = select(definite, (change, into), (eye, eye))
        return formed, matmul(change, formed.kept.basis), into

    start = dense.Formed(basis, eye, scaling, kept.formed), basis, eye
    formed, basis, into = loops.only_if(~serves, form, start)
    whole = dense.model_of(formed, model, state)._replace(
        spent=model.spent + jnp.where(serves, 0, count(x.size)),
        remember=(METRIC.name, lambda kept, u: kept._replace(direction=matmul(into, u))),
    )
    age = jnp.where(serves, kept.age + 1, 0)
    return whole, Kept(formed.kept, basis, x, gradient, kept.direction, age)


METRIC = Metric("secant", _refresh, blank, cost=dense.METRIC.cost)
