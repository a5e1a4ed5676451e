"""What the point at which a stage ended is. `table` turns what is found into a status."""

import jax.numpy as jnp
from jax import Array

from jaxtr.core import bounds, cg, escape, loops
from jaxtr.core.arrays import count, length, select
from jaxtr.core.certificate import examination, regular, table
from jaxtr.core.certificate.table import Findings
from jaxtr.core.curvature_test import CurvatureTest
from jaxtr.core.iterate import (
    DEFINITE,
    HANDED_ON,
    SINGULAR,
    TOO_SOFT,
    UNEXAMINED,
    Iterate,
    Preconditioned,
)
from jaxtr.core.iteration import Ending
from jaxtr.core.rules.plain import CRAWL
from jaxtr.core.status import Status, is_among
from jaxtr.core.subproblem import Task
from jaxtr.core.tolerances import FAR, FEW, REACH, negative


def _examined(
    task: Task, state: Preconditioned, ending: Ending
) -> tuple[Iterate, Findings, CurvatureTest, Array]:
    """What the preconditioned stage finds, and of H. The state has what that spent and named."""
    limits = task.limits
    wanted = ending.ended & (ending.test.ran | (state.nit >= limits.maxiter)) & (state.nit > 0)
    wanted &= (state.gradient_norm > limits.gtol) & ~ending.diverged
    found = examination.examine_if(wanted, task, state, ending.test)
    state = state._replace(
        nfev=state.nfev + found.evaluations + task.problem.gradients_per_product * found.products,
        nhev=state.nhev + found.products,
        cache=state.cache._replace(held=found.held),
        attempt=state.attempt._replace(plateau=found.plateau),
    )
    hessian = jnp.where(found.isolated, count(DEFINITE), SINGULAR)
    # Down a tail the dense basis can overflow, and every variable would then seem to be held.
    broken = wanted & jnp.isnan(state.cache.scale).any()
    findings = found.findings._replace(unconfirmed=found.findings.unconfirmed | broken)
    return state, findings, found.test, jnp.where(wanted, hessian, UNEXAMINED)


def _ran_off(task: Task, state: Iterate) -> Array:
    """Far down a slope any step looks negligible, and one that raises f passes for rounding."""
    (x, fun, *_), slope = state.point, state.gradient_norm
    if task.rules.preconditioned and state.lagrangian is None:
        (x, fun, *_), slope = state.best, jnp.maximum(slope, state.best_norm)
    distance = length(x)
    return (fun < 0) & (distance > FAR * task.first_size) & (slope * distance > -fun / 2)


def _with_limits(task: Task, state: Iterate, ending: Ending, found: Findings) -> Findings:
    """What every stage asks, whatever it has measured."""
    (problem, rules, limits, *_), point, seen, test = task, state.point, state.progress, ending.test
    now, second = rules.assess(limits, state.standpoint), rules.preconditioned
    cut_short = jnp.where(
        test.ran,
        (test.outcome == cg.TRUNCATED) & (not rules.formed),
        ~(now.met & (rules.probe_steps == 0)),
    )
    saddle = test.ran & (test.outcome == cg.NONCONVEX) & (rules.probe_steps > 0)
    saddle &= test.curvature < negative(problem.eps, test.largest_eigenvalue)
    # If the last step out of one did not lower f, another will not.
    fallen = point.fun < seen.saddle - state.standpoint.rounding(problem.eps, point.fun)
    saddle, lower = saddle & fallen, found.lower is not False and found.lower & fallen
    goes_on = saddle if lower is False else saddle | lower
    unfinished = goes_on | ~(now.met | now.settled | test.ran)
    return found._replace(
        empty_box=problem.box is not None and bounds.is_empty(problem.box),
        non_finite=~(jnp.isfinite(point.fun) & jnp.isfinite(state.gradient_norm)),
        diverged=ending.diverged,
        out_of_iterations=unfinished & (state.nit >= limits.maxiter),
        out_of_products=found.out_of_products
        | (cut_short & (limits.maxhev - state.nhev < task.least_products)),
        crawled=second and state.nit >= CRAWL,
        saddle=saddle,
        lower=lower,
        meets_gtol=now.met,
        ran_off=_ran_off(task, state),
        blocked=seen.blocked & ~jnp.asarray(found.stationary) if second else seen.blocked,
    )


def _handed_on(task: Task, state: Iterate, ending: Ending) -> Iterate:
    """The preconditioned stage may do better, or can say more of what went wrong."""
    status, seen, gtol = state.status, state.progress, task.limits.gtol
    doubt = is_among(status, Status.STALLED, Status.UNBOUNDED) | state.running
    doubt |= (status == Status.NON_FINITE.value) & jnp.isfinite(state.point.fun)
    doubt |= (status == Status.PRECISION_LIMIT.value) & (seen.last_norm <= REACH * gtol)
    # Only a few variables are cheap enough to solve for again on a suspicion.
    if task.problem.exponential and state.start.size <= FEW:
        astray = regular.may_be_on_a_plateau(task.problem.eps, state, ending.test, gtol)
        seen, doubt = seen._replace(excess=jnp.where(astray, TOO_SOFT, seen.excess)), doubt | astray
    doubt = loops.once(doubt & ending.ended)
    return state._replace(
        progress=seen,
        status=jnp.where(doubt, Status.RUNNING.value, status),
        reason=jnp.zeros_like(state.reason),
        stage=jnp.where(doubt, HANDED_ON, state.stage),
    )


def _passed(task: Task, state: Iterate, test: CurvatureTest, size: Array) -> tuple[Findings, Array]:
    """What a stage with no preconditioner finds, and of H."""
    settled, eps = task.rules.assess(task.limits, state.standpoint).settled, task.problem.eps
    if not task.rules.certifies:
        return Findings(stationary=settled & regular.is_at_floor(eps, state, size)), state.hessian
    passed = settled & regular.is_regular(task.problem, state, test, size)
    return Findings(regular=passed, unconfirmed=True), DEFINITE * count(passed)


def judge(task: Task, state: Iterate, ending: Ending) -> Iterate:
    """If the loop has ended: a status, or the next stage, or a step out of a saddle."""
    (problem, rules, limits, *_), test = task, ending.test
    if isinstance(state, Preconditioned):
        size = state.cache.magnitude
        state, found, test, hessian = _examined(task, state, ending)
    else:
        size = length(test.in_model(state.point.x))
        found, hessian = _passed(task, state, test, size)
    found = _with_limits(task, state, ending._replace(test=test), found)
    status, reason = loops.once(table.verdict(found, limits.gtol >= 0))
    state = select(
        ending.ended, state._replace(status=status, reason=reason, hessian=hessian), state
    )
    if rules.hands_on:
        return _handed_on(task, state, ending)
    if not rules.escapes:
        return state
    escaping = escape.begun(state, test, size, problem.box, jnp.asarray(found.lower))
    return select(ending.ended & state.running, escaping, state)
