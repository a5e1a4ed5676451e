"""The Jacobian of a sum over points, a point at a time: each row costs one point's gradient."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core import platform
from jaxtr.core.arrays import Operator, dot, matmul
from jaxtr.core.factors import cholesky
from jaxtr.core.problem import NormalEquations
from jaxtr.core.tolerances import FEW
from jaxtr.problem.inputs import Inputs, call_term
from jaxtr.problem.least_squares import in_blocks, shards_of
from jaxtr.problem.tracing import Traced, trace

MOST_ROWS = 8192  # of the matrix that is formed; 512 MiB in float64
MOST_ELEMENTS = 2**28  # of J, which is held whole if JJ' is the smaller matrix
MOST_PRODUCTS = 300  # that forming it may cost: CG takes as many for one step of a network
STRIPS = 4  # these save three eighths of the work


def _with_arrays(inputs: Inputs, places: tuple[int, ...], own: Any) -> Inputs:
    new = dict(zip(places, own, strict=True))
    arrays = tuple(new.get(place, array) for place, array in enumerate(inputs.functions.arrays))
    return inputs._replace(functions=dataclasses.replace(inputs.functions, arrays=arrays))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Term:
    """The residuals of one point. A term with no `over` counts as one point."""

    residuals: Traced
    places: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # of its points' arrays

    @property
    def width(self) -> int:
        return self.residuals.program.shapes[0].size

    def points(self, inputs: Inputs) -> list[Array]:
        return [inputs.functions.arrays[place] for place in self.places] or [jnp.zeros(1)]

    def rows(self, x: Array, inputs: Inputs, finish: Operator, point: list[Array]) -> Array:
        own = _with_arrays(inputs, self.places, point[: len(self.places)])
        slopes = jax.jacrev(lambda y: finish(self.residuals(y, own)[0]).ravel())(x)
        return slopes.reshape(self.width, x.size)


def terms_of(
    whole: Traced, x: Array, inputs: Inputs, has_aux: bool, lift: bool
) -> tuple[Term, ...]:
    """None of them, unless the sum of squares is over points and its matrix might be formed."""
    numbered = inputs.functions.skeleton.fill(range(len(inputs.functions.arrays)))[0]
    places = [tuple(jax.tree.leaves(term.over)) for term in numbered.terms]
    if not any(places) or x.size <= FEW or any(jax.typeof(x).sharding.spec):
        return ()

    def traced(k: int, own: tuple[int, ...]) -> Term:
        arrays = [inputs.functions.arrays[place] for place in own]
        one = _with_arrays(
            inputs, own, [jnp.zeros(a.shape[1:], jnp.result_type(a)) for a in arrays]
        )
        found = trace(functools.partial(call_term, k, has_aux), (x, one), lift)
        # The key of the whole tells custom derivative rules apart.
        key = whole.program.key and found.program.key and (whole.program.key, found.program.key)
        return Term(
            Traced(found.captured, dataclasses.replace(found.program, key=key)).shared(), own
        )

    return tuple(traced(k, own) for k, own in enumerate(places))


def _count(terms: tuple[Term, ...], inputs: Inputs) -> int:
    return sum(term.width * len(term.points(inputs)[0]) for term in terms)


def _is_wide(terms: tuple[Term, ...], inputs: Inputs) -> bool:
    """JJ' is then the smaller matrix, and gives the same step. It is no sum over devices."""
    is_whole = all(shards_of(term.points(inputs)[0]) == 1 for term in terms)
    return is_whole and _count(terms, inputs) < inputs.layout.flat.size


def elements(terms: tuple[Term, ...], inputs: Inputs) -> int:
    """Of J, or of J'J."""
    size = inputs.layout.flat.size
    return size * (_count(terms, inputs) if _is_wide(terms, inputs) else size) if terms else 0


def cost(terms: tuple[Term, ...], inputs: Inputs, work: int) -> int:
    """Of a step from the formed matrix, in products; zero if products would serve better."""
    if not terms:
        return 0
    size, count = inputs.layout.flat.size, _count(terms, inputs)
    rows = count if _is_wide(terms, inputs) else size
    algebra = count * size + (count * size + rows * rows / 6) * rows / cholesky.LIBRARY
    # A point's work is done again for each of its residuals.
    again = sum(t.width * (t.residuals.program.work if not t.places else work) for t in terms)
    products = math.ceil((algebra + 2 * again) / (3 * work + 20 * size))
    fits = rows <= MOST_ROWS and rows * size <= MOST_ELEMENTS
    return products if fits and products <= MOST_PRODUCTS else 0


def _lower_gram(a: Array) -> Array:
    """AA', in strips that end at the diagonal. XLA has no symmetric product of its own."""
    size, strips = a.shape[-2], []
    for first in range(0, size, height := -(-size // STRIPS)):
        last = min(first + height, size)
        strip = matmul(a[..., first:last, :], a[..., :last, :].mT)
        strips.append(jnp.pad(strip, [(0, 0)] * (a.ndim - 1) + [(0, size - last)]))
    return jnp.concatenate(strips, axis=-2)


def _normal_matrix(rows: Callable[[list[Array]], Array], points: list[Array], width: int) -> Array:
    """J'J, over blocks of points. Each device sums its own, and those sums are added."""
    blocks, is_real = in_blocks(points, max(platform.current().jacobian_rows // width, 1))

    @jax.jit  # so that it is traced once, for its type and for the loop
    def of_block(block: tuple[list[Array], Array]) -> Array:
        own = jnp.where(block[1][None, :, None, None], jax.vmap(jax.vmap(rows))(block[0]), 0)
        own = own.reshape(len(own), -1, own.shape[-1])
        return _lower_gram(own.mT)

    first = jax.eval_shape(of_block, jax.tree.map(lambda a: a[0], (blocks, is_real)))
    sums = lax.scan(lambda s, b: (s + of_block(b), None), jnp.zeros_like(first), (blocks, is_real))
    return sums[0].sum(axis=0)


def normal_equations(
    terms: tuple[Term, ...],
    inputs: Inputs,
    finish: Operator,
    residuals: Operator,
    here: tuple[Array, Array, Array, Operator],
    free: Array,
) -> NormalEquations:
    """`here` holds x, r, the gradient and u -> J'u."""
    x, r, gradient, vjp = here
    x, mask = jnp.where(jnp.any(free), x, 0), free.ravel()  # or XLA would hoist the work

    def at(right: Operator, y: Array) -> tuple[Array, Array]:
        r = residuals(y)
        return dot(r, r) / 2, right(r)

    each = [
        (functools.partial(t.rows, x, inputs, finish), t.points(inputs), t.width) for t in terms
    ]
    if _is_wide(terms, inputs):
        parts = [jax.vmap(rows)(points).reshape(-1, x.size) for rows, points, _ in each]
        whole = jnp.where(mask[None, :], jnp.concatenate(parts), 0)
        return NormalEquations(
            matmul(whole, whole.T),
            r.ravel(),
            functools.partial(at, jnp.ravel),
            lambda z: -matmul(z, whole).reshape(x.shape),
        )
    matrix = sum(_normal_matrix(*own) for own in each)
    return NormalEquations(
        jnp.where(mask[:, None] & mask[None, :], matrix, 0),
        jnp.where(free, gradient, 0).ravel(),
        functools.partial(at, lambda r: jnp.where(free, vjp(r), 0).ravel()),
        lambda z: -z.reshape(x.shape),
    )
