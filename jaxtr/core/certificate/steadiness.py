"""Is H's curvature real? It is if it is found again at the end of the Newton step.

That is the hypothesis of Kantorovich's theorem, under which a minimiser lies within two such
steps. Curvature that rounding x can change is no more real: beside a curve of minima or the floor
of a curved valley, it is in proportion to the distance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core import bounds
from jaxtr.core.arrays import count, divide, dot, finite_or, pseudo_random, select
from jaxtr.core.problem import Point, Problem
from jaxtr.core.tolerances import STEADY, flat, jitter

# The looks, in order. Each evaluates f at one point, and takes one product there. The first
# is taken only where g may have rounded away.
OUTWARD, ALONG_X, EACH_HERE, EACH_THERE, SOFTEST_HERE, SOFTEST_THERE = range(6)
LEAST_LOOKS = 6
MOST_LOOKS = 9  # the rest move x by its rounding; noise could pass any one of them by chance
OUTWARD_BY = 0.02  # of x; with logits of 15, that takes a quarter off what is left of f


class Outward(NamedTuple):
    """As x grows a little."""

    rise: Array  # in f
    slope: Array  # along x
    predicted: Array  # that slope, by the curvature there


class Steadiness(NamedTuple):
    looks: Array
    energy: Array  # x'Hx
    outward: Outward
    image: Array  # of a vector that weights each variable alike
    drifts: Array  # the variables whose row of H changes along the step
    softest: Array  # the curvature along that direction, with H scaled to a unit diagonal
    steady: Array  # that was found again each time
    noise: Array  # the most that rounding x changed f by


def measure(
    problem: Problem,
    point: Point,
    step: Array,
    sensitivity: Array,
    softest: Array,
    definite: Array,
    error: Array,
    outward: Array,
) -> Steadiness:
    """The `sensitivity` of an active variable is zero. The `error` is that of the scaled g."""
    x, felt = point.x, sensitivity > 0
    each = finite_or(jnp.sign(pseudo_random(x)) * divide(1, sensitivity), 0)
    size = dot(sensitivity * softest, sensitivity * softest)

    def look(last: Steadiness) -> Steadiness:
        k = last.looks
        # CG may have left the softest direction out of the step, or rounding out of g.
        slope = dot(finite_or(point.gradient, 0), softest) + dot(step, last.image)
        slope = jnp.copysign(jnp.maximum(jnp.abs(slope), error * jnp.sqrt(size)), slope)
        rest = finite_or(divide(-slope, jnp.abs(dot(softest, last.image))) * softest, 0)
        y = jnp.where(k == EACH_THERE, x + step, jnp.where(k == SOFTEST_THERE, x + step + rest, x))
        y = jnp.where((k == OUTWARD) & felt, (1 + OUTWARD_BY) * x, y)
        y = jnp.where((k >= LEAST_LOOKS) & felt, x + jitter(problem.eps, x, k), y)
        y = bounds.feasible(problem, y)
        there = problem.evaluate(y)
        v = jnp.where(
            k <= ALONG_X, jnp.where(felt, x, 0), jnp.where(k < SOFTEST_HERE, each, softest)
        )
        image = finite_or(there.hessian(v), 0)
        energy, change = dot(v, image), jnp.abs(image - last.image)
        drifts = felt & (change > STEADY * jnp.maximum(sensitivity, jnp.abs(last.image)))
        curvature = jnp.where(size > 0, divide(energy, size), 1)
        again = jnp.abs(curvature - last.softest) <= STEADY * last.softest
        noise = finite_or(jnp.abs(there.point.fun - point.fun), 0)
        grown = Outward(
            there.point.fun - point.fun, dot(v, there.point.gradient), dot(y - x, image)
        )
        return Steadiness(
            looks=k + 1,
            energy=jnp.where(k == ALONG_X, energy, last.energy),
            outward=select(k == OUTWARD, grown, last.outward),
            image=image,
            drifts=jnp.where(k == EACH_THERE, drifts, last.drifts),
            softest=jnp.where(k == SOFTEST_HERE, curvature, last.softest),
            steady=(k <= SOFTEST_HERE) | (last.steady & again),
            noise=jnp.where(k < LEAST_LOOKS, 0, jnp.maximum(last.noise, noise)),
        )

    def going(last: Steadiness) -> Array:
        stiff = definite & last.steady & (last.softest > flat(problem.eps))
        return last.looks < jnp.where(stiff, LEAST_LOOKS, MOST_LOOKS)

    zero = jnp.zeros_like(point.fun)
    first = jnp.where(outward, count(OUTWARD), ALONG_X)
    start = Steadiness(
        first,
        zero,
        Outward(zero, zero, zero),
        jnp.zeros_like(x),
        felt & False,
        zero,
        jnp.asarray(True),
        zero,
    )
    end = lax.while_loop(going, look, start)
    return end._replace(looks=end.looks - first)
