"""LDL' of a sparse matrix, by QDLDL, and what that costs."""

import dataclasses
import math
from typing import Any

import numpy as np
import qdldl
from scipy.sparse import csc_array, csr_array

from jaxtr.core.tolerances import least_shift
from jaxtr.sparse import search
from jaxtr.sparse.pattern import MOST_ENTRIES, Pattern
from jaxtr.sparse.search import Asking

SLACK = 10  # on the search's tolerance, or entries that hover there would start it at every turn


@dataclasses.dataclass
class Analysis:
    """What is kept between calls."""

    pattern: Pattern
    dense_rows: tuple[np.ndarray, ...]  # of the residuals' Jacobian and the constraints'
    error: float  # of a product
    step_work: int  # of CG


def work_of(pattern: Pattern, counts: np.ndarray | None) -> tuple[float, float]:
    """Of making a factor with such columns, products apart, and of a solve with it. The unit is an
    elementwise operation, and the weights were timed on meshes and chains."""
    if counts is None:
        return math.inf, math.inf
    size, colours = len(counts), len(pattern.readings)
    sampling = colours * (3e4 + 10 * size) + 100 * len(pattern.rows)
    making = 1e6 + sampling + 3 * counts @ counts + 150 * counts.sum()
    return making, 1e5 + 10 * counts.sum() + 30 * size


class LDL:
    """Of the matrix on a face, scaled to a unit diagonal and shifted until it is definite."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self.error, self.shift = analysis, analysis.error, 0.0
        self.image = self.free = self.scale = np.zeros(0)
        self._adopt(analysis.pattern)

    def _adopt(self, pattern: Pattern) -> None:
        self.solver: Any = None
        self.pattern, self.found = pattern, False
        self.work = work_of(pattern, pattern.counts)
        upper = pattern.columns <= pattern.rows  # by rows, the lower triangle
        self.upper, self.rows, self.columns = upper, pattern.rows[upper], pattern.columns[upper]
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        self.unit = csc_array((np.ones(len(self.rows)), self.columns, np.r_[0, self.diagonal + 1]))

    def _sampled(self, v: np.ndarray, image: np.ndarray) -> Asking[csr_array | None]:
        matrix = yield from self.pattern.sampled()
        if not search.unexplained(matrix, v, image, SLACK * self.error**0.5)[0].any():
            return matrix
        whole = yield from search.completed(matrix, v, image, self.error, MOST_ENTRIES)
        if whole is None or (pattern := self.pattern.joined(whole)).counts is None:
            return None
        self.analysis.pattern = pattern
        self._adopt(pattern)
        return (yield from pattern.sampled())

    def update(self, v: np.ndarray, image: np.ndarray, free: np.ndarray) -> Asking[None]:
        """For the matrix that has this product. What has not changed is not done again."""
        is_same = np.array_equal(image, self.image)
        if is_same and np.array_equal(free, self.free):
            return
        self.found, self.free = False, np.zeros(0)
        if not is_same:
            if (matrix := (yield from self._sampled(v, image))) is None:
                return
            self.values, self.image = matrix.data[self.upper], image
        self.factorise(free)

    def factorise(self, free: np.ndarray) -> None:
        diagonal = abs(self.values[self.diagonal])
        felt = free & (diagonal > 0)
        self.scale = free / np.sqrt(np.where(felt, diagonal, diagonal.max() or 1))
        values = self.values * self.scale[self.rows] * self.scale[self.columns]
        pivots, least = values[self.diagonal] + ~felt, least_shift(self.error)
        # The last shift is the best guess at the next, once none has proved too little.
        first, growth = (self.shift / 10, 10) if self.shift > 1e3 * least else (1e3 * least, 100)
        for self.shift in (least, *(first * float(growth) ** np.arange(12))):
            values[self.diagonal] = pivots + self.shift
            if self._is_definite(values):
                self.found, self.free = True, free
                return

    def _is_definite(self, values: np.ndarray) -> bool:
        self.unit.data = values
        if self.solver is None:
            self.solver = qdldl.Solver(self.unit, upper=True)
        else:
            self.solver.update(self.unit, upper=True)  # which is silent about a pivot of zero
        lower, pivots, _ = self.solver.factors()
        self.work = work_of(self.pattern, np.diff(lower.indptr).astype(float))
        return bool((pivots > 0).all())

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self.scale * self.solver.solve(self.scale * b) if self.found else b
