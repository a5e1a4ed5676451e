"""Traces a user's function once, so that everything after works on its jaxpr."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
from jax import Array
from jax.extend import core

from jaxtr.problem import precision, saturation
from jaxtr.problem.fingerprint import fingerprint, with_constants
from jaxtr.problem.saturation import is_literal_over
from jaxtr.problem.trees import Skeleton, is_traced, split

# Beyond these, a primitive may lack the rules that forward over reverse needs, or take any time.
_UNUSUAL = ("custom_vjp", "while", "callback", "ffi", "custom_vmap")
# These are finite at a point where a derivative is not.
_ROOTS = ("pow", "sqrt", "cbrt", "acos", "asin", "acosh", "atan2")
# These choose between smooth pieces.
_SWITCHES = {"max", "min", "abs", "sign", "clamp", "select_n", "cond", "sort", "top_k"}
_SWITCHES |= {"reduce_max", "reduce_min", "gt", "ge", "lt", "le"}

TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A jaxpr, and what can be told from it."""

    jaxpr: core.Jaxpr | None  # None if the function can only be run
    constants: tuple[Any, ...]  # None for each that is passed in
    output: Skeleton
    shapes: tuple[jax.ShapeDtypeStruct, ...]  # of the arrays in the output
    primitives: frozenset[str] = frozenset()
    elements: int = 0  # in all its intermediate arrays: a rough measure of memory
    work: int = 0  # and one of time, in elementwise operations
    longest_sum: int = 0  # in a matrix product
    has_roots: bool = False  # of something that depends on x, and may be zero
    divides: bool = False  # by something that depends on x
    function: Callable[..., Any] | None = None  # called in place of the jaxpr, for debugging
    key: Hashable = dataclasses.field(default_factory=object)  # what programs are compared by

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self.key == other.key)

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.key)

    @property
    def is_exponential(self) -> bool:
        return bool(self.primitives & saturation.PRIMITIVES.keys())

    @property
    def saturates(self) -> bool:
        return self.is_exponential or self.divides or not self.is_transparent

    @property
    def is_piecewise(self) -> bool:
        return bool(self.primitives & _SWITCHES) or not self.is_transparent

    @property
    def is_transparent(self) -> bool:
        """Its jaxpr shows all that it computes."""
        return self.jaxpr is not None and self.is_ordinary

    def uses(self, *names: str) -> bool:
        return any(name in primitive for name in names for primitive in self.primitives)

    @functools.cached_property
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
        if self.program.function is not None:
            return list(self.program.function(*inputs))
        assert self.program.jaxpr is not None
        return jax.core.eval_jaxpr(self.program.jaxpr, self._constants(), *jax.tree.leaves(inputs))

    def _constants(self) -> list[Any]:
        captured = iter(self.captured)
        return [next(captured) if c is None else c for c in self.program.constants]

    def values_of(self, variables: list[Any], *inputs: Any) -> list[Array]:
        """Any variables of the jaxpr, in place of its outputs."""
        assert self.program.jaxpr is not None
        exposed = self.program.jaxpr.replace(outvars=variables)
        return jax.core.eval_jaxpr(exposed, self._constants(), *jax.tree.leaves(inputs))

    def saturating_arguments(self, x: Array, inputs: Any) -> Iterator[tuple[str, Array]]:
        jaxpr = self.program.jaxpr
        assert jaxpr is not None
        return saturation.arguments(jaxpr, self._constants(), jax.tree.leaves((x, inputs)))

    def derived(self, derivatives: core.ClosedJaxpr) -> "Traced":
        """The same, but unequal to a trace whose custom rules give other derivatives."""
        if not isinstance(self.program.key, tuple):
            return self
        key = self.program.key, with_constants(derivatives)
        return Traced(self.captured, dataclasses.replace(self.program, key=key))


def equations_of(jaxpr: core.Jaxpr, repeats: int = 1) -> Iterator[tuple[core.JaxprEqn, int]]:
    for equation in jaxpr.eqns:
        yield equation, repeats
        length = equation.params["length"] if equation.primitive.name == "scan" else 1
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations_of(inner, repeats * length)


def _shape(variable: Any) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def _elements(equation: core.JaxprEqn) -> int:
    return sum(math.prod(_shape(variable)) for variable in equation.outvars)


def _summed(equation: core.JaxprEqn) -> int:
    if equation.primitive.name != "dot_general":
        return 0
    summed, shape = equation.params["dimension_numbers"][0][0], _shape(equation.invars[0])
    return math.prod(shape[axis] for axis in summed)


def _work(equation: core.JaxprEqn) -> int:
    # Matrix kernels do about four multiplications in the time of one elementwise operation.
    return _elements(equation) * (1 + _summed(equation) // 4)


def dependent(jaxpr: core.Jaxpr, sources: Any) -> Iterator[tuple[core.JaxprEqn, list[bool]]]:
    """The equations that depend on the sources, each with which of its operands do."""
    varying = set(sources)
    for equation in jaxpr.eqns:
        varies = [isinstance(atom, core.Var) and atom in varying for atom in equation.invars]
        if any(varies):
            varying.update(equation.outvars)
            yield equation, varies
            for inner in core.jaxprs_in_params(equation.params):
                yield from dependent(inner, inner.invars)


def _has_roots(jaxpr: core.Jaxpr) -> bool:
    shifted = set()
    for equation, _ in dependent(jaxpr, jaxpr.invars[:1]):
        name, atoms = equation.primitive.name, equation.invars
        if name == "add" and any(is_literal_over(atom, 0) for atom in atoms):
            shifted.update(equation.outvars)  # as in sqrt(x² + 1e-8)
        harmless = not isinstance(atoms[0], core.Var) or atoms[0] in shifted
        harmless |= name == "pow" and is_literal_over(atoms[1], 1.99)
        if name in _ROOTS and not harmless:
            return True
    return False


def _divides(jaxpr: core.Jaxpr) -> bool:
    return any(
        (place := saturation.denominator(equation)) is not None and varies[place]
        for equation, varies in dependent(jaxpr, jaxpr.invars[:1])
    )


def trace(function: Callable[..., Any], examples: tuple[Any, ...], live: bool) -> Traced:
    """A `live` trace equals any other of the same computation, whatever arrays it closes over."""
    skeletons: list[Skeleton] = []
    direct = function if jax.config.jax_disable_jit else None  # type: ignore[attr-defined]

    def arrays_of(*inputs: Any) -> tuple[Array, ...]:
        output = split(function(*inputs))
        skeletons[:] = [output.skeleton]
        return output.arrays

    try:
        with jax.disable_jit(False):
            closed, shapes = jax.make_jaxpr(arrays_of, return_shape=True)(*examples)
    except TRACING_ERRORS as error:
        if direct is not None:
            shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arrays_of(*examples)]
            return Traced((), Program(None, (), skeletons[0], tuple(shapes), function=arrays_of))
        error.add_note(
            "jaxtr traces your function with JAX, where x and the floats and arrays in `args` have "
            "no value yet. Use `jax.numpy` in place of NumPy or `math`, and `jnp.where` or "
            "`lax.cond` in place of a Python `if`. For a NumPy objective with its own gradient, "
            "call `scipy.optimize.minimize(fun, x0, jac=jac, method=jaxtr.scipy_method)`."
        )
        raise
    jaxpr, equations = closed.jaxpr, list(equations_of(closed.jaxpr))
    calls = [value for equation, _ in equations for value in equation.params.values()]
    closures = [closed, *(call for call in calls if isinstance(call, core.ClosedJaxpr))]
    precision.check(constant for closure in closures for constant in closure.consts)
    captured = tuple(c for c in closed.consts if live or is_traced(c))
    program = Program(
        jaxpr=jaxpr,
        constants=tuple(None if live or is_traced(c) else c for c in closed.consts),
        output=skeletons[0],
        shapes=tuple(shapes),
        primitives=frozenset(equation.primitive.name for equation, _ in equations),
        elements=sum(repeats * _elements(equation) for equation, repeats in equations),
        work=sum(repeats * _work(equation) for equation, repeats in equations),
        longest_sum=max((_summed(equation) for equation, _ in equations), default=0),
        has_roots=_has_roots(jaxpr),
        divides=_divides(jaxpr),
        function=arrays_of if direct and not captured else None,
        key=(fingerprint(jaxpr), skeletons[0]) if live else object(),
    )
    return Traced(captured, program)
