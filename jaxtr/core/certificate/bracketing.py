"""Where derivatives say nothing of a variable, what do the values of f say?

Along a line through x, probes go out on both sides at doubling distances, and then bisect towards
the nearest change. A lower point is where the solve goes on. If f is level on both sides, or rises
on both, x is a minimiser. A rise on one side alone is a *tail*, if a variable may saturate.

The first lines move all the insensitive variables: those with no curvature, and then the rest. If f
changes, they are tried one by one. The last line scales x: on separable data the terms of g cancel,
and all else looks like a minimum.
"""

import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import progress
from jaxtr.core.arrays import count, finite_or, largest, length, pseudo_random, select, some
from jaxtr.core.certificate import steadiness
from jaxtr.core.certificate.probes import Question, Row, along
from jaxtr.core.certificate.site import Site
from jaxtr.core.certificate.steadiness import Level
from jaxtr.core.certificate.table import Findings
from jaxtr.core.tolerances import NEGLIGIBLE

TOGETHER, OVER = 0, -1  # the numbers of the first lines, and of none
MOST_ALONE, MOST_NAMED = 256, 16  # lines, before the rest go together again; and with a tail
FARTHEST, HALVINGS = 2.0**16, 20  # in spans, while f stays level; and then in bisection
FARTHER = 16.0  # than the first rise, by which the other side must have risen too
# A minimum too shallow to show in f still shows in the slope, which follows the curvature. Rounding
# could do so by chance, but not to this share at so many distances.
AGREEMENT, AGREEMENTS = 0.05, 3


class Side(NamedTuple):
    level: Array  # the farthest distance before f changed
    changed: Array  # the nearest at which it had, or was not finite
    risen: Array  # the nearest at which it had risen
    agreements: Array


class Line(NamedTuple):
    taken: Array  # probes, on each side in turn
    end: Array  # the count at which it ends; zero while it is still going out
    distance: Array
    lowest: Array  # the rise of f at its lowest point
    sides: tuple[Side, Side]  # that of the next probe first

    @property
    def rim(self) -> Array:
        return jnp.minimum(*(side.risen for side in self.sides))

    def is_closed(self, side: Side) -> Array:
        risen = (side.risen <= FARTHER * self.rim) & (self.rim < jnp.inf)
        return risen | (side.agreements >= AGREEMENTS)


class Notes(NamedTuple):
    number: Array
    line: Line
    shallow: Array  # the slope has not shown a minimum in each variable that has been tried
    unsure: Array  # f changed as the rest moved together, and some of them have no slope
    leap: Array  # the way to a lower point, or zero
    tried: Array
    tail: Array


def no_notes(x: Array) -> Notes:
    zero, nowhere = jnp.zeros((), x.dtype), jnp.zeros_like(x, bool)
    side = Side(zero, zero + jnp.inf, zero + jnp.inf, count(0))
    line = Line(count(0), count(0), zero + jnp.finfo(x.dtype).eps, zero, (side, side))
    return Notes(count(TOGETHER), line, zero > 0, zero > 0, jnp.zeros_like(x), nowhere, nowhere)


def _with_row(site: Site, line: Line, t: Array, row: Row, noise: Array, unfelt: Array) -> Line:
    """An `unfelt` variable has no slope to lead the solve down, so its whole span is searched."""
    (side, other), rise = line.sides, row.fun - site.fun
    least = site.leftover + noise * jnp.minimum(1 + t, FARTHER)  # noise grows with the terms of f
    level, risen = abs(rise) <= least, (rise > least) & (rise < jnp.inf)
    side = Side(
        jnp.where(level & (t < side.changed), t, side.level),
        jnp.where(level, side.changed, jnp.minimum(side.changed, t)),
        jnp.where(risen, jnp.minimum(side.risen, t), side.risen),
        side.agreements + count(abs(row.slope - t * row.curvature) < AGREEMENT * row.slope),
    )
    lower = finite_or(rise, 0) < jnp.minimum(line.lowest, -noise * (1 + t))
    line = line._replace(lowest=jnp.where(lower, rise, line.lowest), sides=(other, side))

    closed = line.is_closed(side) & line.is_closed(other) & ~unfelt
    changed, found = jnp.minimum(side.changed, other.changed), line.lowest < 0
    enough = jnp.minimum(FARTHER * jnp.where(found, changed, line.rim), FARTHEST)
    going_out = (line.taken & 1 == 1) & (line.end == 0)
    far = going_out & (closed | ((t >= enough) & ((t >= 1) | ~unfelt)))
    halvings = HALVINGS * count(~closed & ~found & (changed < jnp.inf))
    distance = jnp.where(going_out & ~far, jnp.where(t < NEGLIGIBLE, 4 * t, 2 * t), line.distance)
    end = jnp.where(far, line.taken + 1 + 2 * halvings, line.end)
    return line._replace(taken=line.taken + 1, end=end, distance=distance)


def _judged(site: Site, last: Notes, moved: Array, kind: tuple[Array, ...]) -> Notes:
    """Once a line has ended. If the first finds a change, it does not say whose."""
    line, known, (alone, scaling, slopeless, rounded) = last.line, site.known, kind
    level, first = (line.rim == jnp.inf) & (line.lowest == 0), (last.number == TOGETHER) & ~scaling
    closed = operator.and_(*map(line.is_closed, line.sides))
    lopsided = ((line.rim < jnp.inf) & ~closed) | (line.lowest < 0)
    # As a variance collapses, the rounding of the mean makes a rise on both sides, and hides f.
    stands, sloped = level | ~first, jnp.minimum(*(side.agreements for side in line.sides))
    lopsided |= rounded & ~scaling & site.faint & site.felt & (sloped < AGREEMENTS)
    # No probe may come near a narrow peak that lies far off, and an unused variable would not have
    # moved. But where a zero weight switches a unit off, its underflow is no matter.
    used = site.felt | (site.x != site.state.start)
    remote = (known.remote | (known.may_saturate & used)) & ~site.has_dead
    tail = jnp.where(level, remote & ~closed, lopsided & known.may_saturate)
    return last._replace(
        number=last.number + count(~(first & level)),
        line=no_notes(site.x).line,
        shallow=last.shallow | (stands & ~scaling & (sloped < AGREEMENTS)),
        unsure=last.unsure | (stands & slopeless & ~(level | alone)),
        leap=jnp.where(level & moved & ~known.may_saturate, 0, last.leap),  # an unused one stays
        tried=last.tried | (stands & moved & ~scaling),
        tail=last.tail | (stands & moved & site.inside & tail),
    )


def ask(site: Site, seen: steadiness.Notes, base: Level, last: Notes, found: Findings) -> Question:
    x, line = site.x, last.line
    order = jnp.where(seen.insensitive & ~last.tried, 2 + pseudo_random(x, site.state.nit), 0)
    scaling, most = largest(order) == 0, jnp.where(found.tail, count(MOST_NAMED), MOST_ALONE)
    alone = (last.number > TOGETHER) & (last.number <= most)
    apart = (last.number == TOGETHER) & some((order > 0) & ~site.felt)
    moved = jnp.where(alone, order == largest(order), (order > 0) & ~(apart & site.felt))
    moved = jnp.where(scaling, site.free & ~site.vanished, moved)
    v = jnp.where(moved, jnp.where(scaling, x, site.onward), 0)
    v, side = jnp.where(line.taken & 1 == 1, -v, v), line.sides[0]
    scales, unseen = jnp.asarray(False), jnp.zeros_like(site.fun)
    if site.problem.exponential:  # a slope may have rounded away. Is H too weak to rule that out?
        unseen = progress.cancelled(site.eps, site.state.progress) * length(v)
        scales = (length(v) > 0) & (NEGLIGIBLE * abs(seen.energy) <= unseen)
        nearest = NEGLIGIBLE * jnp.fmin(jnp.sqrt(base.noise / seen.energy), 1)  # by the model
        line = line._replace(distance=jnp.maximum(line.distance, jnp.where(scaling, nearest, 0)))
    t = jnp.fmin(jnp.where(line.end > 0, (side.level + side.changed) / 2, jnp.inf), line.distance)

    def note(row: Row) -> Notes:
        unfelt = some(moved & ~site.felt) & ~scaling
        after = _with_row(site, line, t, row, base.noise, unfelt)
        # A lesser fall is the end of a tail, down which the solve would follow noise.
        lower = (after.lowest < line.lowest) & ~scaling & (unfelt | (after.lowest < -unseen))
        now = last._replace(line=after, leap=jnp.where(lower, t * v, last.leap))
        rounded = base.noise > NEGLIGIBLE * abs(site.fun)
        judged = _judged(site, now, moved, (alone, scaling, unfelt, rounded))
        over = scaling | ((after.lowest < 0) & found.lower & (last.number > TOGETHER))
        judged = judged._replace(number=jnp.where(over, OVER, judged.number))
        return select(after.taken == after.end, judged, now)

    scales &= jnp.logical_not(found.lower | found.tail)
    is_open = (last.number != OVER) & (~scaling | scales)
    return Question(is_open, along(x + t * v, v, line.end == 0), note)
