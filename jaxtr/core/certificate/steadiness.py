"""Is H's curvature real? It is if it is found again at the end of the Newton step.

That is the hypothesis of Kantorovich's theorem, under which a minimiser lies within two such
steps. Curvature that rounding x can change is no more real: beside a curve of minima or the floor
of a curved valley, it is in proportion to the distance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import cg
from jaxtr.core.arrays import count, divide, dot, finite_or, length, pseudo_random, some, total
from jaxtr.core.certificate.probes import Question, Row, along
from jaxtr.core.certificate.site import Site
from jaxtr.core.tolerances import CLEAR, NEGLIGIBLE, STEADY, flat, jitter, least_decrease

# The probes, in order. H is applied to x; then to a vector that weights each variable alike, at x
# and after three moves; then to the softest direction. The rest move x by its rounding.
ALONG_X, HERE, STEPPED, OWN_STEPS, ONWARD, ZEROED, SOFTEST, SOFTEST_STEPPED, JITTERED = range(9)
# Where the terms of f cancel, it comes in coarse steps, and half of all samples show no noise.
LEAST_SAMPLES, MOST_SAMPLES = 3, 20
ONWARD_BY = 1 / 16  # of a variable's span: where exp(-x) is faint, that more than halves it


class Notes(NamedTuple):
    taken: Array  # probes
    zeroed: Array  # the rise of f, with the vanished variables at zero
    energy: Array  # x'Hx
    softest: Array  # the curvature along that direction, with H scaled to a unit diagonal
    jitter: Array  # the most that rounding x changed f by
    unsteady: Array  # the softest curvature was not found again
    image: Array  # the last at x
    drifts: Array  # the variables whose row of H changes along the Newton step
    insensitive: Array  # those on which f seems to have no hold


def no_notes(x: Array) -> Notes:
    zero, nowhere = jnp.zeros((), x.dtype), jnp.zeros_like(x, bool)
    return Notes(count(0), zero, zero, zero, zero, zero > 0, jnp.zeros_like(x), nowhere, nowhere)


class Level(NamedTuple):
    noise: Array  # of f, with a margin
    magnitude: Array


def level(site: Site, seen: Notes) -> Level:
    """A variable that ends at zero has no size, and the loop gives it a trace of where it has been.

    That would dwarf one that is rightly tiny, and make any gradient look like rounding. So the
    trace counts only if zero itself is as good.
    """
    x, fun, eps = site.x, site.fun, site.problem.eps
    traced = length(site.sensitivity * site.cache.extent(eps, x))
    as_low = seen.zeroed <= least_decrease(eps, site.magnitude, fun)
    magnitude = jnp.where(as_low, traced, site.magnitude)
    return Level(CLEAR * (least_decrease(eps, magnitude, fun) + seen.jitter), magnitude)


def ask(site: Site, last: Notes, needs_noise: Array) -> Question:
    (x, fun, gradient, *_), test, k = site.state.point, site.test, last.taken
    softest, sensitivity, faint, eps = test.softest, site.sensitivity, site.faint, site.problem.eps
    assert softest is not None
    felt, size = site.felt, dot(sensitivity * softest, sensitivity * softest)
    # A variable that f hardly feels may have had no share in the step, and takes its own.
    step = jnp.where(faint, site.own_step, site.state.step.direction)
    # CG may have left the softest direction out of the step, or rounding out of g.
    slope = total(finite_or(gradient, 0) * softest + step * last.image)
    slope = jnp.copysign(jnp.maximum(abs(slope), site.eps * jnp.sqrt(abs(fun) * size)), slope)
    own = jnp.maximum(abs(site.own_step), jnp.where(faint, ONWARD_BY * site.span, eps * abs(x)))
    own = jnp.copysign(own, jnp.where(faint, site.onward, site.own_step))
    # The jump at a step is no noise, and nor is the rise back up a tail behind a large offset.
    move = jnp.where((k >= JITTERED) & (felt | site.known.may_saturate), jitter(eps, x, k), 0)
    move = jnp.where(last.insensitive, jnp.copysign(move, own), move)
    for chosen, other in (
        ((k == ZEROED) & site.vanished, -x),
        (k == STEPPED, step),
        (alone := jnp.where(faint, k == ONWARD, k == OWN_STEPS), own),
        (
            k == SOFTEST_STEPPED,
            step - finite_or(divide(slope * softest, abs(last.softest) * size), 0),
        ),
    ):
        move = jnp.where(chosen, other, move)
    each = finite_or(jnp.sign(pseudo_random(x)) / sensitivity, 0)
    v = jnp.where(k == ALONG_X, jnp.where(felt, x, 0), jnp.where(k < SOFTEST, each, softest))
    stiff = test.ran & (test.outcome == cg.SOLVED) & (last.softest > flat(eps))
    measures = (k != ZEROED) & (k < JITTERED + LEAST_SAMPLES * count(~stiff))

    def note(row: Row) -> Notes:
        change, rise = abs(row.image - last.image), row.fun - fun
        drifts = felt & (change > STEADY * jnp.maximum(sensitivity, abs(last.image)))
        # An offset, as a date has, keeps a variable on a tail from seeming faint.
        spent = abs(gradient * own) <= site.rounding + NEGLIGIBLE * abs(fun)
        fades = alone & drifts & (faint | (spent & ~site.vanished))
        # Nor need it drift, once a symmetry has carried it off and H's diagonal hides its step.
        fades |= site.known.underflowed & site.inside & (test.outcome != cg.SOLVED)
        curvature = jnp.where(size > 0, divide(row.curvature, size), 1)
        again = abs(curvature - last.softest) <= STEADY * last.softest
        return Notes(
            taken=jnp.where((k == OWN_STEPS) & ~some(faint | site.vanished), SOFTEST, k + 1),
            zeroed=jnp.where(k == ZEROED, finite_or(rise, jnp.inf), last.zeroed),
            energy=jnp.where(k == ALONG_X, row.curvature, last.energy),
            softest=jnp.where(k == SOFTEST, curvature, last.softest),
            jitter=jnp.where(k < JITTERED, 0, jnp.maximum(last.jitter, finite_or(abs(rise), 0))),
            unsteady=last.unsteady | ((k > SOFTEST) & measures & ~again),
            image=jnp.where((k == HERE) | (k == SOFTEST), row.image, last.image),
            drifts=jnp.where(k == STEPPED, drifts, last.drifts),
            insensitive=last.insensitive | fades | site.idle,
        )

    unseen = (last.jitter == 0) & site.problem.exponential
    samples = jnp.where(unseen, count(MOST_SAMPLES), LEAST_SAMPLES) * count(needs_noise | ~stiff)
    return Question(k < JITTERED + samples, along(x + move, v, measures), note)
