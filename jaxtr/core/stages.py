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
from jaxtr.core.constraints import outer
from jaxtr.core.iterate import PLAIN, Iterate, Preconditioned
from jaxtr.core.iteration import Ending
from jaxtr.core.lockstep import Lockstep, Paused
from jaxtr.core.loops import once
from jaxtr.core.subproblem import Task

T = TypeVar("T")


def is_own(state: Iterate) -> Array:
    """Whether the solve is in the stage that this state is made for."""
    is_second = isinstance(state, Preconditioned) or state.lagrangian is not None
    return state.stage != PLAIN if is_second else state.stage == PLAIN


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

    if not task.rules.escapes and not task.rules.preconditioned and carry[0].lagrangian is None:
        return turn(carry)
    return lax.while_loop(lambda carry: going(*carry), turn, carry)


def advance(task: Task, state: Iterate, live: Array | bool = True) -> tuple[Iterate, Ending]:
    """One pass of either stage."""
    if state.lagrangian is not None:
        return outer.advance(task, state, live)
    after, ending = iteration.advance(task, state, live)
    if isinstance(after, Preconditioned):
        ending = ending._replace(ended=ending.ended | (live & handover.crawls(task, after)))
    return after, ending


def conclude(task: Task, state: Iterate, ending: Ending) -> Iterate:
    if state.lagrangian is not None:
        return outer.conclude(task, state, ending)
    state = certificate.judge(task, state, ending)
    return handover.after_attempt(task, state) if isinstance(state, Preconditioned) else state


def run(task: Task, state: Iterate, work: Array | None = None) -> Iterate:
    """The stage that the state is made for, to its end or to a pause."""
    return repeat(
        task,
        lambda now, _: (*advance(task, now), None),
        lambda now, _: now.running & is_own(now) & has_time(state, now, work),
        conclude,
        (handover.take_over(task, state), None),
    )[0]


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
