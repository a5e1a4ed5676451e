"""Sorts the ends of many solves into distinct minima."""

from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxtr.problem.parameters import is_inexact
from jaxtr.problem.trees import is_array, is_traced
from jaxtr.results.result import Result


class Minima(NamedTuple):
    """Distinct minima, lowest first, along the leading axis of each field.

    Attributes:
        x: The points.
        fun: Their values.
        counts: How many members reached each.
        members: The index in the batch of the one that stands for each.
    """

    x: Any
    fun: np.ndarray
    counts: np.ndarray
    members: np.ndarray


def distinct_minima(
    runs: Result,
    *,
    by: Literal["x", "fun"] = "x",
    rtol: float = 1e-5,
    atol: float = 1e-4,
    successful: bool = True,
) -> Minima:
    """Group the members of a batch that succeeded by the minimum that they reached.

    The number of minima depends on the values, so this does not work under `jit`.

    Args:
        runs: From `minimize_batch` or `jax.vmap(minimize)`.
        by: Compare the points, or only their values: use `"fun"` when a symmetry, such as
            rotation, gives one minimum many positions.
        rtol: Two members agree if every entry is within `atol + rtol * abs(entry)`.
        atol: As above. Lower it for variables or values that are small in their own units.
        successful: `False` counts every member with a finite value, whatever its status.

    Examples:
        >>> import jax.numpy as jnp, jaxtr
        >>> starts = jnp.array([-1, 0.9, 1.1])
        >>> runs = jaxtr.minimize_batch(lambda x: x**4 - 2 * x**2 + x / 2, starts)
        >>> minima = jaxtr.distinct_minima(runs)
        >>> [round(float(x), 2) for x in minima.x], minima.counts.tolist()
        ([-1.06, 0.93], [1, 2])
    """
    if is_traced(runs):
        raise TypeError("`distinct_minima` needs values: call it outside `jit`, or use `best()`.")
    if np.ndim(runs.status) != 1:
        raise ValueError("`runs` must have one batch axis, as from `minimize_batch`.")
    if by not in ("x", "fun"):
        raise ValueError(f'`by` must be "x" or "fun", not {by!r}.')
    values = np.asarray(runs.fun)
    leaves = [leaf for leaf in jax.tree.leaves(getattr(runs, by)) if is_inexact(leaf)]
    wide = [np.asarray(leaf, complex if np.iscomplexobj(leaf) else float) for leaf in leaves]
    features = np.hstack([leaf.reshape(len(values), leaf.size // len(values)) for leaf in wide])

    left = np.flatnonzero(np.asarray(runs.success) if successful else np.isfinite(values))
    left = left[np.argsort(values[left], kind="stable")]
    members, counts = [], []
    while left.size:
        same = np.isclose(features[left], features[left[0]], rtol, atol).all(axis=1)
        same[0] = True  # a failed member may hold a NaN, which is not close to itself
        members.append(left[0])
        counts.append(same.sum())
        left = left[~same]
    chosen = np.array(members, int)
    x = jax.tree.map(lambda leaf: np.asarray(leaf)[chosen] if is_array(leaf) else leaf, runs.x)
    return Minima(x, values[chosen], np.array(counts, int), chosen)
