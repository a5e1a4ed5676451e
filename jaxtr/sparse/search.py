"""The entries of a symmetric matrix that products show, and that are not known yet.

The columns are thrown into buckets at random. Where a row has one unknown entry in a bucket, its
column is the ratio of two products: with the bucket's weights times each column's number, and with
the weights alone. What is known is subtracted first, so a mistake is found and undone like any
other entry. A generator here yields each vector, and is sent its product.
"""

import itertools
from collections.abc import Generator
from typing import TypeVar

import numpy as np
from scipy.sparse import coo_array, csr_array, eye_array, vstack

T = TypeVar("T")
Asking = Generator[np.ndarray, np.ndarray, T]

MOST_BUCKETS = 512  # and so about the most entries in a typical row
MOST_ROUNDS = 20  # each leaves a quarter of the unknown entries, or less
CROWDED = 0.65  # the share of the rows that a bucket may meet
MOST_NOISY = 0.1  # the share that may be left unexplained
MOST_WHOLE = 64  # rows that are read by a product each, which takes fewer than a round
WINDOW = 0.05  # about a whole number, in which a ratio is taken for it


def unexplained(
    matrix: csr_array, v: np.ndarray, image: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The rows in which the matrix does not give this product, and the least error that counts."""
    least = tolerance * np.maximum(abs(matrix) @ abs(v), abs(image))
    return abs(image - matrix @ v) > least, least


def _only(columns: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    return np.bincount(columns, weights, size)


def _in_bucket(
    matrix: csr_array, columns: np.ndarray, weights: np.ndarray, least: np.ndarray, base: int
) -> Asking[tuple[np.ndarray, ...]]:
    """The values, rows and columns. A float32 ratio gives a number only a few digits at a time."""
    first = (yield (v := _only(columns, weights, len(least)))) - matrix @ v
    rows = np.flatnonzero(abs(first) > least)
    places, alone, unit = np.zeros_like(rows), np.ones(len(rows), bool), 1
    while unit < len(columns) and alone.any():
        v = _only(columns, weights * (np.arange(len(columns)) // unit % base), len(least))
        digit = np.clip(((yield v) - matrix @ v)[rows] / first[rows], -0.5, base - 0.5)
        alone &= abs(digit - np.rint(digit)) < WINDOW
        places, unit = places + unit * np.rint(digit).astype(int), unit * base
    rows, places = (a[alone & (places < len(columns))] for a in (rows, places))
    return first[rows] / weights[places], rows, columns[places]


def _with_whole(matrix: csr_array, rows: np.ndarray) -> Asking[csr_array]:
    eye, read = eye_array(matrix.shape[0], format="csr"), []
    for row in rows:
        read.append(csr_array((yield np.arange(matrix.shape[0]) == row)[None]))
    rest = eye - eye[rows].T @ eye[rows]
    half = eye[rows].T @ vstack(read) @ (eye + rest) / 2  # of what two such rows share
    return csr_array(rest @ matrix @ rest + half + half.T)


def completed(
    matrix: csr_array, v: np.ndarray, image: np.ndarray, error: float, most_entries: int
) -> Asking[csr_array | None]:
    """The matrix that has this product with v, or None if it is not sparse.

    `error` is that of a product. An entry with less than its root of the row's size goes unseen.
    Many such add up in a dense row, so the last few rows are read whole, as their columns.
    """
    size, rng, tolerance = len(v), np.random.default_rng(0), error**0.5
    for rounds in itertools.count():
        wrong, least = unexplained(matrix, v, image, tolerance)
        if rounds == MOST_ROUNDS or wrong.sum() <= MOST_WHOLE:
            break
        least /= 4  # several entries may add up to it
        order, buckets = rng.permutation(size), 1
        while buckets := 2 * buckets:
            entries = matrix.nnz + wrong.sum() * buckets / 2
            if buckets > min(MOST_BUCKETS, size / 2) or entries > most_entries:
                return None
            probe = _only(order[::buckets], v[order[::buckets]], size)
            if np.mean((abs((yield probe) - matrix @ probe) > least)[wrong]) <= CROWDED:
                break
        found, base = [], int(error**-0.25)
        for columns in (order[k::buckets] for k in range(buckets)):
            found.append((yield from _in_bucket(matrix, columns, v[columns], least, base)))
        values, rows, columns = map(np.concatenate, zip(*found, strict=True))
        # An entry may have been found from both sides.
        places = np.r_[rows, columns], np.r_[columns, rows]
        both = coo_array((np.r_[values, values] + 1j, places), matrix.shape).tocsr()
        both.data = both.data.real / both.data.imag
        matrix = matrix + both
    if wrong.sum() > max(MOST_NOISY * size, MOST_WHOLE):
        return None
    whole = matrix.tocoo()
    kept = abs(whole.data) > np.minimum(least[whole.row], least[whole.col]) / 8
    matrix = csr_array((whole.data[kept], (whole.row[kept], whole.col[kept])), matrix.shape)
    unread = np.ones(size, bool)
    # A mistake that is undone in one row comes to light in another.
    while 0 < (wrong := unexplained(matrix, v, image, tolerance)[0] & unread).sum() <= MOST_WHOLE:
        matrix, unread = (yield from _with_whole(matrix, np.flatnonzero(wrong))), unread & ~wrong
    return matrix
