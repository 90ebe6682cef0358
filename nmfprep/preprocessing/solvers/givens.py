"""A QR factorisation of a small symmetric matrix that gains and loses a row and column at a time.

The leading ``size``×``size`` blocks hold ``Qt @ K = R``. Givens rotations cost O(size²) per change, are
backward stable however ill-conditioned K is, and do not mind a K that is singular between two changes.
Rows are read in whole vectors, so all is zero outside those blocks and below R's diagonal.
"""

import math

from nmfprep.core.blocks import Floats
from nmfprep.core.compiled import inner_kernel
from nmfprep.core.simd import load, store, total, zeros

STEP = 4  # entries to a vector
PADDING = 2 * STEP  # spare entries that every row and vector needs beyond the largest size


@inner_kernel
def _rotate(matrix: Floats, keep: int, clear: int, c: float, s: float, first: int, size: int) -> None:
    for j in range(first & -STEP, size, STEP):
        x, y = load(matrix, (keep, j), STEP), load(matrix, (clear, j), STEP)
        store(matrix, (keep, j), c * x + s * y)
        store(matrix, (clear, j), c * y - s * x)


@inner_kernel
def _clear(Qt: Floats, R: Floats, i: int, row: int, size: int) -> None:
    """Rotate R[row, i] into the diagonal."""
    a, b = R[i, i], R[row, i]
    length = math.sqrt(a * a + b * b)
    if b != 0 and length > 0:
        _rotate(R, i, row, a / length, b / length, i, size)
        _rotate(Qt, i, row, a / length, b / length, 0, size)
    R[row, i] = 0.0


@inner_kernel
def _dot(matrix: Floats, i: int, vector: Floats, first: int, size: int) -> float:
    partial = zeros(STEP)
    for j in range(first & -STEP, size, STEP):
        partial = partial + load(matrix, (i, j), STEP) * load(vector, j, STEP)
    return total(partial)


@inner_kernel
def project(Qt: Floats, size: int, vector: Floats, out: Floats) -> None:
    """out = Qt @ vector."""
    for i in range(size):
        out[i] = _dot(Qt, i, vector, 0, size)


@inner_kernel
def back_substitute(R: Floats, size: int, projected: Floats, out: Floats) -> None:
    """out = R⁻¹ projected, which is K⁻¹ vector."""
    for j in range(0, size + STEP, STEP):
        store(out, j, zeros(STEP))
    for i in range(size - 1, -1, -1):
        # The newest entries are read singly: a vector load would wait for their stores to land.
        edge = (i + STEP) & -STEP
        rest = projected[i] - _dot(R, i, out, edge, size)
        for j in range(i + 1, edge):
            rest -= R[i, j] * out[j]
        out[i] = rest * (1.0 / R[i, i])


@inner_kernel
def append(Qt: Floats, R: Floats, size: int, border: Floats, projected: Floats, corner: float) -> None:
    """Border K with a last row and column; ``projected`` is ``Qt @ border``."""
    for i in range(size):
        R[i, size], R[size, i] = projected[i], border[i]
    R[size, size], Qt[size, size] = corner, 1.0
    for i in range(size):
        _clear(Qt, R, i, size, size + 1)


@inner_kernel
def remove(Qt: Floats, R: Floats, size: int, place: int) -> None:
    """Take one row and column out of K."""
    # Turn column `place` of Qt into the first unit vector, which leaves R upper Hessenberg...
    below = Qt[size - 1, place]
    squares = below * below
    for i in range(size - 1, 0, -1):
        above = Qt[i - 1, place]
        squares += above * above
        length = math.sqrt(squares)
        if below != 0 and length > 0:
            _rotate(R, i - 1, i, above / length, below / length, i - 1, size)
            _rotate(Qt, i - 1, i, above / length, below / length, 0, size)
            below = length
        else:
            below = above
    # ...so that without its first row it is triangular, up to the column that goes.
    _close_up(Qt, size, place)
    _close_up(R, size, place)
    for i in range(place, size - 2):
        _clear(Qt, R, i, i + 1, size - 1)


@inner_kernel
def _close_up(matrix: Floats, size: int, place: int) -> None:
    """Delete the first row, and column ``place``. Row ``size`` is zero, and moves up to clear the last."""
    for i in range(size):
        for j in range(0, place, STEP):
            store(matrix, (i, j), load(matrix, (i + 1, j), STEP))
        for j in range(place, size, STEP):
            store(matrix, (i, j), load(matrix, (i + 1, j + 1), STEP))
