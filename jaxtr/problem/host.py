"""An objective, constraints and derivatives that run in NumPy, as functions that JAX can call.

The functions are found through a number in `args`, so one compiled solve serves all of them.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr.core.arrays import eps_of
from jaxtr.core.problem import Box
from jaxtr.problem.derivatives import differenced

_active: dict[int, "HostObjective"] = {}
_tickets = itertools.count()


class HostObjective:
    """SciPy's `fun`, `jac`, `hess` and `hessp`, any of the last three possibly None."""

    def __init__(self, fun: Any, jac: Any, hess: Any, hessp: Any, args: tuple[Any, ...]) -> None:
        self.fun, self.jac, self.hess, self.hessp, self.args = fun, jac, hess, hessp, args
        self._matrix: tuple[bytes, Any] = (b"", None)
        self.constraints: list[tuple[Any, Any]] = []  # x -> values, and x -> their Jacobian
        self.error: BaseException | None = None

    def value_and_gradient(self, x: np.ndarray) -> np.ndarray:
        value = np.asarray(self.fun(x.copy(), *self.args))
        if value.size != 1:
            raise ValueError(f"`fun` must return a scalar, but returned shape {value.shape}.")
        return np.append(value, _vector("jac", self.jac(x.copy(), *self.args), x))

    def product(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        if self.hess is None:
            return _vector("hessp", self.hessp(x, v, *self.args), x)
        if self._matrix[0] != x.tobytes():
            matrix = self.hess(x.copy(), *self.args)
            self._matrix = x.tobytes(), matrix if np.ndim(matrix) == 2 else np.atleast_2d(matrix)
        return _vector("hess", self._matrix[1] @ v, x)

    def constraint(self, index: int, order: int, x: np.ndarray) -> np.ndarray:
        return np.ravel(self.constraints[index][order](x.copy()))

    @contextlib.contextmanager
    def ticket(self) -> Iterator[np.ndarray]:
        """The number that reaches these functions. An error in one is left in `error`."""
        number = next(_tickets) % 2**31
        _active[number] = self
        try:
            yield np.asarray(number, np.int32)
        finally:
            del _active[number]


def _vector(name: str, output: Any, x: np.ndarray) -> np.ndarray:
    vector = np.asarray(output, np.float64).ravel()
    if vector.shape != x.shape:
        raise ValueError(f"`{name}` gave shape {np.shape(output)}, for x of shape {x.shape}.")
    return vector


def _on_host(call: tuple[Any, ...], size: int, ticket: Any, *words: Any) -> np.ndarray:
    output = np.full(size, np.nan)
    objective = _active.get(int(np.asarray(ticket)))
    if objective is not None and objective.error is None:
        try:
            with jax.enable_x64(True):
                vectors = (np.array(w).view(np.float64).ravel() for w in words)
                output = np.reshape(getattr(objective, call[0])(*call[1:], *vectors), size)
        except BaseException as error:
            # XLA would bury it in an error of its own. NaN ends the solve; it is raised after.
            objective.error = error
    return np.ascontiguousarray(output, np.float64).view(np.uint32).reshape(size, 2)


def _call(call: tuple[Any, ...], size: int, ticket: Array, *vectors: Array) -> Array:
    """`call` is the name of a method of `HostObjective`, and its first arguments."""
    # A callback may run on a thread where x64 is off, so float64 crosses as pairs of words.
    words = [lax.bitcast_convert_type(vector, jnp.uint32) for vector in vectors]
    shape = jax.ShapeDtypeStruct((size, 2), jnp.uint32)
    output = jax.pure_callback(functools.partial(_on_host, call, size), shape, ticket, *words)
    return lax.bitcast_convert_type(output, jnp.float64)


def _forward(x: Array, ticket: Array) -> tuple[Array, Array]:
    output = _call(("value_and_gradient",), x.size + 1, ticket, x)
    return output[0], output[1:]


@jax.custom_vjp
def _value(x: Array, ticket: Array) -> Array:
    return _forward(x, ticket)[0]


_value.defvjp(_forward, lambda gradient, weight: (weight * gradient, None))


def value(x: Array, ticket: Array, *_: Any) -> Array:
    return _value(x, ticket)


def product(x: Array, v: Array, ticket: Array, *_: Any) -> Array:
    return _call(("product",), x.size, ticket, x, v)


def constraint(index: int, size: int, box: Box | None, x: Array, ticket: Array, *_: Any) -> Array:
    """The values of a constraint. Its first derivatives are given, and its second differenced."""

    @jax.custom_jvp
    def values(x: Array, ticket: Array, box: Box | None) -> Array:
        return _call(("constraint", index, 0), size, ticket, x)

    @jax.custom_jvp
    def jacobian(x: Array, ticket: Array, box: Box | None) -> Array:
        return _call(("constraint", index, 1), size * x.size, ticket, x).reshape(size, x.size)

    @values.defjvp
    def _values_along(at: Any, along: Any) -> tuple[Array, Array]:
        return values(*at), jacobian(*at) @ along[0]

    @jacobian.defjvp
    def _jacobian_along(at: Any, along: Any) -> tuple[Array, Array]:
        x, ticket, box = at
        bend = differenced(lambda y: (jacobian(y, ticket, box), None), x, eps_of(x), box)
        return jacobian(*at), bend(along[0])

    return values(x, ticket, box)


@dataclasses.dataclass(frozen=True)
class Ticketed:
    """A JAX objective that passes over the ticket, which only products from the host need.

    Being an object, it is traced at every call: SciPy's users expect the function as it is now.
    """

    fun: Callable[..., Any]

    def __call__(self, x: Array, _: Array, *args: Any) -> Any:
        return self.fun(x, *args)
