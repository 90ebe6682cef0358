"""Spectra of peaks, as in Raman and fluorescence: recognising them, and the ε that their noise calls for."""

import numpy as np

from nmfprep.core.blocks import Floats, Indices
from nmfprep.core.columns import reciprocal
from nmfprep.tuning.epsilon import noise_level
from nmfprep.tuning.outliers import FEWEST, MOST, is_smooth

# Of the mean spectrum, scaled to peak 1. Either it is mostly low, with peaks that are narrower than this share
# of the bands, or it falls almost to zero at both of its ends.
MOSTLY_LOW, NARROW, ALMOST_ZERO = 0.3, 0.025, 0.06
QUIET = 1.25  # times the noise: a band that varies less holds nothing else
FLOOR_SHARE = 0.01  # of the values lie below the data's floor


def looks_like_peaks(rows: Floats) -> bool:
    """Whether the rows are peaks on a baseline of zero, unlike reflectance or radiance."""
    rows = rows[np.ix_(rows.any(axis=1), rows.any(axis=0))]
    if rows.shape[1] < FEWEST or not is_smooth(rows):
        return False
    mean = (rows * reciprocal(rows.max(axis=1, keepdims=True))).mean(axis=0)
    mean /= mean.max()
    narrow = mean.mean() < NARROW * np.abs(np.diff(mean)).sum()
    return bool((np.median(mean) < MOSTLY_LOW and narrow) or max(mean[0], mean[-1]) < ALMOST_ZERO)


def largest_epsilon(rows: Floats) -> float:
    """The most that ε should be when the ``rows`` themselves are the columns that are preprocessed.

    It reaches one noise deviation below the data's floor. Beyond that it cuts into the peaks, at a cost in error
    that is too small for the search to see.
    """
    room = noise_level(rows) - np.quantile(rows, FLOOR_SHARE)
    return max(0.0, float(room / np.median(rows.max(axis=1))))


def bands_above_baseline(rows: Floats) -> Indices | None:
    """The bands that vary more than the noise, if many do not; else None.

    A QP would fit its band's noise with hundreds of those others, which takes minutes and finds no material.
    """
    if not (noise := noise_level(rows)):
        return None
    quiet, lit = rows.std(axis=0) < QUIET * noise, rows.any(axis=0)
    return np.flatnonzero(~quiet) if MOST < quiet[lit].mean() < 1 else None
