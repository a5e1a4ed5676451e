"""The compiled programs behind `minimize` and `Solver`."""

import functools
from typing import Any

import jax
from jax import Array

from jaxtr import implicit
from jaxtr.core import iteration, state
from jaxtr.core.method import Limits, Method
from jaxtr.core.state import Iterate
from jaxtr.problem import compiling
from jaxtr.problem.objective import Inputs, Objective, stage
from jaxtr.problem.options import Options, in_dtype
from jaxtr.problem.parameters import Layout
from jaxtr.problem.trees import Skeleton
from jaxtr.result import Outcome, Result, outcome_of, result_of


def initial(objective: Objective, x: Array, options: Options) -> Iterate:
    aux = objective.output.program.shapes[1:]
    newton, remembers = options.method.newton_mode, objective.is_costly(x)
    return state.initial(x, aux, newton, options.history, remembers)


@compiling.jit("options")
def start(inputs: Inputs, moving: list[Array], options: Options) -> tuple[Objective, Iterate]:
    """Trace the objective. JAX's cache hands back the same one for the same function and shapes."""
    x = inputs.layout.flatten(moving)
    objective = stage(x, inputs, options)
    return objective, initial(objective, x, options)


def run(
    theta: implicit.Theta, limits: Limits, iterate: Iterate, method: Method, work: Any = None
) -> Iterate:
    objective, inputs = theta
    limits = in_dtype(limits, iterate.point.x.dtype)
    return iteration.run(objective.problem(inputs), method, limits, iterate, work)


def result_for(theta: implicit.Theta, outcome: Outcome) -> Result:
    return result_of(outcome, theta[1].layout, theta[0].aux_skeleton)


@compiling.jit("method")
def run_slice(
    theta: implicit.Theta, limits: Limits, iterate: Iterate, work: Array, method: Method
) -> tuple[Iterate, Result, Array]:
    iterate = run(theta, limits, iterate, method, work)
    return iterate, result_for(theta, outcome_of(iterate)), ~iterate.running


@compiling.jit("method")
def run_to_end(theta: implicit.Theta, limits: Limits, iterate: Iterate, method: Method) -> Result:
    def solve(theta: implicit.Theta, rest: tuple[Limits, Iterate]) -> Outcome:
        return outcome_of(run(theta, *rest, method))

    return result_for(
        theta, implicit.differentiable(solve, implicit.tangent)(theta, (limits, iterate))
    )


@functools.partial(jax.jit, static_argnames="aux")
def result(iterate: Iterate, layout: Layout, aux: Skeleton) -> Result:
    """The result so far, of one state or of a batch of them."""
    if iterate.nit.ndim:
        return jax.vmap(lambda *member: result(*member, aux))(iterate, layout)
    return result_of(outcome_of(iterate), layout, aux)
