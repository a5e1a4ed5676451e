"""The preconditioned stage's share of the certificate: one loop over probes, and its findings."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.core import cg, factors, loops
from jaxtr.core.arrays import count, divide, dot, every, length, select, some
from jaxtr.core.certificate import bracketing, flatness, probes, steadiness
from jaxtr.core.certificate.site import Site
from jaxtr.core.certificate.steadiness import Level, level
from jaxtr.core.certificate.table import Findings
from jaxtr.core.curvature_test import CurvatureTest
from jaxtr.core.iterate import Held, Preconditioned
from jaxtr.core.problem import Saturation
from jaxtr.core.status import first_of
from jaxtr.core.subproblem import Task
from jaxtr.core.tolerances import CLEAR, FAR, NEGLIGIBLE, flat, least_decrease

CANCELLATION = 30  # of the terms of x'Hx, in length; along a symmetry x does not grow so
Notes = tuple[steadiness.Notes, bracketing.Notes, flatness.Notes]
Reading = tuple[Findings, Array, Array]  # with whether x is isolated, and whether it is in doubt
Carry = tuple[Array, Notes, Reading, Any, Array, Array]  # going on; ...; evaluations and products


class Examination(NamedTuple):
    findings: Findings
    test: CurvatureTest  # with the way to a lower point, or any negative curvature found since
    isolated: Array
    plateau: Array  # the variables that `Findings.tail` is about
    held: Held | None
    evaluations: Array
    products: Array


def _read(task: Task, site: Site, base: Level, notes: Notes) -> Reading:
    (seen, lines, flats), problem, state, test = notes, task.problem, site.state, site.test
    eps, step, fun, magnitude = site.eps, state.step, abs(site.fun), base.magnitude

    # Is H definite, and that curvature real? Products along a basis keep the digits of J, and CG
    # only those of J'J.
    least = CLEAR * (problem.product_error if problem.gradients_per_product else eps)
    real = ~seen.unsteady & (seen.softest > (least**2 if task.rules.formed else least))
    definite = test.ran & (test.outcome == cg.SOLVED) & real
    isolated = every(~seen.drifts & (site.felt | ~site.free) & ~lines.tail)
    isolated &= definite & ~lines.shallow

    # Has x three digits, or does their loss not show in f? The bound on the error is that of least
    # squares, and what is left of the step is a sample.
    left, condition = length(site.sensitivity * step.direction), divide(1, abs(seen.softest)) ** 0.5
    error = left + eps * condition * (magnitude + condition * jnp.sqrt(fun) / 4)
    precise = error <= NEGLIGIBLE * magnitude
    immaterial = (CLEAR * (eps * magnitude) ** 2 <= fun) & (CLEAR * eps * condition <= 1)

    # Is x the minimiser of the model? The error in g grows with the condition. Noise in f, as from
    # an inner solver, may keep the promise above its rounding, but not the step long.
    blur = jnp.where(definite, jnp.minimum((eps * condition) ** 2, NEGLIGIBLE), 0) * fun
    settled = -step.model <= least_decrease(problem.eps, magnitude, fun) + blur
    settled |= isolated & (left <= flat(eps) * magnitude) & ~state.progress.blocked
    settled &= step.conclusive

    # A symmetry, or a valley that rounding hides? There x grows until the terms of x'Hx cancel, and
    # a slope is the sooner sign. Where Ax = 0 is solved, x is a null vector, and hides nothing.
    # Nor does the zero of a quartic that points at the origin, unless x has run off to reach it.
    net = abs(seen.energy) + fun
    now, first = dot(site.x, site.x), jnp.maximum(site.start_squared, 1)
    null = (net <= 2 * seen.jitter + (eps * magnitude) ** 2) & (now < FAR**2 * first)
    null |= flats.curved & (fun <= (eps * magnitude) ** 2) & (now < CLEAR**2 * first)
    grown = jnp.minimum(site.travelled, magnitude) ** 2
    valley = ~null & ((grown > CANCELLATION**2 * net) | (flats.sloped & (grown > CLEAR**2 * net)))
    # Beside real curvature that is all but flat, "flat" may only mean too soft to see. Nor can a
    # curved valley be told from a symmetry once rounding shows in an f that is not zero.
    hidden = (~null & (eps * grown > NEGLIGIBLE * net)) | (real & (seen.softest < flat(eps)))
    hidden |= flats.sloped | (flats.curved & (NEGLIGIBLE * fun < base.noise) & (base.noise < fun))

    lower, tail = some(lines.leap != 0), some(lines.tail | flats.tail)
    regular = isolated & settled & precise
    negative = (flats.energy < 0) & (task.rules.probe_steps > 0)
    resolved = problem.least_curvature()
    coarse = (~definite | (seen.softest < resolved)) & (resolved > 0)
    findings = Findings(
        lower=lower,
        regular=regular & ~(lower | coarse),
        tail=tail,
        valley=valley & ~definite & (flats.curved | ~test.ran),
        unconfirmed=flats.unfinished | lines.unsure | (step.outcome == cg.TRUNCATED) & ~settled,
        imprecise=jnp.where(definite, ~precise & ~immaterial, hidden) | coarse,
        noisy=~settled & ~negative & (site.cache.significance < CLEAR**2),
        descends=~settled | negative | lower,
        stationary=settled & ~negative & ~lower,
    )
    return findings, isolated & ~tail, test.ran & ~regular & ~tail & ~lower


def examine_if(
    wanted: Array, task: Task, state: Preconditioned, test: CurvatureTest
) -> Examination:
    """If the test did not run, the solve is out of iterations, and only a reason is wanted."""
    problem, x, no = task.problem, state.point.x, jnp.asarray(False)

    def surveyed(on: Array, _: object) -> Saturation:
        assert problem.saturation is not None
        return problem.saturation(state.point._replace(x=jnp.where(on, x, state.start)))

    def probe_once(carry: Carry, *given: Any) -> Carry:
        """For the first question that is open. The pass that finds none has the last word."""
        (_, notes, _, aid, evaluations, products), site = carry, Site(problem, *given)
        findings, isolated, doubted = _read(task, site, base := level(site, notes[0]), notes)
        lines = bracketing.ask(site, notes[0], base, notes[1], findings)
        flats = flatness.ask(site, base, notes[2], doubted)
        questions = steadiness.ask(site, notes[0], lines.is_open | flats.is_open), lines, flats

        cases = ((own.is_open, k) for k, own in enumerate(questions))
        turn = loops.once(first_of(*cases, otherwise=-1))
        probe = select(turn == 0, questions[0].probe, select(turn == 1, lines.probe, flats.probe))
        left = jnp.where(turn < 0, 0, task.limits.maxhev - site.state.nhev - products)
        probe = loops.once(probe._replace(steps=jnp.minimum(probe.steps, left)))
        row, aid = probes.take(problem, probe, factor, aid)
        noted: Any = [select(turn == k, q.note(row), notes[k]) for k, q in enumerate(questions)]
        if aid is not None:
            noted[2] = select(aid.leg == factors.FRESH, notes[2], noted[2])
        findings = jax.tree.map(jnp.asarray, findings._replace(out_of_products=turn >= 0))
        spent = evaluations + 1, products + row.steps
        return left > 0, (*noted,), (findings, isolated, no), aid, *spent

    known = Saturation(no, no, no, no)
    if problem.saturation is not None:
        known = loops.only_if(wanted, surveyed, Saturation.none(x))
    notes = steadiness.no_notes(x), bracketing.no_notes(x), flatness.no_notes(x)
    unread = jax.tree.map(jnp.asarray, Findings()), no, no
    # Another copy of the factor would add a third to the kernels that the user's `jit` gets here.
    factor, held = task.factor if task.eager else problem.sparse, state.cache.held
    aid = factor and held and probes.Aid(held, count(factors.PLAIN))
    start: Carry = wanted, notes, unread, aid, count(0), count(0)
    state = state._replace(cache=state.cache._replace(held=None))
    end = loops.while_packed(lambda carry: carry[0], probe_once, start, state, test, known)
    _, (_, lines, flats), (findings, isolated, _), last, *spent = end
    if last is not None:  # one that the probes have made is not of H
        found = last.held.factor.found & (last.leg != factors.KEPT)
        held = last.held._replace(factor=last.held.factor._replace(found=found))

    least = jnp.where(test.outcome == cg.NONCONVEX, jnp.minimum(test.curvature, 0), 0)
    saddle = test._replace(direction=flats.v, curvature=flats.energy, outcome=count(cg.NONCONVEX))
    test = select(flats.energy < least, saddle._replace(largest_eigenvalue=0 * least), test)
    test = test._replace(direction=jnp.where(findings.lower, lines.leap, test.direction))
    return Examination(findings, test, isolated, lines.tail | flats.tail, held, *spent)
