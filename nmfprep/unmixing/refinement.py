"""Spectra taken from each material's purest pixels. This step is not the paper's.

NMF draws its cone around all pixels. Where a material varies, its row of V lies outside that material's pixels,
and the mean of many is the better spectrum. Where only noise parts the pixels from exact mixtures, that mean
lets in too many mixtures, and the very corner of the cloud of pixels is better.
"""

from collections.abc import Collection

import numpy as np

from nmfprep.core.blocks import Flags, Floats
from nmfprep.core.columns import reciprocal
from nmfprep.tuning.noise import SUPPORT
from nmfprep.unmixing.abundances import peak_one
from nmfprep.unmixing.mixtures import Mixtures

# A material's purest pixels have at least PURITY of the abundance that the top TOP_SHARE of pixels reach.
PURITY = 0.9
HIGH_PURITY = 0.98  # for materials that vary so little that PURITY lets in mixtures
TOP_SHARE = 0.01
RARE_SHARE = 0.1  # of a material's own part of the scene; it replaces TOP_SHARE where it is smaller
TRACE = 0.25  # a material is rare if even the top TOP_SHARE of pixels hold under this much of what a few hold
ROUNDS = 5  # of choosing the pixels and averaging them; most of the change is in the first three
CORNER_ROUNDS = 3
CORNER_DEVIATIONS = 2.0  # pixels within this many deviations of the noise are as pure as the purest


def in_input_units(fit: Mixtures) -> Floats:
    """The spectra at the brightness of their purest pixels. NMF leaves each one's scale open."""
    pure = np.array([_purest(shares, PURITY, shares.mean()) for shares in fit.shares])
    brightness = pure @ fit.weights.sum(axis=1) / pure.sum(axis=1).clip(1)
    return np.where(brightness[:, None] > 0, peak_one(fit.spectra) * brightness[:, None], fit.spectra)


def purest_means(fit: Mixtures, purity: float = PURITY, rare: Collection[int] = ()) -> Mixtures:
    """Move each spectrum to the mean of its purest pixels. Those listed in ``rare`` may have very few."""
    levels = np.quantile(fit.shares[:, : fit.sampled], 1 - TOP_SHARE, axis=1)
    rare = {*rare, *(k for k, shares in enumerate(fit.shares) if levels[k] < TRACE * top_share(shares))}
    for _ in range(ROUNDS):
        fit = fit.using(np.array([_purest_mean(fit, k, purity, k in rare) for k in range(len(fit.spectra))]))
    return fit


def _purest_mean(fit: Mixtures, k: int, purity: float, is_rare: bool) -> Floats:
    if is_rare:
        # Traces of it all over the scene are the others' variation, and would make it seem common.
        shares = fit.shares[k]
        part = np.mean(shares > top_share(shares) / 2)
    else:
        shares = fit.shares[k, : fit.sampled]
        part = shares.mean()
    rows = np.flatnonzero(_purest(shares, purity, float(part)))
    return fit.pixels[rows].mean(axis=0) if len(rows) else fit.spectra[k]


def _purest(shares: Floats, purity: float, part: float) -> Flags:
    """The purest pixels of a material that fills ``part`` of the scene; none if it is nowhere."""
    level = np.quantile(shares, 1 - min(TOP_SHARE, RARE_SHARE * part))
    return (shares >= purity * level) & (shares > 0)


def top_share(shares: Floats) -> float:
    """The abundance that a few pixels reach."""
    place = -min(SUPPORT, len(shares))
    return float(np.partition(shares, place)[place])


def corners(fit: Mixtures) -> Mixtures:
    """Move each spectrum to the pixels that only noise tells from its very purest, less most of that noise."""
    pixels, spectra = fit.pixels, fit.spectra
    noise = np.sqrt(fit.squared_error / pixels.size)
    for _ in range(CORNER_ROUNDS):
        # Without the bounds on the weights, pixels outside the cone can be ranked too.
        inverse = np.linalg.pinv(peak_one(spectra))
        weights = pixels @ inverse
        brightness = weights.sum(axis=1)
        dimness = reciprocal(brightness.clip(0))
        centres = np.zeros((len(spectra), len(spectra)))
        for k in np.flatnonzero(spectra.any(axis=1)):
            doubt = CORNER_DEVIATIONS * noise * np.linalg.norm(inverse[:, k] - inverse.sum(axis=1)) * dimness
            at_least = np.where(brightness > 0, weights[:, k] * dimness - doubt, -np.inf)
            best = at_least.argmax()
            centres[k] = weights[at_least >= at_least[best] - doubt[best]].mean(axis=0)
        # All pixels together give the span of the materials far more exactly than a few can.
        span = np.linalg.lstsq(weights.T @ weights, weights.T @ pixels, rcond=None)[0]
        spectra = (centres @ span).clip(0)
    return fit.using(spectra)
