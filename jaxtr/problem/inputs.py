"""All that the user gave, checked, and calls of their functions on flat arrays."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.problem import intake
from jaxtr.problem.bounds import Bounds, check_order, split_bounds
from jaxtr.problem.constraints import Outline, flat_values, split_constraints
from jaxtr.problem.least_squares import Squares, shrunk, with_aux
from jaxtr.problem.parameters import Layout, is_complex
from jaxtr.problem.trees import Split, anonymous, is_data, split


class Inputs(NamedTuple):
    """All that the user gave, but for the start and the options."""

    layout: Layout
    functions: Split  # fun, hessp, preconditioner and the constraints'; they may hold arrays
    args: Split
    bounds: Split | None
    sides: Split | None  # of the constraints

    @property
    def is_mutable(self) -> bool:
        return self.functions.skeleton.is_mutable or self.args.skeleton.is_mutable

    def call(self, function: Callable[..., Any], *leading: Any) -> Any:
        return intake.call(functools.partial(function, *leading), self.args.tree, self.layout.dtype)

    def anonymous(self) -> "Inputs":
        """Only the arrays of the functions and arguments, which are all that a trace needs."""
        return self._replace(functions=anonymous(self.functions), args=anonymous(self.args))


def split_functions(
    fun: Any, hessp: Any, preconditioner: Any, constraints: tuple[Any, ...]
) -> Split:
    if not callable(fun):
        raise TypeError(f"`fun` must be a function (x, *args) -> scalar, not {fun!r}.")
    for name, function in (("hessp", hessp), ("preconditioner", preconditioner)):
        if function is not None and not callable(function):
            raise TypeError(f"`{name}` must be a function (x, v, *args) -> pytree like x.")
    return split((fun, hessp, preconditioner, constraints), watchful=True)


def split_args(args: Any) -> Split:
    return split(intake.checked(intake.as_tuple(args)), is_data, watchful=True)


def gather(
    layout: Layout,
    fun: Callable[..., Any],
    args: Any,
    bounds: Bounds | None = None,
    hessp: Callable[..., Any] | None = None,
    preconditioner: Callable[..., Any] | None = None,
    constraints: Any = None,
) -> Inputs:
    conditions, sides = split_constraints(constraints)
    functions, box = split_functions(fun, hessp, preconditioner, conditions), split_bounds(bounds)
    check_order(box, layout)
    return Inputs(layout, functions, split_args(args), box, sides)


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


def call_objective(has_aux: bool, x: Array, inputs: Inputs) -> tuple[Array, Any]:
    """The value, or the residuals of a sum of squares, and the auxiliary output."""
    fun = inputs.functions.tree[0]
    if isinstance(fun, Squares):
        return inputs.call(fun.flat, has_aux, inputs.layout.tree(x))
    value, aux = with_aux(inputs.call(fun, inputs.layout.tree(x)), has_aux)
    return _scalar(value), aux


def call_term(k: int, has_aux: bool, x: Array, inputs: Inputs) -> Array:
    """The residuals of one term, whose `over` has been replaced by one point."""
    fun = inputs.functions.tree[0]
    term = fun.terms[k]
    r = inputs.call(term.at, term.over, has_aux and not fun.has_aux, inputs.layout.tree(x))[0]
    return r if term is fun else shrunk(term.loss, r)


def call_constraints(x: Array, inputs: Inputs) -> tuple[Array, Outline]:
    assert inputs.sides is not None
    values = [inputs.call(fun, inputs.layout.tree(x)) for fun in inputs.functions.tree[3]]
    return flat_values(values, inputs.sides)


def call_operator(name: str, x: Array, v: Array, inputs: Inputs) -> Array:
    """The user's `hessp` or `preconditioner`, on flat arrays."""
    layout, is_hessp = inputs.layout, name == "hessp"
    function = inputs.functions.tree[1 if is_hessp else 2]
    output = inputs.call(function, layout.tree(x), layout.tangent_tree(v, not is_hessp))
    try:
        leaves = [jnp.asarray(leaf) for leaf in layout.pick(output)]
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must return a pytree with the structure of x.") from error
    shapes = tuple(leaf.shape for leaf in leaves)
    if shapes != layout.shapes:
        raise ValueError(f"`{name}` must return the shapes of x, {layout.shapes}, not {shapes}.")
    return layout.flatten([leaf.conj() if is_hessp else leaf for leaf in leaves])
