"""``--baseline``: the background that is taken off each spectrum, and the signs that one is there."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nmfprep.core.blocks import Floats, Indices

# A background under peaks is recognised by all of these:
FEWEST_BANDS, LOOKED_AT = 64, 256  # the bands that it takes to see one, and the spectra that are looked at
PEAK_WINDOW = 1 / 8  # of the bands. A peak stands out of the running median over this window.
STRONG = 0.5  # the share of the mean spectrum's sum that lies under its lower envelope
UPWARD = 0.75  # the peaks' share of the cubes of all that stands out, up or down
PEAKS, TALL = 3, 0.05  # this many peaks rise this far over the background
INDEPENDENT = 0.25  # each changes from pixel to pixel by this share of its height, whatever lies beneath it
PEAK_CORRELATION = 0.5  # and over the pixels, the bands of each have this correlation
# Offsets are recognised where this share of the spectra lie mostly below zero, by this share of a tall one's range.
SHARE_BELOW_ZERO, DEEP = 0.05, 0.1


@dataclass(frozen=True)
class Baseline:
    """The baseline of a row is ``row @ weights.T @ shapes``."""

    kind: str
    bands: Indices  # (n,) in the file's numbers
    weights: Floats  # (k, n)
    shapes: Floats  # (k, n)

    def of(self, rows: Floats) -> Floats:
        return bridged(rows) @ self.weights.T @ self.shapes

    def on(self, bands: Indices) -> Self:
        """The same for some of the bands. The others are taken to lie on straight lines between those."""
        places = np.searchsorted(self.bands, bands)
        weights = self.weights[:, places]
        for lacking in np.setdiff1d(np.arange(len(self.bands)), places):
            left, share = divmod(np.interp(self.bands[lacking], bands, np.arange(len(bands))), 1)
            weights[:, int(left)] += (1 - share) * self.weights[:, lacking]
            weights[:, int(left) + (share > 0)] += share * self.weights[:, lacking]
        return type(self)(self.kind, bands, weights, self.shapes[:, places])


def bridged(rows: Floats) -> Floats:
    """The rows with straight lines across their gaps."""
    gaps = np.isnan(rows)
    rows, places = rows.copy() if gaps.any() else rows, np.arange(rows.shape[1])
    for k in np.flatnonzero(gaps.any(axis=1)):
        rows[k] = np.interp(places, places[~gaps[k]], rows[k, ~gaps[k]])
    return rows


def has_background(rows: Floats) -> bool:
    """Whether the spectra are narrow peaks on a strong, smooth background.

    Reflectance has troughs where these have peaks. Radiance may have peaks too, but they are the lamp's or the sky's.
    Those multiply every pixel alike, so their height follows that of the spectrum beneath them.
    """
    rows = rows[:: 1 + len(rows) // LOOKED_AT, rows.any(axis=0)]
    if rows.shape[1] < FEWEST_BANDS or len(rows) < PEAKS:
        return False
    from scipy import ndimage

    window = 2 * int(PEAK_WINDOW * rows.shape[1] / 2) + 1
    mean = ndimage.median_filter(rows.mean(axis=0), 3, mode="nearest")  # A stripe in one band is no peak.
    if np.abs(ndimage.grey_opening(mean, window)).sum() < STRONG * np.abs(mean).sum():
        return False
    background = ndimage.median_filter(mean, window, mode="nearest")
    rise = mean - background
    if (rise.clip(0) ** 3).sum() <= UPWARD * (np.abs(rise) ** 3).sum():
        return False
    under = np.array([ndimage.median_filter(row, window, mode="nearest") for row in rows])
    above, peaks = rows - under, 0
    for (run,) in ndimage.find_objects(ndimage.label(rise > TALL * np.abs(background))[0]):
        heights, beneath = above[:, run].sum(axis=1), under[:, run].sum(axis=1)
        unexplained = heights - beneath * (heights @ beneath) / (beneath @ beneath or 1.0)
        varies = np.median(np.abs(unexplained)) > INDEPENDENT * np.median(np.abs(heights))
        peaks += bool(varies and _together(above[:, run]) > PEAK_CORRELATION)
    return peaks >= PEAKS


def _together(values: Floats) -> float:
    """The correlation of the even columns' sum with the odd columns'. It is 0 for noise."""
    even, odd = (part.sum(axis=1) - part.sum() / len(part) for part in (values[:, ::2], values[:, 1::2]))
    return float(even @ odd / (np.linalg.norm(even) * np.linalg.norm(odd) or 1.0))


def is_centred(rows: Floats) -> bool:
    return bool(np.abs(rows.mean(axis=0)).max() < DEEP * rows.std(axis=0).max())


def has_offsets(rows: Floats) -> bool:
    """Whether whole spectra lie far below zero, for another reason than that the mean was taken off."""
    depth = -np.quantile(np.median(rows, axis=1), SHARE_BELOW_ZERO)
    return bool(
        depth > DEEP * np.quantile(np.ptp(rows, axis=1), 1 - SHARE_BELOW_ZERO) and not is_centred(rows)
    )
