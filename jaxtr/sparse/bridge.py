"""The host's factor, as one that a compiled loop can call.

A number stands for it in the program, so a new pattern compiles nothing. A call through
`buffer_callback` takes 5 µs, where one through `pure_callback` takes 200.
"""

import functools
import itertools
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

from jaxtr.core.arrays import Operator, count, pseudo_random
from jaxtr.core.problem import Factor, Factorised
from jaxtr.sparse.ldl import LDL, Analysis

ASKS, FOUND, FAILED = range(3)
SEARCH = 30  # elementwise operations, for each entry and each product of a search

_hosts: weakref.WeakValueDictionary[int, "Host"] = weakref.WeakValueDictionary()
_analyses: weakref.WeakValueDictionary[int, Analysis] = weakref.WeakValueDictionary()
_tickets = itertools.count()


class Host:
    """The factor of one solve."""

    def __init__(self, analysis: Analysis) -> None:
        self.ldl, self._tickets = LDL(analysis), (next(_tickets), id(analysis) // 16 % 2**31)
        _hosts[self._tickets[0]], _analyses[self._tickets[1]] = self, analysis
        self.handle, self._asking = self.report(0), self.ldl.update(*[np.zeros(0)] * 3)

    def report(self, products: int) -> "Handle":
        """A factor that took more products than usual is expected to again."""
        ldl, usual = self.ldl, len(self.ldl.pattern.readings) + 1
        searching = SEARCH * len(ldl.pattern.rows) * max(products - usual, 0)
        making, solving = np.add(ldl.work, (searching, 0)) / ldl.analysis.step_work
        products = max(products, usual)
        numbers = *self._tickets, products, products + making, 1 + solving
        return Handle(np.minimum(numbers, 2**31 - 1).astype(np.int32))

    def hear(self, turn: int, most: int, free: Any, v: Any, image: Any) -> tuple[int, Any]:
        """The vector whose product is wanted next, given the last."""
        image = image.astype(float)
        if turn == 1:
            self._asking = self.ldl.update(v.astype(float), image, free.copy())
        try:
            v = next(self._asking) if turn == 1 else self._asking.send(image)
        except StopIteration:
            return FOUND if self.ldl.found else FAILED, v
        return ASKS if turn < most else FAILED, v


@functools.lru_cache(maxsize=2)
def _revived(ticket: int, analysis: int) -> Host | None:
    """For a derivative, whose program may run long after the call that made the factor."""
    return Host(_analyses[analysis]) if analysis in _analyses else None


def _host(numbers: np.ndarray) -> Host | None:
    return _hosts.get(int(numbers[0])) or _revived(*numbers[:2].tolist())


def _flat(buffers: Any) -> list[np.ndarray]:
    return [np.asarray(buffer).reshape(-1) for buffer in buffers]


def _hear(_: object, outputs: Any, *inputs: Any) -> None:
    (state, numbers, following), (given, (turn,), (most,), *vectors) = _flat(outputs), _flat(inputs)
    state[0], numbers[:] = FAILED, given
    if host := _host(given):
        state[0], following[:] = host.hear(turn, most, *vectors)
        if state[0] != ASKS:
            numbers[2:] = host.report(int(turn)).numbers[2:]


def _solve(_: object, output: Any, *inputs: Any) -> None:
    solution, given, b = _flat((output, *inputs))
    solution[:] = host.ldl.solve(b) if (host := _host(given)) else b


def _solved(numbers: Array, b: Array) -> Array:
    return buffer_callback(_solve, b, vmap_method="sequential")(numbers, b)


class Handle(NamedTuple):
    numbers: Any  # tickets for the host and its analysis, and the last three fields of `Factorised`

    def factor(self, like: jax.ShapeDtypeStruct) -> Factor:
        def made(numbers: Array, found: Any, products: Array) -> Factorised:
            return Factorised(numbers, jnp.asarray(found), products, numbers[3], numbers[4])

        def factorise(product: Operator, free: Array, most: Array) -> Factorised:
            def turn(carry: tuple[Array, Any]) -> tuple[Array, Any]:
                products, (_, numbers, v) = carry[0] + 1, carry[1]
                call = buffer_callback(_hear, carry[1], vmap_method="sequential")
                return products, call(numbers, products, most, free, v, product(v))

            # Its product shows whether the matrix has changed, and then whether the pattern has.
            noise = pseudo_random(jnp.zeros(like.shape, like.dtype))
            first = jnp.where(most > 0, count(ASKS), FAILED), self.numbers, noise + jnp.sign(noise)
            products, end = lax.while_loop(lambda c: c[1][0] == ASKS, turn, (count(0), first))
            return made(end[1], end[0] == FOUND, products)

        return Factor(lambda: made(self.numbers, False, self.numbers[2]), factorise, _solved)
