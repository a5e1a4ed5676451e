"""Truncated conjugate gradients: the one loop behind both subproblems and the saddle probe."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtr.core.arrays import Operator, count, divide, dot, finite_or, length

# Why CG stopped.
RUNNING, SOLVED, TRUNCATED, BOUNDARY, NONCONVEX = range(5)


class Solution(NamedTuple):
    """An approximate minimiser s of q(s) = g's + s'Hs / 2."""

    step: Array
    length: Array
    model: Array  # q(s)
    outcome: Array
    steps: Array  # one product each
    stiffness: Array  # the largest |p'Hp| / p'p seen: a lower bound on ||H||
    direction: Array  # the last direction p, of unit length
    curvature: Array  # p'Hp for it
    notes: Any = None


class _Carry(NamedTuple):
    s: Array
    r: Array
    p: Array
    rr: Array
    rz: Array  # for the last p, whose slope is -rz
    least: Array  # of r'r, which CG does not lower at every step
    ss: Array
    sp: Array
    pp: Array
    q: Array
    curvature: Array
    stiffness: Array
    steps: Array
    outcome: Array
    notes: Any


def distance_to_boundary(ss: Array, sp: Array, radius: Array) -> Array:
    """The t >= 0 with ||s + t p|| = radius, for a unit p; zero if s is already outside."""
    along = divide(sp, radius)
    room = 1 - divide(jnp.sqrt(ss), radius) ** 2
    root = jnp.sqrt(along**2 + room)
    # Each sign has its own form of the root, since the other cancels.
    t = jnp.where(along > 0, room / (root + along), root - along)
    return jnp.where(room > 0, radius * t, 0)


def truncated_cg(
    product: Operator,
    gradient: Array,
    *,
    radius: Array,
    fence: Array,
    tolerance: ArrayLike,
    max_steps: Array | int,
    stagnation: ArrayLike | None = None,
    noise: Operator | None = None,
    preconditioner: Operator | None = None,
    lead: tuple[Array, Array] | None = None,
    notes: Any = None,
    note: Callable[[Any, Array, Array, Array], Any] | None = None,
) -> Solution:
    """Minimise the model from s = 0. The region is Euclidean, with a preconditioner too.

    Args:
        product: v -> Hv.
        gradient: g.
        radius: How far to follow a direction of non-positive curvature.
        fence: Where to cut off any other step: the radius in region mode, farther in Newton mode.
        tolerance: Stop when the residual is at most this fraction of ||g||.
        max_steps: The most products to spend.
        stagnation: Stop when a step lowers q by at most this fraction of -q.
        noise: ||H|| -> the rounding error of g. A residual below it leads nowhere flat.
        preconditioner: v -> approximately inv(H) v.
        lead: A flag and a unit direction. If the flag is set, go that way, then start afresh.
        notes: What `note` starts from.
        note: (notes, p, Hp, p'Hp) -> notes, at each step. p'Hp is zero unless clearly positive.
    """
    eps = float(jnp.finfo(gradient.dtype).eps)
    # The loop sees a unit gradient, so that no threshold has the units of f.
    size = length(gradient)
    g = divide(gradient, size)
    fence_squared = (fence / size) ** 2

    zero, zeros = jnp.zeros_like(size), jnp.zeros_like(g)
    first = zeros if lead is None else jnp.where(lead[0], lead[1], 0)

    def next_direction(c: _Carry) -> tuple[Array, Array, Array]:
        """p, -r'p and p'p."""
        z = c.r if preconditioner is None else finite_or(preconditioner(c.r), 0)
        rz = c.rr if preconditioner is None else dot(c.r, z)
        beta, fresh = rz / c.rz, zero + 1
        if lead is not None:
            leads, restarts = (lead[0] & (c.steps == k) for k in (0, 1))
            beta = jnp.where(leads, 1, jnp.where(restarts, 0, beta))
            rz, fresh = jnp.where(leads, c.rz, rz), jnp.where(leads, 0, fresh)
        p = beta * c.p - fresh * z
        return p, rz, fresh * c.rr + beta**2 * c.pp if preconditioner is None else dot(p, p)

    def iterate(c: _Carry) -> _Carry:
        p, rz, pp = next_direction(c)
        hp = product(p)
        php = finite_or(dot(p, hp), 0)
        curvature = divide(php, pp)
        stiffness = jnp.maximum(c.stiffness, jnp.abs(curvature))
        flat = curvature <= eps ** (2 / 3) * stiffness
        alpha = rz / php
        sp = dot(c.s, p)  # its usual recurrence fails once rounding has spoilt orthogonality
        ss = c.ss + alpha * (2 * sp + alpha * pp)
        r = c.r + alpha * hp
        rr = dot(r, r)
        outcome = jnp.where(ss < fence_squared, count(RUNNING), BOUNDARY)
        outcome = jnp.where(rz > 0, jnp.where(php > 0, outcome, NONCONVEX), TRUNCATED)
        if noise is not None:
            # On a singular H, rounding error in g would send x far along the null space. The
            # signs are a flat direction or a rising residual, once that is down to the noise.
            astray = (flat | (rr > 100 * c.least)) & (c.least < (noise(stiffness) / size) ** 2)
            outcome = jnp.where(astray, SOLVED, outcome)
        moves = outcome == RUNNING

        alpha = jnp.where(moves, alpha, 0)
        fall = alpha * rz / 2
        spent = c.steps + 1 >= max_steps
        if stagnation is not None:
            spent |= fall <= stagnation * (fall - c.q)
        after = jnp.where(rr <= tolerance**2, SOLVED, jnp.where(spent, TRUNCATED, outcome))
        return _Carry(
            s=c.s + alpha * p,
            r=r,
            p=p,
            rr=rr,
            rz=rz,
            least=jnp.minimum(c.least, rr),
            ss=jnp.where(moves, ss, c.ss),
            sp=sp,
            pp=pp,
            q=c.q - fall,
            curvature=curvature,
            stiffness=stiffness,
            steps=c.steps + 1,
            outcome=jnp.where(moves, after, outcome),
            notes=note and note(c.notes, p, hp, jnp.where(flat, 0, php)),
        )

    rz = zero + 1 if lead is None else jnp.where(lead[0], -dot(g, first), 1)
    outcome = jnp.where(size == 0, SOLVED, jnp.where(max_steps > 0, count(RUNNING), TRUNCATED))
    start = _Carry(
        s=zeros,
        r=g,
        p=first,
        rr=zero + 1,
        rz=rz,
        least=zero + 1,
        ss=zero,
        sp=zero,
        pp=zero if lead is None else lead[0].astype(zero.dtype),
        q=zero,
        curvature=zero,
        stiffness=zero,
        steps=count(0),
        outcome=outcome,
        notes=notes,
    )
    end = lax.while_loop(lambda c: c.outcome == RUNNING, iterate, start)

    unit = finite_or(lax.rsqrt(end.pp), 0)
    direction = finite_or(unit * end.p, 0)
    reach = jnp.where(end.outcome == BOUNDARY, fence, radius)
    t = size * distance_to_boundary(end.ss, unit * end.sp, reach / size)
    t = jnp.where(end.outcome >= BOUNDARY, finite_or(t, 0), 0)
    slope = -size * unit * end.rz
    return Solution(
        step=size * end.s + t * direction,
        length=jnp.where(t > 0, reach, size * jnp.sqrt(end.ss)),
        model=size * (size * end.q) + t * (slope + t * end.curvature / 2),
        outcome=end.outcome,
        steps=end.steps,
        stiffness=end.stiffness,
        direction=direction,
        curvature=end.curvature,
        notes=end.notes,
    )
