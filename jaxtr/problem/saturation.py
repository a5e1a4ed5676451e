"""Functions such as exp, tanh and 1 / x, whose slope rounds to zero at a finite argument.

What f does decides all else in the certificate. This only tells a tail from the level side of a
kink, and an underflow from a variable that is not used.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxtr.core.arrays import eps_of, pseudo_random
from jaxtr.core.problem import Saturation

# The slope is lost within a few units of the argument; only as a power of it; or who knows how.
EXPONENT, DENOMINATOR, UNKNOWN = "exponent", "denominator", "unknown"
EXPONENTIALS = {"exp", "exp2", "expm1", "tanh", "logistic", "erf", "erfc", "igamma", "igammac"}
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}  # and where each keeps its body
# Any other primitive may saturate, for all that we know.
HARMLESS = set(
    """abs acos acosh add add_any and argmax argmin asin asinh atanh broadcast_in_dim cbrt ceil
    cholesky clamp complex concatenate conj conv_general_dilated convert_element_type copy cos cosh
    cumprod cumsum cummax cummin device_put dot_general dynamic_slice dynamic_update_slice eigh eq
    fft floor gather ge gt imag integer_pow iota is_finite le lgamma log log1p lt lu max min mul
    name ne neg not or optimization_barrier pad qr real reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum reduce_window_max reduce_window_sum rem reshape reshard rev round scatter
    scatter-add select_n sharding_constraint sign sin sinh slice sort split sqrt square squeeze
    stack stop_gradient sub svd tan tile top_k transpose triangular_solve unstack xor""".split()  # noqa: SIM905
)


def is_literal_over(atom: Any, least: float) -> bool:
    return isinstance(atom, core.Literal) and not jnp.ndim(atom.val) and atom.val.real > least


def kinds(equation: core.JaxprEqn) -> list[str | None]:
    """How the equation may saturate in each operand. Any equations inside it are not counted."""
    name, atoms = equation.primitive.name, equation.invars
    if name == "pow":
        return [None if is_literal_over(atoms[1], 0) else DENOMINATOR, EXPONENT]
    if name in ("div", "rsqrt", "atan") or (name == "integer_pow" and equation.params["y"] < 0):
        return [*[None] * (len(atoms) - 1), DENOMINATOR]
    seen_through = name in HARMLESS or any(core.jaxprs_in_params(equation.params))
    return [EXPONENT if name in EXPONENTIALS else None if seen_through else UNKNOWN] * len(atoms)


def _holds(equation: core.JaxprEqn) -> bool:
    inner = (own for jaxpr in core.jaxprs_in_params(equation.params) for own in jaxpr.eqns)
    return any(kinds(equation)) or any(map(_holds, inner))


def arguments(
    jaxpr: core.Jaxpr, constants: Sequence[Any], inputs: Sequence[Any]
) -> Iterator[tuple[str, Array]]:
    """Those of such functions, each with its kind. A loop or a branch that holds one is unknown."""
    equations = [equation for equation in jaxpr.eqns if _holds(equation)]
    exposed = jaxpr.replace(outvars=[atom for equation in equations for atom in equation.invars])
    values = iter(jax.core.eval_jaxpr(exposed, constants, *inputs) if equations else ())
    for equation in equations:
        operands, name = [next(values) for _ in equation.invars], equation.primitive.name
        if (callee := equation.params.get(CALLS.get(name, ""))) is not None:
            yield from arguments(callee.jaxpr, callee.consts, operands)
            continue
        own = kinds(equation) if any(kinds(equation)) else [UNKNOWN] * len(operands)
        for kind, z in zip(own, operands, strict=True):
            if kind and jnp.issubdtype(jnp.result_type(z), jnp.inexact):
                yield kind, jnp.real(z)


def survey(arguments_at: Callable[[Array], Iterator[tuple[str, Array]]], x: Array) -> Saturation:
    """The arguments show which variables f uses, even where its gradient has underflowed."""

    def by_kind(y: Array) -> dict[str, list[Array]]:
        """Scalars are stacked, since an objective written out term by term has a great many."""
        found, groups = [(kind, z.astype(x.dtype)) for kind, z in arguments_at(y)], {}
        for kind in sorted({kind for kind, _ in found}):
            scalars = [z for own, z in found if own == kind and not z.ndim]
            groups[kind] = [z for own, z in found if own == kind and z.ndim]
            groups[kind] += [jnp.stack(scalars)] if scalars else []
        return groups

    (groups, vjp), half_digits = jax.vjp(by_kind, x), -math.log(eps_of(x)) / 2

    def fed(which: Array) -> Array:
        """Any argument; one of a known kind; an exponent; or one that has half its digits."""

        def weights(kind: str, z: Array) -> Array:
            chosen = which <= (UNKNOWN, DENOMINATOR, EXPONENT).index(kind)
            chosen |= (kind == EXPONENT) & (abs(z) <= half_digits)
            # With equal weights, the two arguments of exp(-x) / x would cancel.
            return jnp.where(chosen, 2 + pseudo_random(z, next(seeds)), 0)

        seeds = itertools.count()
        weighted = {kind: [weights(kind, z) for z in groups[kind]] for kind in sorted(groups)}
        return vjp(weighted)[0] != 0

    anything, known, exponential, live = jax.lax.map(fed, jnp.arange(4, dtype=jnp.int32))
    return Saturation(anything, exponential & ~live, known & ~live, anything & ~known)


def used_by(function: Callable[[Array], Array], x: Array, rows: Array) -> Array:
    """The variables behind these entries of the output. A NaN passes through a slope of zero."""
    output, vjp = jax.vjp(function, x)
    with jax.debug_nans(False):
        return jnp.isnan(vjp(jnp.where(rows, jnp.nan, jnp.zeros_like(output)))[0])
