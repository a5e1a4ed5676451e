"""Functions such as exp, tanh and 1 / x, whose slope rounds to zero at a finite argument."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxtr.core.arrays import eps_of, pseudo_random
from jaxtr.core.problem import Saturation

PRIMITIVES = {"exp", "exp2", "expm1", "tanh", "logistic", "erf", "erfc", "igamma", "igammac"}

# Picks out the operand of an equation that makes it saturate, if there is one.
Kind = Callable[[core.JaxprEqn], int | None]


def is_literal_over(atom: Any, least: float) -> bool:
    return isinstance(atom, core.Literal) and not jnp.ndim(atom.val) and atom.val.real > least


def exponent(equation: core.JaxprEqn) -> int | None:
    return -1 if equation.primitive.name in PRIMITIVES else None


def denominator(equation: core.JaxprEqn) -> int | None:
    name = equation.primitive.name
    if name == "pow":
        return None if is_literal_over(equation.invars[1], 0) else 0
    if name == "integer_pow":
        return 0 if equation.params["y"] < 0 else None
    return -1 if name in ("div", "rsqrt") else None


def _callee(equation: core.JaxprEqn) -> Any:
    calls = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
    return equation.params.get(calls.get(equation.primitive.name, ""))


def _holds(kind: Kind, equation: core.JaxprEqn) -> bool:
    callee = _callee(equation)
    if callee is None:
        return kind(equation) is not None
    return any(_holds(kind, inner) for inner in callee.jaxpr.eqns)


def arguments(
    kind: Kind, jaxpr: core.Jaxpr, constants: Sequence[Any], inputs: Sequence[Any]
) -> Iterator[Array]:
    """Those of all functions of this kind in the jaxpr, but for any inside a loop or a branch."""
    equations = [equation for equation in jaxpr.eqns if _holds(kind, equation)]
    exposed = jaxpr.replace(outvars=[atom for equation in equations for atom in equation.invars])
    values = iter(jax.core.eval_jaxpr(exposed, constants, *inputs) if equations else ())
    for equation in equations:
        operands, callee = [next(values) for _ in equation.invars], _callee(equation)
        if callee is not None:
            yield from arguments(kind, callee.jaxpr, callee.consts, operands)
        elif (place := kind(equation)) is not None:
            yield jnp.real(operands[place])


def survey(arguments_at: Callable[[Kind, Array], Iterator[Array]], x: Array) -> Saturation:
    """The arguments show which variables f uses, even where its gradient has underflowed."""

    def gathered(kind: Kind, y: Array) -> list[Array]:
        groups: dict[Any, list[Array]] = {}  # arrays that are sharded unalike cannot be joined
        for argument in arguments_at(kind, y):
            flat = argument.ravel().astype(x.dtype)
            groups.setdefault(jax.typeof(flat).sharding, []).append(flat)
        return [jnp.concatenate(group) for group in groups.values()]

    def blend(groups: list[Array]) -> Array:
        return sum((jnp.sum(z * (2 + pseudo_random(z))) for z in groups), jnp.zeros((), x.dtype))

    def mixture(y: Array) -> tuple[Array, list[Array]]:
        exponents = gathered(exponent, y)
        # With equal weights, the two arguments of exp(-x) / x would cancel.
        total = blend(exponents) + math.e * blend(gathered(denominator, y))
        return total, [jnp.abs(z) for z in exponents]

    slope, sizes = jax.grad(mixture, has_aux=True)(x)
    least = jnp.min(jnp.array([jnp.min(z, initial=jnp.inf) for z in sizes]), initial=jnp.inf)
    lost = sum(jnp.sum(z > least - math.log(eps_of(x))) for z in sizes)
    return Saturation(slope != 0, widespread=jnp.asarray(lost > sum(z.size for z in sizes) // 2))


def used_by(function: Callable[[Array], Array], x: Array, rows: Array) -> Array:
    """The variables behind these entries of the output. A NaN passes through a slope of zero."""
    output, pull = jax.vjp(function, x)
    with jax.debug_nans(False):
        return jnp.isnan(pull(jnp.where(rows, jnp.nan, jnp.zeros_like(output)))[0])
