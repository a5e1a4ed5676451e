"""The story of a solve.

    x       = iterate(plain)               the paper's loop, until it settles or proves costly
    verdict = certify(x)
    if the verdict is "not yet":
        x       = iterate(preconditioned)  the same loop; once more from the start, if it fails
        verdict = certify(x)

With constraints, outer iterations repeat the second half. Outside `jit` the two stages are separate
programs, and the second is compiled only when a solve needs it.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core import certificate, handover, iteration
from jaxtr.core.arrays import select
from jaxtr.core.certificate import examination
from jaxtr.core.certificate.examination import Examination
from jaxtr.core.constraints import lagrangian, outer
from jaxtr.core.iterate import PLAIN, Iterate
from jaxtr.core.iteration import Ending
from jaxtr.core.lockstep import Lockstep, Paused
from jaxtr.core.loops import once
from jaxtr.core.preconditioners import reserves
from jaxtr.core.subproblem import Task

T = TypeVar("T")


def is_plain(state: Iterate) -> Array:
    return state.running & (state.stage == PLAIN)


def is_waiting(state: Iterate) -> Array:
    """For the preconditioned stage."""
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
    conclude: Callable[[Task, Iterate, Ending], Iterate],
    carry: tuple[Iterate, T],
) -> tuple[Iterate, T]:
    """Passes while `going`, and the conclusion. That may bring another turn, as from a saddle."""

    def turn(carry: tuple[Iterate, T]) -> tuple[Iterate, T]:
        state, ending, extra = lax.while_loop(
            lambda now: ~now[1].ended & going(now[0], now[2]),
            lambda now: one_pass(now[0], now[2]),
            (carry[0], iteration.not_ended(task), carry[1]),
        )
        return conclude(task, state, ending), extra

    if not task.rules.escapes and carry[0].attempt is None and carry[0].lagrangian is None:
        return turn(carry)
    return lax.while_loop(lambda carry: going(*carry), turn, carry)


def plain(task: Task, state: Iterate, work: Array | None = None) -> Iterate:
    """The plain stage, to its end or to a pause."""
    return repeat(
        task,
        lambda now, _: (*iteration.advance(task, now), None),
        lambda now, _: is_plain(now) & has_time(state, now, work),
        certificate.judge,
        (state, None),
    )[0]


def _advance(task: Task, state: Iterate, live: Array | bool = True) -> tuple[Iterate, Ending]:
    if state.lagrangian is not None:
        return outer.advance(task, state, live)
    after, ending = iteration.advance(task, state, live)
    return after, ending._replace(ended=ending.ended | (live & handover.crawls(task, after)))


def _conclude(
    task: Task, state: Iterate, ending: Ending, examined: Examination | None = None
) -> Iterate:
    if state.lagrangian is not None:
        return outer.conclude(task, state, ending, examined)
    return handover.after_attempt(task, certificate.judge(task, state, ending, examined))


def preconditioned(task: Task, state: Iterate, work: Array | None = None) -> Iterate:
    """The preconditioned stage, to its end or to a pause."""
    return repeat(
        task,
        lambda now, _: (*_advance(task, now), None),
        lambda now, _: is_waiting(now) & has_time(state, now, work),
        _conclude,
        (handover.take_over(task, state), None),
    )[0]


def _inner(task: Task, state: Iterate) -> Task:
    return task if state.lagrangian is None else lagrangian.inner(task, state)


def examine(task: Task, state: Iterate, ending: Ending) -> Examination:
    return examination.examine_if(ending.ended, _inner(task, state), state, ending.test)


def until_examined(
    task: Task, state: Iterate, work: Array, ending: Ending, examined: Examination
) -> tuple[Iterate, Ending]:
    """The same, for a host that compiles the costliest parts only if a solve reaches them.

    It pauses where it lacks a preconditioner, and returns an ending at which it wants `examine`.
    Given that ending and what was found, it goes on.
    """

    def going(now: Iterate) -> Array:
        able = now.cache is None or ~reserves.were_wanted(task.rules.preconditioners, now.cache)
        return is_waiting(now) & has_time(state, now, work) & able

    def turn(carry: tuple[Iterate, Ending, Array]) -> tuple[Iterate, Ending, Array]:
        now, ending = lax.while_loop(
            lambda both: ~both[1].ended & going(both[0]),
            lambda both: _advance(task, both[0]),
            carry[:2],
        )
        pauses = ~carry[1].ended & (now.cache is not None)
        pauses &= ending.early is None or ~ending.early
        pauses &= certificate.wants_examination(_inner(task, now).limits, now, ending)
        now = _conclude(task, now, ending._replace(ended=ending.ended & ~pauses), examined)
        return now, ending._replace(ended=pauses), pauses

    start = handover.take_over(task, state), ending, jnp.asarray(False)
    return lax.while_loop(lambda c: ~c[2] & (c[1].ended | going(c[0])), turn, start)[:2]


def conclude(task: Task, state: Iterate, ending: Ending) -> Iterate:
    """Of either stage."""
    is_first = state.attempt is None and state.lagrangian is None
    return (certificate.judge if is_first else _conclude)(task, state, ending)


def one_pass(task: Task, state: Iterate, live: Array) -> tuple[Iterate, Ending]:
    """Of either stage, for a member of a batch. One that is not `live` stays as it is."""
    is_first = state.attempt is None and state.lagrangian is None
    after, ending = (iteration.advance if is_first else _advance)(task, state, live)
    return select(live, after, state), ending


def in_lockstep(
    task: Task, state: Iterate, live: Array, paused: Paused | None
) -> tuple[Iterate, Ending, Paused]:
    """The plain stage's, with no inner loop. A member may have to wait at x for its step."""
    task = task._replace(lockstep=(lockstep := Lockstep(paused)))
    here = iteration.evaluate_trial_point(task.problem, state)
    here = here._replace(point=once(here.point))
    moved, arrived, diverged = iteration.move_or_backtrack(task, state, here)
    # For one that was waiting this was x again, evaluated for the sake of its model.
    resumed = jnp.asarray(False) if paused is None else paused.waiting
    moved = once(select(once(live & ~resumed), moved, state))
    wanted, diverged = once((live & (arrived | resumed), live & diverged))
    after, ending = iteration.stop_or_find_step(task, moved, here, wanted, diverged)
    ending = ending._replace(ended=ending.ended & ~lockstep.waiting)
    return select(lockstep.waiting, moved, after), ending, lockstep.paused
