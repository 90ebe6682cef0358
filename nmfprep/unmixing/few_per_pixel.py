"""The best few spectra of a library for each pixel, by trying every set of them, as MESMA does.

A set's best weights are a fixed linear function of the pixel's products with its spectra. A set whose weights
are not all positive can be passed over, since one of its subsets, which is tried too, is its true optimum.
"""

import itertools
import math

import numpy as np

from nmfprep.core.blocks import Floats, Indices
from nmfprep.core.columns import reciprocal
from nmfprep.core.compiled import kernel
from nmfprep.core.errors import InputError

MAX_SPECTRA, MAX_PER_PIXEL, MAX_SETS = 1000, 4, 1_000_000
SETS_AT_ONCE = 20_000
TILE = 128  # pixels whose products stay in the cache while the sets go by
DEPENDENT = 1e-13  # a set with a smaller determinant, for spectra of unit norm, is no better than a subset
BETTER = 1e-12  # a later set must explain this share more, so that of two equal ones the smaller is taken


def check_library_size(spectra: int, per_pixel: int | None) -> None:
    if spectra > MAX_SPECTRA:
        raise InputError(
            f"{spectra:,} spectra are too many to map: the limit is {MAX_SPECTRA:,}. Prune the library."
        )
    if per_pixel is None or per_pixel >= spectra:
        return
    if per_pixel > MAX_PER_PIXEL:
        raise InputError(f"--max-per-pixel {per_pixel} is too many: the limit is {MAX_PER_PIXEL}.")
    if _sets(spectra, per_pixel) > MAX_SETS:
        fitting = max(count for count in range(spectra) if _sets(count, per_pixel) <= MAX_SETS)
        raise InputError(
            f"--max-per-pixel {per_pixel} of {spectra:,} spectra would try {_sets(spectra, per_pixel):,} sets in each "
            f"pixel, and the limit is {MAX_SETS:,}. Prune the library to {fitting} spectra, or allow fewer in a pixel."
        )


def _sets(spectra: int, per_pixel: int) -> int:
    return sum(math.comb(spectra, size) for size in range(1, per_pixel + 1))


def best_few(gram: Floats, products: Floats, per_pixel: int, *, sum_to_one: bool) -> Floats:
    """As `nnls` or `area_weights`, but with at most ``per_pixel`` positive weights in each row."""
    h, r = products.shape
    scale = 1 / (gram.diagonal().max() or 1.0)
    gram, columns = gram * scale, np.ascontiguousarray(products.T * scale)
    gains = np.full(h, -np.inf if sum_to_one else 0.0)
    members, weights = np.zeros((h, per_pixel), np.int64), np.zeros((h, per_pixel))
    for size in range(1, per_pixel + 1):
        every = itertools.combinations(range(r), size)
        while batch := list(itertools.islice(every, SETS_AT_ONCE)):
            _improve(columns, *_solvers(gram, np.array(batch), sum_to_one), gains, members, weights)
    dense = np.zeros((h, r))
    for place in range(per_pixel):
        dense[np.arange(h), members[:, place]] += weights[:, place]
    return dense


def _solvers(gram: Floats, sets: Indices, sum_to_one: bool) -> tuple[Indices, Floats]:
    """The sets that are independent, and each one's matrix T: (weights, multiplier of their sum) = T (products, 1)."""
    size = sets.shape[1]
    grams = gram[sets[:, :, None], sets[:, None, :]]
    shifted = grams + float(sum_to_one)
    independent = np.linalg.det(shifted) * reciprocal(shifted.diagonal(0, 1, 2).prod(axis=1)) > DEPENDENT
    sets, grams = sets[independent], grams[independent]
    border = ((0, 0), (0, 1), (0, 1))
    if not sum_to_one:
        return sets, np.pad(np.linalg.inv(grams), border)
    systems = np.pad(grams, border, constant_values=1.0)
    systems[:, size, size] = 0.0
    return sets, np.linalg.inv(systems)


@kernel
def _improve(
    columns: Floats, sets: Indices, solvers: Floats, gains: Floats, members: Indices, weights: Floats
) -> None:
    """Give each pixel the set that lowers its squared error most, if that gain beats the one that it has."""
    h, size = columns.shape[1], sets.shape[1]
    assert solvers.shape[1] == size + 1 and size <= members.shape[1] and len(gains) == h
    solved, gain, least = np.zeros((size + 1, TILE)), np.zeros(TILE), np.zeros(TILE)
    for left in range(0, h, TILE):
        width = min(TILE, h - left)
        for s in range(len(sets)):
            for i in range(size + 1):
                out, constant = solved[i], solvers[s, i, size]
                for t in range(width):
                    out[t] = constant
                for j in range(size):
                    products, factor = columns[sets[s, j], left:], solvers[s, i, j]
                    for t in range(width):
                        out[t] += factor * products[t]
            for t in range(width):
                gain[t], least[t] = solved[size, t], 1.0
            for i in range(size):
                out, products = solved[i], columns[sets[s, i], left:]
                for t in range(width):
                    gain[t] += out[t] * products[t]
                    least[t] = out[t] if out[t] < least[t] else least[t]
            for t in range(width):
                if gain[t] - BETTER * abs(gain[t]) > gains[left + t] and least[t] > 0:
                    gains[left + t] = gain[t]
                    for i in range(size):
                        members[left + t, i], weights[left + t, i] = sets[s, i], solved[i, t]
