"""Truncated conjugate gradients: Algorithm 2.1 and Steihaug's method, in one loop."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtr.core import loops
from jaxtr.core.arrays import Operator, count, divide, dot, eps_of, finite_or, length
from jaxtr.core.lockstep import Lockstep, once_in, while_loop

# Why CG stopped.
RUNNING, SOLVED, TRUNCATED, BOUNDARY, NONCONVEX = range(5)

Vector = Any  # an array or, in lockstep, a list of its entries


class Truncation(NamedTuple):
    """When CG stops."""

    radius: Array  # how far to follow a direction of non-positive curvature
    boundary: Array  # where to cut any other step: the radius in region mode, farther otherwise
    tolerance: ArrayLike  # on the residual, as a fraction of ||g||
    max_steps: ArrayLike
    stagnation: ArrayLike | None = None  # stop when a step lowers q by this fraction of -q or less
    noise: Operator | None = None  # ||H|| -> the rounding error of g
    least_gain: ArrayLike | None = None  # the share of -q that a step must add, if it doubles s's
    heeds_a_rise: bool = False  # in the residual, as a sign of noise


class Solution(NamedTuple):
    """An approximate minimiser s of q(s) = g's + s'Hs / 2."""

    step: Array
    length: Array
    model: Array  # q(s)
    outcome: Array
    steps: Array  # one product each
    largest_eigenvalue: Array  # the largest |p'Hp| / p'p seen: a lower bound on ||H||
    direction: Array  # the last direction p, of unit length
    curvature: Array  # p'Hp for it
    inverse_norm: Array  # s's / s'Hs before any step to the boundary: a lower bound on ||inv(H)||


class Carry(NamedTuple):
    s: Vector
    r: Vector
    p: Vector
    rr: Array
    rz: Array  # for the last p, whose slope is -rz
    least: Array  # of r'r, which CG does not lower at every step
    ss: Array
    sp: Array
    pp: Array
    alpha: Array
    q: Array
    curvature: Array
    largest_eigenvalue: Array
    steps: Array
    outcome: Array

    def resumed(self, on: Array, anew: Array) -> "Carry":
        """From where it stopped, if `on`. Under a new preconditioner, the directions start anew."""
        rz, outcome = jnp.where(anew, jnp.inf, self.rz), jnp.where(on, RUNNING, self.outcome)
        # A factor's first direction is soft by design, and would pass for noise beside the last.
        return self._replace(rz=rz, outcome=outcome, least=jnp.where(anew, jnp.inf, self.least))


class Run(NamedTuple):
    """CG, in legs that may each have their own preconditioner."""

    start: Carry
    go: Callable[[Carry, Operator | None, ArrayLike], Carry]  # until so many steps in all
    finish: Callable[[Carry], Solution]


def distance_to_boundary(ss: Array, sp: Array, radius: Array) -> Array:
    """The t >= 0 with ||s + t p|| = radius, for a unit p; zero if s is already outside."""
    along = divide(sp, radius)
    room = jnp.maximum(1 - divide(jnp.sqrt(ss), radius) ** 2, 0)
    root = jnp.sqrt(along**2 + room)
    # Each sign has its own form of the root, since the other cancels.
    t = jnp.where(along > 0, divide(room, root + along), root - along)
    return jnp.where(room > 0, radius * t, 0)


def _dot(a: Vector, b: Vector) -> Array:
    if isinstance(a, list):
        return functools.reduce(operator.add, map(operator.mul, a, b))
    return dot(a, b)


def _axpy(factor: Array, a: Vector, b: Vector) -> Vector:
    return jax.tree.map(lambda u, v: factor * u + v, a, b)


def _entry_by_entry(product: Operator, like: Array) -> Callable[[Vector], Vector]:
    """With H formed. Under vmap each entry is then one array, and all of CG is elementwise."""
    units, n = jnp.eye(like.size, dtype=like.dtype).reshape(-1, *like.shape), range(like.size)
    entries = jnp.unstack(loops.once(jax.vmap(product)(units)).ravel())
    rows = [[entries[max(i, j) * like.size + min(i, j)] for j in n] for i in n]
    return lambda v: [_dot(row, v) for row in rows]


def truncated_cg(
    product: Operator,
    gradient: Array,
    truncation: Truncation,
    preconditioner: Operator | None = None,
) -> Solution:
    """Minimise the model from s = 0. The region is Euclidean, with a preconditioner too."""
    run = prepare(product, gradient, truncation)
    return run.finish(run.go(run.start, preconditioner, truncation.max_steps))


def prepare(
    product: Operator,
    gradient: Array,
    truncation: Truncation,
    size: Array | None = None,
    lockstep: Lockstep | None = None,
) -> Run:
    """The loop sees a unit gradient, so that no threshold has the units of f. For a model that has
    not been scaled, give the gradient's `size`: H is divided by it too, and no square can overflow.
    In `lockstep` there may be no preconditioner.
    """
    once = functools.partial(once_in, lockstep)
    size, radius, boundary, tolerance = once((size, *truncation[:3]))
    truncation = Truncation(radius, boundary, tolerance, *truncation[3:])
    scaled = size is None
    size = length(gradient) if size is None else size
    unit, one = divide(1, size), jnp.ones_like(size)
    # What the loop's steps and curvatures are multiplied by, to give the model's.
    reach, firmness, per = (size, one, one) if scaled else (one, size, unit)
    boundary_squared = (truncation.boundary * (jnp.where(size > 0, unit, 1) if scaled else 1)) ** 2

    def iterate(preconditioner: Operator | None, most: ArrayLike, c: Carry) -> Carry:
        z = c.r if preconditioner is None else finite_or(preconditioner(c.r), 0)
        rz = c.rr if preconditioner is None else dot(c.r, z)
        beta = rz / c.rz
        p = once(_axpy(beta, c.p, jax.tree.map(operator.neg, z)))
        pp = c.rr + beta**2 * c.pp if preconditioner is None else dot(p, p)
        hp = product(p)
        php = once(finite_or(per * _dot(p, hp), 0))
        curvature = divide(php, pp)
        largest_eigenvalue = jnp.maximum(c.largest_eigenvalue, jnp.abs(curvature))
        flat = curvature <= eps_of(php) ** (2 / 3) * largest_eigenvalue
        alpha, pp = once((divide(rz, php), pp))
        # The recurrence saves a sum, but drifts once rounding has spoilt orthogonality.
        rough = not scaled and preconditioner is None
        sp = beta * (c.sp + c.alpha * c.pp) if rough else _dot(c.s, p)
        ss = c.ss + alpha * (2 * sp + alpha * pp)
        r = once(_axpy(alpha * per, hp, c.r))
        rr, ss = once((_dot(r, r), ss))

        outcome = jnp.where(ss < boundary_squared, count(RUNNING), BOUNDARY)
        outcome = jnp.where(rz > 0, jnp.where(php > 0, outcome, NONCONVEX), TRUNCATED)
        if truncation.noise is not None:
            # On a singular H, rounding error in g would send x far along the null space. The
            # signs are a flat direction or a rising residual, once that is down to the noise.
            noise = (truncation.noise(firmness * largest_eigenvalue) * unit) ** 2
            at_noise = c.least < noise
            if preconditioner is not None:
                # A factor leads into the null space sooner, so there the slope along p decides.
                at_noise |= (curvature <= eps_of(php) * largest_eigenvalue) & (rz**2 < noise * pp)
            lost = flat | (rr > 100 * c.least) if truncation.heeds_a_rise else flat
            outcome = jnp.where(at_noise & lost, SOLVED, outcome)
        if truncation.least_gain is not None:
            detour = (php > 0) & (alpha * rz / 2 < truncation.least_gain * -c.q) & (ss > 2 * c.ss)
            outcome = jnp.where(detour, TRUNCATED, outcome)
        outcome = loops.once(outcome)
        moves = outcome == RUNNING

        alpha = jnp.where(moves, alpha, 0)
        fall = alpha * rz / 2
        spent = c.steps + 1 >= most
        if truncation.stagnation is not None:
            spent |= fall <= truncation.stagnation * (fall - c.q)
        solved = rr <= truncation.tolerance**2
        after = jnp.where(solved, SOLVED, jnp.where(spent, TRUNCATED, outcome))
        return Carry(
            s=_axpy(alpha, p, c.s),
            r=r,
            p=p,
            rr=rr,
            rz=rz,
            least=jnp.minimum(c.least, rr),
            ss=jnp.where(moves, ss, c.ss),
            sp=sp,
            pp=pp,
            alpha=alpha,
            q=c.q - fall,
            curvature=curvature,
            largest_eigenvalue=largest_eigenvalue,
            steps=c.steps + 1,
            outcome=jnp.where(moves, after, outcome),
        )

    residual: Vector = unit * gradient
    if lockstep is not None:
        product, residual = _entry_by_entry(product, gradient), [*jnp.unstack(residual.ravel())]
    zero, zeros = jnp.zeros_like(size), jax.tree.map(jnp.zeros_like, residual)
    outcome = jnp.where(jnp.asarray(truncation.max_steps) > 0, count(RUNNING), TRUNCATED)
    start = Carry(
        *(zeros, residual, zeros, one, one, one, zero, zero, zero, zero, zero, zero, zero),
        steps=count(0),
        outcome=jnp.where(size == 0, SOLVED, outcome),
    )

    def go(carry: Carry, preconditioner: Operator | None, most: ArrayLike) -> Carry:
        turn = functools.partial(iterate, preconditioner, once(most))
        # Without rounding, n steps would always do.
        return while_loop(lockstep, lambda c: c.outcome == RUNNING, turn, carry, gradient.size)

    def finish(end: Carry) -> Solution:
        if lockstep is not None:
            s, p = (jnp.stack(entries).reshape(gradient.shape) for entries in (end.s, end.p))
            end = end._replace(s=s, p=p)
        return _finish(end, size, reach, firmness, truncation)

    return Run(start, go, finish)


def _finish(
    end: Carry, size: Array, unit: Array, firmness: Array, truncation: Truncation
) -> Solution:
    """Follow the last direction to the boundary, if that is why CG stopped."""
    reach = jnp.where(end.outcome == BOUNDARY, truncation.boundary, truncation.radius)
    shrink, p = finite_or(divide(1, jnp.sqrt(end.pp)), 0), finite_or(end.p, 0)
    t = distance_to_boundary(end.ss, shrink * end.sp, reach * divide(1, unit))
    t = loops.once(jnp.where(end.outcome >= BOUNDARY, finite_or(unit * t, 0), 0))
    slope, curvature = -size * shrink * end.rz, firmness * end.curvature
    return Solution(
        step=unit * end.s + t * (shrink * p),
        length=jnp.where(t > 0, reach, unit * jnp.sqrt(end.ss)),
        model=size * (unit * end.q) + t * (slope + t * curvature / 2),
        outcome=end.outcome,
        steps=end.steps,
        largest_eigenvalue=firmness * end.largest_eigenvalue,
        direction=shrink * p,
        curvature=curvature,
        inverse_norm=divide(end.ss, -2 * end.q * firmness),
    )
