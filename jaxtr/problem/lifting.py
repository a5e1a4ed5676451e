"""Turns the numbers in a jaxpr into inputs, so that new values need no new program."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

MOST_LIFTED = 256  # each is an argument of every program, and is carried through its loops

_QUICK_POWERS = (-1, -0.5, 0, 0.5, 1, 2, 3)  # XLA has far quicker forms of these
_INDEXING = ("broadcast_in_dim", "dynamic_slice", "dynamic_update_slice", "gather", "scatter")

Body = Callable[..., list[Any]]


def _stays(equation: core.JaxprEqn, place: int) -> bool:
    """Whether this operand, a literal, decides what code is best."""
    name, literal = equation.primitive.name, equation.invars[place]
    assert isinstance(literal, core.Literal)
    if jnp.issubdtype(jnp.result_type(literal.val), jnp.integer) and name.startswith(_INDEXING):
        return True
    return name == "pow" and place == 1 and literal.val in _QUICK_POWERS


def _is_number(atom: Any) -> bool:
    is_scalar = isinstance(atom, core.Literal) and getattr(atom.aval, "shape", None) == ()
    return is_scalar and jnp.issubdtype(atom.aval.dtype, jnp.number)


def _scan(equation: core.JaxprEqn, bodies: list[Body], operands: Sequence[Any]) -> list[Any]:
    # JAX's versions list the groups in different ways, but ranks tell them apart in all.
    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    inner = equation.params["jaxpr"].jaxpr
    carried, end = unstacked(equation.outvars, inner.outvars), unstacked(operands, inner.invars)

    def step(carry: Any, x: Any) -> Any:
        outputs = bodies[0](*operands[: end - carried], *carry, *x)
        return tuple(outputs[:carried]), outputs[carried:]

    settings = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(step, operands[end - carried : end], operands[end:], **settings)
    return [*carry, *stacked]


def _while(equation: core.JaxprEqn, bodies: list[Body], operands: Sequence[Any]) -> list[Any]:
    middle = equation.params["cond_nconsts"]
    end = middle + equation.params["body_nconsts"]
    return lax.while_loop(
        lambda carry: bodies[0](*operands[:middle], *carry)[0],
        lambda carry: bodies[1](*operands[middle:end], *carry),
        list(operands[end:]),
    )


def _cond(_: core.JaxprEqn, bodies: list[Body], operands: Sequence[Any]) -> list[Any]:
    return lax.switch(operands[0], bodies, *operands[1:])


_CONTROL_FLOW = {"scan": _scan, "while": _while, "cond": _cond}


def _rebuilt(equation: core.JaxprEqn) -> tuple[core.Jaxpr, list[core.Literal]] | None:
    """A loop or a branch as a jaxpr of its operands and then of the numbers in its bodies."""
    build, params = _CONTROL_FLOW.get(equation.primitive.name), equation.params
    # A choice between platforms is a `cond` too, but not one that `lax.switch` can make.
    if build is None or equation.effects or params.get("branches_platforms"):
        return None
    names = [name for name in ("jaxpr", "cond_jaxpr", "body_jaxpr") if name in params]
    closed = params.get("branches") or [params[name] for name in names]
    if any(body.consts for body in closed):
        return None
    jaxprs, literals = zip(*(_lift(body.jaxpr) for body in closed), strict=True)
    if not any(literals):
        return None

    def run(operands: tuple[Any, ...], numbers: list[list[Any]]) -> list[Any]:
        def body(jaxpr: core.Jaxpr, own: list[Any]) -> Body:
            return lambda *inputs: jax.core.eval_jaxpr(jaxpr, (), *inputs, *own)

        return build(equation, list(map(body, jaxprs, numbers)), operands)

    types = [[literal.aval for literal in own] for own in literals]
    new = jax.make_jaxpr(run)(tuple(atom.aval for atom in equation.invars), types)
    return None if new.consts else (new.jaxpr, [each for own in literals for each in own])


def _lift(jaxpr: core.Jaxpr) -> tuple[core.Jaxpr, list[core.Literal]]:
    literals: dict[Any, core.Literal] = {}  # by the variable that stands for each
    renamed: dict[Any, Any] = {}
    equations = []

    def rename(atom: Any) -> Any:
        return renamed.get(atom, atom) if isinstance(atom, core.Var) else atom

    def lift(atom: Any) -> Any:
        if not _is_number(atom):
            return rename(atom)
        literals[variable := core.Var(atom.aval)] = atom
        return variable

    for equation in jaxpr.eqns:
        operands = [
            atom if _is_number(atom) and _stays(equation, place) else lift(atom)
            for place, atom in enumerate(equation.invars)
        ]
        if (found := _rebuilt(equation)) is None:
            equations.append(equation.replace(invars=operands))
            continue
        inner, numbers = found
        renamed.update(zip(inner.invars, [*operands, *map(lift, numbers)], strict=True))
        equations += [own.replace(invars=[*map(rename, own.invars)]) for own in inner.eqns]
        renamed.update(zip(equation.outvars, map(rename, inner.outvars), strict=True))
    outputs = [*map(lift, jaxpr.outvars)]
    inputs = [*jaxpr.invars, *literals]
    return jaxpr.replace(invars=inputs, outvars=outputs, eqns=equations), [*literals.values()]


def lifted(jaxpr: core.Jaxpr) -> tuple[core.Jaxpr, list[Any]]:
    """The jaxpr with further inputs, and their values. Nothing shows which of them may change."""
    new, literals = _lift(jaxpr)
    return (new, [each.val for each in literals]) if len(literals) <= MOST_LIFTED else (jaxpr, [])
