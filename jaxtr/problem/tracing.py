"""Traces a user's function once, so that everything after works on its jaxpr."""

import dataclasses
import functools
import itertools
import math
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core

from jaxtr.problem import saturation
from jaxtr.problem.fingerprint import fingerprint, with_constants
from jaxtr.problem.lifting import lifted
from jaxtr.problem.saturation import is_literal_over
from jaxtr.problem.trees import Skeleton, is_traced, split

# Beyond these, a primitive may lack the rules that forward over reverse needs, or take any time.
_UNUSUAL = ("custom_vjp", "while", "callback", "ffi", "custom_vmap", "hi_primitive")
CALLBACKS = ("pure_callback", "io_callback")
# These are finite at a point where a derivative is not.
_ROOTS = ("pow", "sqrt", "cbrt", "acos", "asin", "acosh", "atan2")
# These choose between smooth pieces.
_SWITCHES = {"max", "min", "abs", "sign", "clamp", "select_n", "cond", "sort", "top_k"}
_SWITCHES |= {"reduce_max", "reduce_min", "gt", "ge", "lt", "le"}

MOST_OPERATIONS = 10_000  # 2,000 compile for about a minute, and the time grows faster than they do

TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A jaxpr of the inputs and then of what the function captured, and what can be told from it.

    Programs are compared by identity: see `Traced.shared`.
    """

    jaxpr: core.Jaxpr | None  # None if the function can only be run
    references: tuple[Any, ...]  # among what it captured, each `jax.Ref`; None for the arrays
    output: Skeleton
    shapes: tuple[jax.ShapeDtypeStruct, ...]  # of the arrays in the output
    primitives: frozenset[str] = frozenset()
    elements: int = 0  # in all its intermediate arrays: a rough measure of memory
    work: int = 0  # and one of time, in elementwise operations
    longest_sum: int = 0  # in a matrix product
    has_roots: bool = False  # of something that depends on x, and may be zero
    saturations: frozenset[str] = frozenset()  # the kinds that something which depends on x meets
    precisions: frozenset[Any] = frozenset()  # of its float32 matrix products
    can_be_mapped: bool = True  # it has no call out of JAX that lacks a rule for vmap
    function: Callable[..., Any] | None = None  # called in place of the jaxpr, for debugging
    rules: tuple[Any, ...] = ()  # the user's code that JAX runs only when it differentiates
    key: Hashable = None  # equal for programs that compute the same

    reached = ("rules",)

    @property
    def is_exponential(self) -> bool:
        return bool(self.saturations - {saturation.DENOMINATOR})

    @property
    def saturates(self) -> bool:
        return bool(self.saturations) or not self.is_transparent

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


_programs: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()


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
        return jax.core.eval_jaxpr(self.program.jaxpr, (), *self._operands(inputs))

    def _operands(self, inputs: Any) -> list[Any]:
        arrays = iter(self.captured)
        captured = [next(arrays) if own is None else own for own in self.program.references]
        return [*jax.tree.leaves(inputs), *captured]

    def values_of(self, variables: list[Any], *inputs: Any) -> list[Array]:
        """Any variables of the jaxpr, in place of its outputs."""
        assert self.program.jaxpr is not None
        exposed = self.program.jaxpr.replace(outvars=variables)
        return jax.core.eval_jaxpr(exposed, (), *self._operands(inputs))

    def saturating_arguments(self, x: Array, inputs: Any) -> Iterator[tuple[str, Array]]:
        assert self.program.jaxpr is not None
        return saturation.arguments(self.program.jaxpr, (), self._operands((x, inputs)))

    def derived(self, derivatives: core.ClosedJaxpr | None) -> "Traced":
        """The same, but unequal to a trace whose custom rules give, or may give, others."""
        if derivatives is None:
            return Traced(self.captured, dataclasses.replace(self.program, key=None))
        key = self.program.key and (self.program.key, with_constants(derivatives))
        calls = {own.primitive.name for own, _ in equations_of(derivatives.jaxpr)} & {*CALLBACKS}
        primitives = self.program.primitives | calls
        return Traced(
            self.captured, dataclasses.replace(self.program, key=key, primitives=primitives)
        )

    def shared(self) -> "Traced":
        """With the one program of all traces of this computation, which is compiled once."""
        if self.program.key is None:
            return self
        return Traced(self.captured, _programs.setdefault(self.program.key, self.program))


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


def _is_single(equation: core.JaxprEqn) -> bool:
    """A matrix product or a convolution, of 32-bit numbers."""
    is_product = equation.primitive.name in ("dot_general", "conv_general_dilated")
    operands: Any = equation.invars
    return is_product and any(a.aval.dtype in ("float32", "complex64") for a in operands)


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


def _saturations(jaxpr: core.Jaxpr) -> frozenset[str]:
    return frozenset(
        kind
        for equation, varies in dependent(jaxpr, jaxpr.invars[:1])
        for kind in itertools.compress(saturation.kinds(equation), varies)
        if kind
    )


def _unrolled(jaxpr: core.Jaxpr) -> int:
    """The operations in a row. Of its loops and branches, only the longest counts."""
    calls, longest = 0, 0
    for equation in jaxpr.eqns:
        sizes = list(map(_unrolled, core.jaxprs_in_params(equation.params)))
        if equation.primitive.name in ("scan", "while", "cond"):
            longest = max(longest, *sizes)
        else:
            calls += sum(sizes)
    return max(len(jaxpr.eqns) + calls, longest)


def _opened(closed: core.ClosedJaxpr, lift: bool) -> tuple[core.Jaxpr, list[Any]]:
    """The jaxpr with what it captured as its last inputs, and their values."""
    jaxpr = closed.jaxpr.replace(
        constvars=[], invars=[*closed.jaxpr.invars, *closed.jaxpr.constvars]
    )
    jaxpr, numbers = lifted(jaxpr) if lift else (jaxpr, [])
    # A NumPy array can be refilled while a solve, or a result that is not yet computed, reads it.
    return jaxpr, [c.copy() if isinstance(c, np.ndarray) else c for c in closed.consts] + numbers


def trace(function: Callable[..., Any], examples: tuple[Any, ...], lift: bool) -> Traced:
    """The arrays that the function captures are no part of the program, nor with `lift` numbers."""
    skeletons: list[Skeleton] = []
    direct = function if jax.config.jax_disable_jit else None  # type: ignore[attr-defined]

    leaves, treedef = jax.tree.flatten(examples)

    def arrays_of(*inputs: Any) -> tuple[Array, ...]:
        output = split(function(*inputs))
        skeletons[:] = [output.skeleton]
        return output.arrays

    try:
        with jax.disable_jit(False):
            # JAX keeps the structure of any arguments, and this one holds the user's closures.
            closed, shapes = jax.make_jaxpr(
                lambda *flat: arrays_of(*jax.tree.unflatten(treedef, flat)), return_shape=True
            )(*leaves)
    except TRACING_ERRORS as error:
        if direct is not None:
            shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arrays_of(*examples)]
            run = Program(None, (), skeletons[0], tuple(shapes), function=arrays_of)
            return Traced((), dataclasses.replace(run, can_be_mapped=False))
        error.add_note(
            "jaxtr traces your function with JAX, where x and the floats and arrays in `args` have "
            "no value yet. Use `jax.numpy` in place of NumPy or `math`, and `jnp.where` or "
            "`lax.cond` in place of a Python `if`. For a NumPy objective with its own gradient, "
            "call `scipy.optimize.minimize(fun, x0, jac=jac, method=jaxtr.scipy_method)`."
        )
        raise
    if direct is None and (length := _unrolled(closed.jaxpr)) > MOST_OPERATIONS:
        raise ValueError(
            f"The function has {length:,} operations in a row, and over {MOST_OPERATIONS:,} would "
            "take far too long to compile. JAX unrolls a Python loop: vectorise it with array "
            "operations or `jax.vmap`, or write it with `jax.lax.scan`."
        )
    (jaxpr, captured), equations = _opened(closed, lift), list(equations_of(closed.jaxpr))
    comparable = fingerprint(jaxpr)
    if any("hi_primitive" in equation.primitive.name for equation, _ in equations):
        # Such a one, as `custom_root` makes, holds new closures and hides its body until expanded.
        whole = jax.jit(lambda *flat: jax.core.eval_jaxpr(jaxpr, (), *flat))
        expanded = whole.trace(*leaves, *captured).lojax.jaxpr
        comparable = with_constants(expanded)
        equations = [*equations, *equations_of(expanded.jaxpr)]
    references = tuple(c if isinstance(c, jax.Ref) and not is_traced(c) else None for c in captured)
    poles = _has_roots(closed.jaxpr), _saturations(closed.jaxpr)  # these depend on the numbers
    key = comparable, skeletons[0], poles, tuple(c is None or id(c) for c in references)
    program = Program(
        jaxpr=jaxpr,
        references=references,
        output=skeletons[0],
        shapes=tuple(shapes),
        primitives=frozenset(equation.primitive.name for equation, _ in equations),
        elements=sum(repeats * _elements(equation) for equation, repeats in equations),
        work=sum(repeats * _work(equation) for equation, repeats in equations),
        longest_sum=max((_summed(equation) for equation, _ in equations), default=0),
        has_roots=poles[0],
        saturations=poles[1],
        precisions=frozenset(own.params["precision"] for own, _ in equations if _is_single(own)),
        can_be_mapped=all(own.params.get("vmap_method", True) for own, _ in equations),
        function=arrays_of if direct and not is_traced(captured) else None,
        rules=tuple(own.params["bwd"] for own, _ in equations if "bwd" in own.params),
        key=None if direct else key,
    )
    arrays = (c for c, reference in zip(captured, references, strict=True) if reference is None)
    return Traced(tuple(arrays), program)
