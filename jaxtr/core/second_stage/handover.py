"""How this stage takes a solve over, tries again from its start, and is stored."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core import loops, stages
from jaxtr.core import state as stored
from jaxtr.core.arrays import count, largest, length, select, some
from jaxtr.core.certificate import FAR
from jaxtr.core.method import Limits, Method
from jaxtr.core.problem import Point, Problem
from jaxtr.core.rounding import value_error
from jaxtr.core.rules.default import CRAWL
from jaxtr.core.second_stage import iteration, metrics, reserves, update
from jaxtr.core.second_stage.metrics import dense, diagonal
from jaxtr.core.second_stage.rules import Rules, choose
from jaxtr.core.second_stage.state import Iterate, Lagrangian, Progress, Scaling, Step, initial
from jaxtr.core.status import Reason, Status, is_among, is_minimum


class Kept(NamedTuple):
    """What only this stage keeps. The fields are those of its `Iterate` and its `Step`."""

    best: Point  # since it last began
    best_norm: Array
    significance: Array
    magnitude: Array
    scaling: Scaling
    metrics: dict[str, Any]
    progress: Progress
    plateau: Array
    first_nit: Array
    first_nhev: Array
    lagrangian: Lagrangian | None
    # How it failed from where the plain stage ended; the status is RUNNING if it has not.
    first_status: Array
    first_reason: Array
    first_plateau: Array


_OWN = [name for name in Kept._fields if name in Iterate._fields]
_SHARED = [name for name in Iterate._fields if name not in (*_OWN, "step")]
_STEP = [name for name in Step._fields if name in stored.Step._fields]


def _fields(source: Any, names: Any) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names}


def unpacked(state: stored.Iterate) -> Iterate:
    kept = state.second
    step = Step(**_fields(state.step, _STEP), **_fields(kept, ("significance", "magnitude")))
    return Iterate(step=step, **_fields(state, _SHARED), **_fields(kept, _OWN))


def packed(own: Iterate, state: stored.Iterate) -> stored.Iterate:
    """The stored state with this stage's own put in. Its best point is that of all tries."""
    kept = state.second._replace(
        **_fields(own, _OWN), **_fields(own.step, ("significance", "magnitude"))
    )
    earlier = (kept.first_status != Status.RUNNING.value) & ~(own.best.fun <= state.best.fun)
    best, best_norm = select(earlier, (state.best, state.best_norm), (own.best, own.best_norm))
    step = state.step._replace(**_fields(own.step, _STEP))
    return state._replace(
        step=step, best=best, best_norm=best_norm, second=kept, **_fields(own, _SHARED)
    )


def with_room(
    state: stored.Iterate, blanks: dict[str, Any], constraints: int = 0
) -> stored.Iterate:
    """The state, with the arrays of this stage as they are before it has begun."""
    own = initial(state.point.x, blanks, state.point.aux, constraints=constraints)
    ends = own.status, own.reason, own.plateau
    kept = Kept(
        own.best,
        own.best_norm,
        own.step.significance,
        own.step.magnitude,
        own.scaling,
        own.metrics,
        own.progress,
        own.plateau,
        own.nit,
        own.nhev,
        own.lagrangian,
        *ends,
    )
    state = state._replace(second=kept)
    if not constraints:
        return state
    record = state.history and state.history._replace(violation=state.history.fun)
    return state._replace(point=own.point, best=own.best, history=record, stage=count(stored.LAST))


def _is_handed_on(state: stored.Iterate) -> Array:
    return state.running & (state.stage == stored.HANDED_ON)


def _crawls(stage: Array, own: Iterate) -> Array:
    """The plain stage may have led into a valley that would take every iteration that is left.

    With a formed H, a solve that is going well needs far fewer, and a new start costs little.
    """
    formed = own.point.x.size in dense.SIZES
    return (stage == stored.SECOND) & (own.nit - own.first_nit >= CRAWL) & own.running & formed


class SecondStage(NamedTuple):
    problem: Problem
    rules: Rules
    limits: Limits

    def lean(self) -> "SecondStage":
        """Without the metrics in reserve. `wants_reserves` shows whether that mattered."""
        withheld = tuple(map(reserves.withheld, self.rules.metrics))
        return self._replace(rules=self.rules._replace(metrics=withheld))

    def wants_reserves(self, state: stored.Iterate) -> Array:
        return reserves.were_wanted(self.rules.metrics, unpacked(state))

    def _begun(self, state: stored.Iterate, retries: bool) -> stored.Iterate:
        """From the plain stage's best point, or from the start if a try from there is no use.

        The tests for plateaus and valleys compare with the way travelled, so they are told of it.
        """
        (point, start, kept), moved = (state.best, state.start, state.second), state.nit > 0
        # Steps that ignored a soft direction may have led astray.
        astray = moved & retries & (state.progress.excess == stored.TOO_SOFT)
        afresh = astray | (kept.first_status != Status.RUNNING.value)
        kept = kept._replace(
            first_status=jnp.where(astray, Status.STALLED.value, kept.first_status),
            first_reason=jnp.where(astray, Reason.UNCONFIRMED.value, kept.first_reason),
        )

        blanks = kept.metrics | metrics.blank(start, self.rules.metrics)
        fresh = initial(start, blanks, point.aux, self.rules.newton_mode)._replace(
            first_nit=state.nit,
            first_nhev=state.nhev,
            **_fields(state, ("nit", "nfev", "nhev", "history", "differenced")),
        )
        assert state.steepest is not None
        way = fresh.progress._replace(
            reach=jnp.maximum(jnp.abs(start), jnp.abs(point.x)),
            steepest=state.steepest,
            size=largest(point.x),
            first_size=jnp.maximum(largest(start), 1),
            first_norm=state.progress.first_norm,
            last_fun=point.fun,
            last_norm=state.best_norm,
        )
        onward = fresh._replace(
            point=point,
            best=point,
            gradient_norm=state.best_norm,
            best_norm=state.best_norm,
            progress=select(moved, way, fresh.progress),
        )
        onward = select(state.progress.excess > 0, diagonal.due_at_once(onward), onward)
        stage = jnp.where(retries & moved & ~afresh, count(stored.SECOND), stored.LAST)
        return packed(select(afresh, fresh, onward), state._replace(second=kept, stage=stage))

    def _with_room(self, state: stored.Iterate) -> stored.Iterate:
        if state.second is not None:
            return state
        return with_room(state, metrics.blank(state.start, self.rules.metrics))

    def take_over(self, state: stored.Iterate, retries: bool = True) -> stored.Iterate:
        """Begin a try, if the state has just been handed on."""
        if state.steepest is None:
            return state
        return loops.only_if(
            _is_handed_on(state), lambda _, now: self._begun(now, retries), self._with_room(state)
        )

    def _is_suspect(self, state: stored.Iterate) -> Array:
        """This stage knows a valley or a tail by the way down it, which it may not have seen.

        So its success stands only at a regular minimum. Without a formed H it cannot tell that, and
        must have been handed the solve for its cost, not because the plain stage was in doubt.
        """
        scaling, seen = state.second.scaling, state.second.progress
        regular = scaling.definite
        if (
            seen.reach.size not in dense.SIZES
            or self.problem.preconditioner
            or self.problem.sharded
        ):
            regular = (state.progress.excess > 0) & ~scaling.singular & ~scaling.cancels
        rounding = 100 * value_error(self.problem.eps, state.point.fun)
        unfelt = ((scaling.sensitivity * seen.reach) ** 2 <= rounding) & (seen.reach > 0)
        regular &= ~(some(unfelt) & self.problem.saturates) & (seen.size < FAR * seen.first_size)
        # Its stopping test lets a variable keep a trace of the start, which can dwarf one that the
        # plain stage has made tiny, and make any gradient look like rounding.
        own_size = length(scaling.sensitivity * state.point.x) + jnp.sqrt(jnp.abs(state.point.fun))
        regular &= state.second.magnitude <= 2 * own_size
        return is_minimum(state.status) & (state.gradient_norm > self.limits.gtol) & ~regular

    def _after_failure(self, state: stored.Iterate) -> stored.Iterate:
        """The plain stage has no units, and may have led onto a plateau: try once from the start.

        If that fails as well, the answer is the lower end, with its own reason if it has one.
        """
        if state.steepest is None:
            return state
        kept, status = state.second, state.status
        suspect = self._is_suspect(state) | _crawls(state.stage, unpacked(state))
        failed = is_among(status, Status.STALLED, Status.UNBOUNDED) | suspect
        failed |= status == Status.NON_FINITE.value
        again = state._replace(
            stage=count(stored.HANDED_ON),
            status=count(Status.RUNNING.value),
            second=kept._replace(
                first_status=jnp.where(suspect, Status.STALLED.value, status),
                first_reason=jnp.where(suspect, Reason.UNCONFIRMED.value, state.reason),
                first_plateau=kept.plateau,
            ),
        )

        # At a cusp or an edge, two ends of the same kind differ by far more than rounding.
        higher = kept.best.fun > state.best.fun + self.problem.eps ** (1 / 3) * jnp.abs(
            state.best.fun
        )
        restored = state._replace(
            status=kept.first_status,
            reason=kept.first_reason,
            second=kept._replace(plateau=kept.first_plateau),
        )
        known = kept.first_reason != Reason.UNCONFIRMED.value
        state = select(~state.running & ~is_minimum(status) & higher & known, restored, state)
        return select(failed & (state.stage == stored.SECOND), again, state)

    def one_pass(self, state: stored.Iterate) -> stored.Iterate:
        """Of a state that has been taken over."""
        after = packed(iteration.advance(*self, unpacked(state)), state)
        return self.take_over(self._after_failure(after))

    def run(self, state: stored.Iterate, work: Any = None) -> stored.Iterate:
        """To the end or to a pause."""

        def going(now: Any) -> Array:
            return now.running & stages.has_time(state, now, work)

        def one_try(now: stored.Iterate) -> stored.Iterate:
            now = self.take_over(now)
            own = lax.while_loop(
                lambda own: going(own) & ~_crawls(now.stage, own),
                functools.partial(iteration.advance, *self),
                unpacked(now),
            )
            return self._after_failure(packed(own, now))

        def unfinished(now: stored.Iterate) -> Array:
            return _is_handed_on(now) | (stages.is_waiting(now) & going(now))

        return lax.while_loop(unfinished, one_try, self._with_room(state))

    def move(self, state: stored.Iterate, x: Array) -> stored.Iterate:
        """For optax. Its parameters never go back to their start."""
        state = self.take_over(state, retries=False)
        return packed(update.move(*self, unpacked(state), x), state)


def stage_for(problem: Problem, method: Method, limits: Limits, size: int) -> SecondStage:
    return SecondStage(problem, choose(method, problem, size), limits)
