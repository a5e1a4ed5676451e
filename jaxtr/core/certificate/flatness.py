"""If some direction is flat, is it a tail, a slope that rounding hides, or a symmetry?

A direction is flat if its curvature is lost in the rounding of H, or if moving x along it by its
own size changes the model by no more than the rounding of f. Those two bounds make a diagonal
matrix S, and inv(H + S) S keeps the flat part of a vector. H + S is definite unless x is a saddle,
so CG ends however singular H is. Along a symmetry f has no slope, and rises on both sides of x or
on neither. Along a tail it rises on one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core import curvature_test
from jaxtr.core.arrays import count, divide, dot, finite_or, largest, pseudo_random, select, some
from jaxtr.core.certificate.probes import Probe, Question, Row
from jaxtr.core.certificate.site import Site
from jaxtr.core.certificate.steadiness import Level
from jaxtr.core.tolerances import CLEAR, FAR, NEGLIGIBLE, flat, jitter, value_error

# The vectors that are tried: two whole, and then the flat parts of four. In float32 a thousand
# small variables, each all but flat, add up to hide a tail, so the dominant ones go first alone.
# The last two are for a start that was on a tail already.
RESCALED, RUN_OFF, DOMINANT, TRAVELLED, POSITION, NOISE, VECTORS = range(7)
# The probes for each. One pass of the filter leaves enough of the stiff directions to hide a tail
# in float32. The last four move x by its rounding, and see the slope.
FILTERED, REFILTERED, AHEAD, BEHIND, JITTERED, PROBES = 0, 1, 2, 3, 4, 8
SHORT_OF_ZERO = 0.9  # v may be x itself, and a function of x / |x| has no value at zero


class Notes(NamedTuple):
    taken: Array  # probes, over all the vectors
    energy: Array  # v'Hv; or, where CG has met a negative curvature, that along the unit v
    ahead: Array  # the rise of f
    behind: Array
    slopes: tuple[Array, Array]  # the least and the greatest
    scale_free: Array  # x has grown, but f is a function of x / |x|, which has no tail
    sloped: Array  # f falls along a flat direction
    curved: Array  # f rises along one by more than its curvature explains
    unfinished: Array  # a run of CG was
    v: Array
    tail: Array  # the variables that move along one


def no_notes(x: Array) -> Notes:
    zero, no, zeros = jnp.zeros((), x.dtype), jnp.asarray(False), jnp.zeros_like(x)
    return Notes(count(0), zero, zero, zero, (zero, zero), no, no, no, no, zeros, zeros > 0)


def _vector(site: Site, k: Array, far: Array) -> Array:
    """The k-th that is tried. It is chosen by masks, or XLA would hold all six in memory."""
    x, terms, noise = site.x, site.sensitivity * abs(site.x), pseudo_random(site.x)
    kept = jnp.where(k == DOMINANT, terms > largest(terms) / CLEAR, (k != RUN_OFF) | far)
    v = jnp.where(kept, x, 0) - jnp.where(k == TRAVELLED, site.state.start, 0)
    return jnp.where(k == NOISE, site.span * (2 * noise + jnp.sign(noise)) / 3, v)


def _shape(site: Site, base: Level, last: Notes) -> tuple[Array, Array, Array]:
    """Whether f changes on either side; on just one; and whether it falls."""
    # An offset that f subtracts is exact at x, but so far away its terms are rounded.
    offset, fun = jnp.maximum(site.magnitude - site.travelled, 0), abs(site.fun)
    allowed = base.noise + site.leftover + last.energy + site.eps * offset * jnp.sqrt(fun)
    low, (least, most) = jnp.minimum(last.ahead, last.behind), last.slopes
    change = jnp.maximum(abs(last.ahead), abs(last.behind))
    curved = change > CLEAR * (allowed - last.energy / 2)  # the model rises by half the energy
    # A tail still falls ahead, if by nothing beside its change behind.
    lopsided = curved & (low <= allowed) & (-low <= allowed + change / CLEAR**2)
    # On the floor of a steep valley, rounding x makes g large, but only across the valley. What is
    # left in v of stiff directions adds a slope that Cauchy and Schwarz's inequality bounds.
    exact = fun <= (CLEAR * site.eps * base.magnitude) ** 2  # f is only the rounding of x
    error = jnp.where(exact, base.noise, CLEAR * value_error(site.eps, fun))
    slope = jnp.maximum(jnp.maximum(least, -most) - CLEAR * (most - least), 0)
    # But in a curved valley whose f is all rounding, so is the curvature, and it bounds nothing.
    # There a slope counts if x could go a noticeable way before f reached zero; at a quartic, not.
    energy = jnp.where(exact & curved & (NEGLIGIBLE * slope < fun), 0, last.energy)
    falls = (slope / error * slope > error + energy) | (low < -CLEAR * allowed)
    return curved, lopsided, falls


def _judged(
    site: Site, base: Level, last: Notes, which: Array, span: Array, growths: Array
) -> Notes:
    """Once a vector has had all its probes."""
    (curved, lopsided, falls), v, filtered = _shape(site, base, last), abs(last.v), which > RUN_OFF
    share = jnp.where(v >= largest(v) / CLEAR**2, divide(v, span), 0)
    movers = lopsided & (share >= largest(share) / CLEAR) & (share > 0)
    # Beside a kink, as of max(0, x)², f can be truly level on one side. Smooth ones cannot. And
    # with a curved symmetry mixed into a tail, f rises on both, but its terms show it: they
    # have underflowed or, where they cannot be seen, a factor has run off to make up for them.
    spent = site.known.underflowed & curved & filtered & (v > NEGLIGIBLE * abs(site.x))
    spent |= site.known.unseen & filtered & (growths > FAR**2)
    tail = some(spent | (movers & (site.known.may_saturate | (not site.problem.piecewise))))
    tail &= ~last.scale_free
    again = (which == TRAVELLED) & (site.start_squared == 0)  # the position would be the same
    skipped = AHEAD * count(which == RESCALED) + PROBES * count(again)
    return last._replace(
        taken=jnp.where(tail, VECTORS * PROBES, last.taken + skipped),
        scale_free=last.scale_free | ((which == RESCALED) & ~curved),
        sloped=last.sloped | (falls & filtered),
        curved=last.curved | (curved & filtered),
        tail=tail & (movers | spent),
    )


def ask(site: Site, base: Level, last: Notes, doubted: Array) -> Question:
    x, problem = site.x, site.problem
    # Far enough out, a ratio such as a / (t + b) has lost t, and looks like a symmetry from nearby.
    # So the variables that have grown most are taken back, whole, to their first size.
    growth = largest(growths := abs(x) / jnp.maximum(abs(site.state.start), 1))
    taken = jnp.maximum(last.taken, jnp.where(growth > CLEAR, count(AHEAD), DOMINANT * PROBES))
    which, k = taken >> 3, taken & 7  # of PROBES; a division would be a kernel of its own
    filters, whole, far = k < AHEAD, which <= RUN_OFF, (growths > CLEAR) & (growths**2 > growth)
    span = jnp.where(site.inside & (whole | ~site.dead), site.span, 0)  # none is revived
    v = jnp.where(k == AHEAD * count(whole), _vector(site, which, far), last.v) * jnp.sign(span)

    # In these variables H + S has a unit diagonal, of which S has this share.
    unit = lax.rsqrt((site.sensitivity * site.span) ** 2 + site.rounding)
    least = min(max(flat(site.eps), CLEAR * problem.product_error), 0.01)
    scale, share = span * unit, least + site.rounding * unit * unit
    size = largest(b := share * divide(v, scale))
    # A unit diagonal leaves eigenvalues of a few, and a chain of neighbours fills the whole range
    # down to S. CG then needs all of the bound, and a run cut short confirms nothing.
    steps = count(filters & (size > 0)) * curvature_test.most_steps(x, CLEAR)
    y = x + v * jnp.where(k == AHEAD, 1, jnp.where(whole, 1 / growth - 1, -SHORT_OF_ZERO))
    y = jnp.where(filters, x, jnp.where(k >= JITTERED, x + jitter(problem.eps, x, k - 2), y))

    def note(row: Row) -> Notes:
        saddle, rise = filters & (row.curvature < 0), finite_or(row.fun - site.fun, jnp.inf)
        z = jnp.where(saddle, row.direction, size * row.solution)
        square = abs(dot(z, jnp.where(saddle, z, b - share * z)))
        factor = jnp.where(saddle, lax.rsqrt(square), 1)
        energy = jnp.where(saddle, row.curvature * factor**2, square)
        least, most = (jnp.where(k > JITTERED, slope, row.slope) for slope in last.slopes)
        now = last._replace(
            taken=jnp.where(saddle, VECTORS * PROBES, taken + 1),
            energy=jnp.where(filters, energy, last.energy),
            ahead=jnp.where(k == AHEAD, rise, last.ahead),
            behind=jnp.where(k == BEHIND, rise, last.behind),
            slopes=(jnp.minimum(least, row.slope), jnp.maximum(most, row.slope)),
            unfinished=last.unfinished | row.unfinished,
            v=jnp.where(filters, finite_or(scale * z * factor, 0), v),
        )
        return select(k == PROBES - 1, _judged(site, base, now, which, span, growths), now)

    probe = Probe(y, jnp.where(filters, divide(b, size), v), steps, scale, share)
    return Question(doubted & (taken < VECTORS * PROBES), probe, note)
