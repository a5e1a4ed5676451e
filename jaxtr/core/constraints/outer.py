"""A solve with constraints is a run of outer iterations, each on one augmented Lagrangian.

Between them the multipliers take their first-order update and the penalty is adjusted, while the
radius and the preconditioner stay. Every test is in the sizes that `units` measures.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import certificate, cg, iteration, loops
from jaxtr.core.arrays import (
    count,
    divide,
    dot,
    eps_of,
    every,
    finite_or,
    largest,
    norm,
    select,
    some,
)
from jaxtr.core.certificate import table
from jaxtr.core.certificate.table import Findings
from jaxtr.core.constraints import lagrangian, optimality, units
from jaxtr.core.constraints.lagrangian import meets_gtol, parts, residual
from jaxtr.core.constraints.units import Units
from jaxtr.core.iterate import Iterate, Lagrangian, restarted
from jaxtr.core.iteration import Ending
from jaxtr.core.problem import Problem
from jaxtr.core.status import Reason, Status, is_among, is_minimum
from jaxtr.core.subproblem import Task
from jaxtr.core.tolerances import CLEAR

# The penalty starts at Birgin and Martínez's 10 (Practical Augmented Lagrangian Methods, 2014), and
# grows by their factor, or by its square if the residual did not fall at all.
LEAST_PENALTY, GROWTH, LEAP = 10.0, 10.0, 100.0
ENOUGH = 0.25  # the share of the residual that may be left without a rise (Powell, 1969)
BRISK = 0.03  # the same, after an outer iteration of one step
SHARED_PENALTY = 1e3  # up to here, all constraints bear the same
LOOSENESS = 0.01  # what may be left ungained, as a share of what the residual costs
MOST_STEPS = 30  # in an outer iteration that may end early
RUNAWAY = 100.0  # a violation of so many sizes: f may be falling faster than the penalty rises
NEAR = 0.1  # and one of under so many, at which x still keeps to the constraints
SETTLED = 0.01  # the last change of the multipliers, as a share of them
PATIENCE = 3  # returns to the best point; and fruitless outer iterations
MOST_STALLS = 50  # outer iterations without a step, which `maxiter` could never end


def _has_run_away(state: Iterate) -> Array:
    outer, constraint_values, _ = parts(state)
    # A solution is a saddle of the augmented Lagrangian below some penalty (Nocedal and Wright,
    # theorem 17.5). Once that has been eased, to leave the constraints at all shows it too light.
    most = jnp.where(outer.eased, NEAR * outer.sizes, RUNAWAY * outer.sizes)
    return some(jnp.abs(constraint_values.violations) > most) & (outer.penalty > 0)


def _is_far_enough(task: Task, before: Iterate, after: Iterate) -> Array:
    """What is left to gain is little beside what the next outer iteration will change."""
    (outer, constraint_values, _), step = parts(after), before.step
    change = constraint_values.multipliers - outer.multipliers
    pending = dot(change, divide(change, outer.weights))
    # The gradient falls with the stiff directions alone, so it may hide much that is left. Where
    # the penalty would rise for that, the last step itself must have been slight.
    r = residual(task.problem.sides, outer, constraint_values.values)[0]
    lags = divide(norm(r / outer.sizes), norm(outer.residual / outer.sizes)) > ENOUGH
    left = -step.model * jnp.where(lags, 1, divide(after.gradient_norm, before.gradient_norm) ** 2)
    newton = before.search.is_full & (step.outcome <= cg.TRUNCATED) & ~step.escape
    loose = (newton & (left <= LOOSENESS * pending)) | (after.nit - outer.began >= MOST_STEPS)
    # One that has stopped gaining, or whose steps are lost in the rounding of g, is left to the
    # certificate. Cut short, it would leave the residual as it was, for the penalty to be blamed.
    gaining = after.progress.stall_count == 0
    gaining &= after.cache is None or after.cache.significance > CLEAR**2
    loose &= gaining | (~lags & every(outer.residual < jnp.inf))
    loose &= (pending > 0) & ~outer.in_full & ~meets_gtol(task, after)
    return (loose | (outer.penalty == 0) | _has_run_away(after)) & ~outer.restoring


class Review(NamedTuple):
    """How an outer iteration went."""

    residual: Array
    opening: Array  # it was only the first evaluation, from which the units are measured
    complete: Array  # the certificate ended it
    timed_out: Array
    lost: Array  # it ended in values that are not finite, or in an endless descent
    rough: Array  # it ended at a kink or at the edge of a domain, where no minimum is known
    falling: Array  # the residual is, fast enough
    unchanged: Array
    rounded: Array  # the residual is down to the rounding of the constraints' terms
    satisfied: Array  # that, or it stays within the rounding of their sizes
    feasible: Array  # that, unless it can fall further or may yet meet `gtol`
    settled: Array  # the multipliers are

    @property
    def is_fruitless(self) -> Array:
        """If the solve goes on after such a one, more of them are unlikely to end it."""
        return self.complete & (self.feasible | (self.rough & ~self.lost))


def _review(task: Task, state: Iterate, found: Units) -> Review:
    problem, limits = task.problem, task.limits
    (outer, constraint_values, _), sizes = parts(state), found.sizes
    r, opening = residual(problem.sides, outer, constraint_values.values)[0], outer.penalty == 0
    now, then = norm(r / sizes), norm(outer.residual / sizes)
    falling = opening | ~(now > ENOUGH * then)  # also if there is nothing to compare with
    rounded = every(jnp.abs(r) <= problem.eps**0.75 * found.terms)
    exact = every(jnp.abs(r) <= 4 * problem.eps * found.terms)
    # Between nearly parallel rows a real residual falls slowly too, until the penalty rises.
    rounded &= (
        falling | (outer.raised >= LEAP**2) | every(jnp.abs(r) <= 16 * problem.eps * found.terms)
    )
    # A constant inside a constraint, as in exp(x) - 1, adds rounding that its terms do not show.
    satisfied = rounded | (~falling & every(jnp.abs(r) <= 4 * problem.eps * found.rows))
    kinked = (state.status == Status.STALLED.value) & (state.reason == Reason.NO_DESCENT.value)
    pull = largest(constraint_values.multipliers * sizes) + found.force
    return Review(
        residual=r,
        opening=opening,
        complete=~state.running & ~opening,
        timed_out=state.running & (state.nit - outer.began >= MOST_STEPS),
        lost=is_among(state.status, Status.UNBOUNDED, Status.NON_FINITE),
        rough=kinked | (state.progress.blocked & (state.status != Status.UNBOUNDED.value)),
        falling=falling,
        unchanged=~falling & (now >= 0.95 * then) & (now <= 1.05 * then),
        rounded=rounded,
        satisfied=satisfied,
        feasible=meets_gtol(task, state) | (satisfied & ~(falling & ((limits.gtol >= 0) | ~exact))),
        settled=largest((constraint_values.multipliers - outer.multipliers) * sizes)
        <= SETTLED * pull,
    )


class Decision(NamedTuple):
    status: Array
    reason: Array
    eases: Array  # once more, with a penalty too light to hide f in its rounding
    returns: Array  # to the best point, with a heavier one
    astray: Array  # because the violation has a local minimum here
    restores: Array  # f is set aside, and the violation minimised
    resumes: Array  # that has found a feasible point after all, and the solve begins again there


def _decide(task: Task, state: Iterate, found: Units, last: Review, optimal: Array) -> Decision:
    problem, limits = task.problem, task.limits
    (outer, constraint_values, best), inner, eps = parts(state), state.status, problem.eps
    violations = jnp.abs(constraint_values.violations)
    exact = is_minimum(inner) & (state.gradient_norm <= limits.gtol)
    exact &= meets_gtol(task, state)
    done = last.feasible & last.settled
    done = last.complete & (done | (last.lost & every(violations <= found.allowance)))
    hidden = is_minimum(inner) & ~optimal
    blurred = is_among(inner, Status.STALLED, Status.PRECISION_LIMIT) | hidden
    eases = done & ~exact & blurred & ~outer.eased & some(constraint_values.multipliers != 0)

    stuck = last.complete & ~last.lost & ~last.rough & ~last.feasible
    work = dot(jnp.abs(constraint_values.multipliers), jnp.minimum(violations, found.rows))
    spent = last.complete & (last.lost | ~last.falling) & (outer.raised >= eps**-2)
    beyond_rounding = some(violations > eps**0.75 * found.sizes)
    # Any sooner, a weak hold on the variables, as by a fine time step, would pass for none.
    overwhelming = eps**0.75 * work >= state.point.x.size * found.force
    hopeless = stuck & ((last.unchanged & overwhelming) | (spent & beyond_rounding))
    astray = hopeless & (norm(best.violations / found.sizes) < norm(violations / found.sizes) / 2)
    # A solution may just be far away, but then x keeps near the constraints for its size.
    escaped = _has_run_away(state) & (outer.eased | some(violations > NEAR * found.sizes))
    escaped &= outer.raised < eps**-2
    returns = (last.lost & ~done) | escaped | (astray & (outer.returns < PATIENCE))
    fruitless = last.is_fruitless & (outer.fruitless >= PATIENCE)

    restores = hopeless & ~astray & ~returns
    gives_up = ~returns & ~restores & (spent | astray | fruitless)
    gives_up = ~eases & (gives_up | (done & hidden) | (outer.stall_count >= MOST_STALLS))
    resumes = outer.restoring & ~beyond_rounding & (outer.returns < PATIENCE)
    gives_up = jnp.where(outer.restoring, ~resumes, gives_up)

    # Where the outer iterations have nothing to add, the verdict on the last of them stands.
    solved = ~outer.restoring & (exact | (~eases & ((done & ~hidden) | (last.lost & spent))))
    own = ~(solved | last.opening | is_among(inner, Status.MAX_ITERATIONS, Status.MAX_PRODUCTS))
    least = outer.restoring & ~last.lost & (state.reason != Reason.PRECISION.value)
    findings = Findings(
        empty_box=~every(problem.sides.lower <= problem.sides.upper),
        infeasible=own & least & beyond_rounding,
        unsettled=own & gives_up,
        kinked=last.rough & ~outer.restoring,
        goes_on=own,
        meets_gtol=exact,
        stationary=inner == Status.CONVERGED.value,
    )
    status, reason = table.verdict(findings, limits.gtol >= 0, (inner, state.reason))
    return Decision(status, reason, eases, returns, astray, restores, resumes)


def _penalty(state: Iterate, found: Units, last: Review) -> tuple[Array, Array, Array]:
    """The next, each constraint's share, and the factor for a lack of progress."""
    outer, scaled = parts(state)[0], last.residual / found.sizes
    # The sizes have changed since the weights were set, so this is the penalty that was felt.
    size = norm(scaled)
    each = outer.weights / outer.shares * found.sizes / found.force * found.sizes
    felt = jnp.where(size > 0, dot(divide(scaled, size) ** 2, each), outer.penalty)
    fine = last.falling | last.timed_out | last.satisfied
    # One that took a single step would have borne more, and a brisker fall saves the next few.
    slow = size > jnp.maximum(BRISK * norm(outer.residual / found.sizes), eps_of(size) ** (1 / 3))
    slow &= GROWTH * felt < eps_of(size) ** -0.5  # f keeps half its digits beside the penalty
    fine &= ~(slow & (state.nit - outer.began == 1))
    growth = jnp.where(fine, 1, jnp.where(last.unchanged, LEAP, GROWTH)).astype(felt.dtype)
    felt = jnp.minimum(felt, jnp.where(fine, 1, LEAP) * outer.penalty)
    # A rise spares the inequalities that do not lag, as in Powell's method. Two nearly parallel
    # equalities need a weight at which steps would zigzag among those.
    shares = outer.shares * jnp.where(jnp.abs(scaled) >= ENOUGH * largest(scaled), growth, 1)
    rise = jnp.maximum(largest(shares), 1)
    penalty = jnp.maximum(rise * felt, LEAST_PENALTY)
    # The multipliers change by the weights times the residual, even when that is only rounding.
    noisy = last.rounded & ~last.falling & ~last.settled
    eased = jnp.maximum(penalty / GROWTH, LEAST_PENALTY)
    return jnp.where(noisy, eased, penalty), shares / rise, growth


def _following(
    problem: Problem, state: Iterate, found: Units, last: Review, decision: Decision, warm: Array
) -> Lagrangian:
    (outer, constraint_values, _), sizes = parts(state), found.sizes
    penalty, shares, growth = _penalty(state, found, last)
    # The multipliers grow as one over J's least singular value, and the penalty that is felt along
    # its direction as the square of that. Near an answer a heavy one costs no steps.
    felt = jnp.maximum(largest(constraint_values.multipliers * sizes) / found.force, 1) ** 2
    penalty = jnp.where(warm, LEAST_PENALTY * felt, penalty)
    raised = jnp.where(last.falling & every(outer.residual < jnp.inf), 1, outer.raised * growth)
    light = jnp.clip(penalty / LEAP, 1, LEAST_PENALTY * felt)
    penalty, raised = select(decision.eases, (light, light / penalty), (penalty, raised))
    shares = jnp.minimum(jnp.maximum(shares, SHARED_PENALTY / penalty), 1)
    shares = jnp.where(problem.sides.lower == problem.sides.upper, 1, shares)
    weights = finite_or(shares * penalty * found.force / sizes / sizes, outer.weights)
    # An estimate from a poor point may shift a side by no more than the constraint's size.
    most = jnp.where(decision.eases, jnp.inf, weights * sizes / shares)
    onward = Lagrangian(
        multipliers=jnp.clip(constraint_values.multipliers, -most, most),
        weights=weights,
        shares=shares,
        penalty=penalty,
        sizes=sizes,
        allowance=found.allowance,
        residual=jnp.where(last.opening, jnp.inf, last.residual),
        raised=raised,
        began=state.nit,
        in_full=(last.feasible & ~last.opening) | (last.unchanged & ~last.timed_out),
        eased=outer.eased | decision.eases,
        returns=outer.returns,
        fruitless=jnp.where(
            last.complete, count(last.is_fruitless) * (outer.fruitless + 1), outer.fruitless
        ),
        stall_count=jnp.where(state.nit > outer.began, 0, outer.stall_count + 1),
        restoring=outer.restoring,
    )
    rise = jnp.maximum(LEAP, 1 / outer.raised)  # an eased penalty goes back to what it was
    back = outer._replace(
        multipliers=jnp.zeros_like(sizes),
        weights=rise * outer.weights,
        penalty=rise * outer.penalty,
        residual=jnp.full_like(sizes, jnp.inf),
        raised=rise * outer.raised,
        began=state.nit,
        in_full=jnp.asarray(False),
        returns=outer.returns + count(decision.astray),
        stall_count=onward.stall_count,
    )
    alone = back._replace(weights=jnp.ones_like(sizes), restoring=jnp.asarray(True))
    zero, one = jnp.zeros_like(penalty), jnp.ones_like(penalty)
    anew = back._replace(weights=0 * sizes, penalty=zero, raised=one, returns=outer.returns + 1)
    # Those that had settled before the penalty was eased still hold at the best point.
    back = back._replace(multipliers=jnp.where(outer.eased, outer.multipliers, 0))
    following = select(decision.restores, alone, select(decision.returns, back, onward))
    return select(decision.resumes, anew._replace(restoring=jnp.asarray(False)), following)


def _revised(task: Task, state: Iterate) -> Iterate:
    """At the end of the solve, or at the start of the next outer iteration."""
    problem, point = task.problem, state.point
    found = loops.once(units.measure(problem, state))
    last = loops.once(_review(task, state, found))

    outer, own, _ = parts(state)
    is_near = last.opening & every(jnp.abs(own.violations) <= NEAR * found.rows)
    is_given = last.opening & some(outer.multipliers != 0)

    def fit(on: Array, _: object) -> optimality.Fitted:
        here = point._replace(x=jnp.where(on, point.x, 0))
        return optimality.measure(problem, here, found, last.opening)

    unasked = optimality.Fitted(own.multipliers, *jnp.zeros(2, bool))
    asked = (last.complete & last.feasible) | (is_near & ~is_given & (outer.returns == 0))
    multipliers, optimal, close = loops.only_if(asked, fit, unasked)
    is_warm = is_near & (is_given | close)
    multipliers = jnp.where(is_given, outer.multipliers, multipliers)
    decision = loops.once(_decide(task, state, found, last, optimal))
    # Where `gtol` is met, it is the iteration's own multipliers that meet it.
    stay = jnp.where(last.opening, ~is_given & ~is_warm, state.gradient_norm <= task.limits.gtol)
    multipliers = jnp.where(stay, own.multipliers, multipliers)
    point = point._replace(constraint_values=own._replace(multipliers=multipliers))
    state = state._replace(point=point)
    fresh = restarted(
        state, task.rules.newton_mode, ~state.running & task.rules.certifies
    )._replace(
        point=select(decision.returns | decision.restores, state.best, point),
        lagrangian=_following(problem, state, found, last, decision, is_warm),
    )
    # The sizes at an answer are uneven, so the diagonal scale is measured at once.
    fresh = fresh._replace(progress=fresh.progress._replace(excess=count(is_warm)))
    if state.cache is not None:  # without f and its weights, H is another matrix altogether
        scale = jnp.where(decision.restores | decision.resumes, 0, state.cache.scale)
        fresh = fresh._replace(cache=state.cache._replace(scale=scale, reach=found.reach))
        # A radius that has followed the steps down to rounding would cut the next one short.
        radius, least = fresh.region.radius, eps_of(scale) ** 0.5 * state.cache.magnitude
        radius = jnp.where(radius > 0, jnp.maximum(radius, least), 0)
        fresh = fresh._replace(region=fresh.region._replace(radius=radius))
    # An earlier point can be lower than a feasible last one only by its slight violation.
    stands = (last.complete & last.satisfied) | (decision.status == Status.INFEASIBLE.value)
    best, best_norm = select(stands, (point, state.gradient_norm), (state.best, state.best_norm))
    final = state._replace(
        status=decision.status, reason=decision.reason, best=best, best_norm=best_norm
    )
    return select(final.running, fresh, final)


def advance(task: Task, before: Iterate, live: Array | bool) -> tuple[Iterate, Ending]:
    """`iteration.advance` on the augmented Lagrangian, which ends early if it has done enough."""
    inner = lagrangian.inner(task, before)
    here = iteration.evaluate_trial_point(inner.problem, before)
    state, arrived, diverged = iteration.move_or_backtrack(inner, before, here)
    state, arrived = lagrangian.with_best(before, state), arrived & live
    finite = jnp.isfinite(state.point.fun) & jnp.isfinite(state.gradient_norm)
    early = arrived & finite & ~diverged & _is_far_enough(task, before, state)
    inner = lagrangian.inner(task, state)
    state, ending = iteration.stop_or_find_step(
        inner, state, here, arrived & ~early, diverged & live
    )
    return state, ending._replace(ended=ending.ended | early, early=early)


def conclude(task: Task, state: Iterate, ending: Ending) -> Iterate:
    """If an outer iteration has ended, end the solve or begin the next one."""
    assert ending.early is not None
    judged = ending._replace(ended=ending.ended & ~ending.early)
    state = certificate.judge(lagrangian.inner(task, state), state, judged)
    over = ending.early | (ending.ended & ~state.running)
    return loops.only_if(over, lambda _, now: _revised(task, now), state)
