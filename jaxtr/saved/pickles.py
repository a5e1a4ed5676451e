"""Pickles that name no module but `jaxtr`, so that they open however the code is later arranged.

An object is stored as the name of its class and its fields by name. Users keep these files: a name
here, or of one of these fields, must go on opening, and a new field needs a default.
"""

import copyreg
import enum
import functools
import sys
import types
from typing import Any

import jax
import jax.numpy as jnp

from jaxtr.core import iterate, problem
from jaxtr.core.method import Limits, Method
from jaxtr.core.status import Reason, Status
from jaxtr.fitting import curves, likelihood
from jaxtr.fitting.data import Data
from jaxtr.fitting.errors import Covariance, Estimate
from jaxtr.fitting.fit import Fit
from jaxtr.fitting.model import MixingModel, Model, Parameters
from jaxtr.fitting.paths import Paths
from jaxtr.multistart import Minima
from jaxtr.optax_step import TrustRegionState
from jaxtr.problem.batching import Batched
from jaxtr.problem.bounds import Bounds
from jaxtr.problem.constraints import Constraint, Outline
from jaxtr.problem.inputs import gather
from jaxtr.problem.least_squares import RobustLoss, SumOfSquares, SumOfTerms, SumOverPoints
from jaxtr.problem.options import Options, check_version
from jaxtr.problem.parameters import Layout
from jaxtr.problem.trees import Skeleton, Split, skeleton_of
from jaxtr.results.messages import Remarks
from jaxtr.results.result import Result
from jaxtr.solver import Solver, State

_BY_OWN_NAME: tuple[type, ...] = (
    *(Bounds, Constraint, Method, Reason, Status, Solver, Limits, Options, RobustLoss),
    *(SumOfSquares, SumOfTerms, SumOverPoints),
    *(Result, Remarks, Minima, Layout, Outline, Skeleton, Split),
    *(Covariance, Estimate, Fit, Batched, Data, Model, Parameters, Paths),
    *(MixingModel, likelihood.Likelihood, likelihood.LikelihoodFit),
    *(State, TrustRegionState, problem.Point, problem.ConstraintValues),
    *(iterate.Iterate, iterate.Step, iterate.Search, iterate.Region, iterate.Progress),
    *(iterate.History, iterate.Secant, iterate.Cache, iterate.Attempt, iterate.Lagrangian),
)
CLASSES: dict[str, Any] = {cls.__name__: cls for cls in _BY_OWN_NAME}
CLASSES |= {"Dense": iterate.Basis, "Diagonal": iterate.Schedule}
_NAMES = {cls: name for name, cls in CLASSES.items()}
CLASSES["Pairs"] = types.SimpleNamespace  # a cache of format 3, which is dropped


def _fields_from_3(name: str, fields: dict[str, Any]) -> dict[str, Any]:
    if name == "Cache":
        own, rest = fields["own"], {k: v for k, v in fields.items() if k != "own"}
        failures = jnp.zeros_like(own["diagonal"].spent)
        return rest | {"dense": own.get("dense"), "diagonal": own["diagonal"], "failures": failures}
    # What has been loaded from format 1 or 2 and pickled again keeps its own number.
    return fields | {k: v + (v == 3).astype(v.dtype) for k, v in fields.items() if k == "version"}


def _restore(version: int, name: str, fields: dict[str, Any]) -> Any:
    check_version(version)
    if version == 3:
        fields = _fields_from_3(name, fields)
    cls = CLASSES[name]
    if "example" in fields:
        fields = dict(fields)
        fields["treedef"] = jax.tree.structure(fields.pop("example"))
    if cls is Skeleton:
        return skeleton_of(**fields)
    if issubclass(cls, tuple | enum.Enum):
        return cls(**fields)
    restored = cls.__new__(cls)
    vars(restored).update(fields)
    return restored


def _holds_ours(treedef: Any) -> bool:
    node = treedef.node_data()
    return node is not None and (node[0] in _NAMES or any(map(_holds_ours, treedef.children())))


def _fields(value: Any) -> dict[str, Any]:
    if isinstance(value, enum.Enum):
        return {"value": value.value}
    if isinstance(value, Skeleton):
        return {"treedef": value.treedef, "leaves": value.leaves}
    if hasattr(value, "_asdict"):
        return value._asdict()
    return {
        name: field
        for name, field in vars(value).items()
        if not isinstance(getattr(type(value), name, None), functools.cached_property)
    }


def _reduce(value: Any) -> tuple[Any, ...]:
    fields = _fields(value)
    if "treedef" in fields and _holds_ours(fields["treedef"]):
        # JAX would pickle the path of each class in it.
        treedef = fields.pop("treedef")
        fields["example"] = treedef.unflatten(range(treedef.num_leaves))
    return _restore, (iterate.FORMAT_VERSION, _NAMES[type(value)], fields)


def register() -> None:
    for cls in _NAMES:
        copyreg.pickle(cls, _reduce)
    # A function is pickled by its path, whatever `copyreg` says.
    for name, function in {
        "restore": _restore,
        "gather": gather,
        "residuals": curves.residuals,
        "poisson": curves.poisson,
        "likelihood": likelihood.negative_log_likelihood,
    }.items():
        function.__module__, function.__qualname__ = "jaxtr", f"_{name}"
        setattr(sys.modules["jaxtr"], function.__qualname__, function)
