"""Tells whether two traces are the same computation, so that one compiled program serves both."""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxtr.problem.trees import is_key


def _of_array(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and is_key(value):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype.name, array.shape, hashlib.blake2b(array.tobytes()).digest()


class _Same:
    """Equal for one object, whatever that holds."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def _of_callback(value: Any, depth: int = 8) -> Hashable:
    """Each trace wraps a host function anew. It reads its globals and closure when it is run."""
    parts: list[Any]
    if type(value) is types.FunctionType:
        cells: Any = value.__closure__ or ()
        # The wrappers of these have new cells, which nothing writes to.
        if value.__globals__.get("__name__", "").startswith(("jax", "equinox", "diffrax")):
            cells = [None if types.CellType() == cell else cell.cell_contents for cell in cells]
            cells = [tuple(cell.items()) if type(cell) is dict else cell for cell in cells]
        keywords = (value.__kwdefaults__ or {}).items()
        parts = [value.__code__, value.__globals__, value.__defaults__, *keywords, *cells]
    elif type(value) is functools.partial:
        parts = [value.func, value.args, *value.keywords.items()]
    elif type(value) is tuple:
        parts = [*value]
    elif type(value) is types.MethodType:
        parts = [value.__func__, value.__self__]
    elif dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif isinstance(value, int | str | jax.tree_util.PyTreeDef):
        return value
    else:
        return _Same(value)
    return (type(value), *(_of_callback(p, depth - 1) for p in parts)) if depth else _Same(value)


def _of_parameter(value: Any) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return with_constants(value)
    if isinstance(value, tuple | list):
        return tuple(map(_of_parameter, value))
    if isinstance(value, np.ndarray | jax.Array):
        return _of_array(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def with_constants(closed: Any) -> Hashable:
    """The fingerprint of a jaxpr that may be closed, and of the values that it is closed over."""
    constants = tuple(map(_of_array, getattr(closed, "consts", ())))
    return fingerprint(getattr(closed, "jaxpr", closed)), constants


def fingerprint(jaxpr: core.Jaxpr) -> Hashable:
    """Equal for jaxprs that compute the same values. What cannot be compared counts as different.

    Custom derivative rules are left out, since each trace wraps them anew. They show in the
    fingerprint of a derivative.
    """
    names: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return _of_array(atom.val), atom.aval
        return names.setdefault(atom, len(names)), atom.aval

    def equation(eqn: core.JaxprEqn) -> Hashable:
        custom = eqn.primitive.name.startswith(("custom_jvp", "custom_vjp"))
        parameters = {"call_jaxpr": eqn.params["call_jaxpr"]} if custom else eqn.params
        settings = tuple(
            (key, _of_callback(value) if key == "callback" else _of_parameter(value))
            for key, value in parameters.items()
        )
        return eqn.primitive, settings, tuple(map(name, (*eqn.invars, *eqn.outvars)))

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))
