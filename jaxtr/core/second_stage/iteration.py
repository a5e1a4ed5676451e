"""Algorithm 2.2 of Tang and Yuan.

The loop is turned so that a pass begins by evaluating the trial point. That evaluation is also
the linearisation from which the next step is found, so the program holds one copy of the
objective. Backtracking is then a run of passes that skip step 2.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.core import bounds, history, line_search, loops, radius
from jaxtr.core.arrays import count, norm, select
from jaxtr.core.method import Limits
from jaxtr.core.problem import Evaluation, Problem
from jaxtr.core.second_stage import (
    backtracking,
    diagnosis,
    lagrangian,
    progress,
    rounds,
    stopping,
    subproblem,
)
from jaxtr.core.second_stage.model import Request
from jaxtr.core.second_stage.rules import Rules
from jaxtr.core.second_stage.state import Iterate
from jaxtr.core.status import Reason


def advance(problem: Problem, rules: Rules, limits: Limits, state: Iterate) -> Iterate:
    """One pass: one evaluation of the objective, and all that follows from it."""
    evaluation = evaluate_trial_point(problem, state)
    if problem.constraints is not None:
        return _advance_within_round(problem, rules, limits, state, evaluation)
    state, arrived = move_or_backtrack(problem, rules, limits, state, evaluation)  # steps 3 and 4
    return stop_or_find_step(problem, rules, limits, state, evaluation, arrived)  # step 2


def _advance_within_round(
    problem: Problem, rules: Rules, limits: Limits, before: Iterate, plain: Evaluation
) -> Iterate:
    """The same steps on the augmented Lagrangian, which is revised when they have done enough."""
    evaluation, rules = lagrangian.augment(problem, before, plain), lagrangian.round_rules(rules)
    inner = functools.partial(lagrangian.round_limits, problem, limits)
    state, arrived = move_or_backtrack(problem, rules, inner(before), before, evaluation)
    state = lagrangian.with_best(before, state)
    enough = arrived & rounds.is_far_enough(problem, limits, before, state)
    state = stop_or_find_step(problem, rules, inner(state), state, evaluation, arrived & ~enough)
    ended = before.running & (enough | ~state.running)
    return rounds.revise(problem, rules, limits, state, plain, ended)


@jax.named_scope("jaxtr.evaluate")
def evaluate_trial_point(problem: Problem, state: Iterate) -> Evaluation:
    x = state.point.x + state.search.stretch * state.step.direction
    return problem.evaluate(bounds.feasible(problem, x))


@jax.named_scope("jaxtr.accept")
def move_or_backtrack(
    problem: Problem, rules: Rules, limits: Limits, state: Iterate, evaluation: Evaluation
) -> tuple[Iterate, Array]:
    """Also says whether x is now the evaluated point, and in need of a step."""
    trial = evaluation.point
    gradient_norm = norm(bounds.projected_gradient(problem.box, trial))

    # Step 3: accept the trial point, or choose the next one along the step.
    accept = functools.partial(rules.accept, limits)
    verdict = backtracking.judge(problem, accept, state, trial, gradient_norm)
    point = select(verdict.moves, trial, state.point)

    # Step 4: update the radius and the mode.
    rho, taken = verdict.search.rho, verdict.taken
    region = radius.update(rules.resize, rules.newton_mode, state.region, state.step, rho, taken)

    record, headway = progress.observe(limits, state, trial, verdict, gradient_norm)
    better = state.progress.is_fresh | (verdict.finite & (trial.fun <= state.best.fun))
    after = state._replace(
        point=point,
        gradient_norm=jnp.where(verdict.moves, gradient_norm, state.gradient_norm),
        best=select(better, trial, state.best),
        best_norm=jnp.where(better, gradient_norm, state.best_norm),
        search=verdict.search,
        region=select(verdict.ends, region, state.region),
        scaling=state.scaling._replace(current=state.scaling.current & ~headway),
        progress=record,
        differenced=state.differenced | (verdict.moves & evaluation.differenced),
        nit=state.nit + count(verdict.ends),
        nfev=state.nfev + 1,
        history=state.history
        and history.record(state.history, state, state.scaling.scale, rho, taken),
    )
    status = stopping.after_trial(problem, limits, state, after, verdict)
    return after._replace(status=status), verdict.moves & ~verdict.search.is_trial


@jax.named_scope("jaxtr.step")
def stop_or_find_step(
    problem: Problem,
    rules: Rules,
    limits: Limits,
    state: Iterate,
    evaluation: Evaluation,
    wanted: Array,
) -> Iterate:
    """The stopping test and step 2, if they are wanted."""
    wanted &= state.running
    assessment = rules.stop(limits, state)
    probing = assessment.finishing
    request = Request(probing, *assessment[3:], budget=limits.maxhev - state.nhev)

    ending = assessment.stationary | assessment.stalled | (state.nit >= limits.maxiter)
    reason, plateau = loops.only_if(
        wanted & ending & ~assessment.met,
        lambda on, _: rules.diagnose(*loops.once((state, on & assessment.stationary))),
        (jnp.where(wanted, Reason.NONE.value, state.reason), state.plateau),
    )
    state = state._replace(reason=reason, plateau=plateau)
    # A metric that has just shown the true H to be definite leaves the probe nothing to find.
    proven = assessment.stationary & state.scaling.definite & (not problem.gauss_newton)
    needed = subproblem.least_cost(problem, rules, state, request)
    status = stopping.before_step(
        limits, state, assessment, proven | (not rules.probe_steps), needed
    )
    state = state._replace(status=jnp.where(wanted, status, state.status))

    def solve_subproblem(on: Array, last: subproblem.Proposal) -> subproblem.Proposal:
        # Under vmap, members that want no step come here too, and must hold up no inner loop.
        asked = request._replace(budget=jnp.where(on, request.budget, 0))
        now = state._replace(step=last.step, scaling=last.scaling, metrics=last.metrics)
        return subproblem.propose(problem, rules, limits, now, evaluation, asked)

    wanted = loops.once(wanted & state.running)
    last = subproblem.Proposal(
        state.step, state.region.radius, state.scaling, state.metrics, count(0)
    )
    new = loops.only_if(wanted, solve_subproblem, last)
    state = state._replace(
        step=new.step,
        search=select(wanted, line_search.begin(state.search), state.search),
        region=state.region._replace(radius=new.radius),
        scaling=new.scaling,
        metrics=new.metrics,
        nfev=state.nfev + problem.gradients_per_product * new.spent,
        nhev=state.nhev + new.spent,
    )
    doubt = wanted & probing & ~assessment.met
    state = state._replace(reason=jnp.where(doubt, diagnosis.after_probe(state), state.reason))
    status = jnp.where(wanted & probing, stopping.after_probe(limits, state), state.status)
    return state._replace(status=status)
