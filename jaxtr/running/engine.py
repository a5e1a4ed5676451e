"""The two stages as functions of the user's traced problem, and the programs behind `minimize`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.core import curvature, iteration, loops, rules, stages, state
from jaxtr.core.arrays import count
from jaxtr.core.iteration import Task
from jaxtr.core.method import Limits, Method
from jaxtr.core.second_stage import handover, metrics
from jaxtr.core.second_stage.handover import SecondStage
from jaxtr.core.state import Iterate
from jaxtr.core.status import Status
from jaxtr.problem import compiling
from jaxtr.problem.constraints import Outline
from jaxtr.problem.options import Options, in_dtype
from jaxtr.problem.parameters import Layout
from jaxtr.problem.trees import Skeleton, is_traced
from jaxtr.results.result import Outcome, Result, outcome_of, result_of
from jaxtr.running import implicit, packing, strategy
from jaxtr.running.sensitivity import Theta


def flatten(layout: Layout, moving: list[Array]) -> Array:
    # A lone array needs no program, and a first call should compile as few as it can.
    return layout.flatten(moving) if layout.is_lone else jax.jit(Layout.flatten)(layout, moving)


def is_constrained(theta: Theta) -> bool:
    """Then the solve begins in the second stage."""
    return theta[0].constraints is not None


def plain_task(theta: Theta, limits: Limits, method: Method, start: Array) -> Task:
    objective, inputs = theta
    # A derivative that autodiff gets as NaN can wait for the second stage.
    problem = (objective.unmended() if method.has_two_stages else objective).problem(inputs)
    chosen = rules.choose(method, problem, start.size)
    return iteration.task_for(problem, chosen, in_dtype(limits, start.dtype), start)


def second_stage(theta: Theta, limits: Limits, method: Method) -> SecondStage:
    objective, inputs = theta
    problem, flat = objective.problem(inputs), inputs.layout.flat
    return handover.stage_for(problem, method, in_dtype(limits, flat.dtype), flat.size)


def _takes_secant_steps(theta: Theta, method: Method) -> bool:
    problem = theta[0].problem(theta[1])
    return method.safeguards and curvature.takes_secant_steps(problem, theta[1].layout.flat.size)


def initial(theta: Theta, x: Array, options: Options) -> Iterate:
    """With no more than the first stage of this solve needs."""
    method, aux = options.method, theta[0].output.program.shapes[1:]
    blank = state.initial(x, method, aux, options.history)
    if (outline := theta[0].outline) is not None:
        return handover.with_room(blank, metrics.blank(x), outline.size)
    return blank._replace(
        secant=curvature.blank_secant(x) if _takes_secant_steps(theta, method) else None,
        steepest=jnp.zeros_like(x) if method.has_two_stages else None,
    )


def storable(iterate: Iterate, method: Method) -> Iterate:
    """With all that any stage may need: a saved shape must not hang on the objective's cost."""
    x = iterate.point.x
    if iterate.point.standing is not None or not method.safeguards:
        return iterate
    if iterate.secant is None and x.size in curvature.SECANT_SIZES:
        iterate = iterate._replace(secant=curvature.blank_secant(x))
    if method.has_two_stages and iterate.steepest is None:
        iterate = iterate._replace(steepest=jnp.zeros_like(x))
    if method.has_two_stages and iterate.second is None:
        iterate = handover.with_room(iterate, metrics.blank(x))
    return iterate


def for_plain_stage(theta: Theta, method: Method, iterate: Iterate) -> Iterate:
    """The state less what that stage does not use, which `rejoined` puts back."""
    secant = iterate.secant if _takes_secant_steps(theta, method) else None
    return iterate._replace(secant=secant, second=None)


def rejoined(part: Iterate, whole: Iterate) -> Iterate:
    return part._replace(secant=part.secant or whole.secant, second=whole.second)


def plain(
    theta: Theta, limits: Limits, iterate: Iterate, method: Method, work: Any = None
) -> Iterate:
    task = plain_task(theta, limits, method, iterate.start)
    return rejoined(stages.plain(task, for_plain_stage(theta, method, iterate), work), iterate)


def may_go_on(iterate: Iterate) -> bool:
    """Whether a stored state is in the second stage or, being traced, may be."""
    if iterate.second is None:
        return False
    return is_traced(iterate.stage) or int(iterate.stage) != state.PLAIN


def handed_on(theta: Theta, x: Array, outcome: Outcome, options: Options) -> Iterate:
    """The state in which the plain stage left a solve from x, as far as the second one needs it."""
    blank, way = initial(theta, x, options), outcome.way
    assert way is not None
    return blank._replace(
        point=outcome.point,
        best=outcome.point,
        best_norm=outcome.gradient_norm,
        progress=blank.progress._replace(first_norm=way.first_norm, excess=way.excess),
        stage=count(state.HANDED_ON),
        status=outcome.status,
        nit=outcome.nit,
        nfev=outcome.nfev,
        nhev=outcome.nhev,
        history=outcome.history,
        secant=None,
        steepest=way.steepest,
    )


def result_for(theta: Theta, outcome: Outcome) -> Result:
    return result_of(outcome, theta[1].layout, theta[0].aux_skeleton, theta[0].outline)


def _both_stages(theta: Theta, limits: Limits, x: Array, options: Options) -> Outcome:
    method = options.method

    def go_on(_: Array, outcome: Outcome) -> Outcome:
        waiting = handed_on(theta, x, outcome, options)
        return outcome_of(second_stage(theta, limits, method).run(waiting), method)

    outcome = outcome_of(plain(theta, limits, initial(theta, x, options), method), method)
    return loops.only_if(outcome.status == Status.RUNNING.value, go_on, outcome)


def solve(options: Options, theta: Theta, rest: tuple[Limits, Array]) -> Outcome:
    """From the limits and the start to the end, in traced code."""
    method = options.method

    def whole(theta: Theta, rest: tuple[Limits, Array]) -> Outcome:
        (limits, x), begun = rest, initial(theta, rest[1], options)
        if is_constrained(theta):
            return outcome_of(second_stage(theta, limits, method).run(begun), method)
        if not method.has_two_stages:
            return outcome_of(plain(theta, limits, begun, method), method)
        if x.size > curvature.FEW:
            return _both_stages(theta, limits, x, options)
        return packing.as_one_kernel(
            lambda start: _both_stages(theta, limits, start.point.x, options),
            outcome_of(begun, method),
            x.dtype,
        )

    return strategy.in_turn_under_vmap(whole, theta, rest)


@compiling.jit("options")
def run_to_end(theta: Theta, limits: Limits, x: Array, options: Options) -> Result:
    solved = implicit.differentiable(functools.partial(solve, options), implicit.tangent)
    return result_for(theta, solved(theta, (limits, x)))


@functools.partial(jax.jit, static_argnames=("aux", "outline", "method"))
def result(
    iterate: Iterate, layout: Layout, aux: Skeleton, outline: Outline | None, method: Method
) -> Result:
    """The result so far, of one state or of a batch of them."""
    if iterate.nit.ndim:
        return jax.vmap(lambda *member: result(*member, aux, outline, method))(iterate, layout)
    return result_of(outcome_of(iterate, method), layout, aux, outline)
