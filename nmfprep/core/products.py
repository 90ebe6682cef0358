"""Products of a block with a few columns. BLAS would first copy the block, which takes longer than the sums."""

import numpy as np

from nmfprep.core.blocks import Floats
from nmfprep.core.compiled import kernel
from nmfprep.core.simd import load, store, zeros

LANES = 8  # columns that are summed together
STRIP = 16  # rows that stay in the first cache while they are summed over
MOST_COLUMNS = 24  # With more, BLAS's copy pays for itself.


def narrow_product(rows: Floats, matrix: Floats) -> Floats:
    """``rows @ matrix``, for (h, n) rows and an (n, r) matrix."""
    if matrix.shape[1] > MOST_COLUMNS:
        return rows @ matrix
    padded = _padded(matrix)
    product = np.empty((len(rows), padded.shape[1]))
    _multiply(_read_only(rows), padded, product)
    return np.ascontiguousarray(product[:, : matrix.shape[1]])


def transposed_product(rows: Floats, matrix: Floats) -> Floats:
    """``rows.T @ matrix``, for (h, n) rows and an (h, r) matrix."""
    if matrix.shape[1] > MOST_COLUMNS:
        return rows.T @ matrix
    padded = _padded(matrix)
    product = np.zeros((rows.shape[1], padded.shape[1]))
    _multiply_transposed(_read_only(rows), padded, product)
    return product[:, : matrix.shape[1]]


def _padded(matrix: Floats) -> Floats:
    padded = np.zeros((len(matrix), matrix.shape[1] + -matrix.shape[1] % LANES))
    padded[:, : matrix.shape[1]] = matrix
    return padded


def _read_only(rows: Floats) -> Floats:
    """Numba would compile a kernel again for each layout, and for arrays that can be written."""
    rows = np.ascontiguousarray(rows, np.float64).view()
    rows.flags.writeable = False
    return rows


@kernel
def _multiply(M: Floats, W: Floats, out: Floats) -> None:
    """Four rows at a time. At the end, the last row stands in for those that are lacking."""
    assert M.shape[1] == len(W)
    last = len(M) - 1
    for i in range(0, len(M), 4):
        j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        for lane in range(0, W.shape[1], LANES):
            a = b = c = d = zeros(LANES)
            for t in range(len(W)):
                w = load(W, (t, lane), LANES)
                a, b, c, d = a + M[i, t] * w, b + M[j, t] * w, c + M[k, t] * w, d + M[m, t] * w
            store(out, (i, lane), a)
            store(out, (j, lane), b)
            store(out, (k, lane), c)
            store(out, (m, lane), d)


@kernel
def _multiply_transposed(M: Floats, W: Floats, out: Floats) -> None:
    """Four columns at a time. At the end, the last column stands in for those that are lacking."""
    assert len(M) == len(W)
    last = M.shape[1] - 1
    for top in range(0, len(M), STRIP):
        for i in range(0, M.shape[1], 4):
            j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
            for lane in range(0, W.shape[1], LANES):
                a, b = load(out, (i, lane), LANES), load(out, (j, lane), LANES)
                c, d = load(out, (k, lane), LANES), load(out, (m, lane), LANES)
                for t in range(top, min(top + STRIP, len(M))):
                    w = load(W, (t, lane), LANES)
                    a, b, c, d = a + M[t, i] * w, b + M[t, j] * w, c + M[t, k] * w, d + M[t, m] * w
                store(out, (i, lane), a)
                store(out, (j, lane), b)
                store(out, (k, lane), c)
                store(out, (m, lane), d)
