"""The story of a solve.

    x       = iterate(plain)         the paper's loop; it ends when it settles, or proves costly
    verdict = certify(x)
    if the verdict is "not yet":
        x, verdict = second_stage(x)     and once more from the start, if that fails

Outside `jit` the two are separate programs, and the second is compiled only when a solve needs it.
"""

from collections.abc import Callable
from typing import TypeVar

from jax import Array, lax

from jaxtr.core import certificate, iteration
from jaxtr.core.iteration import Ending, Task
from jaxtr.core.state import PLAIN, Iterate

T = TypeVar("T")


def is_plain(state: Iterate) -> Array:
    return state.running & (state.stage == PLAIN)


def is_waiting(state: Iterate) -> Array:
    """For the second stage."""
    return state.running & (state.stage != PLAIN)


def has_time(before: Iterate, now: Iterate, work: Array | None) -> Array | bool:
    """A solve pauses between iterations, after so many evaluations and products."""
    if work is None:
        return True
    return ((now.nfev - before.nfev) + (now.nhev - before.nhev) < work) | ~now.search.is_full


def repeat(
    task: Task,
    one_pass: Callable[[Iterate, T], tuple[Iterate, Ending, T]],
    going: Callable[[Iterate, T], Array],
    state: Iterate,
    extra: T,
) -> Iterate:
    """Passes while `going`, and the verdict. Only a step out of a saddle brings a second turn."""

    def to_verdict(carry: tuple[Iterate, T]) -> tuple[Iterate, T]:
        state, ending, extra = lax.while_loop(
            lambda now: ~now[1].ended & going(now[0], now[2]),
            lambda now: one_pass(now[0], now[2]),
            (carry[0], iteration.not_ended(task), carry[1]),
        )
        return certificate.judge(task, state, ending), extra

    if not task.rules.escapes:
        return to_verdict((state, extra))[0]
    return lax.while_loop(lambda carry: going(*carry), to_verdict, (state, extra))[0]


def plain(task: Task, state: Iterate, work: Array | None = None) -> Iterate:
    """The plain stage, to its end or to a pause."""
    return repeat(
        task,
        lambda now, _: (*iteration.advance(task, now), None),
        lambda now, _: is_plain(now) & has_time(state, now, work),
        state,
        None,
    )


def plain_pass(task: Task, state: Iterate) -> Iterate:
    """One pass, for a member of a batch that goes side by side. It may have ended already."""
    return certificate.judge(task, *iteration.advance(task, state, is_plain(state)))
