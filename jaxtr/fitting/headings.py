"""What a model does with the columns of a table, as its jaxpr shows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxtr.problem.surroundings import Surroundings
from jaxtr.problem.tracing import equations_of

Table = dict[Any, Any]


def _reads(jaxpr: core.Jaxpr, variable: Any) -> bool:
    def in_equation(equation: core.JaxprEqn, place: int) -> bool:
        if equation.primitive.name != "jit":
            return True
        callee = equation.params["jaxpr"].jaxpr  # a jitted function is handed the whole table
        return _reads(callee, callee.invars[place])

    return any(atom is variable for atom in jaxpr.outvars) or any(
        atom is variable and in_equation(equation, place)
        for equation in jaxpr.eqns
        for place, atom in enumerate(equation.invars)
    )


def used(function: Callable[..., Any], table: Table, *rest: Any) -> list[Any]:
    """The headings of the columns whose values `function(table, *rest)` reads."""
    with Surroundings(function).unseen_by_jax():
        jaxpr = jax.make_jaxpr(lambda *given: function(*given))(table, *rest).jaxpr
    pairs = zip(sorted(table), jaxpr.invars, strict=False)
    return [key for key, variable in pairs if _reads(jaxpr, variable)]


def _multiplies_integers(jaxpr: core.Jaxpr) -> bool:
    return any(
        equation.primitive.name in ("mul", "integer_pow", "square", "pow")
        and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.integer)  # type: ignore[attr-defined]
        for equation, _ in equations_of(jaxpr)
    )


def in_fitting_types(function: Callable[[Table], Any], table: Table, dtype: Any) -> Table:
    """Integers and booleans stay, so that they can index, unless the model does better with floats.

    A power of integers can overflow in silence, and a negative one is an error.
    """
    if all(jnp.issubdtype(column.dtype, jnp.inexact) for column in table.values()):
        return table

    def traced(table: Table) -> core.Jaxpr | None:
        try:
            return jax.make_jaxpr(lambda table: function(table))(table).jaxpr
        except Exception:  # the call itself will raise it, if neither form works
            return None

    if (jaxpr := traced(table)) is not None and not _multiplies_integers(jaxpr):
        return table
    floats = {k: v if v.dtype.kind in "fc" else v.astype(dtype) for k, v in table.items()}
    return table if traced(floats) is None else floats
