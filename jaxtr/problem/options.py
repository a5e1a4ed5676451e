"""Checks the keywords that every front end shares."""

import dataclasses
import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtr.core.iterate import FORMAT_VERSION, Iterate
from jaxtr.core.method import PRESETS, Limits, Method
from jaxtr.problem.derivatives import WAYS
from jaxtr.problem.trees import is_array, is_traced

UNLIMITED = 2**31 - 2**20  # counts are int32, and must have room to pass a limit
DEFAULT_MAXITER = 10_000
PAPER_MAXITER, PAPER_GTOL = 1000, 1e-6
DEFAULT_HISTORY = 1000


@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords that shape the compiled program."""

    method: Method
    has_aux: bool
    derivatives: str
    history: int
    normal_matrix: bool = False  # the result keeps the last J'J


def options_from(
    method: str | Method, has_aux: bool, derivatives: str, history: bool | int | None
) -> Options:
    if not isinstance(method, Method):
        if not isinstance(method, str) or method not in PRESETS:
            raise ValueError(f"Unknown method {method!r}. Use one of {[*PRESETS]} or a `Method`.")
        method = PRESETS[method]
    if derivatives not in ("auto", *WAYS):
        raise ValueError(f"Unknown derivatives {derivatives!r}. Use one of {['auto', *WAYS]}.")
    rows = DEFAULT_HISTORY if history is True else 0 if history is None else history
    if not isinstance(rows, numbers.Integral) or rows < 0:
        raise ValueError(
            f"`history` must be True, False or a static number of iterations, not {history!r}."
        )
    return Options(method, bool(has_aux), derivatives, int(rows))


def _scalar(name: str, value: Any, least: int = 0) -> Any:
    """A traced value can be checked only for its shape."""
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) or is_array(value)):
        raise TypeError(f"`{name}` must be a number, not {value!r}.")
    if np.ndim(value) != 0:
        raise ValueError(f"`{name}` must be a scalar, but has shape {np.shape(value)}.")
    if is_traced(value):
        return value
    if not float(value) >= least:
        raise ValueError(f"`{name}` must be {least} or more, not {value}.")
    return float(value)


def limit(name: str, value: Any, default: int = UNLIMITED, least: int = 0) -> Any:
    if value is None:
        return np.int32(default)
    value = _scalar(name, value, least)
    if is_traced(value):
        return jnp.minimum(value, UNLIMITED).astype(jnp.int32)
    return np.int32(min(value, UNLIMITED))


def limits_from(method: Method, gtol: Any, maxiter: Any, maxhev: Any) -> Limits:
    if gtol is None and not method.safeguards:
        gtol = PAPER_GTOL
    gtol = -1.0 if gtol is None else _scalar("gtol", gtol)
    return Limits(
        gtol=gtol,
        maxiter=limit("maxiter", maxiter, DEFAULT_MAXITER if method.safeguards else PAPER_MAXITER),
        maxhev=limit("maxhev", maxhev),
    )


def in_dtype(limits: Limits, dtype: Any) -> Limits:
    """The limits, with `gtol` in the dtype of the solve."""
    return limits._replace(gtol=jnp.asarray(limits.gtol, dtype))


def check_version(stored: Any) -> None:
    """Refuse what a later release stored, whose fields may mean something else."""
    if not is_traced(stored) and np.any(np.asarray(stored) > FORMAT_VERSION):
        raise ValueError(
            f"This state has format version {stored}, and this jaxtr reads up to "
            f"{FORMAT_VERSION}. Upgrade jaxtr."
        )


def check_state(state: Any) -> None:
    """Refuse one of another format, as an old pickle opens to."""
    check_version(state.version)
    if not isinstance(state.iterate, Iterate):
        raise ValueError(
            "An earlier release saved this state. Open it with `jaxtr.upgrade(state, like)`, where "
            "`like` is a state fresh from `init`."
        )
