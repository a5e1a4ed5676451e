"""The two stages as functions of the user's traced problem, which every front end runs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.core import (
    curvature,
    factors,
    handover,
    iteration,
    loops,
    platform,
    preconditioners,
    rules,
    stages,
)
from jaxtr.core.arrays import count, finite_or
from jaxtr.core.iterate import HANDED_ON, PLAIN, Held, Iterate, Preconditioned, with_constraints
from jaxtr.core.iterate import initial as unevaluated
from jaxtr.core.method import Limits, Method
from jaxtr.core.status import Status
from jaxtr.core.subproblem import Task
from jaxtr.core.tolerances import FEW
from jaxtr.problem.constraints import Outline
from jaxtr.problem.options import Options, in_dtype
from jaxtr.problem.parameters import Layout
from jaxtr.problem.trees import Skeleton, is_traced
from jaxtr.results.result import Outcome, Result, outcome_of, result_of
from jaxtr.running import packing
from jaxtr.running.sensitivity import Theta


def flatten(layout: Layout, moving: list[Array]) -> Array:
    # A lone array needs no program, and a first call should compile as few as it can.
    return layout.flatten(moving) if layout.is_lone else jax.jit(Layout.flatten)(layout, moving)


def is_constrained(theta: Theta) -> bool:
    """Then the solve begins in the second stage."""
    return theta[0].constraints is not None


def task(theta: Theta, limits: Limits, method: Method, start: Array, second: bool) -> Task:
    """That of the plain stage, or of the `second`."""
    objective, inputs = theta
    # A derivative that autodiff gets as NaN can wait for the second stage.
    objective = objective.without_fallback() if method.has_two_stages and not second else objective
    problem = objective.problem(inputs)
    chosen = rules.choose(method, problem, second)
    if chosen.formed and not second:
        problem = objective.in_blocks(problem, inputs)
    return iteration.task_for(problem, chosen, in_dtype(limits, start.dtype), start)


def _takes_secant_steps(theta: Theta, method: Method) -> bool:
    return method.safeguards and curvature.takes_secant_steps(theta[0].problem(theta[1]))


def _with_room(iterate: Iterate) -> Iterate:
    """For the preconditioned stage."""
    if iterate.cache is not None:
        return iterate
    x = iterate.start
    return iterate._replace(cache=preconditioners.blank(x), attempt=handover.no_attempt(x))


def initial(theta: Theta, x: Array, options: Options, multipliers: Any = None) -> Iterate:
    """With no more than the first stage of this solve needs."""
    method, aux = options.method, theta[0].output.program.shapes[1:]
    blank = unevaluated(x, method, aux, options.history)
    if (outline := theta[0].outline) is not None:
        given = jnp.full(outline.size, 0 if multipliers is None else multipliers, x.dtype)
        blank = with_constraints(blank, finite_or(given, 0))  # those of a failed solve are NaN
        return _with_room(blank) if method.safeguards else blank
    secant = curvature.blank_secant(x) if _takes_secant_steps(theta, method) else None
    normal_matrix = jnp.zeros((x.size, x.size), x.dtype) if options.normal_matrix else None
    return blank._replace(secant=secant, normal_matrix=normal_matrix)


def storable(iterate: Iterate, method: Method) -> Iterate:
    """With all that any stage may need: a saved shape must not hang on the objective's cost."""
    x = iterate.point.x
    if iterate.lagrangian is not None or not method.safeguards:
        return iterate
    if iterate.secant is None and x.size in curvature.SECANT_SIZES:
        iterate = iterate._replace(secant=curvature.blank_secant(x))
    return _with_room(iterate) if method.has_two_stages else iterate


def for_plain_stage(theta: Theta, method: Method, iterate: Iterate) -> Iterate:
    """The state less what that stage does not use, which `rejoined` puts back."""
    secant = iterate.secant if _takes_secant_steps(theta, method) else None
    return iterate._replace(secant=secant, cache=None, attempt=None)


def for_second_stage(task: Task, iterate: Iterate, held: Held | None = None) -> Iterate:
    """Likewise, and with the factor that is `held`, or room for one."""
    if not task.rules.preconditioned:
        return iterate
    own = Preconditioned(*_with_room(iterate)._replace(secant=None))
    if task.factor is None or own.cache.held is not None:
        return own
    held = held or factors.nothing(task.factor, own.start)
    return own._replace(cache=own.cache._replace(held=held))


def rejoined(part: Iterate, whole: Iterate) -> Iterate:
    """In the form of `whole`, which holds a factor only if it did before."""
    if part.cache is not None and (whole.cache is None or whole.cache.held is None):
        part = part._replace(cache=part.cache._replace(held=None))
    names = "secant", "cache", "attempt"
    return type(whole)(*part._replace(**{n: getattr(part, n) or getattr(whole, n) for n in names}))


def plain(
    theta: Theta, limits: Limits, iterate: Iterate, method: Method, work: Any = None
) -> Iterate:
    own = task(theta, limits, method, iterate.start, second=False)
    return rejoined(stages.run(own, for_plain_stage(theta, method, iterate), work), iterate)


def in_second_stage(own: Task, iterate: Iterate, run: Callable[[Iterate], Iterate]) -> Iterate:
    """With a factor that lasts for this call, unless the state holds one."""

    def whole(now: Iterate) -> Iterate:
        return rejoined(run(for_second_stage(own, now)), now)

    if own.factor is None:
        return whole(iterate)
    return loops.sharing_memory(whole, iterate, factors.elements(own.factor))


def second(own: Task, iterate: Iterate, work: Any = None) -> Iterate:
    return in_second_stage(own, iterate, lambda now: stages.run(own, now, work))


def may_go_on(iterate: Iterate) -> bool:
    """Whether a stored state is in the second stage or, being traced, may be."""
    if iterate.cache is None and iterate.lagrangian is None:
        return False
    return is_traced(iterate.stage) or int(iterate.stage) != PLAIN


def handed_on(theta: Theta, x: Array, outcome: Outcome, options: Options) -> Iterate:
    """The state in which the plain stage left a solve from x, as far as the second one needs it."""
    blank, way = initial(theta, x, options), outcome.way
    assert way is not None
    return blank._replace(
        point=outcome.point,
        best=outcome.point,
        best_norm=outcome.gradient_norm,
        progress=blank.progress._replace(first_norm=way.first_norm, excess=way.excess),
        stage=count(HANDED_ON),
        status=outcome.status,
        nit=outcome.nit,
        nfev=outcome.nfev,
        nhev=outcome.nhev,
        history=outcome.history,
        secant=None,
    )


def result_for(theta: Theta, outcome: Outcome) -> Result:
    return result_of(outcome, theta[1].layout, theta[0].aux_skeleton, theta[0].outline)


def _both_stages(theta: Theta, limits: Limits, x: Array, options: Options) -> Outcome:
    method = options.method

    def go_on(_: Array, outcome: Outcome) -> Outcome:
        waiting = handed_on(theta, x, outcome, options)
        return outcome_of(second(task(theta, limits, method, x, second=True), waiting), method)

    outcome = outcome_of(plain(theta, limits, initial(theta, x, options), method), method)
    return loops.only_if(outcome.status == Status.RUNNING.value, go_on, outcome)


def solve(options: Options, theta: Theta, limits: Limits, x: Array) -> Outcome:
    """From the start to the end, in traced code."""
    method, begun = options.method, initial(theta, x, options, limits.multipliers)
    if is_constrained(theta):
        return outcome_of(second(task(theta, limits, method, x, second=True), begun), method)
    if not method.has_two_stages:
        return outcome_of(plain(theta, limits, begun, method), method)
    if x.size > FEW or not platform.current().packing:
        return _both_stages(theta, limits, x, options)
    return packing.as_one_kernel(
        lambda start: _both_stages(theta, limits, start.point.x, options),
        outcome_of(begun, method),
        x.dtype,
    )


@functools.partial(jax.jit, static_argnames=("aux", "outline", "method"))
def result(
    iterate: Iterate, layout: Layout, aux: Skeleton, outline: Outline | None, method: Method
) -> Result:
    """The result so far, of one state or of a batch of them."""
    if iterate.nit.ndim:
        return jax.vmap(lambda *member: result(*member, aux, outline, method))(iterate, layout)
    return result_of(outcome_of(iterate, method), layout, aux, outline)
