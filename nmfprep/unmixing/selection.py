"""Which spectra become the endmembers.

Pre-NMF draws its cone around all pixels and their noise, so its spectra lie outside the materials. Where a material
varies, the mean of its purest pixels is the better spectrum. But those pixels may be mixtures, and in exact mixtures
even the purest ones are. Then a cone that is fitted to the pixels, given their noise, explains them far better, and
is taken instead.

The least error alone does not decide, because a wide cone of unphysical spectra always fits best.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nmfprep.core.angles import match, spectral_angles
from nmfprep.core.blocks import Floats
from nmfprep.tuning.noise import ROUND_OFF, Noise
from nmfprep.tuning.projection import Projection
from nmfprep.tuning.side import choose_side
from nmfprep.unmixing.corners import corners, rare_corners
from nmfprep.unmixing.mixtures import Mixtures, distinctness
from nmfprep.unmixing.refinement import in_input_units, purest_means

PRE_NMF, MEANS, CORNERS, FACETS = "pre-nmf", "purest-pixels", "corner-pixels", "fitted-cone"
# The excess of a fit is its squared error beyond that of the best subspace, for each pixel and material, in units of
# the noise and the variation. Where variation may be present, a fitted cone must leave this many times less than
# the means do.
FAR_BETTER = 8.0
# Where materials vary, the means may have this excess, as much of the variation lies within their span.
ALLOWANCE = 4.0
ENCLOSED = 0.5  # the excess of a cone that holds all pixels: noise puts half of those on a facet outside
SPARE = 2.5  # a spectrum is spare if some pixels lie this many times as far from the cone as it does from the others

_FROM_CORNERS = "The spectra are the very purest pixels, less their noise."
_FROM_MEANS = "The spectra are the means of each material's purest pixels."


@dataclass(frozen=True)
class Endmembers:
    endmembers: Floats  # (r, n) in the input's units; row k is the one most like row k of V
    endmembers_from: str
    explanation: str
    error: float  # on the sample
    next_spectrum: Floats  # (n,) what one more material would be
    next_error: float  # with it

    @property
    def refined(self) -> bool:
        return self.endmembers_from != PRE_NMF

    def to_json(self) -> dict[str, Any]:
        names = ("refined", "endmembers_from", "explanation", "error", "next_error")
        return {name: getattr(self, name) for name in names}


class _Choice(NamedTuple):
    name: str
    fit: Mixtures
    reason: str


def choose_endmembers(
    sample: Floats, V: Floats, noise: Noise, mode: str, *, sparse: str = "maps", rare: Floats | None = None
) -> Endmembers:
    """Choose on a sample of the pixels, and on the ``rare`` ones from outside it.

    ``mode`` "off" gives the rows of V, and "on" always takes the spectra from pixels.
    """
    weights = noise.weights(len(V))
    own = Mixtures.weighted(sample, V, rare, weights)
    if mode == "off":
        choice = _Choice(PRE_NMF, own, "Refinement was turned off.")
    elif not own.weights.any():
        choice = _Choice(PRE_NMF, own, "The sample holds no signal to refine them from.")
    else:
        choice = _Candidates(own, noise, weights).choose(mode == "on", sparse)
    spectra = in_input_units(choice.fit) if choice.name in (PRE_NMF, FACETS) else choice.fit.spectra
    spectra = spectra[match(own.spectra, spectra)[1]] / weights
    following = choice.fit.next_spectrum / weights
    plain = Mixtures.of(sample, spectra)
    next_error = plain.using(np.vstack((spectra, following))).error
    return Endmembers(spectra, choice.name, choice.reason, plain.error, following, next_error)


@dataclass(frozen=True)
class _Candidates:
    own: Mixtures  # of Pre-NMF's spectra, with each band times its weight
    noise: Noise
    weights: Floats

    def choose(self, from_pixels: bool, sparse: str) -> _Choice:
        rank = len(self.own.spectra)
        is_exact = self.noise.is_exact(rank)
        if from_pixels and is_exact:
            return _Choice(CORNERS, corners(self.own), _FROM_CORNERS)
        if from_pixels:
            return _Choice(MEANS, self._without_spare(purest_means(self.own)), _FROM_MEANS)
        if rank >= min(self.own.pixels.shape):
            return _Choice(PRE_NMF, self.own, "The spectra are Pre-NMF's own, as they fit every pixel.")
        if sparse == "spectra":
            return self._sparse(is_exact)
        first, projection = purest_means(self.own), self._projection()
        means = self._without_spare(first)
        excess = min(self._excess(fit, projection) for fit in ([first] if means is first else [first, means]))
        gain = 1.0 if self._ends_clear(rank) else FAR_BETTER
        if is_exact or excess > ALLOWANCE:
            cone = self._exact(projection) if is_exact else self._around_variation(projection)
            if self._excess(cone.fit, projection) <= max(excess / gain, ROUND_OFF):
                return cone
        return _Choice(MEANS, means, _FROM_MEANS)

    def _ends_clear(self, rank: int) -> bool:
        """Whether the last material stands so far above the noise that no variation can be hidden there."""
        return (
            rank == self.noise.above_noise
            and self.noise.eigenvalues[rank - 1] >= FAR_BETTER * self.noise.edge
        )

    def _sparse(self, is_exact: bool) -> _Choice:
        # The side may have been given. The fit would take it more literally than the data bears out.
        rows, rank = self.own.pixels / self.weights, len(self.own.spectra)
        if not is_exact or choose_side(rows, self.noise, rank).sparse != "spectra":
            return _Choice(PRE_NMF, self.own, "The spectra are Pre-NMF's own: no pixel need be pure.")
        spectra = self._projection().with_sparse_spectra(self.own.spectra / self.weights)
        return _Choice(FACETS, self._using(spectra), "The spectra are as sparse as the noise allows.")

    def _exact(self, projection: Projection) -> _Choice:
        """A few pixels cannot hold facets in place, so rare materials stay at their corners. So does a spectrum
        for which no direction stands above the noise."""
        extremes, visible = corners(self.own), self.noise.above_noise
        rare, rank = rare_corners(extremes), len(self.own.spectra)
        lacks_directions = rank > visible + len(rare)
        if len(rare) == rank or (lacks_directions and self._excess(extremes, projection) < ENCLOSED):
            return _Choice(CORNERS, extremes, _FROM_CORNERS)
        is_rare = np.isin(np.arange(rank), rare)
        seen = np.lexsort((-distinctness(extremes.spectra), is_rare))[:visible]
        common = seen[~is_rare[seen]]
        projection = Projection.of(self.own.pixels / self.weights, self.noise, len(seen))
        own = self.own.spectra[match(extremes.spectra[seen], self.own.spectra)[1]]
        cone = projection.with_sparse_maps(extremes.spectra[seen] / self.weights, own / self.weights)
        cone = cone.clip(0) * self.weights
        spectra = extremes.spectra.copy()
        spectra[common] = cone[match(spectra[common], cone)[1]]
        reason = "The pixels are exact mixtures, apart from noise, so the spectra are the cone that best fits them."
        if len(common) < rank:
            reason += (
                f" Those of rare or faint materials come from their purest pixels: {rank - len(common)}."
            )
        return _Choice(FACETS, self.own.using(spectra), reason)

    def _around_variation(self, projection: Projection) -> _Choice:
        guesses = (fit.spectra / self.weights for fit in (corners(self.own), self.own))
        reason = "The purest pixels are mixtures, so the spectra are the cone that best fits all pixels."
        return _Choice(FACETS, self._using(projection.with_sparse_maps(*guesses)), reason)

    def _without_spare(self, means: Mixtures) -> Mixtures:
        """Least squares would sooner spend a spectrum on a variant of a common material than on a small, distinct
        one. Where that has happened, start again from the corners, which owe nothing to how common they are."""
        if SPARE * distinctness(means.spectra).min() > means.worst.distance:
            return means
        return min((means, purest_means(corners(self.own))), key=_looseness)

    def _projection(self) -> Projection:
        return Projection.of(self.own.pixels / self.weights, self.noise, len(self.own.spectra))

    def _using(self, spectra: Floats) -> Mixtures:
        return self.own.using(spectra.clip(0) * self.weights)

    def _excess(self, fit: Mixtures, projection: Projection) -> float:
        """The squared error beyond that of the best subspace, for each pixel and material, in units of the noise."""
        rows = fit.pixels / (self.weights * projection.band_scales)
        rows /= projection.row_scales[:, None]
        scaled = Mixtures.of(rows, fit.spectra / self.weights / projection.band_scales)
        least = scaled.energies.sum() - np.vdot(projection.pixels, projection.pixels)
        return float((scaled.squared_error - least) / projection.pixels.size)


def _looseness(fit: Mixtures) -> float:
    """Small if the usual pixel is near a spectrum, and no group of pixels is far from their cone."""
    return float(spectral_angles(fit.pixels, fit.spectra).min(axis=1).mean() * fit.worst.distance)
