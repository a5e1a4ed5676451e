"""The user's constraints, to one flat vector between two sides."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr.core.problem import Box
from jaxtr.problem.bounds import Bounds, broadcasts, split_sides, spread
from jaxtr.problem.trees import Split, is_data, is_traced


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """The condition `lower <= fun(x, *args) <= upper`. Equal sides make an equality.

    Attributes:
        fun: A JAX function of the objective's own arguments. It returns any pytree of real arrays.
        lower: `None`, a scalar, or a pytree prefix of that output whose leaves broadcast to its.
            `None` or an infinity leaves an entry open on that side.
        upper: Likewise. At least one side must be given.

    Examples:
        >>> import jax.numpy as jnp, jaxtr
        >>> budget = jaxtr.Constraint(jnp.sum, upper=2.0)
        >>> fun = lambda x: jnp.sum((x - 3) ** 2)
        >>> result = jaxtr.minimize(fun, [0.0, 0.0], constraints=budget)
        >>> [round(float(value), 3) for value in result.x], round(float(result.multipliers), 2)
        ([1.0, 1.0], -4.0)
    """

    fun: Callable[..., Any]
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"A constraint needs a function (x, *args) first, not {self.fun!r}.")
        if self.lower is None and self.upper is None:
            raise ValueError(
                "A constraint needs a side: `lower`, `upper`, or both. For fun(x) = 0, write "
                "`Constraint(fun, 0, 0)`."
            )


def _name(path: Any) -> str:
    return f"constraints{jax.tree_util.keystr(path)}"


def _is_sides(node: Any) -> bool:
    return isinstance(node, Bounds)


def split_constraints(constraints: Any) -> tuple[tuple[Any, ...], Split | None]:
    """Their functions, and their sides as `Bounds` in the structure that they were given in."""
    named = jax.tree.leaves_with_path(constraints)
    for path, constraint in named:
        if not isinstance(constraint, Constraint):
            raise TypeError(
                "`constraints` must be a `jaxtr.Constraint(fun, lower, upper)`, or a list or dict "
                f"of them, but {_name(path)} is of type {type(constraint).__name__}. For SciPy's "
                "forms, use `jaxtr.scipy_method`."
            )
    if not named:
        return (), None
    sides = jax.tree.map(lambda each: Bounds(each.lower, each.upper), constraints)
    return tuple(constraint.fun for _, constraint in named), split_sides(sides)


@dataclasses.dataclass(frozen=True)
class Outline:
    """Where each constraint's output sits in the flat vector."""

    treedef: Any  # of the constraints, with each one's output in its place
    shapes: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        """One more than none, since nothing can be the largest of no numbers."""
        return max(sum(map(math.prod, self.shapes)), 1)

    def flatten(self, leaves: list[Any], dtype: Any, filler: float) -> Array:
        pairs = zip(leaves, self.shapes, strict=True)
        parts = [jnp.broadcast_to(jnp.asarray(a, dtype), shape).ravel() for a, shape in pairs]
        parts = [part for part in parts if part.size] or [jnp.full(1, filler, dtype)]
        return parts[0] if len(parts) == 1 else jnp.concatenate(parts)

    def unflatten(self, flat: Array) -> Any:
        sizes = [math.prod(shape) for shape in self.shapes]
        parts = lax.split(flat, [*sizes, flat.size - sum(sizes)])[:-1]
        return self.treedef.unflatten(map(jnp.reshape, parts, self.shapes))


def flat_values(outputs: list[Any], sides: Split) -> tuple[Array, Outline]:
    """What the constraints returned, in one vector of the coarsest dtype among them."""
    tree = jax.tree.unflatten(jax.tree.structure(sides.tree, _is_sides), outputs)
    for path, leaf in jax.tree.leaves_with_path(tree):
        number = is_data(leaf) or isinstance(leaf, int)
        kind = jnp.result_type(leaf) if number else type(leaf).__name__
        if not (number and jnp.isdtype(kind, ("real floating", "integral"))):
            raise TypeError(
                f"{_name(path)} must return real numbers, not {kind}. Return the quantity itself, "
                "and give its limits as `lower` and `upper`; split a complex one into its parts."
            )
    for (path, _), output in zip(
        jax.tree.leaves_with_path(sides.tree, _is_sides), outputs, strict=True
    ):
        if not jax.tree.leaves(output):
            raise TypeError(f"{_name(path)} returned {output!r}, which holds no numbers.")
    leaves, treedef = jax.tree.flatten(tree)
    outline = Outline(treedef, tuple(map(np.shape, leaves)))
    single = any(jnp.result_type(leaf) == jnp.float32 for leaf in leaves)
    return outline.flatten(leaves, jnp.float32 if single else float, 0), outline


def _entries(sides: Split, outline: Outline) -> Iterator[tuple[str, Any, Any]]:
    """For each leaf of the outputs, its constraint's name and its two sides."""
    structure: Any
    named, structure = jax.tree.flatten_with_path(sides.tree, _is_sides)
    outputs = outline.treedef.unflatten(jax.ShapeDtypeStruct(s, bool) for s in outline.shapes)
    for (path, own), output in zip(named, structure.flatten_up_to(outputs), strict=True):
        shapes, pair = [leaf.shape for leaf in jax.tree.leaves(output)], []
        scalars = isinstance(output, list | tuple) and not any(shapes)
        for label, side, open_end in (("lower", own.lower, -np.inf), ("upper", own.upper, np.inf)):
            if scalars and getattr(side, "ndim", 0) > 0:
                side = list(side)  # a list of scalars stands for an array
            misfit = ValueError(
                f"The {label} side of {_name(path)} does not fit its output, of shape "
                f"{jax.tree.map(lambda leaf: leaf.shape, output)}. Give a scalar, or a pytree "
                "prefix of the output whose leaves broadcast to its."
            )
            try:
                entries = spread(side, output, open_end)
            except ValueError as error:
                raise misfit from error
            if not all(map(broadcasts, entries, shapes)):
                raise misfit
            pair.append([open_end if entry is None else entry for entry in entries])
        yield from ((_name(path), lower, upper) for lower, upper in zip(*pair, strict=True))


def check_sides(sides: Split, outline: Outline) -> None:
    """Traced sides cannot be read here; they get a status instead."""
    for name, lower, upper in _entries(sides, outline):
        if is_traced((lower, upper)):
            continue
        lower, upper = np.asarray(lower), np.asarray(upper)
        if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
            raise ValueError(
                f"No value lies between the sides of {name}: lower = {lower} must be at most "
                f"upper = {upper}, and neither may be NaN. The order is `Constraint(fun, lower, "
                "upper)`; None leaves a side open."
            )


def flat_sides(sides: Split, outline: Outline, dtype: Any) -> Box:
    _, lowers, uppers = map(list, zip(*_entries(sides, outline), strict=True))
    return Box(outline.flatten(lowers, dtype, -np.inf), outline.flatten(uppers, dtype, np.inf))


def flat_multipliers(multipliers: Any, outline: Outline | None, dtype: Any) -> Array | None:
    if multipliers is None:
        return None
    if outline is None:
        raise ValueError("`multipliers` belong to `constraints`, and none were given.")
    try:
        entries = spread(multipliers, outline.treedef.unflatten([0] * len(outline.shapes)), 0)
        return outline.flatten([0 if own is None else own for own in entries], dtype, 0)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "`multipliers` must be like those of a result: an array for each output of the "
            f"constraints, which have the shapes {[*outline.shapes]}."
        ) from error
