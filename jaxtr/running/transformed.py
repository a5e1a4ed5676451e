"""Solves under `jit`, `vmap` or `grad`: one program from start to end, with no look from Python."""

import functools
from typing import Any

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxtr.core import platform
from jaxtr.core.method import Limits
from jaxtr.core.problem import Point
from jaxtr.problem import compiling
from jaxtr.problem.batching import Batched
from jaxtr.problem.options import Options
from jaxtr.results.result import Outcome, Result
from jaxtr.running import batch_engine, engine, implicit, strategy
from jaxtr.running.sensitivity import Theta


def _outcome(options: Options, theta: Theta, rest: tuple[Limits, Array]) -> Outcome:
    """Of one solve. Under vmap the members go as those of `minimize_batch` do."""
    jaxpr, solve = theta[0].output.program.jaxpr, functools.partial(engine.solve, options)
    # A batch may be spread over several devices unseen, and an effect may involve all its members.
    alone = platform.has_one_device() and jaxpr is not None and not jaxpr.effects
    if not alone or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return solve(theta, *rest)
    traced_once = jax.jit(solve)
    mappable = custom_vmap(traced_once)

    @mappable.def_vmap
    def rule(size: int, mapped: Any, theta: Theta, limits: Limits, x: Array) -> tuple[Any, Any]:
        starts = x if mapped[2] else lax.broadcast(x, (size,))
        given = Batched((theta, limits, starts), (*jax.tree.leaves(mapped[:2]), True))
        if size == 0:
            outcomes = given.vmap(lambda member: traced_once(*member))
        else:
            outcomes = _outcomes(given, options, lambda member: mappable(*member))
        return outcomes, jax.tree.map(lambda _: True, outcomes)

    return mappable(theta, *rest)


def _outcomes(given: Batched, options: Options, solve: Any) -> Outcome:
    if strategy.choose(given, options, batch_engine.is_second(given)).width:
        return batch_engine.side_by_side(given, options)
    return given.map(solve)


@compiling.jit("options")
def solve(theta: Theta, limits: Limits, x: Array, options: Options) -> Result:
    solved = implicit.differentiable(functools.partial(_outcome, options), implicit.tangent)
    return engine.result_for(theta, solved(theta, (limits, x)))


def _tangents(theta: Batched, varied: implicit.Tangents, outcomes: Outcome) -> Point:
    mapped = tuple(own for own, t in zip(theta.mapped, varied, strict=True) if t is not None)
    together = Batched((theta.tree, varied), theta.mapped + mapped)
    return together.vmap(
        lambda pair, outcome: implicit.tangent(pair[0], pair[1], outcome), outcomes
    )


@compiling.jit("options")
def solve_batch(theta: Batched, limits: Limits, starts: Array, options: Options) -> Result:
    def solve(theta: Batched, rest: tuple[Limits, Array]) -> Outcome:
        given = batch_engine.posed(theta, *rest)
        return _outcomes(given, options, lambda member: _outcome(options, member[0], member[1:]))

    outcomes = implicit.differentiable(solve, _tangents)(theta, (limits, starts))
    return theta.vmap(engine.result_for, outcomes)
