"""Where a matrix has entries: the products that give them, and the fill of its factor."""

import functools
import itertools

import numpy as np
from scipy.sparse import csr_array, eye_array

from jaxtr.sparse.search import Asking

MOST_ENTRIES = 2**25  # of L. Each takes 16 bytes, and for a moment twice that again
DENSE = 10  # times the entries of a typical row, beyond which a row is taken apart


def _rows(matrix: csr_array) -> list[list[int]]:
    columns, ends = matrix.indices.tolist(), matrix.indptr.tolist()
    return [columns[a:b] for a, b in itertools.pairwise(ends)]


def _colours(rows_of: csr_array) -> np.ndarray:
    """For each column, the first that no other column in its rows has (Curtis, Powell and Reid)."""
    taken, colours = [0] * rows_of.shape[1], []
    for rows in _rows(rows_of):
        used = 0
        for row in rows:
            used |= taken[row]
        lowest = ~used & (used + 1)
        for row in rows:
            taken[row] |= lowest
        colours.append(lowest.bit_length() - 1)
    return np.array(colours, int)


def fill(structure: csr_array) -> np.ndarray | None:
    """The entries in each column of L for this order, or None if they would be too many."""
    waiting, counts, entries = dict[int, set[int]](), [], 0
    for j, rows in enumerate(_rows(structure)):
        column = waiting.pop(j, set())
        column.update(row for row in rows if row > j)
        column.discard(j)
        counts.append(len(column))
        if (entries := entries + len(column)) > MOST_ENTRIES:
            return None
        if column:  # it fills the column of its first row
            small, large = sorted((column, waiting.get(parent := min(column), set())), key=len)
            large |= small
            waiting[parent] = large
    return np.array(counts, float)


class Pattern:
    def __init__(self, matrix: csr_array) -> None:
        self.structure = own = csr_array(abs(matrix) + eye_array(matrix.shape[0]), dtype=bool)
        own.sort_indices()
        degrees = np.diff(own.indptr)
        self.rows, self.columns = np.repeat(np.arange(len(degrees)), degrees), own.indices
        self.dense = dense = degrees > DENSE * np.median(degrees)
        # A dense row would give each column its own colour, so it is read from its column.
        self.colour = np.empty_like(degrees)
        self.colour[~dense] = _colours(own[~dense][:, ~dense])
        self.colour[dense] = _colours(own[dense]) + self.colour[~dense].max() + 1
        rank = np.arange(len(degrees)) + len(degrees) * dense
        pair, flipped = (self.rows, self.columns), rank[self.rows] > rank[self.columns]
        row, column = np.where(flipped, pair[::-1], pair)
        order = np.argsort(self.colour[column], kind="stable")
        ends = np.cumsum(np.bincount(self.colour[column]))[:-1]
        self.readings = [(places, row[places]) for places in np.split(order, ends)]

    def sampled(self) -> Asking[csr_array]:
        """The matrix, by one product for each colour."""
        values = np.empty(len(self.rows))
        for colour, (places, rows) in enumerate(self.readings):
            values[places] = (yield self.colour == colour)[rows]
        return csr_array((values, self.columns, self.structure.indptr), self.structure.shape)

    def joined(self, matrix: csr_array) -> "Pattern":
        """With its entries too, as contacts come and go; or them alone, if it is another graph."""
        size, shared = len(self.colour), self.structure.multiply(matrix).count_nonzero()
        is_same = shared - size > (matrix.nnz - size) / 2
        return Pattern(abs(matrix) + self.structure if is_same else matrix)

    @functools.cached_property
    def counts(self) -> np.ndarray | None:
        """Of `fill`, in COLAMD's order. The factor's own order, which its library finds only as it
        factorises, leaves less."""
        from scipy.sparse.linalg import spilu  # slow to import

        sparse = np.flatnonzero(~self.dense)
        part = self.structure[sparse][:, sparse].astype(float)
        part = (part + part.nnz * eye_array(len(sparse))).tocsc()
        ranks = spilu(part, drop_tol=1, fill_factor=1, permc_spec="COLAMD").perm_c
        order = np.r_[sparse[np.argsort(ranks)], np.flatnonzero(self.dense)]
        return fill(self.structure[order][:, order])
