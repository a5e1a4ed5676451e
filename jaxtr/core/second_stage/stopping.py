"""When to stop, and with which status.

A solve ends when its gradient meets `gtol`, or when the full Newton step promises nothing beyond
rounding. Either way, the saddle probe has the last word.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import bounds, cg
from jaxtr.core.arrays import eps_of, largest
from jaxtr.core.method import Limits
from jaxtr.core.problem import Problem
from jaxtr.core.second_stage.backtracking import Verdict
from jaxtr.core.second_stage.progress import ran_down_a_valley, ran_off
from jaxtr.core.second_stage.state import Iterate
from jaxtr.core.status import Reason, Status, first_of


class Assessment(NamedTuple):
    """What a stopping rule makes of x."""

    met: Array  # `gtol` is, or the start has no gradient at all
    stationary: Array  # as far as rounding lets anyone tell
    stalled: Array
    # What the next step is for; see `model.Request`.
    stuck: Array
    confirming: Array
    retrying: Array

    @property
    def finishing(self) -> Array:
        return self.met | self.stationary


def _with_no_way_down(limits: Limits, state: Iterate) -> Array:
    has_gtol = limits.gtol >= 0
    sound = state.reason == Reason.NONE.value
    sound |= has_gtol & (state.reason == Reason.PRECISION.value)
    return first_of(
        (state.gradient_norm <= limits.gtol, Status.CONVERGED),
        (ran_down_a_valley(state), Status.UNBOUNDED),
        (~sound, Status.STALLED),
        (has_gtol, Status.PRECISION_LIMIT),
        otherwise=Status.CONVERGED,
    )


def after_trial(
    problem: Problem, limits: Limits, state: Iterate, after: Iterate, verdict: Verdict
) -> Array:
    """The status once an evaluation has led from one state to the other."""
    tried, trial, eps = state.search.is_trial, verdict.trial, eps_of(after.point.fun)
    steep = (trial.decrease > trial.rounding) & (trial.last_slope < trial.slope / 5)
    # Measured from each round's own start, a descent along the constraints would never be far.
    far = after.progress.size * eps**2 > jnp.maximum(largest(state.start), 1)
    far &= steep & (after.point.fun < 0)
    near_overflow = after.point.fun < -jnp.finfo(after.point.fun.dtype).max * eps
    trapped = verdict.ends & state.step.escape & (verdict.taken == 0)
    return first_of(
        (~state.running, state.status),
        (bounds.is_empty(problem.box), Status.EMPTY_BOX),
        (~tried & ~verdict.finite, Status.NON_FINITE),
        (tried & verdict.moves & (far | near_overflow), Status.UNBOUNDED),
        (trapped, _with_no_way_down(limits, state)),
        otherwise=Status.RUNNING,
    )


def before_step(
    limits: Limits, state: Iterate, assessment: Assessment, proven: Array, needed: Array
) -> Array:
    """The status at x. `proven` says that no saddle probe is needed."""
    return first_of(
        (assessment.finishing & proven, _with_no_way_down(limits, state)),
        (assessment.stalled & ran_off(state), Status.UNBOUNDED),
        (assessment.stalled & state.progress.blocked, Status.NON_FINITE),
        (assessment.stalled, Status.STALLED),
        (~assessment.finishing & (state.nit >= limits.maxiter), Status.MAX_ITERATIONS),
        (limits.maxhev - state.nhev < needed, Status.MAX_PRODUCTS),
        otherwise=Status.RUNNING,
    )


def after_probe(limits: Limits, state: Iterate) -> Array:
    cut_short = (state.step.outcome == cg.TRUNCATED) & (state.nhev >= limits.maxhev)
    return first_of(
        (cut_short, Status.MAX_PRODUCTS),
        (~state.step.escape, _with_no_way_down(limits, state)),
        (state.nit >= limits.maxiter, Status.MAX_ITERATIONS),
        otherwise=Status.RUNNING,
    )
