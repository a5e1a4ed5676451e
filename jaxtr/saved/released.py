"""The paths that the pickles of formats 1 and 2 name, where today's code has nothing there."""

import collections
import importlib
import sys
import types
from typing import Any

import jax.numpy as jnp

from jaxtr.core.iterate import History, Iterate, Region
from jaxtr.core.problem import ConstraintValues, Point
from jaxtr.fitting import curves
from jaxtr.problem.inputs import gather
from jaxtr.results.messages import Remarks
from jaxtr.results.result import Result
from jaxtr.saved.formats import CACHE, PARTS


class _Part:
    """Opens as a plain tuple. Both formats had parts of one name, so only the whole can tell."""

    def __new__(cls, *values: Any) -> Any:
        return values


class Iterate1(collections.namedtuple("Iterate1", [*PARTS[1]])):  # type: ignore[misc]
    running = Iterate.running


class Iterate2(collections.namedtuple("Iterate2", [*PARTS[2]])):  # type: ignore[misc]
    running = Iterate.running


class _Iterate:
    """Opens with the fields that it was saved with, ready for `upgrade`."""

    def __new__(cls, *values: Any) -> Any:
        def named(fields: str, part: Any) -> Any:
            if part is None or fields in ("", CACHE):
                return part
            return dict(zip(fields.split(), part, strict=True))

        version, whole = (1, Iterate1) if len(values) == len(PARTS[1]) else (2, Iterate2)
        return whole(*map(named, PARTS[version].values(), values))


class _Result1:
    """Opens as today's `Result`, with nothing to say in the fields that it lacked."""

    def __setstate__(self, fields: dict[str, Any]) -> None:
        no = jnp.zeros_like(fields["success"])
        remarks = Remarks(jnp.zeros((*no.shape, 0), bool), no, no)
        vars(self).update(fields, reason=jnp.zeros_like(fields["status"]), _remarks=remarks)
        self.__class__ = Result  # type: ignore[assignment]


_PARTS = "Step", "Search", "Metric", "Watch", "Scaling", "Progress", "Lagrangian"
_IN_PRESENT_MODULES: dict[str, dict[str, Any]] = {
    "core.problem": {"Standing": ConstraintValues},
    "fitting.curves": {"_poisson": curves.poisson},
    "problem.objective": {"gather": gather},
}
_IN_FORMER_MODULES: dict[str, dict[str, Any]] = {
    "result": {"Result": _Result1},
    "core.state": {"Iterate": _Iterate, "History": History, "Point": Point, "Region": Region}
    | dict.fromkeys(_PARTS, _Part),
    "core.memory": {"Memory": _Part},
    "core.metrics": {},
    "core.metrics.dense": {"Kept": _Part},
    "core.metrics.recycled": {"Pairs": _Part},
    "core.metrics.secant": {"Kept": _Part},
}


def register() -> None:
    for name in _IN_FORMER_MODULES:
        sys.modules[f"jaxtr.{name}"] = types.ModuleType(f"jaxtr.{name}")
    for name, contents in (_IN_PRESENT_MODULES | _IN_FORMER_MODULES).items():
        vars(importlib.import_module(f"jaxtr.{name}")).update(contents)
