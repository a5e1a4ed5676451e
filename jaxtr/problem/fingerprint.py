"""Tells whether two traces are the same computation, so that one compiled program serves both."""

import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core


def _of_array(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype.name, array.shape, hashlib.blake2b(array.tobytes()).digest()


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
        settings = tuple((key, _of_parameter(value)) for key, value in parameters.items())
        return eqn.primitive, settings, tuple(map(name, (*eqn.invars, *eqn.outvars)))

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))
