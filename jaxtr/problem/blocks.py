"""A long sum of squares, taken a block of residuals at a time.

Most models of a curve end in elementwise operations on a few scalars and on the data. Run on a
block, those and their derivatives stay in the CPU's cache, and the Jacobian is never held whole.
All that comes before them, such as a mean over the data, is computed as it was written.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxtr.core import platform
from jaxtr.core.arrays import Operator, dot, matmul
from jaxtr.problem.tracing import Traced, dependent

BLOCK = 4096  # residuals
BLOCKS = range(8, 1024)  # fewer fit in the cache anyway, and more would take room for their sums

_ELEMENTWISE = """abs acos acosh add and asin asinh atan atan2 atanh cbrt ceil clamp complex conj
convert_element_type copy cos cosh digamma div eq erf erfc exp exp2 expm1 floor ge gt imag
integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or pow real rem rsqrt
select_n sign sin sinh sqrt square sub tan tanh"""
_RESHAPES = "broadcast_in_dim", "reshape", "squeeze"

Values = dict[Any, Array]  # by the variables of a jaxpr; each is a scalar or a block


def _size(atom: Any) -> int:
    return math.prod(atom.aval.shape)


def _is_elementwise(equation: core.JaxprEqn, size: int) -> bool:
    """On arrays of this many elements, in any shape, and on scalars."""
    name = equation.primitive.name
    if any(_size(atom) not in (1, size) for atom in (*equation.invars, *equation.outvars)):
        return False
    if name == "jit":
        callee = equation.params["jaxpr"]
        return not callee.consts and all(_is_elementwise(inner, size) for inner in callee.eqns)
    if name in _RESHAPES:
        return equation.params.get("dimensions") is None or name == "squeeze"
    return name in _ELEMENTWISE.split()


def _run(equations: Sequence[core.JaxprEqn], given: Values, wanted: Any, width: int) -> list[Array]:
    values = dict(given)

    def read(atom: Any) -> Array:
        is_literal = isinstance(atom, core.Literal)
        return jnp.asarray(atom.val, atom.aval.dtype).reshape(()) if is_literal else values[atom]

    for equation in equations:
        name, operands = equation.primitive.name, [*map(read, equation.invars)]
        if name == "jit":
            callee = equation.params["jaxpr"].jaxpr
            inner = dict(zip(callee.invars, operands, strict=True))
            outputs = _run(callee.eqns, inner, callee.outvars, width)
        elif name in _RESHAPES:
            outputs = [jnp.broadcast_to(operands[0], (width,) * (_size(equation.outvars[0]) > 1))]
        else:
            outputs = [equation.primitive.bind(*operands, **equation.params)]
        values.update(zip(equation.outvars, outputs, strict=True))
    return [*map(read, wanted)]


@dataclasses.dataclass(frozen=True)
class Blocks:
    residuals: Traced
    ending: list[core.JaxprEqn]  # the elementwise operations
    varying: list[Any]  # the scalars that they take, through which x acts
    others: list[Any]  # all else that they take

    def _sources(self, x: Array, inputs: Any) -> tuple[list[Array], list[Array]]:
        found = self.residuals.values_of([*self.varying, *self.others], x, inputs)
        flat = [jnp.reshape(a, () if jnp.size(a) == 1 else -1) for a in found]
        return flat[: len(self.varying)], flat[len(self.varying) :]

    def _sum(self, term: Callable[[Any], Any], others: list[Array], finish: Operator) -> Any:
        """Of `term(scalars -> a block of residuals)`."""
        jaxpr = self.residuals.program.jaxpr
        assert jaxpr is not None
        size = _size(output := jaxpr.outvars[0])
        width = max(BLOCK, -(-size // BLOCKS.stop))

        def of_block(first: Array) -> Any:
            start = jnp.minimum(first, size - width)  # the last block overlaps the one before
            is_new = jnp.arange(width, dtype=first.dtype) >= first - start
            cut = [lax.dynamic_slice_in_dim(a, start, width) if a.ndim else a for a in others]

            def residuals(scalars: list[Array]) -> Array:
                given = dict(zip([*self.varying, *self.others], [*scalars, *cut], strict=True))
                return jnp.where(is_new, finish(*_run(self.ending, given, [output], width)), 0)

            return term(residuals)

        terms = lax.map(of_block, jnp.arange(0, size, width, dtype=int))
        return jax.tree.map(lambda parts: jnp.sum(parts, axis=0), terms)

    def value_and_gradient(self, x: Array, inputs: Any, finish: Operator) -> tuple[Array, Array]:
        """`finish` is applied to each block of residuals."""
        scalars, pull, others = jax.vjp(lambda y: self._sources(y, inputs), x, has_aux=True)

        def term(residuals: Any) -> Any:
            r, transposed = jax.vjp(residuals, scalars)
            return dot(r, r) / 2, transposed(r)[0]

        value, slopes = self._sum(term, others, finish)
        return value, pull(slopes)[0]

    def normal_matrix(self, x: Array, inputs: Any, finish: Operator, basis: Array) -> Array:
        """J'J, between the rows of the basis."""
        scalars, push, others = jax.linearize(lambda y: self._sources(y, inputs), x, has_aux=True)
        tangents = jax.vmap(push)(basis.reshape(-1, *x.shape))

        def term(residuals: Any) -> Array:
            rows = jax.vmap(jax.linearize(residuals, scalars)[1])(tangents)
            return matmul(rows, rows.T)

        return self._sum(term, others, finish)


def blocks_of(residuals: Traced) -> Blocks | None:
    """None if they are few, or if x reaches them through a long array, as in a matrix product."""
    jaxpr, size = residuals.program.jaxpr, residuals.program.shapes[0].size
    if jaxpr is None or jaxpr.effects or size < BLOCKS.start * BLOCK:
        return None
    # Data that are spread over several devices would be gathered.
    if not (platform.current().blocks and platform.has_one_device()):
        return None
    ending: list[core.JaxprEqn] = []
    sources: dict[Any, None] = dict.fromkeys(
        a for a in jaxpr.outvars[:1] if isinstance(a, core.Var)
    )
    for equation in reversed(jaxpr.eqns):
        is_needed = any(out in sources and _size(out) == size for out in equation.outvars)
        if is_needed and _is_elementwise(equation, size):
            ending.append(equation)
            for out in equation.outvars:
                sources.pop(out, None)
            sources |= dict.fromkeys(a for a in equation.invars if isinstance(a, core.Var))
    reached = {jaxpr.invars[0]}
    reached.update(*(equation.outvars for equation, _ in dependent(jaxpr, jaxpr.invars[:1])))
    varying = [a for a in sources if a in reached and jnp.issubdtype(a.aval.dtype, jnp.inexact)]
    if not varying or any(_size(source) > 1 for source in sources if source in reached):
        return None
    return Blocks(residuals, ending[::-1], varying, [a for a in sources if a not in varying])
