"""The compiled programs behind `minimize` and `Solver`."""

import functools
from typing import Any

import jax
from jax import Array

from jaxtr.core import iteration, metrics, reserves, rules, state
from jaxtr.core.method import Limits, Method
from jaxtr.core.problem import Problem
from jaxtr.core.state import Iterate
from jaxtr.problem import compiling
from jaxtr.problem.constraints import Outline
from jaxtr.problem.options import Options, in_dtype
from jaxtr.problem.parameters import Layout
from jaxtr.problem.trees import Skeleton
from jaxtr.results.result import Outcome, Result, outcome_of, result_of
from jaxtr.running import implicit, strategy
from jaxtr.running.sensitivity import Theta


def flatten(layout: Layout, moving: list[Array]) -> Array:
    # A lone array needs no program, and a first call should compile as few as it can.
    return layout.flatten(moving) if layout.is_lone else jax.jit(Layout.flatten)(layout, moving)


def prepare(theta: Theta, method: Method) -> tuple[Problem, rules.Rules]:
    objective, inputs = theta
    problem = objective.problem(inputs)
    return problem, rules.choose(method, problem, inputs.layout.flat.size)


def initial(theta: Theta, x: Array, options: Options) -> Iterate:
    kept = metrics.blank(x, prepare(theta, options.method)[1].metrics)
    aux, outline = theta[0].output.program.shapes[1:], theta[0].outline
    size = 0 if outline is None else outline.size
    return state.initial(x, kept, aux, options.method.newton_mode, options.history, size)


start = compiling.jit("options")(initial)


def run(
    theta: Theta, limits: Limits, iterate: Iterate, method: Method, work: Any = None
) -> Iterate:
    limits = in_dtype(limits, iterate.point.x.dtype)
    return iteration.run(*prepare(theta, method), limits, iterate, work)


def result_for(theta: Theta, outcome: Outcome) -> Result:
    return result_of(outcome, theta[1].layout, theta[0].aux_skeleton, theta[0].outline)


@compiling.jit("method", "lean")
def _run_slice(
    theta: Theta, limits: Limits, iterate: Iterate, work: Array, method: Method, lean: bool
) -> tuple[Iterate, Result, Array, Array]:
    problem, chosen = prepare(theta, method)
    if lean:
        chosen = chosen._replace(metrics=tuple(map(reserves.withheld, chosen.metrics)))
    limits = in_dtype(limits, iterate.point.x.dtype)
    iterate = iteration.run(problem, chosen, limits, iterate, work)
    wanted = reserves.were_wanted(chosen.metrics, iterate)
    return iterate, result_for(theta, outcome_of(iterate)), ~iterate.running, wanted


class Slices:
    """Runs a solve in slices. The metrics in reserve are compiled only once it asks for one."""

    def __init__(self, theta: Theta, limits: Limits, method: Method) -> None:
        self._theta, self._limits, self._method, self._lean = theta, limits, method, True

    def __call__(self, iterate: Iterate, work: Any) -> tuple[Iterate, Result, Array]:
        after, result, done, wanted = _run_slice(
            self._theta, self._limits, iterate, work, self._method, self._lean
        )
        if not wanted:
            return after, result, done
        self._lean = False
        return self(iterate, work)


def solve(options: Options, theta: Theta, rest: tuple[Limits, Array]) -> Outcome:
    """From the limits and the start to the end, in traced code."""

    def whole(theta: Theta, rest: tuple[Limits, Array]) -> Outcome:
        return outcome_of(run(theta, rest[0], initial(theta, rest[1], options), options.method))

    return strategy.in_turn_under_vmap(whole, theta, rest)


@compiling.jit("options")
def run_to_end(theta: Theta, limits: Limits, x: Array, options: Options) -> Result:
    solved = implicit.differentiable(functools.partial(solve, options), implicit.tangent)
    return result_for(theta, solved(theta, (limits, x)))


@functools.partial(jax.jit, static_argnames=("aux", "outline"))
def result(iterate: Iterate, layout: Layout, aux: Skeleton, outline: Outline | None) -> Result:
    """The result so far, of one state or of a batch of them."""
    if iterate.nit.ndim:
        return jax.vmap(lambda *member: result(*member, aux, outline))(iterate, layout)
    return result_of(outcome_of(iterate), layout, aux, outline)
