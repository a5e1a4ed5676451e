"""What a function does with the columns of its data, as its jaxpr shows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxtr._watcher import unseen_by_jax
from jaxtr.problem.tracing import dependent
from jaxtr.problem.trees import is_array, split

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
    with unseen_by_jax(function):
        jaxpr = jax.make_jaxpr(lambda *given: function(*given))(table, *rest).jaxpr
    pairs = zip(sorted(table), jaxpr.invars, strict=False)
    return [key for key, variable in pairs if _reads(jaxpr, variable)]


def _is_safer_as_floats(jaxpr: core.Jaxpr, column: Any, dtype: Any) -> bool:
    """It is multiplied as integers, and takes no difference that float32 would blur."""
    multiplied, exact = False, 1 / float(jnp.finfo(dtype).eps)
    for equation, _ in dependent(jaxpr, [column]):
        name, last = equation.primitive.name, equation.invars[-1]
        if equation.outvars and getattr(equation.outvars[0].aval, "dtype", None) in (
            "int32",
            "int64",
        ):
            is_small = isinstance(last, core.Literal) and np.all(abs(last.val) < exact)
            if name in ("sub", "rem") and dtype == np.float32 and not is_small:
                return False
            multiplied |= name in ("mul", "integer_pow", "square", "pow", "dot_general")
    return multiplied


def in_fitting_types(function: Callable[[Any], Any], data: Any, dtype: Any) -> Any:
    """Integers and booleans stay, so that they can index, unless floats serve the function better.

    A product of integers can overflow in silence, and a negative power is an error.
    """
    whole = split(data, lambda leaf: is_array(leaf) and leaf.dtype in ("bool", "int32", "int64"))
    if not whole.arrays:
        return data

    def converted(chosen: list[int]) -> list[Any]:
        return [a.astype(dtype) if k in chosen else a for k, a in enumerate(whole.arrays)]

    def traced(chosen: list[int]) -> core.Jaxpr | None:
        def arrays_of(*own: Any) -> Any:
            return split(function(whole.skeleton.fill(own))).arrays

        try:
            return jax.make_jaxpr(arrays_of)(*converted(chosen)).jaxpr
        except Exception:  # the call itself will raise it, if no form works
            return None

    wanted = list(range(len(whole.arrays)))
    if (jaxpr := traced([])) is not None:
        wanted = [k for k in wanted if _is_safer_as_floats(jaxpr, jaxpr.invars[k], dtype)]
    if wanted and traced(wanted) is None:  # some of them index
        wanted = [k for k in wanted if len(wanted) > 1 and traced([k]) is not None]
    return whole.skeleton.fill(converted(wanted)) if wanted else data
