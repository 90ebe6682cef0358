"""The eigenvalues of the data in units of its noise, from the Gram sums.

Each band's noise is what a regression on the other bands leaves, as in HySime (Bioucas-Dias and Nascimento,
2008). In units of that noise, pure noise has no eigenvalue beyond the Marchenko–Pastur edge, so every one
beyond it is signal. That edge finds weaker materials than HySime's own threshold of 2.
"""

from dataclasses import dataclass

import numpy as np

from nmfprep.core.blocks import Floats
from nmfprep.core.columns import Columns
from nmfprep.preprocessing.gram import Gram
from nmfprep.tuning.noise import ROUND_OFF, noise_edge

CROWD = 3  # more eigenvalues than this within twice the edge mean that the signal fades into the noise
NOISE_ROUNDS = 6


@dataclass(frozen=True)
class Eigenvalues:
    energies: Floats  # falling
    whitened: Floats  # in units of the noise variance
    threshold: float  # the edge of the noise, in those units

    @property
    def above_noise(self) -> int:
        return max(1, int((self.whitened > self.threshold).sum()))

    @property
    def signal_ends(self) -> bool:
        """Whether the signal has a last direction, and does not fade into the noise."""
        weak = self.above_noise - int((self.whitened > 2 * self.threshold).sum())
        return self.above_noise <= len(self.energies) // 2 and weak <= CROWD


def measure_eigenvalues(columns: Columns, gram: Gram) -> Eigenvalues:
    products, count = _second_moments(columns, gram)
    size = len(products)
    energies = np.linalg.eigvalsh(products)[::-1].clip(0)
    floor, threshold = ROUND_OFF * energies[0], noise_edge(count, size)
    if (energies > floor).sum() <= size // 2 or size < 3:
        return Eigenvalues(energies, energies / floor, 1.0)
    if count >= 2 * size and size <= len(columns.norms) <= len(columns.sample):
        return Eigenvalues(energies, _whiten_by_regression(products, count, threshold), threshold)
    return Eigenvalues(energies, _whiten_evenly(energies, count, threshold), threshold)


def _second_moments(columns: Columns, gram: Gram) -> tuple[Floats, int]:
    """The Gram matrix of the shorter side, and the length of the longer. A subset run has only the sample's."""
    n = len(columns.norms)
    if len(gram.subset) == n <= columns.row_count:
        distinct = gram.candidates  # A copy of a band would pass for a band without noise.
        norms = columns.norms[distinct]
        return gram.cosines[np.ix_(distinct, distinct)] * norms * norms[:, None], columns.row_count
    X = columns.sample[:, columns.sample.any(axis=0)]
    X = X if len(X) >= X.shape[1] else X.T
    return X.T @ X, len(X)


def _whiten_by_regression(products: Floats, count: int, threshold: float) -> Floats:
    size, norms = len(products), np.sqrt(products.diagonal())
    cosines = products / norms / norms[:, None]
    variance = regressed = (
        1 / np.linalg.inv(cosines + ROUND_OFF * np.eye(size)).diagonal() / (count - size + 1)
    )
    for _ in range(NOISE_ROUNDS):
        values, vectors = np.linalg.eigh(cosines / np.sqrt(variance * variance[:, None]) / count)
        # A regression also leaves what only that band knows of the signal. Take it back out.
        signal = values > threshold
        variance = regressed * (1 - vectors[:, signal] ** 2 @ (1 - 1 / values[signal])).clip(0.1)
    return values[::-1]


def _whiten_evenly(energies: Floats, count: int, threshold: float) -> Floats:
    """With too few pixels for a regression, suppose one noise level, and estimate it from what is not signal."""
    size, signal = len(energies), 0
    for _ in range(size - 1):
        level = max(energies[signal:].mean() * count / (count - signal), ROUND_OFF * energies[0])
        if (found := min(size - 1, int((energies > threshold * level).sum()))) <= signal:
            break
        signal = found
    return energies / level
