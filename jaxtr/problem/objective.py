"""The user's objective, checked and traced, as the flat problem that the core solves."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.core.arrays import Operator, dot, is_sharded
from jaxtr.core.linear import Inverse
from jaxtr.core.state import GAUSS_NEWTON, NEWTON, Curvature, Point, Problem
from jaxtr.problem import derivatives
from jaxtr.problem.bounds import Bounds, check_order, split_bounds, to_box
from jaxtr.problem.least_squares import SumOfSquares, flat_residuals
from jaxtr.problem.options import Options
from jaxtr.problem.parameters import Layout, is_complex
from jaxtr.problem.tracing import Traced, trace
from jaxtr.problem.trees import Skeleton, Split, is_data, split

WIDE_ELEMENTS = 2**25  # the most that products taken together may hold in memory
COSTLY = 100  # operations for each variable, from which a better preconditioner pays


class Inputs(NamedTuple):
    """All that the user gave, but for the start and the options."""

    layout: Layout
    functions: Split  # fun, hessp and preconditioner, which may be pytrees that hold arrays
    args: Split
    bounds: Split | None


def split_functions(fun: Any, hessp: Any = None, preconditioner: Any = None) -> Split:
    if not callable(fun):
        raise TypeError(f"`fun` must be a function (x, *args) -> scalar, not {fun!r}.")
    for name, function in (("hessp", hessp), ("preconditioner", preconditioner)):
        if function is not None and not callable(function):
            raise TypeError(f"`{name}` must be a function (x, v, *args) -> pytree like x.")
    return split((fun, hessp, preconditioner))


def split_args(args: Any) -> Split:
    """Anything but a plain tuple is one argument, a NamedTuple of data included."""
    return split(args if type(args) is tuple else (args,), is_data)


def gather(
    layout: Layout,
    fun: Callable[..., Any],
    args: Any,
    bounds: Bounds | None = None,
    hessp: Callable[..., Any] | None = None,
    preconditioner: Callable[..., Any] | None = None,
) -> Inputs:
    functions, box = split_functions(fun, hessp, preconditioner), split_bounds(bounds)
    check_order(box, layout)
    return Inputs(layout, functions, split_args(args), box)


def _scalar(value: Any) -> Array:
    if not (is_data(value) or isinstance(value, int)):
        hint = (
            "If it returns (value, aux), pass `has_aux=True`." if isinstance(value, tuple) else ""
        )
        raise TypeError(f"The objective must return a scalar, not {type(value).__name__}. {hint}")
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(
            f"The objective must return a scalar, but returned shape {value.shape}. Sum it, or, "
            "if these are residuals, minimise `jaxtr.sum_of_squares(fun)`."
        )
    if is_complex(value.dtype):
        raise TypeError("The objective must be real, not complex. Use `jnp.abs` or `jnp.real`.")
    return (
        value.reshape(())
        if jnp.issubdtype(value.dtype, jnp.floating)
        else value.astype(float).sum()
    )


def _evaluate(has_aux: bool, x: Array, inputs: Inputs) -> tuple[Array, Any]:
    """The value, or the residuals of a sum of squares, and the auxiliary output."""
    fun = inputs.functions.tree[0]
    squares = isinstance(fun, SumOfSquares)
    if squares:
        fun, has_aux = fun.residuals, has_aux or fun.has_aux
    output = fun(inputs.layout.tree(x), *inputs.args.tree)
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With `has_aux=True` the objective must return a pair (value, aux).")
    output, aux = output if has_aux else (output, None)
    return flat_residuals(output) if squares else _scalar(output), aux


def _operator(name: str, x: Array, v: Array, inputs: Inputs) -> Array:
    """The user's `hessp` or `preconditioner`, on flat arrays."""
    layout, is_hessp = inputs.layout, name == "hessp"
    function = inputs.functions.tree[1 if is_hessp else 2]
    output = function(layout.tree(x), layout.tangent_tree(v, not is_hessp), *inputs.args.tree)
    try:
        leaves = [jnp.asarray(leaf) for leaf in layout.pick(output)]
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must return a pytree with the structure of x.") from error
    shapes = tuple(leaf.shape for leaf in leaves)
    if shapes != layout.shapes:
        raise ValueError(f"`{name}` must return the shapes of x, {layout.shapes}, not {shapes}.")
    return layout.flatten([leaf.conj() if is_hessp else leaf for leaf in leaves])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """The user's functions as jaxprs of `(x, inputs)`, and how to differentiate them."""

    output: Traced  # the value or the residuals, then the arrays in aux
    hessp: Traced | None
    preconditioner: Traced | None
    squares: bool = dataclasses.field(metadata={"static": True})
    sharded: bool = dataclasses.field(metadata={"static": True})
    way: str = dataclasses.field(metadata={"static": True})

    @property
    def aux_skeleton(self) -> Skeleton:
        """That of the pair (output, aux)."""
        return self.output.program.output

    def eps(self, layout: Layout) -> float:
        return max(*layout.resolutions, float(jnp.finfo(self.output.program.shapes[0].dtype).eps))

    def is_costly(self, x: Array | jax.ShapeDtypeStruct) -> bool:
        program = self.output.program
        return program.uses("while", "callback") or program.work >= COSTLY * (x.size + 300)

    def raw(self, x: Array, inputs: Inputs) -> tuple[Array, tuple[Array, ...]]:
        output, *aux = self.output(x, inputs)
        return output.astype(x.dtype), tuple(aux)

    def value(self, x: Array, inputs: Inputs) -> tuple[Array, tuple[Array, ...]]:
        output, aux = self.raw(x, inputs)
        return dot(output, output) / 2 if self.squares else output, aux

    def hessian(self, x: Array, inputs: Inputs) -> Operator:
        """Products with the true Hessian, whatever stands in for it during the solve."""
        box, eps = to_box(inputs.bounds, inputs.layout), self.eps(inputs.layout)
        return derivatives.linearize(lambda x: self.value(x, inputs), x, self.way, eps, box)[3]

    def jacobian(self, x: Array, inputs: Inputs) -> tuple[Array, Any, Operator, Operator]:
        """For a sum of squares: r, aux, v -> Jv and u -> J'u."""
        box, eps = to_box(inputs.bounds, inputs.layout), self.eps(inputs.layout)
        return derivatives.jacobian_products(lambda x: self.raw(x, inputs), x, self.way, eps, box)

    def product_error(self, layout: Layout) -> float:
        return self.eps(layout) ** (2 / 3 if self.way == derivatives.DIFFERENCES else 1)

    def inverse_hessian(self, x: Array, inputs: Inputs, free: Array) -> Inverse:
        return Inverse(self.hessian(x, inputs), free, x, self.product_error(inputs.layout))

    def problem(self, inputs: Inputs) -> Problem:
        layout, program = inputs.layout, self.output.program
        box, eps = to_box(inputs.bounds, layout), self.eps(layout)
        hessp, preconditioner = self.hessp, self.preconditioner

        def value(x: Array) -> tuple[Array, Any]:
            return self.value(x, inputs)

        def linearize(x: Array) -> tuple[Point, Curvature]:
            if hessp is not None:
                g, (f, aux) = derivatives.gradient(value, self.way)(x)
                return Point(x, f, g, aux), Curvature(lambda v: hessp(x, v, inputs)[0])
            if self.squares:
                r, aux, push, pull = self.jacobian(x, inputs)
                curvature = Curvature(lambda v: pull(push(v)), lambda v: self.hessian(x, inputs)(v))
                return Point(x, dot(r, r) / 2, pull(r), aux), curvature
            f, aux, g, product = derivatives.linearize(value, x, self.way, eps, box)
            return Point(x, f, g, aux), Curvature(product)

        small = program.elements * layout.flat.size <= WIDE_ELEMENTS
        differenced = self.way == derivatives.DIFFERENCES and hessp is None
        return Problem(
            linearize=linearize,
            eps=eps,
            daring=GAUSS_NEWTON if self.squares and hessp is None else NEWTON,
            costly=self.is_costly(layout.flat),
            gradients_per_product=2 if differenced else 0,
            wide_products=small
            and program.is_ordinary
            and (not hessp or hessp.program.is_ordinary),
            sharded=self.sharded,
            preconditioner=(lambda x, v: preconditioner(x, v, inputs)[0])
            if preconditioner
            else None,
            box=box,
            rounding=layout.rounding(),
        )


def stage(x: Array, inputs: Inputs, options: Options) -> Objective:
    """Trace the user's functions, and find how they can be differentiated."""
    fun, hessp, preconditioner = inputs.functions.tree

    def operator(name: str) -> Traced:
        return trace(lambda *values: _operator(name, *values), x, x, inputs)

    objective = Objective(
        output=trace(lambda *values: _evaluate(options.has_aux, *values), x, inputs),
        hessp=None if hessp is None else operator("hessp"),
        preconditioner=None if preconditioner is None else operator("preconditioner"),
        squares=isinstance(fun, SumOfSquares),
        sharded=is_sharded(x),
        way=derivatives.WAYS[0],
    )
    program = objective.output.program
    if options.derivatives == "auto" and program.is_ordinary and not program.uses("custom_jvp"):
        return objective

    def attempt(way: str) -> None:
        def derive(objective: Objective, x: Array, inputs: Inputs) -> Any:
            point, curvature = objective.problem(inputs).linearize(x)
            return point, [product(x) for product in curvature if product is not None]

        # Derivatives of the solution need products too, even where `hessp` spares the solve them.
        candidate = dataclasses.replace(objective, way=way, hessp=None)
        traced = jax.jit(derive).trace(candidate, x, inputs)
        # Forward mode through a custom_vjp traces, and fails only when it is lowered.
        if not program.is_ordinary:
            traced.lower()

    ways = derivatives.WAYS if options.derivatives == "auto" else (options.derivatives,)
    return dataclasses.replace(objective, way=derivatives.first_that_works(attempt, ways))
