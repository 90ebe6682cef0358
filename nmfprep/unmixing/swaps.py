"""Materials that the factorisation missed, and the spare spectra whose places they take.

Least squares would sooner spend a spectrum on a second shade of a common material than on a small patch of a
distinct one. A swap undoes that, one spectrum at a time, and only on clear evidence: several pixels lie well
outside the cone in one direction, and one spectrum is nearly a mixture of the others.
"""

import numpy as np

from nmfprep.core.angles import spectral_angles, unit_rows
from nmfprep.core.blocks import Floats
from nmfprep.factorization.left_factor import refit
from nmfprep.unmixing.mixtures import Mixtures, distance_from_cone
from nmfprep.unmixing.refinement import purest_means, rare_materials

DISTINCT = 0.05  # radians outside the cone of the others: less is a material's own variation
CLEARLY = 2.0  # the factor by which the case for a swap must outweigh the case against it
SHADE = 0.1  # radians from its nearest spectrum, within which a spare may be a shade of that one
TWIN = 1.5  # the newcomer is this many times as far from every spectrum as the spare is from its nearest
REFITS = 10  # rounds of alternating least squares, in which the others take over the spare's pixels


def next_material(fit: Mixtures) -> Floats:
    """The spectrum that these most lack."""
    return fit.pixels[fit.worst.rows].mean(axis=0)


def rare_corners(corners: Mixtures) -> list[int]:
    """The corners that are distinct materials with very few pixels."""
    # Bounded weights would not do: pixels outside the cone take a little of any spectrum.
    amounts = np.abs(corners.pixels @ np.linalg.pinv(corners.spectra)).T
    return [
        k for k in rare_materials(amounts, corners.sampled) if _distinctness(corners.spectra, k) >= DISTINCT
    ]


def missed_corners(own: Mixtures, corners: Mixtures) -> list[int]:
    """The rare corners that are like no row of V."""
    angles = spectral_angles(corners.spectra, own.spectra).min(axis=1)
    return [k for k in rare_corners(corners) if angles[k] >= DISTINCT]


def swap_into_factor(own: Mixtures, missed: Floats) -> tuple[Mixtures, list[int]]:
    """The rows of V with ``missed`` spectra in the places where they cost least, and which places those are."""
    fit, swapped = own, list[int]()
    places = range(len(own.spectra))
    for spectrum in missed[: len(places)]:
        errors = {k: _replaced(fit, k, spectrum).squared_error for k in places if k not in swapped}
        swapped.append(min(errors, key=errors.__getitem__))
        fit = _replaced(fit, swapped[-1], spectrum)
    for _ in range(REFITS if swapped else 0):
        spectra = refit(fit.weights.T @ fit.weights, fit.weights.T @ fit.pixels)
        spectra[swapped] = fit.spectra[swapped]
        fit = fit.using(spectra)
    return (fit, swapped) if fit.squared_error < own.squared_error else (own, [])


def swap_into_means(fit: Mixtures, purity: float) -> tuple[Mixtures, list[int]]:
    """Means of the purest pixels with missed materials in the places of spare ones, and which places those are."""
    swapped: list[int] = []
    while fit.worst.distance >= DISTINCT and _is_smooth(next_material(fit), fit.spectra):
        place = _second_shade(fit, _spares(fit, swapped))
        if place is None:
            break
        swapped.append(place)
        fit = purest_means(_replaced(fit, place, next_material(fit)), purity, swapped)
    return fit, swapped


def _is_smooth(spectrum: Floats, others: Floats) -> bool:
    """A sensor's fault can recur in many pixels, as along a shore, but it is rougher than any material."""
    roughness = np.linalg.norm(np.diff(unit_rows(np.vstack((spectrum, others)))), axis=1)
    return bool(roughness[0] <= CLEARLY * roughness[1:].max())


def _replaced(fit: Mixtures, place: int, spectrum: Floats) -> Mixtures:
    spectra = fit.spectra.copy()
    spectra[place] = spectrum
    return fit.using(spectra)


def _distinctness(spectra: Floats, k: int) -> float:
    return distance_from_cone(spectra[k], np.delete(spectra, k, axis=0)) if len(spectra) > 1 else 1.0


def _spares(fit: Mixtures, swapped: list[int]) -> list[int]:
    """The places whose pixels the other spectra would explain well enough, the cheapest first."""
    places = [k for k in range(len(fit.spectra)) if k not in swapped]
    costs = {k: _distinctness(fit.spectra, k) for k in places}
    limit = min(DISTINCT, fit.worst.distance / CLEARLY)
    return sorted((k for k in costs if costs[k] <= limit), key=costs.__getitem__)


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
