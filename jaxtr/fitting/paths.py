"""A pytree of parameters, each named by its path."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxtr.fitting import table
from jaxtr.fitting.entries import Entries, by_name, real
from jaxtr.problem.bounds import side_of
from jaxtr.problem.columns import array_module
from jaxtr.problem.parameters import Layout, as_floats, lay_out
from jaxtr.problem.trees import is_traced


def _flat(pieces: list[Any], shapes: tuple[tuple[int, ...], ...]) -> Any:
    xp, pairs = array_module(pieces), zip(pieces, shapes, strict=True)
    return xp.concatenate([xp.broadcast_to(xp.asarray(a, float), s).ravel() for a, s in pairs])


def _completed(side: Any, node: Any) -> Any:
    """With None for every name that a dict leaves out."""
    if not (isinstance(side, Mapping) and isinstance(node, dict)):
        return side
    given = zip(node, by_name(side, [*node]), strict=True)
    return type(node)({key: _completed(own, node[key]) for key, own in given})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Paths(Entries):
    layout: Layout
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})
    fixed: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})  # entries

    @property
    def is_free(self) -> np.ndarray:
        free = np.ones(sum(self.sizes), bool)
        free[[*self.fixed]] = False
        return free

    def shaped(self, flat: Any, of_errors: bool = False) -> Any:
        layout, pieces = self.layout, self.pieces(flat)
        if of_errors:
            return layout.with_gaps(layout.arrays(pieces, [None] * len(layout.fixed)))
        return layout.skeleton.fill(layout.arrays(pieces))

    def side(self, side: Any, open_end: float) -> Any:
        outline = self.layout.skeleton.fill([0] * len(self.layout.moves))
        return _flat(side_of(_completed(side, outline), self.layout, open_end), self.shapes)


def _held(paths: Paths, fixed: Any) -> np.ndarray:
    """For each entry, whether the names or the mask fix it."""
    if is_traced(fixed):
        raise TypeError("`fixed` cannot be traced. Equal bounds also fix a parameter, and can be.")
    fixed = () if fixed is None else (fixed,) if isinstance(fixed, str) else fixed
    if isinstance(fixed, Mapping) or not np.iterable(fixed) or not _are_names(fixed):
        if any(np.asarray(leaf).dtype != bool for leaf in jax.tree.leaves(fixed)):
            raise TypeError(f"`fixed` must hold names, or booleans shaped like `p0`: got {fixed}.")
        try:
            return paths.side(fixed, 0) > 0
        except ValueError as error:
            raise ValueError("`fixed`, as a mask, must be shaped like `p0`.") from error
    held = np.zeros(sum(paths.sizes), bool)
    for name in fixed:
        own = [f"{label}.".startswith((f"{name}.", f"{name}[")) for label in paths.labels]
        if not any(own):
            raise ValueError(f"`fixed` has {name!r}, but the parameters are {[*paths.names]}.")
        held |= own
    return held


def _are_names(fixed: Any) -> bool:
    return all(isinstance(name, str) for name in fixed)


def paths_of(p0: Any, fixed: Any) -> tuple[Paths, Any]:
    """The parameters, and their flat start."""
    with jax.enable_x64(jax.config.jax_enable_x64 or not is_traced(p0)):  # type: ignore[attr-defined]
        layout, moving = lay_out(as_floats(p0))
    places = jax.tree.leaves_with_path(
        layout.with_gaps(layout.arrays(moving, [None] * len(layout.fixed)))
    )
    names = tuple(table.name_of("p", path) for path, _ in places)
    start = _flat([real("p0", leaf) for leaf in moving], layout.shapes)
    paths = Paths(layout, names, layout.shapes)
    paths = dataclasses.replace(paths, fixed=tuple(np.flatnonzero(_held(paths, fixed)).tolist()))
    paths.check(start)
    return paths, start
