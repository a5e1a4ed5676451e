"""Derivatives of a solution, by the implicit function theorem.

At a minimiser the gradient g(x, θ) is zero on the free variables, so H dx = -∂g/∂θ dθ there, while
a variable on a bound moves with it. With constraints, g is the Lagrangian's, and the active ones
must go on holding. θ is every traced value that the objective, the bounds or the constraints use.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxtr.core.arrays import Operator, finite_or, pseudo_random
from jaxtr.core.constraints.lagrangian import penalty
from jaxtr.core.problem import Point
from jaxtr.core.status import is_minimum
from jaxtr.core.tolerances import FEW
from jaxtr.problem import precision
from jaxtr.problem.parameters import is_inexact
from jaxtr.results.result import Outcome
from jaxtr.running.sensitivity import Sensitivity, Tangents, Theta, zero_tangent
from jaxtr.sensitivity import inverse, kkt


def differentiable(
    solve: Callable[[Any, Any], Outcome], rule: Callable[[Any, Tangents, Outcome], Point]
) -> Callable[[Any, Any], Outcome]:
    """Give `solve(theta, rest)` the rule's derivatives. Until one is taken, this adds nothing."""
    wrapped = jax.custom_jvp(solve)

    def jvp(primals: tuple[Theta, Any], tangents: tuple[Theta, Any]) -> tuple[Outcome, Outcome]:
        outcome = wrapped(*primals)  # not `solve`, so that higher derivatives use the rule too
        varied = [None if isinstance(t, SymbolicZero) else t for t in jax.tree.leaves(tangents[0])]
        varied = [t if t is not None and is_inexact(t) and t.size else None for t in varied]
        change = jax.tree.map(zero_tangent, outcome)
        if any(t is not None for t in varied):
            with precision.full():
                change = dataclasses.replace(change, point=rule(primals[0], varied, outcome))
        return outcome, change

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


def _nan_unless(valid: Array, tangents: list[Array], like: Array) -> Array:
    """A tangent that is zero if valid. If not, it makes NaN of any derivative that passes through.

    Zero stays zero, so that a failed member of a batch spoils no gradient that ignores it.
    """

    def spoil(t: Array) -> Array:
        def solve(_: Any, v: Array) -> Array:
            return jnp.where(valid | (v == 0), 0, v * jnp.nan)

        return lax.custom_linear_solve(lambda v: v, t, solve, symmetric=True)

    # Elementwise on both sides of the sum, where entries of opposite sign could cancel.
    total = sum(jnp.real(spoil(t).sum()).astype(jnp.float32) for t in tangents)
    return spoil(jnp.broadcast_to(total, like.shape).astype(like.dtype))


def _marked(valid: Array, given: list[Array], tangent: Array) -> Array:
    return tangent + _nan_unless(valid, given, tangent) if is_inexact(tangent) else tangent


def _examined(
    theta: Theta, point: Point, curvature: Callable[..., Operator]
) -> tuple[inverse.Local, Operator, Operator]:
    """The neighbourhood of the solution; and on its free variables, v -> Hv and b -> inv(H) b.

    Higher derivatives flow through the first operator alone.
    """
    (objective, inputs), fixed = lax.stop_gradient((theta, point._replace(aux=())))
    problem = dataclasses.replace(objective, hessp=None).problem(inputs)
    way: Any = inverse.Formed(problem, fixed.x)
    if point.x.size > FEW or problem.sharded:
        thinned = problem.sparse and curvature(fixed.x, (objective, inputs), thinned=True)
        way = inverse.MatrixFree(problem, fixed.x, thinned)

    def frozen(x: Array) -> Operator:
        return curvature(x, (objective, inputs))

    local = inverse.examine(way, problem, frozen, fixed)
    product = inverse.restricted(frozen(fixed.x), local.free)
    solve = inverse.restricted(lambda b: way.solve(product, local.factor, b), local.free)
    return local, inverse.restricted(curvature(point.x, theta), local.free), solve


def _solve_pair(product: Callable[..., Any], solve: Callable[..., Any], pair: Any) -> Any:
    """As one vector, since JAX cannot transpose a solve if a part of its right side is constant."""
    b, split = ravel_pytree(pair)

    def joined(operator: Callable[..., Any], z: Array) -> Array:
        return ravel_pytree(operator(*split(z)))[0]

    matvec = functools.partial(joined, product)
    return split(lax.custom_linear_solve(matvec, b, lambda _, z: joined(solve, z), symmetric=True))


def _carried(change: Sensitivity, local: inverse.Local, tangents: list[Array]) -> Array:
    """How the variables that are on a bound move with it."""
    if (moved := change.bounds(tangents)) is None:
        return jnp.zeros_like(change.at[0])
    return jnp.where(local.free, 0, jnp.where(local.below, moved.lower, moved.upper))


def _curvature(x: Array, theta: Theta, thinned: bool = False) -> Operator:
    objective, inputs = theta
    if thinned:
        return objective.problem(inputs).evaluate(x).factorisable
    return objective.newton(x, inputs).hessian


def tangent(theta: Theta, varied: Tangents, outcome: Outcome) -> Point:
    """The change in one solve's point, for a change in θ."""
    point, given = outcome.point, [t for t in varied if t is not None]
    solved = is_minimum(outcome.status)
    # The mask keeps the NaNs of a failed solve out of a gradient that gives it no weight.
    tangents = [jnp.where(solved, t, 0) for t in given]
    change = Sensitivity(lambda x, t: t[0].value(x, t[1]), theta[0].way, point.x, theta, varied)
    if point.constraint_values is not None:
        return _with_constraints(theta, varied, outcome, change, tangents)

    local, product, solve = _examined(theta, point, _curvature)
    carried = _carried(change, local, tangents)
    pushed = change.gradient([carried, *tangents])
    step = lax.custom_linear_solve(product, -pushed, lambda _, b: solve(b), symmetric=True)
    dx, regular = jnp.where(local.free, step, carried), solved & local.regular
    return Point(
        x=_marked(regular, given, dx),
        # The gradient is zero on the free variables, so the value needs no Hessian.
        fun=_marked(solved, given, change.value([carried, *tangents])),
        gradient=_marked(solved, given, jnp.where(local.free, 0, change.gradient([dx, *tangents]))),
        aux=tuple(_marked(regular, given, t) for t in change.aux([dx, *tangents], point.aux)),
    )


def _with_constraints(
    theta: Theta, varied: Tangents, outcome: Outcome, change: Sensitivity, tangents: list[Array]
) -> Point:
    """The same, with the active constraints as equalities that hold exactly at the solution."""
    point, given = outcome.point, [t for t in varied if t is not None]
    constraint_values, constraints = point.constraint_values, theta[0].constraints
    assert constraint_values is not None
    assert constraints is not None
    assert outcome.weights is not None
    values, weights, sides = lax.stop_gradient(
        (constraint_values.values, outcome.weights, theta[0].sides(theta[1]))
    )
    multipliers = constraint_values.multipliers
    active, below = (multipliers != 0) | (sides.lower == sides.upper), multipliers >= 0

    def departure(c: Array, theta: Theta) -> Array:
        side = jnp.where(below, *theta[0].sides(theta[1])) - finite_or(jnp.where(below, *sides), 0)
        return jnp.where(active, c - values - side, 0)

    def terms(x: Array, theta: Theta) -> tuple[Array, tuple[Array, ...]]:
        assert theta[0].constraints is not None
        r = departure(theta[0].constraints.raw(x, theta[1])[0], theta)
        return penalty(r, multipliers, weights), (r,)

    def curvature(x: Array, own: Theta, thinned: bool = False) -> Operator:
        assert own[0].constraints is not None
        forces = multipliers if own is theta else lax.stop_gradient(multipliers)
        rest = forces, weights, own[0].constraints.dense_rows if thinned else None
        added = own[0].constraints.newton(x, own[1], lambda c: penalty(departure(c, own), *rest))
        plain = _curvature(x, own, thinned)
        return lambda v: plain(v) + added.hessian(v)

    def jacobian(x: Array, own: Theta) -> tuple[Operator, Operator]:
        assert own[0].constraints is not None
        jvp, vjp = own[0].constraints.jacobian(x, own[1])[2:]
        return (
            lambda v: jnp.where(active, jvp(jnp.where(local.free, v, 0)), 0),
            lambda u: jnp.where(local.free, vjp(jnp.where(active, u, 0)), 0),
        )

    added = Sensitivity(terms, constraints.way, point.x, theta, varied)
    local, product, solve = _examined(theta, point, curvature)
    system = kkt.System(solve, *jacobian(*lax.stop_gradient((point.x, theta))), weights, active)
    jvp, vjp = jacobian(point.x, theta)

    def moving(tangents: list[Array]) -> list[Array]:
        return [_carried(change, local, tangents), *tangents]

    held = moving(tangents)
    step, shift = _solve_pair(
        lambda v, u: (product(v) - vjp(u), -jvp(v)),
        system.solve,
        (-change.gradient(held) - added.gradient(held), added.aux(held, (values,))[0]),
    )
    dx = jnp.where(local.free, step, held[0])

    # Redundant constraints leave a derivative only if θ cannot make them contradict each other.
    anyhow = [
        pseudo_random(jnp.real(t), seed).astype(t.dtype) for seed, t in enumerate(change.values)
    ]
    trial = lax.stop_gradient(added.aux(moving(anyhow), (values,))[0])
    independent, consistent = system.redundancy(trial)
    solved = is_minimum(outcome.status) & (consistent | ~local.regular)
    regular = solved & local.regular
    moved = jax.tree.map(zero_tangent, constraint_values)._replace(
        objective=_marked(solved, given, change.value(held) + added.value(held)),
        gradient=_marked(regular, given, change.gradient([dx, *tangents])),
        multipliers=_marked(regular & independent, given, shift),
    )
    return jax.tree.map(zero_tangent, point)._replace(
        x=_marked(regular, given, dx),
        aux=tuple(_marked(regular, given, t) for t in change.aux([dx, *tangents], point.aux)),
        constraint_values=moved,
    )
