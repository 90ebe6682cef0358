"""Which factor the preprocessing makes sparse.

Many factorisations fit equally well. At one extreme the maps are as sparse as they can be, and at the other the
spectra. Sparse spectra are right for peaks on a baseline of zero, and far from right for a continuum such as
reflectance. So they are chosen only if the data consists of peaks, and if they gain more zeros than the maps lose.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy.ndimage import grey_opening

from nmfprep.core.blocks import Floats
from nmfprep.core.columns import reciprocal
from nmfprep.tuning.noise import FEWEST, Noise
from nmfprep.tuning.projection import Projection

IN_PEAKS = 0.55  # the least share of the mean spectrum that stands above its baseline
# Reflectance under a lamp is one broad peak too, but its materials vary in many ways, and widely. So broad peaks count
# only in nearly exact mixtures: at most this many directions beyond the rank, after a gap of at least this factor.
FEW_MORE, GAP = 10, 4.0
NARROW = 0.1  # of the bands: the widest peak that counts otherwise
ABSENT = 0.02  # a material with a smaller share of a pixel or a band is absent from it
OWN = 0.8  # a band belongs to the material that has this share of it
EVIDENCE = 0.3  # the least sum of the net gain in absences and the share of each spectrum in its own bands


class Side(NamedTuple):
    sparse: Literal["maps", "spectra"]
    explanation: str


def choose_side(rows: Floats, noise: Noise, rank: int) -> Side:
    if rank == 1 or min(rows.shape) <= rank or noise.varies.sum() < FEWEST:
        return Side("maps", "There are too few materials or bands for the spectra to be sparse.")
    if share_in_peaks(noise, narrow=not _is_nearly_exact(noise, rank)) < IN_PEAKS:
        return Side("maps", "The spectra form a continuum, and not peaks on a baseline of zero.")
    projection = Projection.of(rows, noise, rank)
    spectra = projection.with_sparse_spectra()
    gain = _absences(projection, spectra) - _absences(projection, projection.with_sparse_maps())
    shapes = _shares(spectra.clip(0).T[projection.has_signal])
    in_own_bands = shapes.sum(axis=0, where=shapes > OWN * shapes.sum(axis=1, keepdims=True)).min()
    if gain < 0 or gain + in_own_bands < EVIDENCE:
        return Side("maps", "The spectra are peaks, but they overlap, or the maps would lose as many zeros.")
    return Side(
        "spectra", "The spectra are peaks on a baseline of zero, and each has bands without the others."
    )


def _is_nearly_exact(noise: Noise, rank: int) -> bool:
    has_gap = any(noise.variation(k - 1) >= GAP * noise.variation(k) for k in range(2, rank + 1))
    return has_gap and noise.above_noise <= rank + FEW_MORE


def has_narrow_peaks(noise: Noise) -> bool:
    """Whether the spectra are likely to be made sparse. It can be told before the rank is known."""
    return noise.varies.sum() >= FEWEST and share_in_peaks(noise, narrow=True) >= IN_PEAKS


def share_in_peaks(noise: Noise, *, narrow: bool) -> float:
    """The share of the mean spectrum that is in peaks, or in ``narrow`` ones. Empty bands do not count."""
    mean = noise.mean[noise.varies].clip(0)
    width = 1 + int((NARROW if narrow else 1) * len(mean))
    baseline = grey_opening(np.pad(mean, width, mode="edge"), width)[width:-width]
    return float(1 - baseline.sum() / (mean.sum() or 1.0))


def _shares(factor: Floats) -> Floats:
    return factor * reciprocal(np.abs(factor).sum(axis=0))


def _absences(projection: Projection, spectra: Floats) -> float:
    """The share of the signal that lies where another material is absent, in the maps plus in the spectra."""
    maps = projection.pixels @ np.linalg.pinv(projection.coordinates(spectra))
    total = 0.0
    for factor in (maps, spectra.T[projection.has_signal]):
        amounts = _shares(factor)
        sums = np.abs(amounts).sum(axis=1, keepdims=True)
        # An amount well below zero is no absence: it shows that this factorisation is not a nonnegative one.
        absent = (amounts < ABSENT * sums) & (amounts > -5 * ABSENT * sums)
        others = sums - np.abs(amounts)
        total += (others * absent).sum() / (others.sum() or 1.0)
    return total
