"""The abundance convention.

A pixel is fitted as a nonnegative mixture of the endmembers, each scaled to peak 1. The weights' sum is its
brightness, and the weights over that sum are its abundances. So slope and shade change only the brightness,
and no endmember's arbitrary scale reaches the maps.
"""

import numpy as np

from nmfprep.core.blocks import Floats
from nmfprep.core.columns import reciprocal
from nmfprep.factorization.left_factor import LeftFactor
from nmfprep.factorization.postprocess import misfit


def peak_one(spectra: Floats) -> Floats:
    return spectra * reciprocal(spectra.max(axis=1, keepdims=True))


def unmix(pixels: Floats, endmembers: Floats) -> tuple[Floats, Floats, Floats]:
    """Abundances (h, r), NaN where a pixel has no signal; brightness (h,); and squared residual (h,)."""
    shapes = peak_one(endmembers)
    weights = LeftFactor.of(shapes)(pixels)
    brightness = weights.sum(axis=1)
    abundances = weights / np.where(brightness > 0, brightness, np.nan)[:, None]
    return abundances, brightness, misfit(pixels, weights, shapes)
