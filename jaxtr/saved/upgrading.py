"""`upgrade`: a checkpoint in any form and format, as today's state."""

import os
import pickle
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr.core.iterate import FORMAT_VERSION, Iterate
from jaxtr.optax_step import TrustRegionState
from jaxtr.problem.options import check_version
from jaxtr.saved import formats
from jaxtr.saved.formats import Fields, by_path, dotted
from jaxtr.solver import State

_AS_SAVED = "Make `like` with the structure and the options, `history` among them, that were saved."
_KINDS = jnp.bool_, jnp.integer, jnp.floating, jnp.complexfloating, jax.dtypes.prng_key


def _is_state(node: Any) -> bool:
    return isinstance(node, State | TrustRegionState)


def _parts(like: Any) -> list[tuple[str, Any]]:
    """Its states and its other leaves, each under its path."""
    return [(dotted(path), node) for path, node in jax.tree.leaves_with_path(like, _is_state)]


def _within(root: str, name: str) -> str:
    return f"{root}.{name}" if root else name


def _unpickled(saved: Any) -> Any:
    try:
        return pickle.loads(saved)
    except Exception as error:  # a damaged pickle can raise nearly anything
        raise ValueError(
            "These bytes cannot be unpickled: the file is damaged, is not a pickle, or needs code "
            f"that is not here. Python says {type(error).__name__}: {error}"
        ) from error


def _format(version: Any, root: str) -> int:
    numbers = np.asarray(version)
    if numbers.dtype.kind not in "iu" or not numbers.size or numbers.min() < 1:
        raise ValueError(
            f"`like` has a jaxtr state at {root or 'its top'}, and the checkpoint has none: it is "
            "damaged, or of something else. Make `like` with the structure that was saved."
        )
    check_version(numbers)
    return int(numbers.max())


def _are_leaves(saved: Any) -> bool:
    """Orbax too restores a sequence as a list, but a state in it as a dict."""
    return type(saved) in (list, tuple) and jax.tree_util.all_leaves(saved)


def _named(leaves: Any, like: Any) -> Fields:
    """Each state's first leaf gives its format, and so the names of the rest."""
    names: list[str] = []
    for root, node in _parts(like):
        if not _is_state(node):
            names.append(root)
            continue
        own, rest = [*by_path(node)], leaves[len(names) :]
        if (version := _format(rest[0] if rest else None, root)) < FORMAT_VERSION:
            places = [k for k, name in enumerate(own) if name.startswith("iterate.")]
            old = formats.leaf_names(rest[places[0] :], version, node.iterate)
            own[places[0] : places[-1] + 1] = [f"iterate.{name}" for name in old]
        names += [_within(root, name) for name in own]
    if len(names) != len(leaves):
        raise ValueError(
            f"The checkpoint has {len(leaves)} leaves, where `like` calls for {len(names)}: it is "
            f"damaged, or of something else. {_AS_SAVED}"
        )
    return dict(zip(names, leaves, strict=True))


def _migrate(fields: Fields, root: str, like: Iterate) -> None:
    """Bring the state at `root` to today's format, in place."""
    label, prefix = _within(root, "version"), _within(root, "iterate.")
    if (version := _format(fields.get(label), root)) == FORMAT_VERSION:
        return
    old = {n.removeprefix(prefix): fields.pop(n) for n in list(fields) if n.startswith(prefix)}
    try:
        new = formats.migrated(old, version, like)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"The checkpoint is damaged: its fields are not those of format {version}. Python "
            f"says {type(error).__name__}: {error}"
        ) from error
    fields |= {prefix + name: value for name, value in new.items()}
    fields[label] = np.full(np.shape(fields[label]), FORMAT_VERSION)


def _kind(array: Any) -> Any:
    dtype = array.dtype if hasattr(array, "dtype") else np.asarray(array).dtype
    return next((kind for kind in _KINDS if jnp.issubdtype(dtype, kind)), None)


def _shaped_like(name: str, value: Any, like: Any) -> Any:
    if not hasattr(like, "dtype"):
        return value
    if _kind(like) is jax.dtypes.prng_key and _kind(value) is jnp.integer:
        value = jax.random.wrap_key_data(value, impl=jax.random.key_impl(like))
    if np.shape(value) != like.shape:
        raise ValueError(
            f"{name} has shape {np.shape(value)} in the checkpoint and {like.shape} in `like`. "
            "Unless it is damaged, make `like` from the same parameters and options."
        )
    if "iterate." in name and _kind(value) is not _kind(like):
        raise ValueError(
            f"{name} holds another kind of number in the checkpoint than the {like.dtype} of "
            f"`like`: it is damaged, or of something else. {_AS_SAVED}"
        )
    if isinstance(like, np.ndarray | np.generic):
        return np.asarray(value, like.dtype)
    placed = getattr(like, "committed", False)
    return jnp.asarray(value, like.dtype, device=like.sharding if placed else None)


def upgrade(saved: Any, like: Any) -> Any:
    """Open a checkpoint that any release wrote, in today's format.

    Args:
        saved: The checkpoint, as Orbax restores it with no target; or the list of its leaves; or
            its pickle, as bytes or loaded. A pickle can run any code, so open only your own.
        like: The same tree, made afresh by `init`. It may hold the states of `Solver` and
            `trust_region` anywhere, as an optax chain or a train state does.

    Returns:
        A tree with the structure, dtypes and devices of `like`, and the values of `saved`.

    Raises:
        ValueError: If `saved` is damaged, of a later format, or not of a tree like `like`.

    Examples:
        >>> import pickle, jax, jaxtr
        >>> solver = jaxtr.Solver(lambda x: (x - 3) ** 4)
        >>> state, like = solver.step(solver.init(0.0)), solver.init(0.0)
        >>> for saved in (pickle.dumps(state), jax.tree.leaves(state)):
        ...     print(jaxtr.upgrade(saved, like).nit)
        1
        1
    """
    if isinstance(saved, str | os.PathLike) or hasattr(saved, "read"):
        raise TypeError("`saved` is what a file holds. For a pickle, pass `path.read_bytes()`.")
    if isinstance(saved, bytes | bytearray | memoryview):
        saved = _unpickled(saved)
    fields = _named(saved, like) if _are_leaves(saved) else by_path(saved)
    for root, node in _parts(like):
        if _is_state(node):
            _migrate(fields, root, node.iterate)
    wanted = by_path(like)
    # Shapes first: parameters of another size also change which fields a state has.
    values = [_shaped_like(n, fields[n], leaf) for n, leaf in wanted.items() if n in fields]
    for names, here, there in (
        (wanted.keys() - fields.keys(), "`like`", "the checkpoint"),
        (fields.keys() - wanted.keys(), "the checkpoint", "`like`"),
    ):
        if names:
            raise ValueError(f"{min(names)} is in {here} and not in {there}. {_AS_SAVED}")
    return jax.tree.unflatten(jax.tree.structure(like), values)
