"""What the second stage carries."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core.arrays import count, select
from jaxtr.core.problem import Point, Standing
from jaxtr.core.state import History, Region, Search
from jaxtr.core.status import Status


class Step(NamedTuple):
    """The trial step s, and what the subproblem learnt on the way to it."""

    direction: Array  # s
    length: Array  # in the region's metric
    model: Array  # q(s)
    outcome: Array  # why CG stopped
    cg_steps: Array
    escape: Array  # s follows negative curvature that the saddle probe found
    conclusive: Array  # s is the full Newton step, so the stopping test may rest on it
    significance: Array  # the slope along s, over what the rounding of x and g could explain
    magnitude: Array  # the length of x, with each variable weighted by its sensitivity


class Scaling(NamedTuple):
    """What every metric reports of the Hessian."""

    scale: Array  # the region lies within norm(s / scale) <= radius; zero before the first step
    sensitivity: Array  # about the root of H's diagonal
    current: Array  # the metric reflects the Hessian near x
    definite: Array  # the metric proves that H is positive definite
    singular: Array  # it found a direction with neither curvature nor slope
    condition: Array  # the root of the scaled H's condition number, such directions apart; or zero
    cancels: Array  # the terms of x'Hx are far larger than their sum, so rounding x is a worry


class Progress(NamedTuple):
    """What the stopping test remembers. Its infinities mark a solve that has not begun."""

    reach: Array  # the largest |x| so far, elementwise
    steepest: Array  # the largest |g| so far, elementwise
    size: Array  # the largest |x|
    first_size: Array  # the same at the start, and at least 1
    first_norm: Array  # of the gradient
    last_fun: Array  # f at the last progress
    last_norm: Array  # and the gradient's norm
    idle: Array  # iterations since then
    outward: Array  # iterations in which f fell as x grew
    settled: Array  # the last step hardly changed x
    blocked: Array  # the last iteration met a non-finite value or gradient
    exact: Array  # Gauss-Newton curvature has given way to the true Hessian

    @property
    def is_fresh(self) -> Array:
        return self.first_norm == jnp.inf


class Lagrangian(NamedTuple):
    """What stays fixed through one round of a solve with constraints."""

    from_zero: Array  # the variables whose start says nothing of their size
    multipliers: Array
    weights: Array
    penalty: Array  # the weights without their units; zero until those have been measured
    sizes: Array  # of the constraints, as the round began
    allowance: Array  # the violation that does not count against the best point
    residual: Array  # at the end of the last round; infinite if there is none to compare with
    raised: Array  # the factor by which the weights have grown since the residual last fell
    began: Array  # the iteration
    in_full: Array  # the round goes on until the stopping test ends it
    eased: Array  # a round has been repeated with a light penalty
    returns: Array  # to the best point, from a local minimum of the violation
    fruitless: Array  # rounds in a row that were feasible or rough, yet did not end the solve
    idle: Array  # rounds in a row that took no iteration


class Iterate(NamedTuple):
    point: Point
    best: Point
    gradient_norm: Array  # projected, with bounds
    best_norm: Array
    start: Array  # of the solve, where `progress` knows only that of the round
    step: Step
    search: Search
    region: Region
    scaling: Scaling
    metrics: dict[str, Any]  # what each metric keeps for itself, by name
    progress: Progress
    status: Array
    reason: Array
    plateau: Array  # the variables that `Reason.PLATEAU` is about
    differenced: Array
    nit: Array
    nfev: Array
    nhev: Array
    history: History | None
    first_nit: Array  # the counts as this stage began
    first_nhev: Array
    lagrangian: Lagrangian | None = None

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING.value

    @property
    def is_unscaled(self) -> Array:
        """No metric has seen the Hessian yet."""
        return self.nhev == self.first_nhev


def initial(
    x: Array,
    metrics: dict[str, Any],
    aux: tuple[Any, ...] = (),
    newton: bool = True,
    constraints: int = 0,
) -> Iterate:
    """The state before the objective has been evaluated."""
    zero, one, inf = (jnp.full((), value, x.dtype) for value in (0, 1, jnp.inf))
    zeros, none, no = jnp.zeros_like(x), count(0), jnp.asarray(False)
    point = Point(x, inf, zeros, tuple(jnp.zeros(a.shape, a.dtype) for a in aux))
    outer = None
    if constraints:
        each = jnp.zeros(constraints, x.dtype)
        point = point._replace(standing=Standing(inf, zeros, each, each + inf, each))
        terms = each, each, zero, each, each, each, one, none, no, no, none, none, none
        outer = Lagrangian(x == 0, *terms)
    return Iterate(
        point=point,
        best=point,
        gradient_norm=inf,
        best_norm=inf,
        start=x,
        step=Step(zeros, zero, zero, none, none, no, no, significance=inf, magnitude=zero),
        search=Search(stretch=zero, tries=none, longer=no, alpha=zero, rho=zero),
        region=Region(radius=one, newton=jnp.asarray(newton), streak=none),
        scaling=Scaling(zeros, zeros, no, no, no, condition=zero, cancels=no),
        metrics=metrics,
        progress=Progress(zeros, zeros, zero, one, inf, inf, inf, none, none, no, no, no),
        status=count(Status.RUNNING.value),
        reason=none,
        plateau=jnp.zeros_like(x, dtype=bool),
        differenced=no,
        nit=none,
        nfev=none,
        nhev=none,
        history=None,
        first_nit=none,
        first_nhev=none,
        lagrangian=outer,
    )


def restarted(state: Iterate, newton: bool, reopens: bool) -> Iterate:
    """Forget all that was seen of f. The radius, the mode and the metric are hints, and stay."""
    fresh = initial(state.point.x, state.metrics, newton=newton)
    # But those that a finished solve has left were shaped by rounding.
    opened = fresh.region._replace(radius=jnp.zeros_like(state.region.radius))
    return state._replace(
        region=select(~state.running & reopens, opened, state.region),
        step=state.step._replace(conclusive=fresh.step.conclusive, escape=fresh.step.escape),
        scaling=state.scaling._replace(current=fresh.scaling.current),
        progress=fresh.progress,
        status=fresh.status,
        reason=fresh.reason,
    )
