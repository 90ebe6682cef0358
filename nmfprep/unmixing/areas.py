"""Fully constrained least squares: the nonnegative weights that sum to one and fit a pixel best.

They weigh the spectra at their own brightness, so they are shares of the pixel's area.
"""

import math

import numpy as np

from nmfprep.core.blocks import Floats
from nmfprep.core.compiled import kernel
from nmfprep.factorization.nnls import nnls

GAIN_TOLERANCE = 1e-13  # on the gradient, relative to the largest squared norm of a spectrum
DEPENDENT = 1e-14  # the least pivot, likewise


def area_weights(gram: Floats, products: Floats) -> Floats:
    """For each row p of ``products`` (h, r), minimise ½ aᵀ gram a − pᵀa over a ≥ 0 with Σ a = 1."""
    # With one weight written as 1 less the others, the problem is an NNLS, which is quick. That is the answer
    # wherever this weight stays nonnegative, as that of a pixel's main material nearly always does.
    r = len(gram)
    weights, system = np.empty(products.shape), np.pad(gram, (0, 1), constant_values=gram.diagonal().max())
    system[r, r] = 0.0
    inverse = np.linalg.pinv(system, hermitian=True)[:, :r]
    main = (products @ inverse[:r] + system[0, r] * inverse[r]).argmax(
        axis=1
    )  # by the weights without bounds
    for k in np.flatnonzero(np.bincount(main)):
        rows, along = np.flatnonzero(main == k), gram[k] - gram[k, k]
        differences = gram - gram[k, k] - along - along[:, None]
        differences[k] = differences[:, k] = 0.0
        np.fill_diagonal(differences, differences.diagonal().clip(0))
        some = products.take(rows, axis=0)
        found = nnls(differences, some - some[:, k : k + 1] - along)
        found[:, k] = 1 - found @ np.ones(r)
        weights[rows] = found
    if len(rest := np.flatnonzero(weights[np.arange(len(main)), main] < 0)):
        weights[rest] = by_active_sets(gram, products[rest])
    return weights


def by_active_sets(gram: Floats, products: Floats) -> Floats:
    """The same, for any pixel, but several times slower."""
    scale = 1 / (gram.diagonal().max() or 1.0)
    # Where the weights sum to one, a constant added to the Gram matrix moves no minimum. It makes the matrix
    # definite on every set of spectra that the solver can reach, also with a shade that is all zero.
    return _solve(np.ascontiguousarray(gram * scale + 1.0), np.ascontiguousarray(products * scale))


@kernel
def _solve(H: Floats, products: Floats) -> Floats:
    """An active-set method that starts at the nearest spectrum, and stays on the simplex."""
    h, r = products.shape
    assert H.shape == (r, r)
    A = np.zeros((h, r))
    # L is the Cholesky factor of H on the spectra in use, with its diagonal inverted. L y = p, and L e = 1.
    L, used = np.zeros((r, r)), np.zeros(r, np.int64)
    gain, y, e, x, z = np.zeros(r), np.zeros(r), np.zeros(r), np.zeros(r), np.zeros(r)
    for row in range(h):
        for k in range(r):
            gain[k] = products[row, k] - 0.5 * H[k, k]
        size, floor = 0, -np.inf
        for _ in range(10 * r):
            best, top = -1, floor
            for k in range(r):
                if gain[k] > top:
                    best, top = k, gain[k]
            if best < 0:
                break
            used[size], x[size], gain[best] = best, 0.0, -np.inf
            factored, size, moved, level = size, size + 1, False, 0.0
            while True:
                for i in range(factored, size):
                    pivot, y[i], e[i] = H[used[i], used[i]], products[row, used[i]], 1.0
                    for j in range(i):
                        total = H[used[i], used[j]]
                        for t in range(j):
                            total -= L[i, t] * L[j, t]
                        L[i, j] = total * L[j, j]
                        pivot -= L[i, j] * L[i, j]
                        y[i] -= L[i, j] * y[j]
                        e[i] -= L[i, j] * e[j]
                    L[i, i] = 1.0 / math.sqrt(max(pivot, DEPENDENT))
                    y[i] *= L[i, i]
                    e[i] *= L[i, i]
                excess, length = -1.0, 0.0
                for i in range(size):
                    excess += e[i] * y[i]
                    length += e[i] * e[i]
                level = excess / length  # the multiplier of the sum
                step, leaving = 1.0, -1
                for i in range(size - 1, -1, -1):
                    total = y[i] - level * e[i]
                    for j in range(i + 1, size):
                        total -= L[j, i] * z[j]
                    z[i] = total * L[i, i]
                    if z[i] < 0 and x[i] <= step * (x[i] - z[i]):
                        step, leaving = x[i] / (x[i] - z[i]), i
                for i in range(size):
                    x[i] = max(x[i] + step * (z[i] - x[i]), 0.0)
                moved |= step > 0
                if leaving < 0:
                    break
                factored, size = leaving, size - 1
                for i in range(leaving, size):
                    used[i], x[i] = used[i + 1], x[i + 1]
            if moved:  # Otherwise the gain was round-off, and stays struck out.
                floor = GAIN_TOLERANCE * max(1.0, abs(level))
                for k in range(r):
                    gain[k] = products[row, k] - level
                for i in range(size):
                    for k in range(r):
                        gain[k] -= x[i] * H[used[i], k]
                for i in range(size):
                    gain[used[i]] = -np.inf
        total = 0.0
        for i in range(size):
            total += x[i]
        for i in range(size):
            A[row, used[i]] = x[i] / total
    return A
