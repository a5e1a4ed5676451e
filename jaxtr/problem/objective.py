"""The user's objective, traced, as the flat problem that the core solves."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.core.arrays import Operator, dot
from jaxtr.core.factors import band
from jaxtr.core.problem import Box, Constraints, Evaluation, Point, Problem, Saturation
from jaxtr.problem import derivatives, fallback, points, precision, saturation
from jaxtr.problem.blocks import blocks_of
from jaxtr.problem.bounds import to_box
from jaxtr.problem.constraints import Outline, flat_sides
from jaxtr.problem.inputs import Inputs
from jaxtr.problem.least_squares import RobustLoss, shrunk
from jaxtr.problem.parameters import Layout
from jaxtr.problem.tracing import Traced
from jaxtr.problem.trees import Skeleton
from jaxtr.sparse.bridge import Handle

WIDE_ELEMENTS = 2**25  # the most that products taken together may hold in memory
MOST_WIDE = 64  # products; more at once are no quicker
COSTLY = 100  # operations for each variable, from which a better preconditioner pays


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """The user's functions as jaxprs of `(x, inputs)`, and how to differentiate them."""

    output: Traced  # the value or the residuals, then the arrays in aux
    hessp: Traced | None
    preconditioner: Traced | None
    loss: RobustLoss | None
    squares: bool = dataclasses.field(metadata={"static": True})
    sharded: bool = dataclasses.field(metadata={"static": True})
    way: str = dataclasses.field(metadata={"static": True})
    falls_back: bool = dataclasses.field(metadata={"static": True})  # see `fallback`
    constraints: "Objective | None" = None  # their output is the vector of their values
    terms: tuple[points.Term, ...] = ()  # of a sum over points
    sparse: Handle | None = None  # of a factor on the host
    dense_rows: Any = None  # a mask, of the output's Jacobian, that it leaves to CG

    @property
    def aux_skeleton(self) -> Skeleton:
        """That of the pair (output, aux)."""
        return self.output.program.output

    @property
    def outline(self) -> Outline | None:
        return None if self.constraints is None else self.constraints.aux_skeleton.leaves[1]

    @property
    def falls_back_throughout(self) -> bool:
        return self.falls_back and (self.constraints is None or self.constraints.falls_back)

    def with_fallback(self) -> "Objective":
        """The same, with differences for the derivatives that autodiff gets as NaN."""
        constraints = self.constraints and self.constraints.with_fallback()
        return dataclasses.replace(self, falls_back=True, constraints=constraints)

    def without_fallback(self) -> "Objective":
        return dataclasses.replace(self, falls_back=False)

    def sides(self, inputs: Inputs) -> Box:
        assert inputs.sides is not None
        assert self.outline is not None
        return flat_sides(inputs.sides, self.outline, inputs.layout.dtype)

    def eps(self, layout: Layout) -> float:
        return max(*layout.resolutions, float(jnp.finfo(self.output.program.shapes[0].dtype).eps))

    def raw(self, x: Array, inputs: Inputs) -> tuple[Array, tuple[Array, ...]]:
        output, *aux = self.output(x, inputs)
        return self._finished(x.dtype, output), tuple(aux)

    def _finished(self, dtype: Any, output: Array) -> Array:
        output = output.astype(dtype)
        return shrunk(self.loss, output)

    def value(
        self, x: Array, inputs: Inputs, outer: Operator | None = None
    ) -> tuple[Array, tuple[Array, ...]]:
        """With `outer`, that function of the output, and the output as aux."""
        output, aux = self.raw(x, inputs)
        if outer is not None:
            return outer(output), (output,)
        return dot(output, output) / 2 if self.squares else output, aux

    def _surroundings(self, inputs: Inputs) -> tuple[float, Any]:
        return self.eps(inputs.layout), to_box(inputs.bounds, inputs.layout)

    def _with_differences(
        self, x: Array, inputs: Inputs, gradient: Array, outer: Operator | None = None
    ) -> Array:
        if not self.falls_back:
            return gradient

        def entry(unit: Array) -> Array:
            return fallback.slope(
                lambda y: self.value(y, inputs, outer)[0], x, unit, *self._surroundings(inputs)
            )

        return fallback.entries(gradient, entry)

    def newton(self, x: Array, inputs: Inputs, outer: Operator | None = None) -> Evaluation:
        """With the true Hessian, whatever stands in for it during the solve."""

        def value(y: Array) -> tuple[Array, Any]:
            return self.value(y, inputs, outer)

        def slope_at(y: Array) -> tuple[Array, None]:
            slope = derivatives.gradient(value, self.way)(y)[0]
            return self._with_differences(y, inputs, slope, outer), None

        around = self._surroundings(inputs)
        f, aux, g, product = derivatives.linearize(value, x, self.way, *around)
        if not self.falls_back:
            return Evaluation(Point(x, f, g, aux), product)
        product = fallback.operator(product, derivatives.differenced(slope_at, x, *around))
        point = Point(x, f, self._with_differences(x, inputs, g, outer), aux)
        return Evaluation(point, product, differenced=_was_differenced(g, point))

    def jacobian(self, x: Array, inputs: Inputs) -> tuple[Array, Any, Operator, Operator]:
        """For a sum of squares: r, aux, v -> Jv and u -> J'u."""

        def residuals(y: Array) -> tuple[Array, Any]:
            return self.raw(y, inputs)

        around = self._surroundings(inputs)
        r, aux, jvp, vjp = derivatives.jacobian_products(residuals, x, self.way, *around)
        if self.falls_back:
            jvp = fallback.operator(jvp, derivatives.differenced(residuals, x, *around))
        return r, aux, jvp, vjp

    def gauss_newton(self, x: Array, inputs: Inputs) -> Evaluation:
        r, aux, jvp, vjp = self.jacobian(x, inputs)

        def differenced_where_nan(u: Array, pulled: Array) -> Array:
            # Forward mode fails only in the rows that are at fault, so the rest stay exact.
            return (
                fallback.entries(pulled, lambda unit: dot(jvp(unit), u))
                if self.falls_back
                else pulled
            )

        def product(v: Array, left_out: Array | None = None) -> Array:
            pushed = jvp(v) if left_out is None else jnp.where(left_out, 0, jvp(v))
            return differenced_where_nan(pushed, vjp(pushed))

        gradient = vjp(r)
        point = Point(x, dot(r, r) / 2, differenced_where_nan(r, gradient), aux)
        differenced = self.falls_back and _was_differenced(gradient, point)
        finish, at = functools.partial(self._finished, x.dtype), (x, r, point.gradient, vjp)
        given = self.terms, inputs, finish, lambda y: self.raw(y, inputs)[0], at
        return Evaluation(
            point,
            lambda v: self.newton(x, inputs).hessian(v),
            product,
            differenced,
            jvp,
            normal_equations=functools.partial(points.normal_equations, *given),
            thinned=functools.partial(product, left_out=self.dense_rows),
        )

    def in_blocks(self, problem: Problem, inputs: Inputs) -> Problem:
        """The same, quicker if it is a long sum of squares whose J'J will be formed."""
        usual = problem.gauss_newton and self.way == derivatives.FORWARD_OVER_REVERSE
        if not usual or self.falls_back or (blocks := blocks_of(self.output)) is None:
            return problem
        finish = functools.partial(self._finished, inputs.layout.dtype)

        def evaluate(x: Array) -> Evaluation:
            def hessian(v: Array) -> Array:
                return jax.jvp(lambda y: sums(y)[1], (x,), (v,))[1]

            sums = functools.partial(blocks.value_and_gradient, inputs=inputs, finish=finish)
            whole, (value, gradient) = problem.evaluate(x), sums(x)
            return whole._replace(
                point=whole.point._replace(fun=value, gradient=gradient),
                hessian=hessian,
                normal_matrix=functools.partial(blocks.normal_matrix, x, inputs, finish),
            )

        return dataclasses.replace(problem, evaluate=evaluate)

    def _given(self, hessp: Traced, x: Array, inputs: Inputs) -> Evaluation:
        g, (f, aux) = derivatives.gradient(lambda y: self.value(y, inputs), self.way)(x)
        point = Point(x, f, self._with_differences(x, inputs, g), aux)
        differenced = self.falls_back and _was_differenced(g, point)
        return Evaluation(point, lambda v: hessp(x, v, inputs)[0], differenced=differenced)

    def _used_by(self, x: Array, inputs: Inputs, rows: Array) -> Array:
        if not self.output.program.is_transparent:
            return jnp.any(rows)
        return saturation.used_by(lambda y: self.raw(y, inputs)[0], x, rows)

    def problem(self, inputs: Inputs) -> Problem:
        alone, given = self._unconstrained(inputs), self.constraints
        if given is None:
            return alone
        theirs = given._unconstrained(inputs)
        constraints = Constraints(
            self.sides(inputs),
            evaluate=lambda x, outer: given.newton(x, inputs, outer),
            jacobian=lambda x: given.jacobian(x, inputs)[2:],
            used_by=lambda x, rows: given._used_by(x, inputs, rows),
            saturation=theirs.saturation,
            dense_rows=given.dense_rows,
        )
        return dataclasses.replace(
            alone,
            eps=max(alone.eps, theirs.eps),
            product_error=max(alone.product_error, theirs.product_error),
            matmul_eps=max(alone.matmul_eps, theirs.matmul_eps),
            costly=alone.costly or theirs.costly,
            local=alone.local and theirs.local,
            coupled=True,  # one sum over all the variables is enough
            work=alone.work + theirs.work,
            product_width=min(alone.product_width, theirs.product_width),
            constraints=constraints,
        )

    def _unconstrained(self, inputs: Inputs) -> Problem:
        layout, program = inputs.layout, self.output.program
        (eps, box), size = self._surroundings(inputs), layout.flat.size
        hessp, preconditioner = self.hessp, self.preconditioner

        def evaluate(x: Array) -> Evaluation:
            if hessp is not None:
                return self._given(hessp, x, inputs)
            return self.gauss_newton(x, inputs) if self.squares else self.newton(x, inputs)

        def precondition(x: Array, v: Array) -> Array:
            assert preconditioner is not None
            return preconditioner(x, v, inputs)[0]

        def survey(point: Point) -> Saturation:
            if not program.is_transparent:
                each = jnp.ones_like(point.x, bool)
                return Saturation(each, ~each, ~each, each)
            return saturation.survey(lambda y: self.output.saturating_arguments(y, inputs), point.x)

        differenced = self.way == derivatives.DIFFERENCES and hessp is None
        ordinary = program.is_ordinary and (not hessp or hessp.program.is_ordinary)
        heavy, long_sums = program.work >= COSTLY * (size + 300), program.longest_sum > band.WIDTH
        costly = heavy or program.uses("while", "callback")
        width = min(WIDE_ELEMENTS // (program.elements + size), MOST_WIDE) if ordinary else 1
        return Problem(
            evaluate=evaluate,
            size=size,
            sparse=self.sparse and self.sparse.factor(layout.flat),
            eps=eps,
            product_error=eps ** (2 / 3 if differenced else 1),
            matmul_eps=precision.coarsest(program.precisions),
            gauss_newton=self.squares and hessp is None,
            damped_cost=0
            if hessp or preconditioner
            else points.cost(self.terms, inputs, program.work),
            costly=costly,
            local=not (long_sums and heavy),
            coupled=long_sums or costly,
            work=program.work,
            exponential=program.is_exponential,
            saturation=survey if program.saturates else None,
            piecewise=program.is_piecewise,
            gradients_per_product=2 if differenced else 0,
            product_width=max(width, 1),
            sharded=self.sharded,
            preconditioner=None if preconditioner is None else precondition,
            box=box,
            rounding=layout.rounding(),
        )


def _was_differenced(gradient: Array, point: Point) -> Array:
    return jnp.any(jnp.isnan(gradient)) & ~jnp.any(jnp.isnan(point.gradient))
