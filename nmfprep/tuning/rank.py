"""How many materials a scene holds, from the Gram sums.

Each band's noise is what a regression on the other bands leaves, as in HySime (Bioucas-Dias and Nascimento,
2008). In units of that noise, pure noise has no eigenvalue beyond the Marchenko–Pastur edge, so every one
beyond it is signal. That edge finds weaker materials than HySime's own threshold of 2.

On real scenes the signal fades into the noise with no gap, because each material varies from pixel to pixel.
The count is then far too high, and the estimate falls back on a share of the signal's energy.
"""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from nmfprep.core.blocks import Floats
from nmfprep.core.columns import Columns
from nmfprep.preprocessing.gram import Gram

ROUND_OFF = 1e-13  # an eigenvalue below this share of the largest is zero
EDGE_DEVIATIONS, EDGE_MARGIN = (
    4.0,
    0.03,
)  # allowance above the edge: Tracy–Widom deviations, and at least this share
CROWD = 3  # more eigenvalues than this within twice the edge mean that there is no gap
ENERGY_KEPT = (
    0.999  # of the signal, where there is no gap: the rest is the size of a material's own variation
)
NOISE_ROUNDS = 6
SHOWN = 60  # eigenvalues kept as evidence, at least


@dataclass(frozen=True)
class RankEstimate:
    rank: int
    confidence: str  # "high" or "low"
    explanation: str
    above_noise: int
    eigenvalues: list[float]  # the leading ones, in units of the noise variance
    threshold: float
    errors: list[float]  # of the best approximation of rank 1, 2, ...
    warnings: list[str]

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def estimate_rank(columns: Columns, gram: Gram) -> RankEstimate:
    products, count = _second_moments(columns, gram)
    size = len(products)
    energies = np.linalg.eigvalsh(products)[::-1].clip(0)
    threshold = _noise_edge(count, size)
    exact = int((energies > ROUND_OFF * energies[0]).sum())
    if exact <= size // 2 or size < 3:
        whitened, threshold = energies / (ROUND_OFF * energies[0]), 1.0
    elif count >= 2 * size and size <= len(columns.norms) <= len(columns.sample):
        whitened = _whiten_by_regression(products, count, threshold)
    else:
        whitened = _whiten_evenly(energies, count, threshold)
    above = max(1, int((whitened > threshold).sum()))
    tails = np.append(np.cumsum(energies[::-1])[::-1][1:], 0.0)

    warnings = []
    if above <= size // 2 and (above == exact or above - (whitened > 2 * threshold).sum() <= CROWD):
        rank, confidence = above, "high"
        explanation = f"{above} directions stand clear of the noise, and the rest look like noise alone."
    else:
        signal = energies[:above]
        rank = int(np.searchsorted(np.cumsum(signal), ENERGY_KEPT * signal.sum())) + 1
        rank, confidence = max(rank, min(2, size)), "low"
        explanation = (
            f"{above} directions stand above the noise and fade into it with no gap, as when materials vary from "
            f"pixel to pixel. The first {rank} hold {ENERGY_KEPT:.1%} of their energy."
        )
        warnings.append(
            f"The rank, {rank}, is a rough estimate. {explanation} Look at the maps, and set --rank."
        )
    shown = max(SHOWN, above + 10)
    errors = np.sqrt(tails / energies.sum())
    return RankEstimate(
        rank,
        confidence,
        explanation,
        above,
        whitened[:shown].tolist(),
        threshold,
        errors[:shown].tolist(),
        warnings,
    )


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


def _noise_edge(count: int, size: int) -> float:
    a, b = np.sqrt(count), np.sqrt(size)
    deviation = (1 / a + 1 / b) ** (1 / 3) / (a + b)
    return float((a + b) ** 2 / count * (1 + max(EDGE_MARGIN, EDGE_DEVIATIONS * deviation)))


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
