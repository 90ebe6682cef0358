"""What a number of materials leaves unexplained: noise, the materials' own variation, or one more material."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from nmfprep.core.blocks import Floats, Indices
from nmfprep.core.columns import reciprocal

ROUND_OFF = 1e-13  # an eigenvalue below this share of the largest is zero
EDGE_DEVIATIONS = 4.0  # the allowance above the edge of the noise, in Tracy–Widom deviations
EDGE_MARGIN = 0.03  # and at least this share of the edge
UNEVEN_NOISE = 1.25  # the edge moves up by this factor where noise also differs from pixel to pixel
DARK = 0.1  # of the mean squared norm; added to each pixel's own, so that noise in dark pixels counts little
SUPPORT = 4  # rows that must agree before they count as a material; fewer may be faults
SUSPECTS = 256  # the worst-explained rows, among which those are sought


class Unexplained(NamedTuple):
    rows: Indices  # SUPPORT rows that a model misses in the same way
    distance: float  # by how much it misses all of them, roughly in radians
    usual: float  # the distance within which it explains 95% of all rows


def strongest_unexplained(rows: Floats, rank: int) -> float:
    """The energy of ``rows`` along their first singular direction beyond ``rank``.

    For true mixtures it is one direction's share of the noise. On a real scene it is far larger, and measures
    how much the materials themselves vary from pixel to pixel.
    """
    if rank >= min(rows.shape):
        return 0.0
    return max(float(np.linalg.eigvalsh(shorter_gram(rows))[-rank - 1]), 0.0)


def with_rare(sample: Floats, rare: Floats | None) -> Floats:
    """The sample, followed by the unusual pixels from outside it."""
    return sample if rare is None or not len(rare) else np.vstack((sample, rare))


def shorter_gram(rows: Floats) -> Floats:
    """The Gram matrix of the shorter side."""
    return rows.T @ rows if len(rows) >= rows.shape[1] else rows @ rows.T


def leading(products: Floats, count: int) -> tuple[Floats, Floats]:
    """Up to ``count`` of the largest eigenvalues, in falling order, and their eigenvectors as columns."""
    size = len(products)
    values, vectors = scipy.linalg.eigh(products, subset_by_index=(max(size - count, 0), size - 1))
    return values[::-1].clip(0), vectors[:, ::-1]


def noise_edge(count: int, size: int) -> float:
    """The largest eigenvalue that noise of unit variance reaches in ``count`` rows of ``size`` values."""
    a, b = np.sqrt(count), np.sqrt(size)
    deviation = (1 / a + 1 / b) ** (1 / 3) / (a + b)
    return float((a + b) ** 2 / count * (1 + max(EDGE_MARGIN, EDGE_DEVIATIONS * deviation)))


def leaves_only_noise(products: Floats, count: int, energies: Floats, directions: Floats) -> bool:
    """Whether what these leading directions leave of a Gram matrix is uncorrelated from band to band."""
    rest = products - directions * energies @ directions.T
    live = rest.diagonal() > ROUND_OFF * products.trace()
    size, free = int(live.sum()), int(live.sum()) - len(energies)
    if free <= 0:
        return True
    scale = 1 / np.sqrt(rest.diagonal()[live])
    strongest = leading(rest[np.ix_(live, live)] * scale * scale[:, None], 1)[0][0]
    return bool(strongest * free / size <= UNEVEN_NOISE * noise_edge(count - len(energies), free))


def pixel_weights(energies: Floats) -> Floats:
    """What turns each row's squared residual into about a squared angle, given the rows' squared norms."""
    return reciprocal(energies + DARK * energies.mean())


def worst_group(
    rows: Floats, energies: Floats, weights: Floats, spectra: Floats, misfit: Floats
) -> Unexplained:
    """The few rows that ``weights @ spectra`` misses most in one direction.

    ``energies`` and ``misfit`` are the squared norms of the rows and of their residuals.
    Each residual is measured along the others. Noise and single faulty pixels then count for nearly nothing,
    because no other row shares their direction.
    """
    scale = np.sqrt(pixel_weights(energies))
    distances = np.sqrt(misfit) * scale
    worst = np.argsort(-distances, kind="stable")[:SUSPECTS]
    residuals = (rows[worst] - weights[worst] @ spectra) * scale[worst, None]
    along = residuals @ residuals.T * reciprocal(np.linalg.norm(residuals, axis=1))[:, None]
    groups = np.argsort(-along, axis=1, kind="stable")[:, :SUPPORT]
    shared = along[np.arange(len(worst)), groups[:, -1]]
    best = shared.argmax()
    return Unexplained(
        worst[groups[best]], max(float(shared[best]), 0.0), float(np.quantile(distances, 0.95))
    )


def worst_outside(rows: Floats, energies: Floats, directions: Floats) -> Unexplained:
    """The few rows that lie furthest outside the span of orthonormal ``directions``, on one side of it."""
    weights = rows @ directions.T
    misfit = (energies - np.einsum("ij,ij->i", weights, weights)).clip(0)
    return worst_group(rows, energies, weights, directions, misfit)
