"""What the examination knows of x, and of each variable, before it takes a probe."""

import jax.numpy as jnp

from jaxtr.core import bounds
from jaxtr.core.arrays import divide, dot, finite_or, length, total
from jaxtr.core.curvature_test import CurvatureTest
from jaxtr.core.iterate import Preconditioned
from jaxtr.core.problem import Problem, Saturation
from jaxtr.core.tolerances import CLEAR, NEGLIGIBLE, flat, value_error, working


class Site:
    def __init__(
        self, problem: Problem, state: Preconditioned, test: CurvatureTest, known: Saturation
    ):
        assert test.scale is not None
        (x, fun, gradient, *_), start, eps = state.point, state.start, working(problem.eps)
        self.problem, self.state, self.test, self.known = problem, state, test, known
        self.x, self.fun, self.eps, self.cache = x, fun, eps, state.cache

        # No bound holds a free variable, and one that is inside is on none.
        self.free = free = (test.scale > 0) | ~test.ran
        self.inside = free if problem.box is None else free & bounds.interior(problem.box, x)
        self.span = span = jnp.where((x != 0) | (start != 0), jnp.maximum(abs(x), abs(start)), 1)
        self.onward = jnp.where(jnp.where(x == start, x, x - start) < 0, -span, span)
        self.sensitivity = root = jnp.where(free, state.cache.sensitivity, 0)  # of H's diagonal
        self.felt = root > 0
        self.own_step = jnp.clip(finite_or(-divide(divide(gradient, root), root), 0), -span, span)
        self.magnitude, self.travelled = length(root * x), length(root * (x - start))
        self.start_squared = dot(start, start)

        # A variable is faint if, over its span, the model changes by less than this. Where f is
        # near zero, what hides it is the rounding of the others.
        error, tiny = value_error(eps, fun), jnp.finfo(x.dtype).tiny
        self.rounding = jnp.maximum(CLEAR**2 * error + (flat(eps) * self.magnitude) ** 2, tiny)
        effect = (root * span) ** 2 + abs(gradient) * span
        self.faint = free & (effect <= jnp.maximum(self.rounding, tiny / eps**2))
        if (box := problem.box) is not None and problem.exponential:  # any slope holds it there
            self.faint |= ~free & (x != 0) & (effect <= error) & (box.lower < box.upper)
        self.idle = self.faint & ((root == 0) | (effect <= eps * self.rounding))  # far below that

        # A variable has vanished if it has come to zero, but for rounding. A dead unit's weights
        # stop short of that, and what is left of them gives its bias this much effect, at most.
        self.vanished = abs(x) <= flat(eps) * state.cache.reach
        shrunk = jnp.where(free, ~self.faint, x == 0) & (abs(x) <= state.cache.reach / CLEAR**2)
        self.dead = shrunk & ((terms := (root * x) ** 2) <= CLEAR**3 * error) & (start != 0)
        left = total(jnp.where(shrunk & (terms <= CLEAR * self.rounding), terms + tiny, 0))
        self.has_dead, self.leftover = left > 0, jnp.minimum(CLEAR**3 * left, NEGLIGIBLE * abs(fun))
