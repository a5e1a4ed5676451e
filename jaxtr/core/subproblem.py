"""Step 2 of Algorithm 2.2: the trial step from either subproblem, or the saddle probe."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtr.core import band, box, cg, memory, probe, truncation
from jaxtr.core.arrays import Operator, count, divide, finite_or, length, select
from jaxtr.core.memory import Memory
from jaxtr.core.method import Limits, Method
from jaxtr.core.model import Model, is_dense
from jaxtr.core.state import Box, Iterate, Problem, Step

BAND_WORTH = 400  # CG steps: a run this long costs about as much as factorising the band


class Proposal(NamedTuple):
    step: Step
    saddle: Array  # the probe found negative curvature
    banded: Array
    memory: Memory | None
    spent: Array  # products, the model's included


def _is_plain(problem: Problem, method: Method) -> bool:
    """Whether the band and the memory may be used."""
    free = problem.preconditioner is None and problem.box is None
    return method.safeguards and free and not problem.sharded


def _preconditioner(
    problem: Problem, x: Array, weights: Array, pairs: Memory | None
) -> Operator | None:
    """In the scaled variables."""
    if pairs is not None:
        return memory.preconditioner(pairs, weights)
    apply = problem.preconditioner
    return apply and (lambda r: divide(apply(x, divide(r, weights)), weights))


def _unscaled(model: Model, solution: cg.Solution, room: Box | None, probing: Array) -> Step:
    u, size = finite_or(solution.step, 0), model.size
    direction = model.metric.scale * u
    if room is not None:
        # Overshoot a little, so that rounding cannot leave a variable just short of its bound.
        arrives = (u <= room.lower) | (u >= room.upper)
        direction = jnp.where(arrives, direction * (1 + 8 * jnp.finfo(u.dtype).eps), direction)
    return Step(
        direction=direction,
        length=solution.length,
        model=solution.model,
        outcome=solution.outcome,
        cg_steps=solution.steps,
        escape=probing,
        cauchy=jnp.where(size > 0, size * (size / solution.stiffness), 0),
        energy=finite_or(solution.stiffness * model.span**2, 0),
    )


def propose(
    problem: Problem,
    method: Method,
    limits: Limits,
    state: Iterate,
    model: Model,
    probing: Array,
    budget: Array,
) -> Proposal:
    """The trial step, for at most `budget` products in all. A budget of zero spends nothing."""
    x, scale, size = state.point.x, model.metric.scale, model.size
    dense = is_dense(problem, method, x)
    if method.safeguards:
        rules = truncation.default(problem, limits, state, model, probing, dense)
    else:
        rules = truncation.paper(state, probing)
    max_steps = jnp.asarray(rules.max_steps, jnp.int32)
    if limits.max_cg_steps is not None:
        max_steps = jnp.minimum(max_steps, limits.max_cg_steps)
    # Products with a formed matrix cost the objective nothing.
    spent, left = model.spent, count(budget > 0) * 2**30 if dense else budget - model.spent

    lead, banded = None, jnp.asarray(False)
    if _is_plain(problem, method) and x.size in band.SIZES:
        costly = state.metric.banded | (state.step.cg_steps >= BAND_WORTH)
        wanted = costly & ~probing & (jnp.minimum(left, max_steps) > band.PRODUCTS)
        banded, direction, cost = band.newton_direction(model.product, model.gradient, wanted)
        lead, spent, left = (banded, direction), spent + cost, left - cost
        # A run is cut short once, so that the band is tried before CG spends n steps.
        max_steps = jnp.where(costly, max_steps, jnp.minimum(max_steps, BAND_WORTH))
    pairs = None
    if _is_plain(problem, method) and problem.costly and state.memory is not None:
        # Without progress, plain CG takes over: convergence and the stopping tests rest on it.
        pairs = memory.kept_if(state.watch.idle == 0, state.memory)
    max_steps = jnp.where(probing, max(method.probe_steps, 2 * x.size * dense), max_steps)
    fence = jnp.where(state.region.newton, rules.fence, model.radius)
    room = problem.box and Box(*((side - x) / scale for side in problem.box))

    def solve(free: Array | None, gradient: Array, used: ArrayLike, most: Array) -> cg.Solution:
        weights, product, tolerance = model.weights, model.product, rules.tolerance
        if free is not None:
            weights, tolerance = jnp.where(free, weights, 0), tolerance * size / length(gradient)

            def product(v: Array) -> Array:
                return jnp.where(free, model.product(v), 0)

        solution = cg.truncated_cg(
            product,
            jnp.where(probing, probe.start(model), gradient),
            radius=jnp.maximum(model.radius - used, 0),
            fence=jnp.where(probing, jnp.inf, jnp.maximum(fence - used, 0)),
            tolerance=jnp.where(probing, probe.tolerance(x.size), tolerance),
            max_steps=jnp.minimum(max_steps, most),
            stagnation=rules.stagnation,
            noise=rules.noise,
            preconditioner=_preconditioner(problem, x, weights, pairs),
            lead=lead,
            notes=pairs,
            note=pairs and functools.partial(memory.note, weights),
        )
        if not method.probe_steps:
            return solution
        return select(probing, probe.escape(model, solution, state.point.fun, room), solution)

    if room is None:
        solution = solve(None, model.gradient, 0, left)
    else:
        solution = box.solve_on_faces(solve, model.product, model.gradient, room, left, probing)

    step = _unscaled(model, solution, room, probing)
    saddle = probe.found(solution, problem.eps) & (solution.model < 0)
    banded &= solution.steps <= 3  # or else it did not pay
    spent = spent if dense else spent + solution.steps
    return Proposal(step, saddle, banded, solution.notes or state.memory, spent)
