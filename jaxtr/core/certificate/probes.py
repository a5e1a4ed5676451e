"""A *probe* is a point near x, at which f and g are evaluated and CG may run."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import bounds
from jaxtr.core.arrays import Operator, count, divide, dot, eps_of, finite_or
from jaxtr.core.factors import FRESH, KEPT, PLAIN, Source
from jaxtr.core.iterate import Held
from jaxtr.core.loops import only_if, while_packed
from jaxtr.core.problem import Factor, Problem


class Probe(NamedTuple):
    """At x, CG takes so many steps on (DHD + S)z = v. One step is the product with v."""

    x: Array
    v: Array
    steps: Array
    scale: Array  # the diagonal of D
    shift: Array  # and of S


class Row(NamedTuple):
    fun: Array
    slope: Array  # along v
    direction: Array  # CG's last, which after one step is v
    image: Array  # its product with the matrix
    curvature: Array  # and the curvature along it
    solution: Array
    unfinished: Array  # CG ran out of steps
    steps: Array


class Question(NamedTuple):
    is_open: Array
    probe: Probe  # its next
    note: Callable[[Row], Any]  # its notes, with what it needs of that probe's row


def along(x: Array, v: Array, with_product: Array) -> Probe:
    return Probe(x, v, count(with_product), jnp.ones_like(x), jnp.zeros_like(x))


class Aid(NamedTuple):
    """Many flat directions make CG crawl, as a softmax's redundant class does. So it has the legs
    of `factors`, a probe to each. One that is cut short leaves FRESH, and is taken again."""

    held: Held
    leg: Array


def take(
    problem: Problem, probe: Probe, factor: Factor | None, aid: Aid | None
) -> tuple[Row, Aid | None]:
    """With no region to keep to, CG needs a third of the kernels of `truncated_cg`."""
    x, v, steps, scale, shift = probe
    there = problem.evaluate(bounds.feasible(problem, x))

    def times(hessian: Operator, p: Array) -> Array:
        return finite_or(scale * hessian(scale * p), 0) + shift * p

    def step(carry: tuple[Row, Array, Array, Array]) -> tuple[Row, Array, Array, Array]:
        row, r, last, first = carry
        z = r if factor is None else precondition(r)
        p = z + divide(rz := dot(r, z), last) * row.direction
        image, rr = times(there.hessian, p), rz if factor is None else dot(r, r)
        alpha, first = divide(rz, curvature := dot(p, image)), jnp.where(row.steps > 0, first, rr)
        unfinished = (curvature > 0) & (rr > eps_of(v) * first)
        rest = p, image, curvature, row.solution + alpha * p, unfinished, row.steps + 1
        return Row(*row[:2], *rest), r - alpha * image, rz, first

    if factor is not None:
        assert aid is not None
        (held, leg), everywhere = aid, jnp.ones_like(x, bool)
        fresh, most = (steps > 1) & (leg == FRESH), steps - 1
        source = Source(factor, functools.partial(times, there.factorisable), jnp.ones_like(x))
        held = only_if(fresh, lambda on, old: source.build(everywhere, count(on) * most, old), held)
        leg, spent = jnp.where(fresh, KEPT, leg), count(fresh) * held.factor.products
        used = (steps > 1) & (leg == KEPT) & held.factor.found
        precondition = source.preconditioner(held, everywhere, used)
        steps = jnp.where(leg == PLAIN, jnp.minimum(steps, held.factor.cost), steps - spent)
    fun, slope = there.point.fun, dot(finite_or(there.point.gradient, 0), v)
    zeros, zero = jnp.zeros_like(v), jnp.zeros_like(fun)
    start = Row(fun, slope, zeros, zeros, zero, zeros, steps > 0, count(0)), v, zero, zero
    row = while_packed(lambda c: c[0].unfinished & (c[0].steps < steps), step, start)[0]
    if factor is None:
        return row, None
    leg = jnp.where((leg == PLAIN) & row.unfinished & (steps < probe.steps), FRESH, leg)
    return row._replace(steps=row.steps + spent), Aid(held, leg)
