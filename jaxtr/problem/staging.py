"""The user's functions, as they are now, to a traced objective."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._watcher import Surroundings
from jaxtr.core.arrays import dot, is_sharded
from jaxtr.core.tolerances import FEW
from jaxtr.problem import derivatives, memory, points
from jaxtr.problem.constraints import check_sides
from jaxtr.problem.inputs import Inputs, call_constraints, call_objective, call_operator
from jaxtr.problem.least_squares import Squares
from jaxtr.problem.objective import Objective
from jaxtr.problem.options import Options
from jaxtr.problem.parameters import is_inexact
from jaxtr.problem.tracing import Traced, trace
from jaxtr.problem.trees import Split, split


def _derivative_in_all(output: Traced, x: Array, inputs: Inputs) -> Any:
    """A custom rule that x never meets still decides the derivatives of the solution."""
    parts = split((output, x, inputs), is_inexact)

    def floats(*arrays: Array) -> list[Array]:
        function, *rest = parts.skeleton.fill(arrays)
        return list(filter(is_inexact, function(*rest)))

    def pulled(*arrays: Array) -> Any:
        values, pull = jax.vjp(floats, *arrays)
        return pull(values)

    for derivative in (pulled, lambda *arrays: jax.jvp(floats, arrays, arrays)):
        with contextlib.suppress(Exception), jax.disable_jit(False):  # no rule for this mode
            return jax.jit(derivative).trace(*parts.arrays).lojax.jaxpr
    return None


def _with_derivatives(objective: Objective, x: Array, inputs: Inputs, asked: str) -> Objective:
    """Find how the objective can be differentiated."""
    program = objective.output.program
    vector = program.shapes[0].ndim > 0 and not objective.squares  # of the constraints
    if asked == "auto" and program.is_ordinary and not program.uses("custom_jvp"):
        return dataclasses.replace(objective, output=objective.output.shared())

    def derive(objective: Objective, x: Array, inputs: Inputs) -> Any:
        if vector:
            return objective.newton(x, inputs, lambda c: dot(c, c)).hessian(x)
        here = objective.problem(inputs).evaluate(x)
        return here.point, here.hessian(x), here.gauss_newton and here.gauss_newton(x)

    def attempt(way: str) -> Objective:
        # Derivatives of the solution need products too, even where `hessp` spares the solve them.
        candidate = dataclasses.replace(objective, way=way, hessp=None, falls_back=False)
        if program.jaxpr is None:
            derive(candidate, x, inputs)
            return dataclasses.replace(objective, way=way)
        given = inputs.anonymous()  # under the user's own setting of `disable_jit`
        with jax.disable_jit(False):
            traced = jax.jit(derive).trace(candidate, x, given)
            # Forward mode through a custom_vjp traces, and fails only when it is lowered.
            if not program.is_ordinary:
                traced.lower()
        output = objective.output.derived(traced.lojax.jaxpr)
        if program.uses("custom_jvp", "custom_vjp", "hi_primitive"):
            output = output.derived(_derivative_in_all(objective.output, x, given))
        return dataclasses.replace(objective, way=way, output=output.shared())

    return derivatives.first_that_works(attempt, derivatives.WAYS if asked == "auto" else (asked,))


def trace_objective(inputs: Inputs, x: Array, options: Options, lift: bool) -> Objective:
    """Without its robust loss, whose scale may be an array of this call: see `with_loss`."""
    fun, hessp, preconditioner, constraints = inputs.functions.tree

    def operator(name: str) -> Traced:
        return trace(lambda *values: call_operator(name, *values), (x, x, inputs), lift).shared()

    def plain(call: Callable[..., Any]) -> Objective:
        output = trace(call, (x, inputs), lift)
        # Each use of differences adds to the compilation, so only a likely need gets them.
        falls_back = output.program.has_roots and x.size <= FEW
        falls_back &= options.method.precondition or bool(constraints)
        return Objective(
            output, None, None, None, False, is_sharded(x), derivatives.WAYS[0], falls_back
        )

    objective = dataclasses.replace(
        plain(lambda *values: call_objective(options.has_aux, *values)),
        hessp=None if hessp is None else operator("hessp"),
        preconditioner=None if preconditioner is None else operator("preconditioner"),
        squares=isinstance(fun, Squares),
        loss=fun.loss if isinstance(fun, Squares) else None,
    )
    objective = _with_derivatives(objective, x, inputs, options.derivatives)
    objective = dataclasses.replace(objective, loss=None)
    if objective.squares and not constraints and objective.way == derivatives.FORWARD_OVER_REVERSE:
        terms = points.terms_of(objective.output, x, inputs, options.has_aux, lift)
        objective = dataclasses.replace(objective, terms=terms)
    if not constraints:
        return objective
    vector = _with_derivatives(plain(lambda *values: call_constraints(*values)), x, inputs, "auto")
    return dataclasses.replace(objective, constraints=vector)


def with_loss(objective: Objective, functions: Split) -> Objective:
    if not objective.squares:
        return objective
    return dataclasses.replace(objective, loss=functions.tree[0].loss)


def stage_watched(
    x: Array, inputs: Inputs, options: Options, keep: bool = True
) -> tuple[tuple[Objective, Inputs], Surroundings | None]:
    """As `stage`, and what must stay as it is for the trace to serve another call."""
    objective, surroundings = memory.current(
        lambda lift: trace_objective(inputs, jnp.asarray(x), options, lift),
        (x, inputs),
        options,
        keep and not inputs.is_mutable,
    )
    if inputs.sides is not None and objective.outline is not None:
        check_sides(inputs.sides, objective.outline)
    return (with_loss(objective, inputs.functions), inputs.anonymous()), surroundings


def stage(
    x: Array, inputs: Inputs, options: Options, keep: bool = True
) -> tuple[Objective, Inputs]:
    """The traced objective, and the inputs to call it with.

    It is traced again if anything that it reads may have changed, and compiled again only if the
    computation has. Without `keep`, nothing of this call stays alive.
    """
    return stage_watched(x, inputs, options, keep)[0]
