"""The CUTEst problems of sif2jax (Gould, Orban and Toint's collection, ported to JAX)."""

import functools
import importlib
import importlib.util
import pathlib
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.harness import Case

# The packages of sif2jax that hold each kind, and their lists.
SOURCES = {
    "unconstrained": [("_unconstrained_minimisation", "unconstrained_minimisation_problems")],
    "bounded": [("_bounded_minimisation", "bounded_minimisation_problems")],
    "constrained": [
        ("_constrained_minimisation", "constrained_minimisation_problems"),
        ("_quadratic_problems", "constrained_quadratic_problems"),
    ],
}


@functools.cache
def collection(kind: str) -> dict:
    """The distinct problems of one kind, by name."""
    jax.config.update("jax_enable_x64", True)
    # Importing all of sif2jax takes minutes, so its two parent packages are left empty.
    root = pathlib.Path(importlib.util.find_spec("sif2jax").origin).parent
    for name, path in (("sif2jax", root), ("sif2jax.cutest", root / "cutest")):
        if name not in sys.modules:
            package = sys.modules[name] = types.ModuleType(name)
            package.__path__ = [str(path)]
            package.__spec__ = importlib.util.spec_from_file_location(name, path / "__init__.py")
    for name, value in vars(importlib.import_module("sif2jax._problem")).items():
        if name.startswith("Abstract"):  # which some problems import from the top
            setattr(sys.modules["sif2jax"], name, value)
    # CLEUVEN7 is left out: importing it takes minutes.
    stand_in = types.SimpleNamespace(CLEUVEN7=lambda: None)
    sys.modules["sif2jax.cutest._constrained_minimisation.cleuven7"] = stand_in
    return {
        problem.name: problem
        for package, problems in SOURCES[kind]
        for problem in getattr(importlib.import_module(f"sif2jax.cutest.{package}"), problems)
        if problem is not None
    }


def _flat(tree) -> jax.Array:
    return jnp.asarray(ravel_pytree(tree)[0], float)


def load(kind: str, name: str) -> Case:
    problem = collection(kind)[name]
    x0, unravel = ravel_pytree(problem.y0)
    args, sides = problem.args, None if kind == "unconstrained" else problem.bounds
    case = Case(lambda x: problem.objective(unravel(x), args), _flat(x0))
    case = case._replace(bounds=sides and tuple(map(_flat, sides)))
    if kind != "constrained":
        return case
    equalities, inequalities = jax.eval_shape(
        lambda y: tuple(map(_flat, problem.constraint(y))), problem.y0
    )
    upper = np.repeat([0, np.inf], [equalities.size, inequalities.size])
    return case._replace(constraint=lambda x: _flat(problem.constraint(unravel(x))), upper=upper)
