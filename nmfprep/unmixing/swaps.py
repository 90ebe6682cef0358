"""Materials that the factorisation missed, and the spare spectra whose places they take.

Least squares would sooner spend a spectrum on a second shade of a common material than on a small patch of a
distinct one. A swap undoes that, one spectrum at a time, and only on clear evidence: several pixels lie well
outside the cone in one direction, and one spectrum is nearly a mixture of the others.
"""

from collections.abc import Iterable

import numpy as np

from nmfprep.core.angles import spectral_angles
from nmfprep.core.blocks import Floats
from nmfprep.factorization.left_factor import refit
from nmfprep.unmixing.mixtures import Mixtures, distance_from_cone
from nmfprep.unmixing.refinement import purest_means, top_share

DISTINCT = 0.05  # radians outside the cone of the others: less is a material's own variation
CLEARLY = 2.0  # the factor by which the case for a swap must outweigh the case against it
SHADE = 0.1  # radians from its nearest spectrum, within which a spare may be a shade of that one
TWIN = 1.5  # the newcomer is this many times as far from every spectrum as the spare is from its nearest
FEW = 0.02  # a material that dominates a smaller share of the pixels is rare
REFITS = 10  # rounds of alternating least squares, in which the others take over the spare's pixels


def next_material(fit: Mixtures) -> Floats:
    """The spectrum that these most lack."""
    return fit.pixels[fit.worst.rows].mean(axis=0)


def swap_into_factor(fit: Mixtures) -> tuple[Mixtures, list[int]]:
    """The rows of V with missed materials in the places of spare ones, and which places those are."""
    swapped: list[int] = []
    while fit.worst.distance >= DISTINCT and (spares := _spares(fit, swapped)):
        trial = _replaced(fit, spares[0])
        for _ in range(REFITS):
            trial = trial.using(refit(trial.weights.T @ trial.weights, trial.weights.T @ trial.pixels))
        if trial.squared_error >= fit.squared_error:
            break
        fit = trial
        swapped.append(spares[0])
    return fit, swapped


def swap_into_means(fit: Mixtures, purity: float) -> tuple[Mixtures, list[int]]:
    """The same for means of the purest pixels. Their error is no guide, as they leave many pixels outside."""
    swapped: list[int] = []
    while fit.worst.distance >= DISTINCT:
        place = _diluted(fit, swapped)
        if place is None:
            place = _second_shade(fit, _spares(fit, swapped))
        if place is None:
            break
        swapped.append(place)
        fit = purest_means(_replaced(fit, place), purity, swapped)
    return fit, swapped


def _replaced(fit: Mixtures, place: int) -> Mixtures:
    spectra = fit.spectra.copy()
    spectra[place] = next_material(fit)
    return fit.using(spectra)


def _dispensable(fit: Mixtures, places: Iterable[int], spectra: Floats) -> list[int]:
    """The places whose pixels would be explained well enough by the rest of ``spectra``, the cheapest first."""
    if len(fit.spectra) < 2:
        return []
    costs = {
        k: distance_from_cone(spectra[k], np.delete(spectra, k, axis=0)) * top_share(fit.shares[k])
        for k in places
    }
    limit = min(DISTINCT, fit.worst.distance / CLEARLY)
    return sorted((k for k in costs if costs[k] <= limit), key=costs.__getitem__)


def _spares(fit: Mixtures, swapped: list[int]) -> list[int]:
    return _dispensable(fit, (k for k in range(len(fit.spectra)) if k not in swapped), fit.spectra)


def _diluted(fit: Mixtures, swapped: list[int]) -> int | None:
    """The place of a rare material's spectrum, if averaging has mixed it with others and the newcomer is it."""
    rare = [k for k, shares in enumerate(fit.shares) if k not in swapped and np.mean(shares > 0.5) < FEW]
    places = _dispensable(fit, rare, np.vstack((fit.spectra, next_material(fit))))
    main_part = fit.shares[:, fit.worst.rows].mean(axis=1).argmax()
    return int(main_part) if main_part in places else None


def _second_shade(fit: Mixtures, spares: list[int]) -> int | None:
    """The first spare that is only a shade of another spectrum.

    A field of young crop is a mixture of soil and grown crop, yet it is a material to the user. It shows as a
    group of pixels that is clearly nearer to its own spectrum than to any other.
    """
    if not spares:
        return None
    novelty = spectral_angles(next_material(fit)[None], fit.spectra).min()
    between, to_pixels = spectral_angles(fit.spectra, fit.spectra), spectral_angles(fit.spectra, fit.pixels)
    for k in spares:
        to_others = np.delete(to_pixels, k, axis=0).min(axis=0)
        own = to_pixels[k] < to_others
        if not own.any():
            return k
        stands_apart = np.mean(to_others[own] > CLEARLY * to_pixels[k, own]) > 0.5
        to_nearest = np.delete(between[k], k).min()
        if not stands_apart and to_nearest <= min(SHADE, novelty / TWIN):
            return k
    return None
