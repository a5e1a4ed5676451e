"""From each earlier format of a state to today's. docs/checkpoints.md lists their fields."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr.core import preconditioners
from jaxtr.core.handover import no_attempt
from jaxtr.core.iterate import LAST, PLAIN, UNEXAMINED, Iterate

Fields = dict[str, Any]  # arrays, by their dotted paths

CACHE = "*"  # in place of the fields of a part whose arrays depend on the size or the cost
# The parts of an iterate in their order, each with its own fields unless those are as today.
PARTS: dict[int, dict[str, str]] = {
    1: {
        **dict.fromkeys(["point", "best", "gradient_norm", "best_norm"], ""),
        "step": "direction length model outcome cg_steps escape cauchy energy",
        "search": "phase stretch tries alpha rho",
        "region": "",
        "metric": "scale current due banded",
        "memory": CACHE,
        "watch": "reach first_size first_norm least_norm idle settled blocked",
        **dict.fromkeys(["status", "nit", "nfev", "nhev", "history"], ""),
    },
    2: {
        **dict.fromkeys(["point", "best", "gradient_norm", "best_norm"], ""),
        "step": "direction length model outcome cg_steps escape conclusive significance magnitude",
        "search": "stretch tries longer alpha rho",
        "region": "",
        "scaling": "scale sensitivity current definite singular condition cancels",
        "metrics": CACHE,
        "progress": "reach steepest size first_size first_norm last_fun last_norm idle outward "
        "settled blocked exact",
        **dict.fromkeys(["status", "reason", "plateau", "differenced"], ""),
        **dict.fromkeys(["nit", "nfev", "nhev", "history"], ""),
        "lagrangian": "from_zero multipliers weights penalty sizes allowance residual raised began "
        "in_full eased returns fruitless idle",
    },
}
# A cache holds no flag, and the part after it has so many leaves before its first.
_BEFORE_A_FLAG = {1: 5, 2: 9}

_FULL, _LONGER = 2, 4  # phases of the search in format 1; those below _FULL have no trial step
_MOVED_IN_2 = {
    "watch.first_norm": "progress.first_norm",
    "watch.least_norm": "progress.last_norm",
    "watch.idle": "progress.idle",
    "watch.settled": "progress.settled",
    "watch.blocked": "progress.blocked",
    "metric.scale": "scaling.scale",
}
_RENAMED_IN_3 = {
    "stretch": "step_length",
    "longer": "extrapolating",
    "idle": "stall_count",
    "standing": "constraint_values",
    "gaps": "violations",
}
# What the preconditioners kept, and what rules that have gone remembered of the way.
_CACHED_IN_1 = "metric.", "memory.", "watch.", "step.cauchy", "step.energy"
_WAY_IN_2 = "reach", "steepest", "size", "first_size", "outward", "settled", "exact"
_CACHED_IN_2 = (
    *("scaling.", "metrics.", "step.significance", "step.magnitude", "lagrangian.from_zero"),
    *(f"progress.{name}" for name in _WAY_IN_2),
)
# For which numbers of variables each was there, and its leaves.
_CACHED_IN_3: dict[str, tuple[range, Any]] = {
    "band": (range(256, 100_001), 0),
    "cholesky": (range(41, 4097), 0),
    "recycled": (range(41, 10_001), [0, 0, 0]),
}


def _without(fields: Fields, prefixes: tuple[str, ...]) -> Fields:
    return {name: value for name, value in fields.items() if not name.startswith(prefixes)}


def _iterate_from_1(saved: Fields) -> Fields:
    """As far as `_iterate_from_2` reads it. Today's test starts with nothing confirmed."""
    old = _without({_MOVED_IN_2.get(name, name): v for name, v in saved.items()}, _CACHED_IN_1)
    phase = old.pop("search.phase")
    no = jnp.zeros_like(phase, bool)
    return old | {
        "step.conclusive": no,
        "search.stretch": jnp.where(phase >= _FULL, old["search.stretch"], 0),
        "search.tries": jnp.where(phase == _FULL, 0, jnp.maximum(old["search.tries"], 1)),
        "search.longer": phase == _LONGER,
        "progress.last_fun": old["point.fun"],
        "reason": jnp.zeros_like(phase),
        "plateau": jnp.zeros_like(old["point.x"], bool),
        "differenced": no,
    }


def _iterate_from_2(old: Fields, like: Iterate) -> Fields:
    """Every solve of format 2 was preconditioned, and one that had begun goes on in that stage."""
    x, fun, nfev = (jnp.asarray(old[name]) for name in ("point.x", "point.fun", "nfev"))
    none, unknown, plateau = jnp.zeros_like(nfev), jnp.full_like(fun, jnp.inf), old.pop("plateau")
    new = {
        "progress.level": old["progress.idle"] > 0,
        "progress.change": jnp.where(old["progress.settled"], 0, unknown),
        "progress.stride": unknown,
        "progress.saddle": unknown,
        "progress.excess": none,
        "progress.largest_eigenvalue": jnp.zeros_like(fun),
        "start": x,
        "stage": none + PLAIN,
        "hessian": none + UNEXAMINED,
    }
    if "history.x" in old:
        new["step.scale"] = old["scaling.scale"]
    if like.secant is not None:
        new["secant.matrix"] = jnp.zeros_like(like.secant.matrix)
        new["secant.formed_at"] = jnp.full_like(like.secant.formed_at, jnp.inf)
    if like.cache is not None:
        flat = jnp.reshape(x, (nfev.size, *x.shape[nfev.ndim :]))
        blank = jax.vmap(lambda x: {"cache": preconditioners.blank(x), "attempt": no_attempt(x)})
        new |= {n: v.reshape(nfev.shape + v.shape[1:]) for n, v in by_path(blank(flat)).items()}
        new["attempt.plateau"] = plateau
        new["stage"] = jnp.where(nfev > 0, none + LAST, PLAIN)  # `Solver.init` always evaluates
    if like.lagrangian is not None:
        new |= {"stage": none + LAST, "lagrangian.restoring": none > 0}
        new["lagrangian.shares"] = jnp.ones_like(like.lagrangian.shares)
    kept = _without(old, _CACHED_IN_2).items()
    return {".".join(_RENAMED_IN_3.get(p, p) for p in n.split(".")): v for n, v in kept} | new


def dotted(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def by_path(tree: Any) -> Fields:
    return {dotted(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _iterate_from_3(old: Fields) -> Fields:
    new = _without(old, tuple(f"cache.own.{name}" for name in _CACHED_IN_3))
    if "cache.magnitude" in old:
        new["cache.failures"] = jnp.zeros_like(old["nit"])
    return {name.replace("cache.own.", "cache."): value for name, value in new.items()}


def migrated(old: Fields, version: int, like: Iterate) -> Fields:
    """The fields of an iterate of that format, in today's. A missing one raises `KeyError`."""
    if version == 3:
        return _iterate_from_3(old)
    return _iterate_from_2(_iterate_from_1(old) if version == 1 else old, like)


def _leaf_names_in_3(like: Iterate) -> list[str]:
    if like.cache is None:
        return [*by_path(like)]
    old: Any = like.cache
    size, own = like.start.size // like.nit.size, {"dense": old.dense, "diagonal": old.diagonal}
    own |= {name: leaves for name, (sizes, leaves) in _CACHED_IN_3.items() if size in sizes}
    cache = old._replace(dense=own, diagonal=None, failures=None)
    return [n.replace("cache.dense.", "cache.own.") for n in by_path(like._replace(cache=cache))]


def leaf_names(leaves: Sequence[Any], version: int, like: Iterate) -> list[str]:
    """Those of an iterate of an earlier format, whose own leaves are the first of these."""
    if version == 3:
        return _leaf_names_in_3(like)
    names: list[str] = []
    for part, fields in PARTS[version].items():
        if fields == CACHE:
            flags = [np.asarray(leaf).dtype == bool for leaf in leaves[len(names) :][:32]]
            count = int(np.argmax([*flags, True])) - _BEFORE_A_FLAG[version]
            names += [f"{part}.{k}" for k in range(count)]
        elif not fields:
            names += by_path({part: getattr(like, part, 0)})
        elif getattr(like, part, 0) is not None:
            names += [f"{part}.{field}" for field in fields.split()]
    return names
