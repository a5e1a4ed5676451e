"""Preconditioners that are held in reserve until CG has spent what they would cost.

Each keeps one count, of its failures. The model is solved again inside the branch that builds it,
so a solve that never needs one pays neither its time nor its memory.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxtr.core import cg, loops
from jaxtr.core.arrays import count, select
from jaxtr.core.iterate import Cache
from jaxtr.core.model import Model
from jaxtr.core.preconditioners.interface import Preconditioner, Situation

IN_USE = -1  # in place of the count: it solved the last model
BACK_OFF = 4  # each failure makes CG run this many times as long before the next try
MOST_STEPS = 20  # of CG under it; if CG needs more, it did not pay

Answer = tuple[cg.Solution, Array]  # with the step in the variables of x
Run = Callable[[Model, cg.Truncation, Array], Answer]  # the last is a budget of products


def withheld(one: Preconditioner) -> Preconditioner:
    """A stand-in that is never built. Its count shows whether the real one would have been."""
    return one if one.cost is None else one._replace(refresh=None)


def were_wanted(chosen: tuple[Preconditioner, ...], cache: Cache) -> Array:
    return sum((cache.own[one.name] for one in chosen if one.refresh is None), count(0)) != 0


def _patience(one: Preconditioner, situation: Situation) -> Array:
    """The CG steps after which it is tried. While it is in use, one: the Cauchy step."""
    assert one.cost is not None
    failures, worth = (
        situation.cache.own[one.name],
        one.cost(situation.problem, situation.here.x.size)[0],
    )
    return jnp.where(failures == IN_USE, 1, worth * BACK_OFF ** jnp.clip(failures, 0, 7))


def _attempt(
    one: Preconditioner,
    situation: Situation,
    run: Run,
    model: Model,
    truncation: cg.Truncation,
    budget: Array,
    plain: Answer,
) -> tuple[Answer, Array, Array]:
    """The better answer, the new count, and the products spent on building."""
    assert one.cost is not None
    failures, (first, _) = situation.cache.own[one.name], plain
    due = (first.outcome == cg.TRUNCATED) & (first.steps >= _patience(one, situation))
    due &= budget - first.steps > one.cost(situation.problem, situation.here.x.size)[1]
    due &= ~situation.request.testing | situation.request.certifying
    if (refresh := one.refresh) is None:
        return plain, failures + count(due), count(0)

    def again(on: Array, carry: tuple[Answer, Array, Array]) -> tuple[Answer, Array, Array]:
        asked = situation._replace(request=situation.request._replace(wanted=on))
        built, found, spent = refresh(asked, model._replace(observer=None), None)
        short = truncation._replace(max_steps=jnp.minimum(truncation.max_steps, MOST_STEPS))
        solution, step = run(built, short, count(found) * (budget - first.steps - spent))
        # A cut Newton direction can be worse than the Cauchy step, on which convergence rests.
        better = found & ((solution.model <= 0.9 * first.model) | situation.request.testing)
        paid = better & (solution.outcome != cg.TRUNCATED)
        after = jnp.where(paid, jnp.where(solution.outcome == cg.SOLVED, IN_USE, count(0)), 1)
        after += jnp.where(paid, 0, jnp.maximum(failures, 0))
        chosen, step = select(better, (solution, step), carry[0])
        chosen = chosen._replace(
            steps=first.steps + solution.steps,
            largest_eigenvalue=jnp.maximum(first.largest_eigenvalue, solution.largest_eigenvalue),
        )
        return (chosen, step), after, spent

    start = (first._replace(kept=None), plain[1]), failures, count(0)
    # A factor holds about a vector for each product that it is made from, and a few copies of them.
    elements = 4 * situation.here.x.size * one.cost(situation.problem, situation.here.x.size)[1]
    (solution, step), failures, spent = loops.sharing_memory(
        lambda carry: loops.only_if(due, again, carry), start, elements
    )
    return (solution._replace(kept=first.kept), step), failures, spent


def solve(
    in_reserve: tuple[Preconditioner, ...],
    situation: Situation,
    run: Run,
    model: Model,
    truncation: cg.Truncation,
    budget: Array,
) -> tuple[Answer, dict[str, Array], Array]:
    """Run CG, and again under each reserve that it was cut short for.

    Also returns their new counts, and the products spent on building them.
    """
    request, steps = situation.request, count(truncation.max_steps)
    brief = request.testing & ~request.certifying
    for one in in_reserve:
        steps = jnp.where(brief, steps, jnp.minimum(steps, _patience(one, situation)))
    answer, counts, spent = run(model, truncation._replace(max_steps=steps), budget), {}, count(0)
    for one in in_reserve:
        answer, counts[one.name], more = _attempt(
            one, situation, run, model, truncation, budget - spent, answer
        )
        spent += more
    return answer, counts, spent
