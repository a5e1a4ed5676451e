"""A fit as a table, in text and in HTML."""

import html
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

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


def strong_correlations(labels: list[str], correlation: np.ndarray) -> list[str]:
    pairs = itertools.combinations(range(len(labels)), 2)
    strong = [pair for pair in pairs if abs(correlation[pair]) >= STRONG]
    strong.sort(key=lambda pair: -abs(correlation[pair]))
    return [
        f"The correlation of {labels[i]} and {labels[j]} is {correlation[i, j]:+.3f}."
        for i, j in strong[:MOST_CORRELATIONS]
    ]
