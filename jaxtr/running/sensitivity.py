"""How a function of (x, θ) and its gradient change, by whichever way it can be differentiated."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr.core.arrays import Operator, dot
from jaxtr.core.problem import Box
from jaxtr.problem import derivatives
from jaxtr.problem.bounds import to_box
from jaxtr.problem.inputs import Inputs
from jaxtr.problem.objective import Objective
from jaxtr.problem.parameters import is_inexact, lay_out

Theta = tuple[Objective, Inputs]
Tangents = list[Array | None]  # for each leaf of θ; None where it is not being varied


def zero_tangent(primal: Array) -> Any:
    return jnp.zeros_like(primal) if is_inexact(primal) else np.zeros(primal.shape, jax.float0)


def _symmetric(operator: Operator, forward: Operator, v: Array) -> Array:
    """operator(v), in a form that JAX can transpose although the operator itself does not allow it.

    It is the solve of [[-A, I], [I, 0]] (u, y) = (0, v), whose own derivatives are also right.
    `forward` stands in for the operator in forward mode.
    """

    def matvec(pair: Array) -> Array:
        return jnp.stack([pair[1] - operator(pair[0]), pair[0]])

    def solver(apply: Operator) -> Callable[[Any, Array], Array]:
        return lambda _, pair: jnp.stack([pair[1], pair[0] + apply(pair[1])])

    pair = jnp.stack([jnp.zeros_like(v), v])
    return lax.custom_linear_solve(matvec, pair, solver(forward), solver(operator), True)[1]


def _along(
    function: Callable[..., Array],
    way: str,
    eps: float,
    inside: Box | None,
    at: list[Array],
    block: int,
) -> Callable[[list[Array]], Array]:
    """One block of the products with a scalar function's Hessian in all its arguments.

    The first argument is x.
    """
    layout, _ = lay_out(at)

    def flat(z: Array) -> tuple[Array, None]:
        return function(*layout.unflatten(z)).astype(z.dtype), None

    def widen(side: Array, open_end: float) -> Array:
        rest = jnp.full(layout.flat.size - side.size, open_end, layout.dtype)
        return jnp.concatenate([side.ravel().astype(layout.dtype), rest])

    inside = inside and Box(widen(inside.lower, -jnp.inf), widen(inside.upper, jnp.inf))
    product = derivatives.linearize(flat, layout.flatten(at), way, eps, inside)[3]
    index = jnp.arange(layout.flat.size)
    rows = index[sum(layout.sizes[:block]) :][: layout.sizes[block]]

    def by_rows(v: Array) -> Array:
        # A difference along v would have to move a variable that its bounds fix, or an argument
        # whose size says nothing of the step that it needs. Along the block, neither happens.
        entries = lax.map(lambda row: dot(product((index == row).astype(v.dtype)), v), rows)
        return jnp.zeros_like(v).at[rows].set(entries)

    forward = by_rows if way == derivatives.DIFFERENCES else product
    return lambda t: layout.unflatten(_symmetric(product, forward, layout.flatten(t)))[block]


class Sensitivity:
    """Of `function(x, theta) -> (value, aux)`. Tangents are listed with that of x first.

    Only forward over reverse gives a directional derivative that JAX can both run and transpose.
    The other ways read it off a Hessian, which is its own transpose.
    """

    def __init__(
        self,
        function: Callable[[Array, Theta], tuple[Array, tuple[Array, ...]]],
        way: str,
        x: Array,
        theta: Theta,
        varied: Tangents,
    ) -> None:
        leaves, treedef = jax.tree.flatten(theta)
        objective, inputs = theta

        def rebuild(*values: Array) -> Theta:
            rest = iter(values)
            pairs = zip(leaves, varied, strict=True)
            return jax.tree.unflatten(
                treedef, [leaf if t is None else next(rest) for leaf, t in pairs]
            )

        self.function, self.rebuild = function, rebuild
        self.values = [jnp.asarray(v) for v, t in zip(leaves, varied, strict=True) if t is not None]
        self.at = [x, *self.values]
        self.direct = way == derivatives.FORWARD_OVER_REVERSE
        self.how = way, objective.eps(inputs.layout), to_box(inputs.bounds, inputs.layout)

    def _evaluate(self, x: Array, *values: Array) -> tuple[Array, tuple[Array, ...]]:
        return self.function(x, self.rebuild(*values))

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
        return change.astype(self.at[0].dtype)

    def gradient(self, tangents: list[Array]) -> Array:
        if self.direct:
            return jax.jvp(jax.grad(self._value), self.at, tangents)[1]
        return _along(self._value, *self.how, self.at, 0)(tangents)

    def aux(self, tangents: list[Array], like: tuple[Array, ...]) -> tuple[Array, ...]:
        if not any(is_inexact(leaf) and leaf.size for leaf in like):
            return jax.tree.map(zero_tangent, like)
        if self.direct:
            return jax.jvp(lambda *at: self._evaluate(*at)[1], self.at, tangents)[1]
        layout, _ = lay_out(like)
        weights = jnp.zeros(layout.flat.shape, layout.dtype)

        def weighted(*at: Array) -> Array:
            return dot(at[-1], layout.flatten(layout.pick(self._evaluate(*at[:-1])[1])))

        change = _along(weighted, *self.how, [*self.at, weights], -1)([*tangents, weights])
        return layout.arrays(
            layout.unflatten(change), [zero_tangent(leaf) for leaf in layout.fixed]
        )
