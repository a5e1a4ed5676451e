"""Metrics that are held in reserve until CG has spent what they would cost.

Each keeps one count, of its failures. The model is solved again inside the branch that builds the
metric, so a solve that never needs one pays neither its time nor its memory.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtr.core import cg, loops
from jaxtr.core.arrays import count, select
from jaxtr.core.problem import Problem
from jaxtr.core.second_stage.model import Metric, Model, Request
from jaxtr.core.second_stage.state import Iterate

IN_USE = -1  # in place of the count: the metric solved the last model
BACK_OFF = 4  # each failure makes CG run this many times as long before the next try
MOST_STEPS = 20  # of CG under such a metric; if it needs more, the metric did not pay

Answer = tuple[cg.Solution, Array]  # with the step in the variables of x


def patience(problem: Problem, metric: Metric, state: Iterate) -> Array:
    """The CG steps after which the metric is tried. While it is in use, one: the Cauchy step."""
    assert metric.worth is not None
    failures = state.metrics[metric.name]
    steps = metric.worth(problem, state.point.x.size) * BACK_OFF ** jnp.clip(failures, 0, 7)
    return jnp.where(failures == IN_USE, 1, steps)


def withheld(metric: Metric) -> Metric:
    """A stand-in that is never built. Its count shows whether the real one would have been."""
    return metric if metric.worth is None else metric._replace(refresh=None)


def were_wanted(metrics: tuple[Metric, ...], state: Iterate) -> Array:
    counts = (state.metrics[metric.name] for metric in metrics if metric.refresh is None)
    return sum(counts, count(0)) != 0


def attempt(
    problem: Problem,
    metric: Metric,
    state: Iterate,
    request: Request,
    model: Model,
    solve: Callable[[Model], Answer],
    plain: Answer,
) -> tuple[Answer, Array, Array]:
    """Solve again under the metric, if CG was cut short for it.

    Returns the better answer, the metric's new count, and the products spent on building it.
    """
    failures, (first, _) = state.metrics[metric.name], plain
    spent = model.spent + first.steps
    due = (first.outcome == cg.TRUNCATED) & (first.steps >= patience(problem, metric, state))
    due &= ~request.probing & (request.budget - spent > metric.cost(state.point.x, state, request))
    if (refresh := metric.refresh) is None:
        return plain, failures + count(due), count(0)

    def again(on: Array, carry: tuple[Answer, Array, Array]) -> tuple[Answer, Array, Array]:
        start = model._replace(spent=spent, learner=None)
        asked = request._replace(budget=jnp.where(on, request.budget, 0))
        built, found = refresh(problem, state, asked, start, None)
        solution, step = solve(built._replace(max_steps=MOST_STEPS * count(found)))
        # A cut Newton direction can be worse than the Cauchy step, on which convergence rests.
        better = found & (solution.model <= 0.9 * first.model)
        paid = better & (solution.outcome != cg.TRUNCATED)
        after = jnp.where(paid, jnp.where(solution.outcome == cg.SOLVED, IN_USE, count(0)), 1)
        after += jnp.where(paid, 0, jnp.maximum(failures, 0))
        chosen, step = select(better, (solution, step), carry[0])
        chosen = chosen._replace(
            steps=first.steps + solution.steps,
            stiffness=jnp.maximum(first.stiffness, solution.stiffness),
        )
        return (chosen, step), after, built.spent - spent

    def maybe(start: Any) -> tuple[Answer, Array, Array]:
        return loops.only_if(due, again, start)

    start = (first._replace(kept=None), plain[1]), failures, count(0)
    (solution, step), failures, building = loops.in_turn(maybe, start)
    return (solution._replace(kept=first.kept), step), failures, building
