"""Traces a user's function once, so that everything after works on its jaxpr."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import Array
from jax.extend import core

from jaxtr.problem.trees import Skeleton, is_traced, split

# Beyond these, a primitive may lack the rules that forward over reverse needs, or take any time.
_UNUSUAL = ("custom_vjp", "while", "callback", "ffi", "custom_vmap")

_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A jaxpr and its constants. It is compared by identity, which `jax.jit` keeps stable."""

    jaxpr: core.Jaxpr
    constants: tuple[Any, ...]  # None where the function closed over a traced value
    output: Skeleton
    shapes: tuple[jax.ShapeDtypeStruct, ...]  # of the arrays in the output
    primitives: frozenset[str]
    elements: int  # in all its intermediate arrays: a rough measure of memory
    work: int  # and one of time, in elementwise operations

    def uses(self, *names: str) -> bool:
        return any(name in primitive for name in names for primitive in self.primitives)

    @property
    def is_ordinary(self) -> bool:
        return not self.uses(*_UNUSUAL)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A traced function. Values that it closed over are leaves, so derivatives can reach them."""

    captured: tuple[Array, ...]
    program: Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *inputs: Any) -> list[Array]:
        """The arrays in the output."""
        captured = iter(self.captured)
        constants = [next(captured) if c is None else c for c in self.program.constants]
        return jax.core.eval_jaxpr(self.program.jaxpr, constants, *jax.tree.leaves(inputs))


def _equations(jaxpr: core.Jaxpr, repeats: int = 1) -> Iterator[tuple[core.JaxprEqn, int]]:
    for equation in jaxpr.eqns:
        yield equation, repeats
        length = equation.params["length"] if equation.primitive.name == "scan" else 1
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner, repeats * length)


def _shape(variable: Any) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def _elements(equation: core.JaxprEqn) -> int:
    return sum(math.prod(_shape(variable)) for variable in equation.outvars)


def _work(equation: core.JaxprEqn) -> int:
    if equation.primitive.name != "dot_general":
        return _elements(equation)
    summed, shape = equation.params["dimension_numbers"][0][0], _shape(equation.invars[0])
    # Matrix kernels do about four multiplications in the time of one elementwise operation.
    return _elements(equation) * (1 + math.prod(shape[axis] for axis in summed) // 4)


def trace(function: Callable[..., Any], *examples: Any) -> Traced:
    skeletons = []

    def arrays_of(*inputs: Any) -> tuple[Array, ...]:
        output = split(function(*inputs))
        skeletons.append(output.skeleton)
        return output.arrays

    try:
        closed, shapes = jax.make_jaxpr(arrays_of, return_shape=True)(*examples)
    except _TRACING_ERRORS as error:
        error.add_note(
            "jaxtr traces your function with JAX, where x and the floats and arrays in `args` have "
            "no value yet. Use `jax.numpy` in place of NumPy or `math`, and `jnp.where` or "
            "`lax.cond` in place of a Python `if`. For a NumPy objective with its own gradient, "
            "call `scipy.optimize.minimize(fun, x0, jac=jac, method=jaxtr.scipy_method)`."
        )
        raise
    equations = list(_equations(closed.jaxpr))
    program = Program(
        jaxpr=closed.jaxpr,
        constants=tuple(None if is_traced(c) else c for c in closed.consts),
        output=skeletons[0],
        shapes=tuple(shapes),
        primitives=frozenset(equation.primitive.name for equation, _ in equations),
        elements=sum(repeats * _elements(equation) for equation, repeats in equations),
        work=sum(repeats * _work(equation) for equation, repeats in equations),
    )
    return Traced(tuple(c for c in closed.consts if is_traced(c)), program)
