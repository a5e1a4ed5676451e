"""The quadratic model at x, and the interface through which metrics reshape it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtr.core.arrays import Operator, count, finite_or
from jaxtr.core.problem import Problem
from jaxtr.core.second_stage.state import Iterate, Scaling

UNLIMITED = 2**30


class Model(NamedTuple):
    """q(u) = g'u + u'Hu / 2, in variables u for which the region is a ball."""

    product: Operator
    gradient: Array
    movable: Array  # the variables of x that the step may change
    to_step: Operator  # u -> s
    from_step: Operator | None  # s -> u, where each u belongs to one variable of x
    restrict: Callable[[Array], Operator]  # free variables -> the projection that moves only them
    scaling: Scaling
    radius: Array
    spent: Array  # products, on building it
    formed: bool = False  # its products cost the objective nothing
    preconditioner: Operator | None = None
    max_steps: ArrayLike = UNLIMITED  # of CG
    # A metric that learns from CG's products gives its name, and a `cg.Observer.see`.
    learner: tuple[str, Callable[[Any, Array, Array, Array], Any]] | None = None
    # One that needs the step u gives its name, and (kept, u) -> kept.
    remember: tuple[str, Callable[[Any, Array], Any]] | None = None


class Request(NamedTuple):
    """What the next step is for."""

    probing: Any  # to look for a saddle; a plain False leaves the probe out of the program
    stuck: Array  # progress is ending, so the metric must be brought up to date
    confirming: Array  # the step must be the full Newton step, for the stopping test
    retrying: Array  # at the rounding floor, in the hope of meeting `gtol`
    budget: Array  # products


class Metric(NamedTuple):
    """A change of variables or a preconditioner. Each refines the model that the last one left."""

    name: str
    # (problem, state, request, model, what it kept) -> the new model, and what it keeps now
    refresh: Callable[[Problem, Iterate, Request, Model, Any], tuple[Model, Any]] | None
    # x -> what it keeps at first. The shape of a saved state may depend on nothing else.
    blank: Callable[[Array], Any] = lambda x: None
    # (x, state, request) -> the products without which it cannot give a step
    cost: Callable[[Array, Iterate, Request], ArrayLike] = lambda *_: 0
    # (problem, n) -> its cost in CG steps, if it is one of the `reserves`. Then `refresh` gives
    # the new model and whether that is usable.
    worth: Callable[[Problem, int], int] | None = None


def unscaled(state: Iterate, hessian: Operator, movable: Array) -> Model:
    """The model in the variables of x."""

    def masked(v: Array) -> Array:
        return jnp.where(movable, v, 0)

    ones = jnp.ones_like(state.point.x)
    return Model(
        # A variable whose curvature is not finite is treated as flat; the others keep theirs.
        product=lambda v: masked(finite_or(hessian(masked(v)), 0)),
        gradient=masked(state.point.gradient),
        movable=movable,
        to_step=masked,
        from_step=masked,
        restrict=lambda free: lambda u: jnp.where(free, u, 0),
        scaling=state.scaling._replace(scale=ones, sensitivity=ones, current=jnp.asarray(True)),
        radius=state.region.radius,
        spent=count(0),
    )
