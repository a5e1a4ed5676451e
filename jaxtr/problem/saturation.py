"""Functions such as exp and tanh, whose slope rounds to zero at a moderate argument."""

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


def _callee(equation: core.JaxprEqn) -> Any:
    calls = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
    return equation.params.get(calls.get(equation.primitive.name, ""))


def _saturates(equation: core.JaxprEqn) -> bool:
    callee = _callee(equation)
    if callee is None:
        return equation.primitive.name in PRIMITIVES
    return any(map(_saturates, callee.jaxpr.eqns))


def arguments(
    jaxpr: core.Jaxpr, constants: Sequence[Any], inputs: Sequence[Any]
) -> Iterator[Array]:
    """Those of all such functions in the jaxpr, but for any inside a loop or a branch."""
    equations = list(filter(_saturates, jaxpr.eqns))
    exposed = jaxpr.replace(outvars=[atom for equation in equations for atom in equation.invars])
    values = iter(jax.core.eval_jaxpr(exposed, constants, *inputs))
    for equation in equations:
        operands, callee = [next(values) for _ in equation.invars], _callee(equation)
        if callee is None:
            yield jnp.real(operands[-1])
        else:
            yield from arguments(callee.jaxpr, callee.consts, operands)


def survey(arguments_at: Callable[[Array], Iterator[Array]], x: Array) -> Saturation:
    """The arguments show which variables f uses, even where its gradient has underflowed."""

    def mixture(y: Array) -> tuple[Array, Array]:
        z = jnp.concatenate([a.ravel().astype(x.dtype) for a in arguments_at(y)] or [y.ravel()[:0]])
        return jnp.sum(z * (2 + pseudo_random(z))), jnp.abs(z)

    slope, sizes = jax.grad(mixture, has_aux=True)(x)
    lost = sizes > jnp.min(sizes, initial=jnp.inf) - math.log(eps_of(x))
    return Saturation(fed_by=slope != 0, widespread=jnp.sum(lost) > sizes.size // 2)
