"""A QR factorisation of a small symmetric matrix that gains and loses a row and column at a time.

The leading ``size``×``size`` blocks hold ``Qt @ K = R``. Givens rotations cost O(size²) per change, are
backward stable however ill-conditioned K is, and do not mind a K that is singular between two changes.
"""

import math

from nmfprep.blocks import Floats
from nmfprep.compiled import inner_kernel


@inner_kernel
def _rotate(Qt: Floats, R: Floats, keep: int, clear: int, a: float, b: float, first: int, size: int) -> None:
    """Mix two rows so that an entry pair (a, b) becomes (‖(a, b)‖, 0)."""
    length = math.sqrt(a * a + b * b)
    if b == 0 or length == 0:
        return
    c, s = a / length, b / length
    upper, lower = R[keep, first:size], R[clear, first:size]
    for j in range(len(upper)):
        x, y = upper[j], lower[j]
        upper[j], lower[j] = c * x + s * y, c * y - s * x
    upper, lower = Qt[keep], Qt[clear]
    for j in range(size):
        x, y = upper[j], lower[j]
        upper[j], lower[j] = c * x + s * y, c * y - s * x


@inner_kernel
def project(Qt: Floats, size: int, vector: Floats, out: Floats) -> None:
    """out = Qt @ vector."""
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += Qt[i, j] * vector[j]
        out[i] = total


@inner_kernel
def back_substitute(R: Floats, size: int, projected: Floats, out: Floats) -> None:
    """out = R⁻¹ projected, which is K⁻¹ vector."""
    for i in range(size - 1, -1, -1):
        row, known = R[i, i + 1 : size], out[i + 1 : size]
        total = 0.0
        for j in range(len(row)):
            total += row[j] * known[j]
        out[i] = (projected[i] - total) / R[i, i]


@inner_kernel
def append(Qt: Floats, R: Floats, size: int, border: Floats, projected: Floats, corner: float) -> None:
    """Border K with a last row and column; ``projected`` is ``Qt @ border``."""
    for i in range(size):
        R[i, size], R[size, i] = projected[i], border[i]
        Qt[i, size] = Qt[size, i] = 0.0
    R[size, size], Qt[size, size] = corner, 1.0
    for i in range(size):
        _rotate(Qt, R, i, size, R[i, i], R[size, i], i, size + 1)
        R[size, i] = 0.0


@inner_kernel
def remove(Qt: Floats, R: Floats, size: int, place: int) -> None:
    """Take one row and column out of K."""
    # Turn column `place` of Qt into the first unit vector, which leaves R upper Hessenberg...
    for i in range(size - 1, 0, -1):
        _rotate(Qt, R, i - 1, i, Qt[i - 1, place], Qt[i, place], i - 1, size)
    # ...so that without its first row it is triangular, up to the column that goes.
    for i in range(size - 1):
        for j in range(size):
            Qt[i, j], R[i, j] = Qt[i + 1, j], R[i + 1, j]
        for j in range(size - 1 - place):
            Qt[i, place + j], R[i, place + j] = Qt[i + 1, place + j + 1], R[i + 1, place + j + 1]
    for i in range(place, size - 2):
        _rotate(Qt, R, i, i + 1, R[i, i], R[i + 1, i], i, size - 1)
        R[i + 1, i] = 0.0
