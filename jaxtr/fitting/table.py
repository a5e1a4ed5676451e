"""A fit as a table, in text and in HTML."""

import html
import math
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtr.problem.trees import is_array, is_traced
from jaxtr.results.messages import MOST_NAMED

STRONG = 0.9  # a correlation from which it is mentioned
MOST_CORRELATIONS = 10


class Table(NamedTuple):
    above: str
    rows: list[Any]  # of a name, a value and an error; the first is the header
    below: list[str]

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        lines = [
            f"  {name:<{widths[0]}}  {value:>{widths[1]}}  {error:>{widths[2]}}"
            for name, value, error in self.rows
        ]
        return "\n".join([self.above, *lines, *self.below])

    def html(self) -> str:
        def tagged(tag: str, texts: tuple[str, ...] | list[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        cells = [tagged("td" if k else "th", row) for k, row in enumerate(self.rows)]
        body = "".join(f"<tr>{row}</tr>" for row in cells)
        return f"{tagged('p', [self.above])}<table>{body}</table>{tagged('p', self.below)}"


def rounded(value: float, error: float) -> tuple[str, str]:
    """Both to the second digit of the error."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}", "0" if error == 0 else "unknown"
    place = int(f"{error:.1e}".split("e")[1]) - 1
    power = math.floor(math.log10(max(abs(value), error)))
    if power - place > 14:  # the error is rounding, and no guide to the digits worth showing
        return f"{value:.12g}", f"{error:.1e}"
    if place <= 0 and -4 <= power < 7:
        return f"{value:.{-place}f}", f"{error:.{-place}f}"
    if power in range(7):
        return f"{round(value, -place):.0f}", f"{round(error, -place):.0f}"
    value, error, digits = value / 10.0**power, error / 10.0**power, max(power - place, 0)
    return f"{value:.{digits}f}e{power:+03d}", f"{error:.{digits}f}e{power:+03d}"


def name_of(root: str, path: Any) -> str:
    """As `layer.weights`, and from the root where the path begins with a number."""
    keys = [jax.tree_util.keystr((key,), simple=True) for key in path]
    name = "".join(f"[{key}]" if key.isdigit() else f".{key}" for key in keys)
    return name[1:] if name.startswith(".") else root + name


def entries(name: str, shape: tuple[int, ...]) -> list[str]:
    return [name + (str(list(index)) if index else "") for index in np.ndindex(shape)]


def labels_of(root: str, tree: Any, batch_axes: int) -> list[str]:
    """For each flattened parameter."""
    return [
        label
        for path, leaf in jax.tree.leaves_with_path(tree)
        for part in ((".real", ".imag") if np.iscomplexobj(leaf) else ("",))
        for label in entries(name_of(root, path) + part, leaf.shape[batch_axes:])
    ]


def listed(labels: list[str], chosen: Any) -> str:
    names = [labels[k] for k in np.flatnonzero(chosen)]
    more = f" and {len(names) - MOST_NAMED} more" * (len(names) > MOST_NAMED)
    return ", ".join(names[:MOST_NAMED]) + more


def correlations(labels: list[str], matrix: np.ndarray) -> list[str]:
    """The strong ones, in words."""
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diag(matrix))
        correlation = np.triu(matrix / errors / errors[:, None], 1)
    strong = np.argwhere(np.abs(correlation) >= STRONG)
    strong = strong[np.argsort(-np.abs(correlation[*strong.T]), kind="stable")]
    return [
        f"The correlation of {labels[i]} and {labels[j]} is {correlation[i, j]:+.3f}."
        for i, j in strong[:MOST_CORRELATIONS]
    ]


def of_one(
    message: str, labels: list[str], values: Any, errors: Any, notes: Any, *below: str
) -> Table:
    """A note takes the place of an error."""
    cells = map(rounded, np.asarray(values).tolist(), np.asarray(errors).tolist())
    rows = [
        (label, value, str(note) or error)
        for label, (value, error), note in zip(labels, cells, notes, strict=True)
    ]
    return Table(message, [("", "value", "error"), *rows], [*below])


def of_batch(message: str, labels: list[str], values: Any, errors: Any, good: Any) -> Table:
    both = np.asarray(values), np.asarray(errors)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        cells = map(rounded, *(np.nanmedian(a[np.asarray(good)], axis=0).tolist() for a in both))
    rows = [(label, *pair) for label, pair in zip(labels, cells, strict=True)]
    return Table(message, [("", "median value", "median error"), *rows], [])


class Printed:
    """Shows as its table, unless its leaves are traced or are no arrays."""

    def _table(self) -> Table:
        raise NotImplementedError

    def _has_values(self) -> bool:
        return not is_traced(self) and any(map(is_array, jax.tree.leaves(self)))

    def __repr__(self) -> str:
        return self._table().text() if self._has_values() else f"{type(self).__name__}(...)"

    def _repr_html_(self) -> str | None:
        return self._table().html() if self._has_values() else None
