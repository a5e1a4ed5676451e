"""A *probe* is a point near x, at which f and g are evaluated and CG may run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core import bounds, loops
from jaxtr.core.arrays import count, divide, dot, eps_of, finite_or
from jaxtr.core.problem import Problem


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


def take(problem: Problem, probe: Probe) -> Row:
    """With no region to keep to, CG needs a third of the kernels of `truncated_cg`."""
    x, v, steps, scale, shift = probe
    there = problem.evaluate(bounds.feasible(problem, x))

    def step(carry: tuple[Row, Array, Array, Array]) -> tuple[Row, Array, Array, Array]:
        row, r, last, first = carry
        p = r + divide(rr := dot(r, r), last) * row.direction
        image = finite_or(scale * there.hessian(scale * p), 0) + shift * p
        alpha, first = divide(rr, curvature := dot(p, image)), jnp.where(row.steps > 0, first, rr)
        unfinished = (curvature > 0) & (rr > eps_of(v) * first)
        rest = p, image, curvature, row.solution + alpha * p, unfinished, row.steps + 1
        return Row(*row[:2], *rest), r - alpha * image, rr, first

    fun, slope = there.point.fun, dot(finite_or(there.point.gradient, 0), v)
    zeros, zero = jnp.zeros_like(v), jnp.zeros_like(fun)
    start = Row(fun, slope, zeros, zeros, zero, zeros, steps > 0, count(0)), v, zero, zero
    return loops.while_packed(lambda c: c[0].unfinished & (c[0].steps < steps), step, start)[0]
