"""Nonnegative least squares at a small rank, by block principal pivoting (Kim and Park, 2011).

Millions of rows share a few hundred sets of positive variables. Each set's elimination is done once and kept as a
tableau, which turns a row's products into its variables in the set and its gains outside it. An explicit inverse
is not to be trusted, so each answer is checked, and the rows that fail are left to the caller.
"""

from typing import Any

import numpy as np

from nmfprep.core.blocks import Flags, Floats
from nmfprep.core.compiled import inner_kernel, kernel
from nmfprep.core.simd import bits_above, load, only, store, zeros

MAX_RANK = 14  # there are 2^r sets, though only those in use take memory
WIDTH = 16
LARGEST = float(np.finfo(float).max)
BLOCK_EXCHANGES = 6  # after these, one variable is exchanged at a time, which cannot cycle


@kernel
def solve(H: Floats, products: Floats, scale: Floats, tolerance: float) -> tuple[Floats, Flags]:
    """The answers, and which rows failed. H has a unit diagonal, and ``scale`` is what made it so."""
    h, r = products.shape
    assert H.shape == (r, r) and len(scale) == r <= MAX_RANK <= WIDTH
    X, failed = np.zeros((h, r)), np.zeros(h, np.bool_)
    # Matrix 0 is H itself; matrix 1 + s is the tableau of the set whose bits are s.
    matrices, built = np.empty((1 + 2**r, r, WIDTH)), np.zeros(2**r, np.bool_)
    work, left = np.zeros((3, WIDTH)), np.zeros((r, WIDTH))
    p, x, gain = work[0], work[1], work[2]
    for k in range(r):
        for j in range(WIDTH):
            matrices[0, k, j] = H[k, j] if j < r else 0.0
    for row in range(h):
        allowed, floor = 0, 0.0
        for k in range(r):
            usable = scale[k] > 0 and products[row, k] > -np.inf
            p[k] = products[row, k] * scale[k] if usable else 0.0
            allowed, floor = allowed | (usable << k), max(floor, tolerance * p[k])
        free = allowed if floor > 0 else 0
        for turn in range(BLOCK_EXCHANGES + 2 * r):
            if not built[free]:
                _eliminate(matrices, free, left)
                built[free] = True
            out = _apply(matrices, 1 + free, p)
            wrong = (bits_above(out, floor) ^ free) & allowed
            if not wrong:
                break
            free ^= wrong if turn < BLOCK_EXCHANGES else wrong & -wrong
        # One step of iterative refinement, and then the check.
        store(x, 0, only(out, free))
        store(gain, 0, load(p, 0, WIDTH) - _apply(matrices, 0, x))
        answer = load(x, 0, WIDTH) + only(_apply(matrices, 1 + free, gain), free)
        store(x, 0, answer)
        slopes = load(p, 0, WIDTH) - _apply(matrices, 0, x)
        unmet = (bits_above(slopes, floor) & allowed) | (bits_above(-1.0 * slopes, floor) & free)
        failed[row] = unmet != 0 or bits_above(answer, 0.0) != free or bits_above(answer, LARGEST) != 0
        for k in range(r):
            X[row, k] = x[k] * scale[k]
    return X, failed


@inner_kernel
def _apply(matrices: Floats, which: int, vector: Floats) -> Any:
    """The matrices are held transposed."""
    result = zeros(WIDTH)
    for k in range(matrices.shape[1]):
        result = result + vector[k] * load(matrices, (which, k, 0), WIDTH)
    return result


@inner_kernel
def _eliminate(matrices: Floats, free: int, left: Floats) -> None:
    """Gauss–Jordan steps on [H | I] for the variables in the set. The right half is then their tableau."""
    r, right = len(left), matrices[1 + free]
    for k in range(r):
        store(left, (k, 0), load(matrices, (0, k, 0), WIDTH))
        store(right, (k, 0), zeros(WIDTH))
        right[k, k] = 1.0
    for k in range(r):
        if free >> k & 1:
            inverse, column = 1.0 / left[k, k], load(left, (k, 0), WIDTH)
            for half in (left, right):
                for j in range(r):
                    factor = half[j, k] * inverse
                    store(half, (j, 0), load(half, (j, 0), WIDTH) - factor * column)
                    half[j, k] = factor
