"""Which factor of H a solve has, if any, and the one rule for when to build it.

CG goes in up to three legs, each from where the last one stopped: plain, under the factor in hand,
and under a new one of this face at this x. A leg ends once it has spent what a new factor costs, so
no more than half the work is wasted. The first step is always plain: it is the Cauchy step, on
which convergence rests, and a step that the region cuts short is then a dogleg.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core import cg, loops
from jaxtr.core.arrays import Operator, count, finite_or, total
from jaxtr.core.factors import band, cholesky, either
from jaxtr.core.iterate import Cache, Held
from jaxtr.core.problem import Factor, Problem

SERVES = -1  # in place of the count of failures: the factor did not fail when it was last used
BACK_OFF, MOST_FAILURES = 4, 7  # each failure makes plain CG run this many times as long
FRESH_STEPS = 20  # if CG needs more under a new factor, and more than it cost, that has failed
PLAIN, KEPT, FRESH, DONE = range(4)


def choose(problem: Problem, like: Array) -> Factor | None:
    if not problem.allows_matrices or problem.sparse is not None:
        return problem.sparse
    narrow = band.factor(problem, like) if problem.local and problem.size in band.SIZES else None
    if not problem.coupled or problem.size not in cholesky.SIZES:
        return narrow
    dense = cholesky.factor(problem, like)
    is_quick = problem.size <= cholesky.QUICK
    return dense if is_quick or narrow is None else either.factor(narrow, dense, BACK_OFF)


def nothing(factor: Factor, x: Array) -> Held:
    return Held(factor.blank(), jnp.zeros_like(x), jnp.zeros_like(x, bool), count(0))


def elements(factor: Factor) -> int:
    """That it takes, with the matrix and the copies that are made on the way."""
    return 4 * sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(factor.blank)))


class Source(NamedTuple):
    """A factor, and the matrix that it would be made of, in the variables s / scale."""

    factor: Factor
    product: Operator
    scale: Array

    def build(self, free: Array, most_products: Array, last: Held | None = None) -> Held:
        def scaled(u: Array) -> Array:
            return finite_or(self.scale * self.product(self.scale * u), 0)

        make = self.factor.factorise
        if last is not None and self.factor.renew is not None:
            make = functools.partial(self.factor.renew, last.factor.arrays)
        return Held(make(scaled, free, most_products), self.scale, free, count(0))

    def preconditioner(self, held: Held, free: Array, used: Array) -> Operator:
        ratio = jnp.where(free, finite_or(held.scale / self.scale, 0), 0)

        def apply(_: Array, r: Array) -> Array:
            return ratio * self.factor.solve(held.factor.arrays, ratio * r)

        return lambda r: loops.only_if(used, apply, r)


def solve(
    source: Source,
    run: cg.Run,
    free: Array,
    cache: Cache,
    most: Array,
    budget: Array,
    testing: Array | bool = False,
) -> tuple[cg.Solution, Cache]:
    """In so many steps at `most`. The `budget` is for those and the factor's products together, and
    the solution counts both as its steps. With no more than `most`, no factor is built."""
    assert cache.held is not None
    serves, back_off = cache.failures == SERVES, BACK_OFF ** jnp.maximum(cache.failures, 0)
    Leg = tuple[Array, cg.Carry, Held, Array, Array]  # with the last that ran, and products spent

    def leg(carry: Leg) -> Leg:
        which, before, held, last, spent = carry
        left, fresh = budget - before.steps - 1, which == FRESH
        held = loops.only_if(fresh, lambda on, old: source.build(free, count(on) * left, old), held)
        (_, found, products, cost, toll), is_plain = held.factor, which == PLAIN
        spent, used = spent + count(fresh) * products, found & ~is_plain
        patience = jnp.minimum(cost, 2**30 // back_off) * back_off
        # Each variable that has joined or left the face takes CG about one step more.
        lasts = cost // toll - held.wear - total(count(held.free != free)).astype(jnp.int32)
        steps = jnp.where(fresh, jnp.maximum(patience // toll, FRESH_STEPS), lasts)
        steps = jnp.where(is_plain, jnp.where(serves, 1, patience), steps)
        limit = jnp.minimum(most, budget - spent)
        may_build = ~fresh & (budget - before.steps - steps > products)
        # A test that is cut short has not found the softest direction, and misjudges precision.
        ends = (fresh & (~found | testing)) | (is_plain & ~found & ~may_build)
        until = jnp.where(ends, limit, jnp.minimum(before.steps + steps, limit))

        start = before.resumed(~is_plain, used | (last == KEPT))
        after = run.go(start, source.preconditioner(held, free, used), until)
        # A plain step may meet the tolerance by the stiff directions alone.
        short = (after.outcome == cg.TRUNCATED) & (after.steps >= until)
        short |= is_plain & serves & (after.outcome == cg.SOLVED)
        following = jnp.where(is_plain & found & (lasts > 0), count(KEPT), FRESH)
        goes_on = short & (after.alpha > 0) & (after.steps < limit)
        goes_on &= may_build | (following == KEPT)
        extra = after.steps - before.steps - count(after.outcome == cg.SOLVED)
        held = held._replace(wear=held.wear + count(which == KEPT) * extra)
        return jnp.where(goes_on, following, DONE), after, held, which, spent

    start = count(PLAIN), run.start, cache.held, count(PLAIN), count(0)
    _, end, held, last, spent = lax.while_loop(lambda carry: carry[0] != DONE, leg, start)
    failed = (last == FRESH) & (~held.factor.found | (end.outcome == cg.TRUNCATED))
    failures = jnp.where(failed, jnp.clip(cache.failures + 1, 1, MOST_FAILURES), SERVES)
    failures = jnp.where(last == PLAIN, cache.failures, failures)
    solution = run.finish(end)._replace(steps=end.steps + spent)
    return solution, cache._replace(held=held, failures=failures)
