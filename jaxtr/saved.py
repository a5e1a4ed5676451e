"""`upgrade`: saved states of earlier formats. docs/checkpoints.md lists the fields of each."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr.core.second_stage import reserves
from jaxtr.core.second_stage.metrics import banded, dense, factored, secant
from jaxtr.core.state import FORMAT_VERSION, LAST, PLAIN, Iterate
from jaxtr.core.status import Status
from jaxtr.optax_step import TrustRegionState
from jaxtr.problem.options import check_version
from jaxtr.solver import State

Fields = dict[str, Any]  # arrays, by their dotted paths

_FULL, _LONGER = 2, 4  # phases of the search in format 1; those below _FULL have no trial step
_MOVED_IN_2 = {
    "metric.due": "metrics.diagonal",
    "memory.directions": "metrics.recycled.directions",
    "memory.products": "metrics.recycled.products",
    "memory.oldest": "metrics.recycled.oldest",
    "watch.reach": "progress.reach",
    "watch.first_size": "progress.first_size",
    "watch.first_norm": "progress.first_norm",
    "watch.least_norm": "progress.last_norm",
    "watch.idle": "progress.idle",
    "watch.settled": "progress.settled",
    "watch.blocked": "progress.blocked",
}


def _iterate_from_1(saved: Fields) -> Fields:
    """The step, the radius and the scale carry over. Today's test starts with nothing confirmed."""
    old = {_MOVED_IN_2.get(name, name): value for name, value in saved.items()}
    phase, scale, was_banded = map(old.pop, ("search.phase", "metric.scale", "metric.banded"))
    del old["metric.current"], old["step.cauchy"]
    x, fun, no = old["point.x"], old["point.fun"], jnp.zeros_like(phase, bool)
    begun = jnp.expand_dims(jnp.asarray(old["nfev"]) > 0, range(no.ndim, x.ndim))
    new = {
        "step.conclusive": no,
        "step.significance": jnp.full_like(fun, jnp.inf),
        "step.magnitude": jnp.sqrt(old.pop("step.energy")),
        "search.stretch": jnp.where(phase >= _FULL, old["search.stretch"], 0),
        "search.tries": jnp.where(phase == _FULL, 0, jnp.maximum(old["search.tries"], 1)),
        "search.longer": phase == _LONGER,
        "scaling.scale": jnp.where(begun, scale, 0),
        "scaling.sensitivity": jnp.where(begun, 1 / scale, 0),
        **{f"scaling.{name}": no for name in ("current", "definite", "singular", "cancels")},
        "scaling.condition": jnp.zeros_like(fun),
        "progress.steepest": jnp.abs(old["point.gradient"]),
        "progress.size": jnp.max(jnp.abs(x), axis=range(no.ndim, x.ndim)),
        "progress.last_fun": fun,
        "progress.outward": jnp.zeros_like(phase),
        "progress.exact": no,
        "reason": jnp.zeros_like(phase),
        "plateau": jnp.zeros_like(x, bool),
        "differenced": no,
    }
    size = x.size // no.size
    if size in dense.SIZES:
        columns = jnp.reshape(scale, (*no.shape, 1, size))
        eye = jnp.eye(size, dtype=bool).reshape((1,) * no.ndim + (size, size))
        zeros = jnp.zeros((*no.shape, size), x.dtype)
        formed = dense.Kept(jnp.where(eye, columns, 0), zeros, zeros.astype(jnp.int32))
        kept: dict[str, Any] = {"dense": formed}
        if size in secant.SIZES:
            kept["secant"] = secant.Kept(formed, formed.basis, zeros, zeros, zeros, 0 * phase)
        new |= _fields({"metrics": kept})
    if size in banded.SIZES:
        new["metrics.banded"] = jnp.where(was_banded, reserves.IN_USE, jnp.zeros_like(phase))
    if size in factored.SIZES:
        new["metrics.factored"] = jnp.zeros_like(phase)
    return old | new


_FOR_THE_SECOND_STAGE = ("scaling.", "metrics.", "progress.", "plateau", "lagrangian.")


def _iterate_from_2(old: Fields, like: Iterate) -> Fields:
    """Format 2 had only today's second stage, in which a solve that had begun goes on.

    A method without that stage drops what it kept, all of which was a cache.
    """
    x, fun, nfev = (jnp.asarray(old[name]) for name in ("point.x", "point.fun", "nfev"))
    second = {name: old.pop(name) for name in list(old) if name.startswith(_FOR_THE_SECOND_STAGE)}
    second |= {name: old.pop(f"step.{name}") for name in ("significance", "magnitude")}
    second |= {name: value for name, value in old.items() if name.startswith("best")}
    none = jnp.zeros_like(nfev)
    second |= {
        "first_nit": none,
        "first_nhev": none,
        "first_status": none + Status.RUNNING.value,
        "first_reason": none,
        "first_plateau": jnp.zeros_like(x, bool),
    }
    seen = ("first_norm", "last_fun", "last_norm", "idle", "blocked")
    new = {f"progress.{name}": second[f"progress.{name}"] for name in seen} | {
        "progress.level": second["progress.idle"] > 0,
        "progress.change": jnp.where(second["progress.settled"], 0, jnp.full_like(fun, jnp.inf)),
        "progress.saddle": jnp.full_like(fun, jnp.inf),
        "progress.excess": none,
        "progress.stiffness": jnp.zeros_like(fun),
        "start": x,
        "stage": none + PLAIN,
    }
    if "history.x" in old:
        new["step.scale"] = second["scaling.scale"]
    if like.secant is not None:
        new["secant.matrix"] = jnp.zeros_like(like.secant.matrix)
        new["secant.formed_at"] = jnp.full_like(like.secant.formed_at, jnp.inf)
    if like.steepest is not None:
        new["steepest"] = second["progress.steepest"]
    if like.second is not None:
        new["stage"] = jnp.where(nfev > 0, none + LAST, PLAIN)  # `Solver.init` always evaluates
        new |= {f"second.{name}": value for name, value in second.items()}
    return old | new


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
