"""Functions such as exp, tanh and 1 / x, whose slope rounds to zero at a finite argument."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxtr.core.arrays import eps_of, finite_or, pseudo_random
from jaxtr.core.problem import Saturation
from jaxtr.core.tolerances import CLEAR

# The slope is lost at a low argument; at one far from zero; and only as a power of it.
EXPONENT, SIGMOID, DENOMINATOR = "exponent", "sigmoid", "denominator"
PRIMITIVES = dict.fromkeys(["exp", "exp2", "expm1"], EXPONENT)
PRIMITIVES |= dict.fromkeys(["tanh", "logistic", "erf", "erfc", "igamma", "igammac"], SIGMOID)


def is_literal_over(atom: Any, least: float) -> bool:
    return isinstance(atom, core.Literal) and not jnp.ndim(atom.val) and atom.val.real > least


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


def _operand(equation: core.JaxprEqn) -> int | None:
    """The one that makes the equation saturate, if any."""
    return -1 if equation.primitive.name in PRIMITIVES else denominator(equation)


def _holds(equation: core.JaxprEqn) -> bool:
    inner = (own for jaxpr in core.jaxprs_in_params(equation.params) for own in jaxpr.eqns)
    return _operand(equation) is not None or any(map(_holds, inner))


def hides_some(jaxpr: core.Jaxpr) -> bool:
    """Such a function lies inside a loop or a branch, where `arguments` does not look."""
    return any(
        _operand(equation) is None
        if (callee := _callee(equation)) is None
        else hides_some(callee.jaxpr)
        for equation in jaxpr.eqns
        if _holds(equation)
    )


def arguments(
    jaxpr: core.Jaxpr, constants: Sequence[Any], inputs: Sequence[Any]
) -> Iterator[tuple[str, Array]]:
    """Those of such functions in the jaxpr, each with its kind."""
    equations = [equation for equation in jaxpr.eqns if _holds(equation)]
    exposed = jaxpr.replace(outvars=[atom for equation in equations for atom in equation.invars])
    values = iter(jax.core.eval_jaxpr(exposed, constants, *inputs) if equations else ())
    for equation in equations:
        operands, callee = [next(values) for _ in equation.invars], _callee(equation)
        if callee is not None:
            yield from arguments(callee.jaxpr, callee.consts, operands)
        elif (place := _operand(equation)) is not None:
            yield PRIMITIVES.get(equation.primitive.name, DENOMINATOR), jnp.real(operands[place])


def unseen(x: Array) -> Saturation:
    return Saturation.none(x)._replace(may_feed=jnp.ones_like(x, bool))


def _by_kind(found: Iterator[tuple[str, Array]], dtype: Any) -> dict[str, list[Array]]:
    """Scalars are stacked, since an objective written out term by term has a great many."""
    groups: dict[str, list[Array]] = {EXPONENT: [], SIGMOID: [], DENOMINATOR: []}
    for kind, argument in found:
        groups[kind].append(argument.astype(dtype))
    for kind, group in groups.items():
        scalars = [z for z in group if not z.ndim]
        groups[kind] = [z for z in group if z.ndim and z.size]
        groups[kind] += [jnp.stack(scalars)] if scalars else []
    return groups


def survey(
    arguments_at: Callable[[Array], Iterator[tuple[str, Array]]], x: Array, v: Array, hidden: bool
) -> Saturation:
    """The arguments show which variables f uses, even where its gradient has underflowed."""
    groups, jvp = jax.linearize(lambda y: _by_kind(arguments_at(y), x.dtype), x)
    half_digits = -math.log(eps_of(x)) / 2

    def pulled(signs: Callable[[str, Array], Array]) -> Array:
        # With equal weights, the two arguments of exp(-x) / x would cancel.
        seeds = itertools.count()
        weights = {
            kind: [signs(kind, z) * (2 + pseudo_random(z, next(seeds))) for z in groups[kind]]
            for kind in sorted(groups)
        }
        return jax.linear_transpose(jvp, x)(weights)[0]

    def where(deep: bool, kind: str, z: Array) -> Array:
        chosen = (kind != DENOMINATOR) & ((jnp.abs(z) > half_digits) == deep)
        return jnp.where(chosen, jnp.copysign(jnp.ones_like(z), z), 0)

    fed_by = pulled(lambda _, z: jnp.ones_like(z)) != 0
    live, deep = (pulled(functools.partial(where, deep)) for deep in (False, True))
    deeper = jnp.where(live == 0, jnp.sign(finite_or(deep, 0)), 0)

    changes, lost, kept = jvp(v), jnp.zeros((), x.dtype), jnp.zeros((), x.dtype)
    for kind in (EXPONENT, SIGMOID):
        for z, change in zip(groups[kind], changes[kind], strict=True):
            depth = -z if kind == EXPONENT else jnp.abs(z)
            # Its slope has lost half its digits beside the largest.
            deep, size = depth > jnp.min(depth) + half_digits, jnp.abs(finite_or(change, 0))
            lost = jnp.maximum(lost, jnp.max(jnp.where(deep, size, 0)))
            kept = jnp.maximum(kept, jnp.max(jnp.where(deep, 0, size)))
    return Saturation(fed_by, fed_by | hidden, lost > CLEAR * kept + 1 / CLEAR, deeper)


def used_by(function: Callable[[Array], Array], x: Array, rows: Array) -> Array:
    """The variables behind these entries of the output. A NaN passes through a slope of zero."""
    output, vjp = jax.vjp(function, x)
    with jax.debug_nans(False):
        return jnp.isnan(vjp(jnp.where(rows, jnp.nan, jnp.zeros_like(output)))[0])
