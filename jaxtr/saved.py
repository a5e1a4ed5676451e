"""`upgrade`: saved states of earlier formats. docs/checkpoints.md lists the fields of each."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr.core import preconditioners
from jaxtr.core.handover import no_attempt
from jaxtr.core.state import FORMAT_VERSION, LAST, PLAIN, UNEXAMINED, Iterate
from jaxtr.optax_step import TrustRegionState
from jaxtr.problem.options import check_version
from jaxtr.solver import State

Fields = dict[str, Any]  # arrays, by their dotted paths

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
        new |= {n: v.reshape(nfev.shape + v.shape[1:]) for n, v in _fields(blank(flat)).items()}
        new["attempt.plateau"] = plateau
        new["stage"] = jnp.where(nfev > 0, none + LAST, PLAIN)  # `Solver.init` always evaluates
    if like.lagrangian is not None:
        new |= {"stage": none + LAST, "lagrangian.restoring": none > 0}
        new["lagrangian.shares"] = jnp.ones_like(like.lagrangian.shares)
    kept = _without(old, _CACHED_IN_2).items()
    return {".".join(_RENAMED_IN_3.get(p, p) for p in n.split(".")): v for n, v in kept} | new


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _fields(tree: Any) -> Fields:
    return {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _migrate(fields: Fields, root: str, like: Iterate) -> None:
    """Bring the state whose paths start with `root` to today's format, in place."""
    if (version := fields.get(f"{root}version")) is None:
        raise ValueError(
            f"`like` has a jaxtr state at {root[:-1] or 'its top'}, and the checkpoint has none. "
            "Make `like` with the structure that was saved."
        )
    check_version(version)
    prefix, written = f"{root}iterate.", int(np.max(version))
    if written < FORMAT_VERSION:
        old = {n.removeprefix(prefix): fields.pop(n) for n in list(fields) if n.startswith(prefix)}
        new = _iterate_from_2(_iterate_from_1(old) if written == 1 else old, like)
        fields |= {prefix + name: value for name, value in new.items()}
        fields[f"{root}version"] = version + (FORMAT_VERSION - written)


def _shaped_like(name: str, value: Any, like: Any) -> Any:
    if not hasattr(like, "dtype"):
        return value
    if jnp.issubdtype(like.dtype, jax.dtypes.prng_key) and value.dtype == np.uint32:
        value = jax.random.wrap_key_data(value, impl=jax.random.key_impl(like))
    if np.shape(value) != like.shape:
        raise ValueError(
            f"{name} has shape {np.shape(value)} in the checkpoint and {like.shape} in `like`. "
            "Make `like` from the same parameters and options."
        )
    if isinstance(like, np.ndarray | np.generic):
        return np.asarray(value, like.dtype)
    placed = getattr(like, "committed", False)
    return jnp.asarray(value, like.dtype, device=like.sharding if placed else None)


def upgrade(saved: Any, like: Any) -> Any:
    """Open a checkpoint that any release wrote, in today's format.

    Args:
        saved: The checkpoint, as Orbax restores it with no target.
        like: The same tree, made afresh by `init`. It may hold the states of `Solver` and
            `trust_region` anywhere, as an optax chain or a train state does.

    Returns:
        A tree with the structure, dtypes and devices of `like`, and the values of `saved`.

    Examples:
        >>> import tempfile, jaxtr, orbax.checkpoint as ocp
        >>> solver = jaxtr.Solver(lambda x: (x - 3) ** 4)
        >>> with tempfile.TemporaryDirectory() as folder, ocp.PyTreeCheckpointer() as checkpointer:
        ...     checkpointer.save(f"{folder}/run", solver.step(solver.init(0.0)))
        ...     saved = checkpointer.restore(f"{folder}/run")
        >>> int(jaxtr.upgrade(saved, solver.init(0.0)).nit)
        1
    """

    def is_state(node: Any) -> bool:
        return isinstance(node, State | TrustRegionState)

    fields = _fields(saved)
    for path, node in jax.tree.leaves_with_path(like, is_leaf=is_state):
        if is_state(node):
            _migrate(fields, f"{_name(path)}." if path else "", node.iterate)
    wanted = _fields(like)
    # Shapes first: parameters of another size also change which fields a state has.
    values = [_shaped_like(n, fields[n], leaf) for n, leaf in wanted.items() if n in fields]
    for names, here, there in (
        (wanted.keys() - fields.keys(), "`like`", "the checkpoint"),
        (fields.keys() - wanted.keys(), "the checkpoint", "`like`"),
    ):
        if names:
            raise ValueError(
                f"{min(names)} is in {here} and not in {there}. Make `like` with the structure "
                "and the options, `history` among them, that were saved."
            )
    return jax.tree.unflatten(jax.tree.structure(like), values)
