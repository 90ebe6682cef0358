"""Which spectra become the endmembers: Pre-NMF's own, or a candidate that is made from them.

The least error does not decide, because a wide cone of unphysical spectra always fits best. Spectra from pure
pixels are preferred, and the error only tells whether the pixels are pure: those left outside the narrower cone
lie there by about their own variation, or by far more.
"""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nmfprep.core.blocks import Floats
from nmfprep.tuning.noise import ROUND_OFF, leading, leaves_only_noise, shorter_gram
from nmfprep.unmixing.corners import corners
from nmfprep.unmixing.mixtures import Mixtures
from nmfprep.unmixing.refinement import HIGH_PURITY, PURITY, in_input_units, purest_means
from nmfprep.unmixing.swaps import (
    missed_corners,
    next_material,
    rare_corners,
    swap_into_factor,
    swap_into_means,
)

PRE_NMF, MEANS, CORNERS = "pre-nmf", "purest-pixels", "corner-pixels"
# By how much a candidate's squared error may exceed Pre-NMF's: for each material, this many times the energy
# of the strongest direction that the rank leaves unexplained.
CORNER_ALLOWANCE = 0.5
NOISE_ALLOWANCE = 2.0  # for means, where that direction is noise
VARIATION_ALLOWANCE = 6.0  # where it is the materials' variation, more of which lies within their span
CROWDED = 1.75  # pure pixels for each that is a step less pure; mixtures thin out towards their corners
MANY_ROWS = 1000  # a table with fewer holds prepared samples, too few for a mean of the purest
STRETCH = 3  # neighbouring bands
CONTINUUM = 0.25  # reflectance, unlike peaks on a baseline, is above this share of its peak in most bands


@dataclass(frozen=True)
class Endmembers:
    endmembers: Floats  # (r, n) in the input's units; row k comes from row k of V unless it is swapped
    endmembers_from: str
    explanation: str
    swapped: list[int]  # the materials that Pre-NMF had missed
    error: float  # on the sample
    next_spectrum: Floats  # (n,) what one more material would be
    next_error: float  # with it

    @property
    def refined(self) -> bool:
        return self.endmembers_from != PRE_NMF

    def to_json(self) -> dict[str, Any]:
        names = ("refined", "endmembers_from", "explanation", "swapped", "error", "next_error")
        return {name: getattr(self, name) for name in names}


@dataclass(frozen=True)
class _Choice:
    name: str
    fit: Mixtures
    reason: str
    swapped: list[int] = field(default_factory=list)


def choose_endmembers(
    sample: Floats,
    V: Floats,
    mode: str,
    *,
    rare: Floats | None = None,
    is_cube: bool = True,
) -> Endmembers:
    """Choose on a sample of the pixels, and on the ``rare`` ones from outside it.

    ``mode`` "off" gives the rows of V, and "on" never does.
    """
    own = Mixtures.of(sample, V, rare)
    if mode == "off":
        choice = _Choice(PRE_NMF, own, "Refinement was turned off.")
    elif not own.weights.any():
        choice = _Choice(PRE_NMF, own, "The sample holds no signal to refine them from.")
    else:
        choice = _choose(own, mode == "on", is_cube)
    fit, name, explanation = choice.fit, choice.name, choice.reason
    spectra = in_input_units(fit) if name == PRE_NMF else fit.spectra
    if choice.swapped:
        name += "+swaps"
        explanation += "".join(
            f" Material {k} comes from a few pixels that nothing else explained, in place of a spectrum that "
            "added little."
            for k in choice.swapped
        )
    following = next_material(fit)
    next_error = min(fit.using(np.vstack((fit.spectra, following))).error, fit.error)
    return Endmembers(spectra, name, explanation, choice.swapped, fit.error, following, next_error)


@dataclass(frozen=True)
class _Evidence:
    """What the singular values say of the rank that is in use."""

    variation: float  # the rank times the energy of the strongest direction beyond it
    only_noise: bool  # nothing but noise lies beyond the rank
    all_needed: bool  # and no smaller rank does as well

    @classmethod
    def of(cls, pixels: Floats, rank: int) -> Self:
        products = shorter_gram(pixels)
        energies, directions = leading(products, rank + 1)

        def is_enough(k: int) -> bool:
            return leaves_only_noise(products, max(pixels.shape), energies[:k], directions[:, :k])

        beyond = energies[rank] if len(energies) > rank else 0.0
        only_noise = is_enough(rank)
        variation = rank * max(beyond, ROUND_OFF * energies[0])
        return cls(variation, only_noise, only_noise and not is_enough(rank - 1))


def _choose(own: Mixtures, forced: bool, is_cube: bool) -> _Choice:
    """The candidates in order of preference. The first that the pixels support wins."""
    evidence = _Evidence.of(own.pixels, len(own.spectra))
    is_small_table = not is_cube and own.sampled < MANY_ROWS
    factor, swapped = own, list[int]()
    if evidence.only_noise or is_small_table:
        fit = corners(own)
        missed = missed_corners(own, fit)
        factor, swapped = swap_into_factor(own, fit.spectra[missed])
        allowance = 0.0 if is_small_table else CORNER_ALLOWANCE * evidence.variation
        all_needed = evidence.all_needed or is_small_table or bool(rare_corners(fit))
        if all_needed and fit.squared_error <= factor.squared_error + allowance:
            reason = f"The spectra are the very purest pixels, less their noise. {_change(own, fit)}"
            return _Choice(CORNERS, fit, f"{reason}, so those pixels are pure.", missed)
        if is_small_table and not forced:
            return _Choice(PRE_NMF, factor, _declined(own, fit), swapped)

    for purity in (PURITY, HIGH_PURITY):
        means = purest_means(own, purity)
        fit, added = swap_into_means(means, purity)
        reason = f"The spectra are means of the purest pixels of Pre-NMF's materials. {_change(own, fit)}"
        excess = min(means.squared_error, fit.squared_error) - factor.squared_error
        if support := _support_for_means(fit, excess, evidence):
            return _Choice(MEANS, fit, f"{reason}, {support}.", added)
    reason += ", so some of those pixels are mixtures. They are used"
    if forced:
        return _Choice(MEANS, fit, f"{reason} because refinement was turned on.", added)
    if not evidence.only_noise:
        extremes = corners(own)
        factor, swapped = swap_into_factor(own, extremes.spectra[missed_corners(own, extremes)])
    if is_cube and not evidence.all_needed and _has_false_zeros(factor):
        return _Choice(MEANS, fit, f"{reason} because Pre-NMF's own spectra have stretches of zero.", added)
    return _Choice(PRE_NMF, factor, _declined(own, fit), swapped)


def _support_for_means(fit: Mixtures, excess: float, evidence: _Evidence) -> str | None:
    """Why the averaged pixels can be taken for pure, given how much more squared error they leave than V."""
    allowance = NOISE_ALLOWANCE if evidence.only_noise else VARIATION_ALLOWANCE
    if excess <= allowance * evidence.variation:
        return "which the materials' own variation accounts for"
    largest = fit.shares[:, : fit.sampled].max(axis=0)
    pure, nearly_pure = np.sum(largest >= PURITY), np.sum((largest >= 2 * PURITY - 1) & (largest < PURITY))
    if not evidence.only_noise and pure >= CROWDED * nearly_pure:
        return "but the pixels crowd at these spectra, as pure ones do"
    return None


def _has_false_zeros(fit: Mixtures) -> bool:
    """Whether the pixels look like reflectance, and a spectrum is zero on a stretch where they are bright."""
    mean = fit.pixels.mean(axis=0)
    bright = mean > CONTINUUM * mean.max()
    if len(mean) < STRETCH or bright[mean > 0].mean() <= 0.5:
        return False
    zeros = (fit.spectra[fit.spectra.any(axis=1)] == 0) & bright
    return bool(sliding_window_view(zeros, STRETCH, axis=1).all(axis=2).any())


def _change(own: Mixtures, other: Mixtures) -> str:
    return f"That moves the error from {100 * own.error:.3g}% to {100 * other.error:.3g}%"


def _declined(own: Mixtures, other: Mixtures) -> str:
    return (
        f"The spectra are Pre-NMF's own. Those of the purest pixels would move the error from "
        f"{100 * own.error:.3g}% to {100 * other.error:.3g}%, so some of those pixels are mixtures."
    )
