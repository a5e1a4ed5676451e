"""The Hessian at a minimiser: which bounds are active, whether it is singular, and solves with it.

Derivatives of the solution and `covariance` both ask here, and the tests are the solver's own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core import bounds, cg, factors, whitening
from jaxtr.core.arrays import (
    Operator,
    count,
    divide,
    dot,
    eps_of,
    largest,
    length,
    matmul,
    pseudo_random,
)
from jaxtr.core.preconditioners import diagonal
from jaxtr.core.problem import Point, Problem
from jaxtr.core.tolerances import FEW, STEADY, jitter

MOST_ROUNDS = 8  # of whitening; each gains the digits of the dtype, less two
MOST_FACES = 4
LOOKS = 3  # at curvature that may be rounding, which could pass any one of them by chance

Curvature = Callable[[Array], Operator]  # x -> products there


class Factor(NamedTuple):
    """What is known of H on the free variables."""

    basis: Array  # T, as rows, if H is formed; otherwise a scale
    matrix: Array  # T'HT, if H is formed; otherwise H's softest direction, with p'Hp = 1
    sensitivity: Array
    condition: Array
    definite: Array


class Formed:
    """H by whitening, which holds for any correlation that the dtype can carry."""

    def __init__(self, problem: Problem, like: Array) -> None:
        self.problem, self.like = problem, like

    def measure(self, product: Operator, free: Array, basis: Array) -> whitening.Measured:
        wide = self.problem.takes_together(len(basis))
        images = whitening.products(product, basis, self.like, wide)
        return whitening.measure(basis, jnp.where(free.ravel()[None, :], images, basis))

    def factor(self, product: Operator, free: Array) -> Factor:
        n, error = self.like.size, self.problem.product_error
        eye, no = jnp.eye(n, dtype=self.like.dtype), jnp.asarray(False)

        def whiten(carry: tuple[Factor, Array, Array]) -> tuple[Factor, Array, Array]:
            before, first = self.measure(product, free, carry[0].basis), carry[1] == 0
            scale = jnp.where(first, whitening.unit_scale(before.matrix, 1), 1)
            before = whitening.rescaled(before, scale)
            found = whitening.survey(before, error)
            basis, matrix = whitening.whiten(before, found, 1, eps_of(eye) ** 2 * eye, n > FEW)
            settled = whitening.is_steady(jnp.abs(before.matrix), 1) | found.null
            curvature = whitening.diagonal(matrix)
            settled = jnp.all(settled) & ~first
            settled &= whitening.distortion(curvature, ~found.null) < 0.5
            definite = settled & jnp.all(~found.null & (curvature > 0.5))
            sensitivity = found.sensitivity.reshape(self.like.shape)
            factor = Factor(basis, matrix, sensitivity, largest(found.lengths), definite)
            return factor, carry[1] + 1, settled

        start = Factor(eye, eye, self.like, jnp.zeros((), eye.dtype), no), count(0), no
        return lax.while_loop(lambda c: ~c[2] & (c[1] < MOST_ROUNDS), whiten, start)[0]

    def middle(self, factor: Factor) -> Array:
        """inv(T'HT), which is so near I that one correction will do."""
        return 2 * jnp.eye(self.like.size, dtype=self.like.dtype) - factor.matrix

    def solve(self, product: Operator, factor: Factor, b: Array) -> Array:
        u = matmul(self.middle(factor), matmul(factor.basis, b.ravel()))
        return matmul(u, factor.basis).reshape(b.shape)

    def change(self, product: Operator, free: Array, factor: Factor, step_length: Array) -> Array:
        """The largest relative change of curvature, under another Hessian."""
        matrix = self.measure(product, free, step_length * factor.basis).matrix
        return largest(matrix / step_length**2 - factor.matrix)


class MatrixFree:
    """H by CG in scaled variables, under the sparse factor of `factorisable` if there is one."""

    def __init__(self, problem: Problem, like: Array, factorisable: Any) -> None:
        # A smaller eigenvalue is lost in the error of the products.
        self.least, self.like = min(8 * problem.product_error, 0.01), like
        self.sparse, self.factorisable = problem.sparse, factorisable

    def _run(self, product: Operator, scale: Array, b: Array) -> tuple[Array, cg.Solution, Array]:
        size, eps, preconditioner = largest(b), eps_of(b), None
        unit = divide(b, size)
        far = length(unit) / self.least
        steps = min(20 * b.size + 100, 2**30)
        truncation = cg.Truncation(far, far, eps**0.8 / b.size**0.25, steps)
        if self.sparse is not None:
            source, free = factors.Source(self.sparse, self.factorisable, scale), scale > 0
            held = source.build(free, count(steps))
            preconditioner = source.preconditioner(held, free, held.factor.found)
        solution = cg.truncated_cg(
            lambda v: scale * product(scale * v), -unit, truncation, preconditioner
        )
        # Under a factor CG never sees the stiff directions, but the scale has made those about one.
        stiffest = jnp.maximum(solution.largest_eigenvalue, float(self.sparse is not None))
        weakest = divide(-2 * solution.model, solution.length**2)
        resolved = (size == 0) | (weakest > self.least * stiffest)
        return size * scale * solution.step, solution, (solution.outcome == cg.SOLVED) & resolved

    def factor(self, product: Operator, free: Array) -> Factor:
        scale, curved = diagonal.equilibrate(product, jnp.ones_like(self.like))
        # A singular H allows no solve for a pseudo-random vector.
        noise, scale = jnp.where(free, pseudo_random(scale), 0), jnp.where(free, scale, 0)
        soft, solution, solved = self._run(product, scale, noise)
        root = largest(noise) * jnp.sqrt(jnp.abs(2 * solution.model))
        condition = divide(largest(noise) * solution.length, root)
        return Factor(scale, divide(soft, root), jnp.where(curved, 1 / scale, 0), condition, solved)

    def is_definite(self, product: Operator, factor: Factor) -> Array:
        """Of another matrix, in the same scale."""
        noise = jnp.sign(factor.basis) * pseudo_random(self.like)
        return self._run(product, factor.basis, noise)[2]

    def solve(self, product: Operator, factor: Factor, b: Array) -> Array:
        solution, _, solved = self._run(product, factor.basis, factor.basis * b)
        return jnp.where(solved, solution, jnp.nan)

    def change(self, product: Operator, free: Array, factor: Factor, step_length: Array) -> Array:
        soft = step_length * factor.matrix
        return jnp.where(jnp.any(free), jnp.abs(dot(soft, product(soft)) / step_length**2 - 1), 0)


class Local(NamedTuple):
    """The neighbourhood of a point that a solve has ended at."""

    free: Array
    below: Array  # of the variables that are not free, those on their lower bound
    factor: Factor
    newton: Array  # the step to the minimiser
    regular: Array  # H is positive definite, and would still be at the minimiser itself


def restricted(product: Operator, free: Array) -> Operator:
    return lambda v: jnp.where(free, product(jnp.where(free, v, 0)), 0)


def _on_face(way: Any, problem: Problem, curvature: Curvature, point: Point, free: Array) -> Local:
    x, product = point.x, restricted(curvature(point.x), free)
    factor = way.factor(product, free)
    newton = jnp.where(free, -way.solve(product, factor, jnp.where(free, point.gradient, 0)), 0)
    # Beside a valley of minima, H has a curvature in proportion to the distance. That is no real
    # curvature, and shows itself by changing with the Newton step, or with the rounding of x.
    suspect = whitening.NOISE * problem.product_error * factor.condition**2 > 1
    allowed = 0.05 + 4 * problem.product_error * factor.condition
    allowed = jnp.where(suspect, jnp.minimum(allowed, STEADY), STEADY)

    def look(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        noise = jitter(problem.eps, x, carry[0])
        nearby = bounds.feasible(problem, x + newton + jnp.where(free, noise, 0))
        step_length = 0.7 + 0.1 * carry[0].astype(x.dtype)
        change = way.change(restricted(curvature(nearby), free), free, factor, step_length)
        return carry[0] + 1, change <= allowed

    looks = jnp.where(suspect, LOOKS, 1)
    regular = lax.while_loop(lambda c: c[1] & (c[0] < looks), look, (count(0), factor.definite))[1]
    return Local(free, jnp.zeros_like(free), factor, newton, regular)


def examine(
    way: Any, problem: Problem, curvature: Curvature, point: Point, held: Array | bool = False
) -> Local:
    """A bound is active if it holds its variable, or would once the Newton step was taken."""
    x, gradient, sides = point.x, point.gradient, problem.box
    movable = jnp.ones_like(x, dtype=bool) ^ held
    if sides is None:
        return _on_face(way, problem, curvature, point, movable)

    def pin(carry: tuple[Local, Array, Array, Array]) -> tuple[Local, Array, Array, Array]:
        _, free, below, faces = carry
        local = _on_face(way, problem, curvature, point, free)._replace(below=below)
        # Without a Newton step, each variable takes its own, no longer than its gradient.
        own = -gradient / jnp.maximum(local.factor.sensitivity**2, 1)
        step = jnp.where(local.regular, local.newton, own)
        under, over = free & (step <= sides.lower - x), free & (step >= sides.upper - x)
        return local, free & ~under & ~over, below | under, faces + 1

    def going(carry: tuple[Local, Array, Array, Array]) -> Array:
        return (carry[3] == 0) | (jnp.any(carry[0].free != carry[1]) & (carry[3] < MOST_FACES))

    free = movable & ~bounds.active(sides, point)
    start = free, ~free & (x <= sides.lower) & (gradient >= 0), count(0)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(pin, (None, *start))[0])
    return lax.while_loop(going, pin, (blank, *start))[0]
