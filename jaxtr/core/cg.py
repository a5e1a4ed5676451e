"""Truncated conjugate gradients: the one loop behind both subproblems and the saddle probe."""

from typing import NamedTuple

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


class _Carry(NamedTuple):
    s: Array
    r: Array
    p: Array
    rz: Array
    least: Array  # of r'r, which CG does not lower at every step
    ss: Array
    sp: Array
    pp: Array
    q: Array
    curvature: Array
    stiffness: Array
    steps: Array
    outcome: Array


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
        lead: A flag and a direction. If the flag is set, go that way first, then start afresh.
    """
    eps = float(jnp.finfo(gradient.dtype).eps)
    # The loop sees a unit gradient, so that no threshold has the units of f.
    size = length(gradient)
    g = divide(gradient, size)
    fence_squared = (fence / size) ** 2

    def precondition(r: Array, rr: Array) -> tuple[Array, Array]:
        if preconditioner is None:
            return r, rr
        z = preconditioner(r)
        return z, dot(r, z)

    def iterate(c: _Carry) -> _Carry:
        hp = product(c.p)
        php = finite_or(dot(c.p, hp), 0)
        curvature = php / c.pp
        stiffness = jnp.maximum(c.stiffness, jnp.abs(curvature))
        alpha = c.rz / php
        sp = dot(c.s, c.p)  # its usual recurrence fails once rounding has spoilt orthogonality
        ss = c.ss + alpha * (2 * sp + alpha * c.pp)
        r = c.r + alpha * hp
        rr = dot(r, r)
        outcome = jnp.where(ss < fence_squared, count(RUNNING), BOUNDARY)
        outcome = jnp.where(php > 0, outcome, NONCONVEX)
        if noise is not None:
            # On a singular H, rounding error in g would send x far along the null space. The
            # signs are a flat direction or a rising residual, once that is down to the noise.
            astray = (curvature <= eps ** (2 / 3) * stiffness) | (rr > 100 * c.least)
            outcome = jnp.where(
                astray & (c.least < (noise(stiffness) / size) ** 2), SOLVED, outcome
            )
        moves = outcome == RUNNING

        alpha = jnp.where(moves, alpha, 0)
        z, rz = precondition(r, rr)
        beta = rz / c.rz if lead is None else jnp.where(lead[0] & (c.steps == 0), 0, rz / c.rz)
        p = jnp.where(moves, beta * c.p - z, c.p)
        pp = rr + beta**2 * c.pp if preconditioner is None else dot(p, p)
        fall = alpha * c.rz / 2
        spent = (c.steps + 1 >= max_steps) | ~(rz > 0)
        if stagnation is not None:
            spent |= fall <= stagnation * (fall - c.q)
        after = jnp.where(rr <= tolerance**2, SOLVED, jnp.where(spent, TRUNCATED, outcome))
        return _Carry(
            s=c.s + alpha * c.p,
            r=r,
            p=p,
            rz=jnp.where(moves, rz, c.rz),
            least=jnp.minimum(c.least, rr),
            ss=jnp.where(moves, ss, c.ss),
            sp=sp,
            pp=jnp.where(moves, pp, c.pp),
            q=c.q - fall,
            curvature=curvature,
            stiffness=stiffness,
            steps=c.steps + 1,
            outcome=jnp.where(moves, after, outcome),
        )

    zero = jnp.zeros_like(size)
    z, rz = precondition(g, zero + 1)
    if lead is not None:
        z = jnp.where(lead[0], -lead[1], z)
        rz = dot(g, z)
    pp = rz if preconditioner is None and lead is None else dot(z, z)
    outcome = jnp.where((max_steps > 0) & (rz > 0), count(RUNNING), TRUNCATED)
    outcome = jnp.where(size == 0, SOLVED, outcome)
    sums = {"rz": rz, "least": zero + 1, "ss": zero, "sp": zero, "pp": pp, "q": zero}
    seen = {"curvature": zero, "stiffness": zero, "steps": count(0), "outcome": outcome}
    start = _Carry(s=jnp.zeros_like(g), r=g, p=-z, **sums, **seen)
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
    )
