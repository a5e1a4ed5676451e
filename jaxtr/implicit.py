"""Derivatives of a solution, by the implicit function theorem.

At a minimiser the gradient g(x, θ) is zero on the free variables, so H dx = -∂g/∂θ dθ there, while
a variable on a bound moves with it. θ is every traced value that the objective or the bounds use.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxtr.core import box
from jaxtr.core.arrays import Operator, dot
from jaxtr.core.state import Box, Point
from jaxtr.core.status import is_minimum
from jaxtr.problem import derivatives
from jaxtr.problem.bounds import to_box
from jaxtr.problem.objective import Inputs, Objective
from jaxtr.problem.parameters import is_inexact, lay_out
from jaxtr.result import Outcome

Theta = tuple[Objective, Inputs]
Tangents = list[Array | None]  # for each leaf of θ; None where it is not being varied


def differentiable(
    solve: Callable[[Any, Any], Outcome], rule: Callable[[Any, Tangents, Outcome], Point]
) -> Callable[[Any, Any], Outcome]:
    """Give `solve(theta, rest)` the rule's derivatives. Until one is taken, this adds nothing."""
    wrapped = jax.custom_jvp(solve)

    def jvp(primals: tuple[Theta, Any], tangents: tuple[Theta, Any]) -> tuple[Outcome, Outcome]:
        outcome = wrapped(*primals)  # not `solve`, so that higher derivatives use the rule too
        varied = [None if isinstance(t, SymbolicZero) else t for t in jax.tree.leaves(tangents[0])]
        varied = [t if t is not None and is_inexact(t) and t.size else None for t in varied]
        change = jax.tree.map(_zero, outcome)
        if any(t is not None for t in varied):
            change = dataclasses.replace(change, point=rule(primals[0], varied, outcome))
        return outcome, change

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


def _zero(primal: Array) -> Any:
    return jnp.zeros_like(primal) if is_inexact(primal) else np.zeros(primal.shape, jax.float0)


def _symmetric(operator: Operator, v: Array) -> Array:
    """operator(v), in a form that JAX can transpose although the operator itself does not allow it.

    It is the solve of [[-A, I], [I, 0]] (u, y) = (0, v), whose own derivatives are also right.
    """

    def matvec(pair: Array) -> Array:
        return jnp.stack([pair[1] - operator(pair[0]), pair[0]])

    def solve(_: Any, pair: Array) -> Array:
        return jnp.stack([pair[1], pair[0] + operator(pair[1])])

    pair = jnp.stack([jnp.zeros_like(v), v])
    return lax.custom_linear_solve(matvec, pair, solve, symmetric=True)[1]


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


def _along(
    function: Callable[..., Array], way: str, eps: float, inside: Box | None, at: list[Array]
) -> Callable[[list[Array]], list[Array]]:
    """Products with a scalar function's Hessian in all its arguments, of which x is the first."""
    layout, _ = lay_out(at)

    def flat(z: Array) -> tuple[Array, None]:
        return function(*layout.unflatten(z)).astype(z.dtype), None

    def widen(side: Array, open_end: float) -> Array:
        rest = jnp.full(layout.flat.size - side.size, open_end, layout.dtype)
        return jnp.concatenate([side.ravel().astype(layout.dtype), rest])

    inside = inside and Box(widen(inside.lower, -jnp.inf), widen(inside.upper, jnp.inf))
    product = derivatives.linearize(flat, layout.flatten(at), way, eps, inside)[3]
    return lambda tangents: layout.unflatten(_symmetric(product, layout.flatten(tangents)))


class _Sensitivity:
    """How f, g and aux change with (x, θ), by whichever way the objective allows.

    Only forward over reverse gives a directional derivative that JAX can both run and transpose.
    The other ways read it off a Hessian, which is its own transpose.
    """

    def __init__(self, theta: Theta, varied: Tangents, point: Point) -> None:
        leaves, treedef = jax.tree.flatten(theta)
        objective, inputs = theta

        def rebuild(*values: Array) -> Theta:
            rest = iter(values)
            pairs = zip(leaves, varied, strict=True)
            return jax.tree.unflatten(
                treedef, [leaf if t is None else next(rest) for leaf, t in pairs]
            )

        self.rebuild, self.point = rebuild, point
        self.values = [jnp.asarray(v) for v, t in zip(leaves, varied, strict=True) if t is not None]
        self.at = [point.x, *self.values]
        self.direct = objective.way == derivatives.FORWARD_OVER_REVERSE
        self.how = objective.way, objective.eps(inputs.layout), to_box(inputs.bounds, inputs.layout)

    def _evaluate(self, x: Array, *values: Array) -> tuple[Array, tuple[Array, ...]]:
        objective, inputs = self.rebuild(*values)
        return objective.value(x, inputs)

    def _value(self, *at: Array) -> Array:
        return self._evaluate(*at)[0]

    def bounds(self, tangents: list[Array]) -> Box:
        def flat(*values: Array) -> Box | None:
            inputs = self.rebuild(*values)[1]
            return to_box(inputs.bounds, inputs.layout)

        return jax.jvp(flat, self.values, tangents)[1]

    def value(self, tangents: list[Array]) -> Array:
        if self.direct:
            return jax.jvp(self._value, self.at, tangents)[1]
        layout, _ = lay_out(self.at)
        slope = derivatives.gradient(lambda z: self._evaluate(*layout.unflatten(z)), self.how[0])
        change = dot(slope(layout.flatten(self.at))[0], layout.flatten(tangents))
        return change.astype(self.point.fun.dtype)

    def gradient(self, tangents: list[Array]) -> Array:
        if self.direct:
            return jax.jvp(jax.grad(self._value), self.at, tangents)[1]
        return _along(self._value, *self.how, self.at)(tangents)[0]

    def aux(self, tangents: list[Array]) -> tuple[Array, ...]:
        if not any(is_inexact(leaf) and leaf.size for leaf in self.point.aux):
            return jax.tree.map(_zero, self.point.aux)
        if self.direct:
            return jax.jvp(lambda *at: self._evaluate(*at)[1], self.at, tangents)[1]
        layout, _ = lay_out(self.point.aux)
        weights = jnp.zeros(layout.flat.shape, layout.dtype)

        def weighted(*at: Array) -> Array:
            return dot(at[-1], layout.flatten(layout.pick(self._evaluate(*at[:-1])[1])))

        change = _along(weighted, *self.how, [*self.at, weights])([*tangents, weights])[-1]
        return layout.arrays(layout.unflatten(change), [_zero(leaf) for leaf in layout.fixed])


def _hessian_solver(theta: Theta, x: Array, free: Array) -> tuple[Operator, Array]:
    """b -> inv(H) b on the free variables, and whether H is definite there."""
    inverse = lax.stop_gradient(theta[0]).inverse_hessian(*lax.stop_gradient((x, theta[1])), free)
    product = theta[0].hessian(x, theta[1])

    def matvec(v: Array) -> Array:
        return jnp.where(free, product(jnp.where(free, v, 0)), 0)

    def solve(b: Array) -> Array:
        return lax.custom_linear_solve(matvec, b, lambda _, b: inverse(b), symmetric=True)

    return solve, inverse.is_definite()


def tangent(theta: Theta, varied: Tangents, outcome: Outcome) -> Point:
    """The change in one solve's point, for a change in θ."""
    point, given = outcome.point, [t for t in varied if t is not None]
    solved = is_minimum(outcome.status)
    # The mask keeps the NaNs of a failed solve out of a gradient that gives it no weight.
    tangents = [jnp.where(solved, t, 0) for t in given]
    change = _Sensitivity(theta, varied, point)

    free, carried = jnp.ones_like(point.x, dtype=bool), jnp.zeros_like(point.x)
    if (inside := change.how[2]) is not None:
        free, moved = box.interior(inside, point.x), change.bounds(tangents)
        below = (point.x <= inside.lower) & ((point.x < inside.upper) | (point.gradient >= 0))
        carried = jnp.where(free, 0, jnp.where(below, moved.lower, moved.upper))

    solve, definite = _hessian_solver(theta, point.x, free)
    dx = jnp.where(free, -solve(change.gradient([carried, *tangents])), carried)

    def marked(valid: Array, t: Array) -> Array:
        return t + _nan_unless(valid, given, t) if is_inexact(t) else t

    regular = solved & definite
    return Point(
        x=marked(regular, dx),
        # The gradient is zero on the free variables, so the value needs no Hessian.
        fun=marked(solved, change.value([carried, *tangents])),
        gradient=marked(solved, jnp.where(free, 0, change.gradient([dx, *tangents]))),
        aux=tuple(marked(regular, t) for t in change.aux([dx, *tangents])),
    )
