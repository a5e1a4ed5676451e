"""The CUTEst problems of sif2jax (Gould, Orban and Toint's collection, ported to JAX)."""

import functools
import importlib
import importlib.util
import pathlib
import sys
import types

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from benchmarks.harness import Case


@functools.cache
def collection(kind: str) -> dict:
    """The distinct problems of one kind, "unconstrained" or "bounded", by name."""
    jax.config.update("jax_enable_x64", True)
    # Importing all of sif2jax takes minutes, so its two parent packages are left empty.
    root = pathlib.Path(importlib.util.find_spec("sif2jax").origin).parent
    for name, path in (("sif2jax", root), ("sif2jax.cutest", root / "cutest")):
        if name not in sys.modules:
            package = sys.modules[name] = types.ModuleType(name)
            package.__path__ = [str(path)]
            package.__spec__ = importlib.util.spec_from_file_location(name, path / "__init__.py")
    module = importlib.import_module(f"sif2jax.cutest._{kind}_minimisation")
    return {p.name: p for p in getattr(module, f"{kind}_minimisation_problems")}


def load(kind: str, name: str) -> Case:
    problem = collection(kind)[name]
    x0, unravel = ravel_pytree(problem.y0)
    args = problem.args
    bounds = None
    if kind == "bounded":
        bounds = tuple(jnp.asarray(ravel_pytree(side)[0], float) for side in problem.bounds)
    return Case(lambda x: problem.objective(unravel(x), args), jnp.asarray(x0, float), (), bounds)
