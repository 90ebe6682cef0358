"""The two kinds of abundance.

*Shares of the signal.* A pixel is fitted as a nonnegative mixture of the endmembers, each scaled to peak 1. The
weights' sum is its brightness, and the weights over that sum are its abundances. So slope and shade change only
the brightness, and no endmember's arbitrary scale reaches the maps.

*Shares of the area.* The endmembers keep their own brightness, and the weights must sum to one.
"""

import numpy as np

from nmfprep.core.blocks import Floats, Indices
from nmfprep.core.columns import reciprocal
from nmfprep.core.products import narrow_product
from nmfprep.factorization.nnls import nnls
from nmfprep.factorization.postprocess import BLURRED, misfit
from nmfprep.unmixing.areas import area_weights
from nmfprep.unmixing.few_per_pixel import best_few
from nmfprep.unmixing.gaps import weights_with_gaps


def peak_one(spectra: Floats) -> Floats:
    return spectra * reciprocal(spectra.max(axis=1, keepdims=True))


def unmix(
    pixels: Floats,
    endmembers: Floats,
    kind: str = "signal",
    max_per_pixel: int | None = None,
    band_weights: Floats | None = None,
    sizes: tuple[Floats, Indices] | None = None,
) -> tuple[Floats, Floats, Floats]:
    """Abundances (h, r), NaN where a pixel has no signal; brightness (h,); and squared residual (h,).

    The fit multiplies each band by its weight. The residual is in the input's units all the same. A NaN is a
    gap, and takes no part in either. ``sizes`` are the pixels' `energies_and_counts`, if the caller has them.
    """
    is_area, (energies, counts) = kind == "area", sizes or energies_and_counts(pixels)
    given, gappy = pixels, counts < pixels.shape[1]
    gaps = np.isnan(pixels[gappy])
    if gappy.any():
        pixels = np.where(np.isnan(pixels), 0.0, pixels)
    spectra = endmembers if is_area else peak_one(endmembers)
    # Of spectra that repeat each other, the first gets all the weight.
    distinct = _first_of_each(spectra)
    gram, products = spectra[distinct] @ spectra[distinct].T, narrow_product(pixels, spectra[distinct].T)
    weighted, targets = spectra[distinct], products
    if band_weights is not None and (band_weights != 1).any():
        weighted = weighted * band_weights
        targets = narrow_product(pixels, (weighted * band_weights).T)
    limit = max_per_pixel if max_per_pixel is not None and max_per_pixel < len(distinct) else None
    if gappy.any():
        found = np.empty(targets.shape)
        found[gappy] = weights_with_gaps(weighted, targets[gappy], gaps, limit, sum_to_one=is_area)
        found[~gappy] = _weights(weighted, targets[~gappy], limit, sum_to_one=is_area)
    else:
        found = _weights(weighted, targets, limit, sum_to_one=is_area)
    found[energies == 0] = 0.0  # A pixel with no signal has no abundances of either kind.
    weights = found
    if len(distinct) < len(spectra):
        weights = np.zeros((len(pixels), len(spectra)))
        weights[:, distinct] = found
    total = weights @ np.ones(len(spectra))
    abundances = weights / np.where(total > 0, total, np.nan)[:, None]
    squares = energies + np.einsum("ij,ij->i", found @ gram - 2 * products, found)
    outright = np.flatnonzero(gappy | (squares < BLURRED**2 * energies))
    squares[outright] = misfit(given[outright], weights[outright], spectra)
    return abundances, weights @ spectra.max(axis=1), squares


def _first_of_each(spectra: Floats) -> Indices:
    """The rows that repeat no earlier one. `np.unique` would take longer than the fit of a whole block."""
    first: dict[bytes, int] = {}
    for k, spectrum in enumerate(spectra + 0.0):  # The sum turns −0 into 0.
        first.setdefault(spectrum.tobytes(), k)
    return np.array([*first.values()])


def _weights(spectra: Floats, products: Floats, per_pixel: int | None, *, sum_to_one: bool) -> Floats:
    gram = spectra @ spectra.T
    if per_pixel is not None:
        return best_few(gram, products, per_pixel, sum_to_one=sum_to_one)
    return area_weights(gram, products) if sum_to_one else nnls(gram, products)


def energies_and_counts(pixels: Floats) -> tuple[Floats, Indices]:
    """Each pixel's squared norm over the bands that it has, and the number of those."""
    energies, counts = np.vecdot(pixels, pixels), np.full(len(pixels), pixels.shape[1])
    if not (gappy := np.isnan(energies)).any():
        return energies, counts
    gaps = np.isnan(pixels[gappy])
    known = np.where(gaps, 0.0, pixels[gappy])
    energies[gappy], counts[gappy] = np.einsum("ij,ij->i", known, known), counts[gappy] - gaps.sum(axis=1)
    return energies, counts


def mixture(abundances: Floats, brightness: Floats, endmembers: Floats, kind: str) -> tuple[Floats, Floats]:
    """The weights (h, r) and the spectra (r, n) whose product is the fit that `unmix` found."""
    if kind == "area":
        return np.nan_to_num(abundances), endmembers
    return np.nan_to_num(abundances) * brightness[:, None], peak_one(endmembers)
