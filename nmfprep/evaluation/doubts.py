"""Reasons to doubt a result. They follow from its spectra, its maps and the data, and not from who chose the rank.

How well a result repeats is no check: it does not predict the error of a spectrum.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nmfprep.core.blocks import Block, Floats, Indices, LeftOut
from nmfprep.core.notes import Note
from nmfprep.evaluation.structure import Neighbours
from nmfprep.tuning.noise import DARK, EDGE_DEVIATIONS, FEWEST, MISFIT, Noise, distinct_rows, estimate_noise
from nmfprep.tuning.outliers import learn_outlier_model
from nmfprep.tuning.rank import RankEstimate, estimate_rank
from nmfprep.tuning.side import ABSENT
from nmfprep.unmixing.mixtures import Mixtures, distinctness
from nmfprep.unmixing.refinement import rare_materials

# The code of each check, and what it means to have passed it. The codes are stored, so they never change.
PASSED = {
    "too-few": "no further material stands out",
    "too-many": "no material is only noise",
    "no-structure": "no map is only speckle",
    "no-pure-pixel": "pure pixels, or pixels that lack a material, hold each spectrum in place",
    "poor-fit": "the fit leaves little beyond the noise",
    "unexplained-pixels": "no part of the data fits far worse than the rest",
    "drift": "the spectra fit about as well as where they came from",
}

WORTH_ADDING = 0.25  # the share of the error that one more material would remove
# Pixels rival a material if they lie this share as far from the mixtures as it does from the others.
RIVAL = 0.5
STRUCTURED, SPECKLED = 0.5, 0.15  # correlations between neighbours
WIDESPREAD = 0.1  # of the signal. The patch of a smaller material does not give the scene a structure.
PURE = 0.9  # a material's share of a pixel
ON_FACET = 0.03  # of the pixels. Fewer lie on any facet that merely touches the cloud of pixels.
POOR, NEGLIGIBLE = 0.1, 0.01  # errors, relative to the data's norm
FAR_ABOVE, MANY = 4.0, 0.02  # times the median residual, in this share of the pixels
WORSE = 1.5  # times the error at home
MOST_ENTRIES = 2**19  # of the values or abundances on which given spectra are checked


@dataclass
class Findings:
    """What the checks found. A check that cannot be made on this data is neither passed nor a doubt."""

    doubts: list[Note] = field(default_factory=list)
    passed: list[str] = field(default_factory=list)
    rank: int | None = None  # the rank that the evidence points to, if it is another
    missing: Floats | None = None  # (n,) the spectrum that a scene holds and the given ones do not

    def check(self, code: str, fails: Any, text: str, advice: str) -> None:
        if fails:
            self.doubts.append(Note(code, text, advice))
        else:
            self.passed.append(code)

    def to_json(self) -> dict[str, Any]:
        return {
            "doubts": [str(doubt) for doubt in self.doubts],
            "doubt_codes": [doubt.code for doubt in self.doubts],
            "checks_passed": self.passed,
            "suggested_rank": self.rank,
        }


def check_found(
    sample: Floats,
    spectra: Floats,
    noise: Noise,
    error: float,
    *,
    rare: Floats | None = None,
    sparse: str = "maps",
    known: Sequence[int] = (),
    neighbours: Neighbours | None = None,
) -> Findings:
    """Check spectra that were found in the data, and whose maps leave this ``error``.

    Those at the places ``known`` were given, and may be absent.
    """
    rank, found = len(spectra), Findings()
    estimate, is_exact = estimate_rank(sample, noise, rare), noise.is_exact(rank)
    fit = Mixtures.weighted(sample, spectra, rare, noise.weights(rank))
    own = np.setdiff1d(np.arange(rank), known)

    _check_enough(found, fit, own, estimate, is_exact)
    _check_needed(found, fit, len(known), estimate)
    if neighbours is not None and rank > 1:
        _check_structure(found, fit, own, neighbours)
    if sparse == "maps" and rank > 1 and len(own):  # Sparse spectra are held in place by their zeros.
        _check_purity(found, fit, own)
    of_noise = _noise_error(sample, noise)
    # Exact mixtures should be fitted nearly as closely as the noise allows.
    limit = float(np.clip(of_noise, NEGLIGIBLE, POOR)) if is_exact else POOR
    advice = "A spectrum is wrong or missing. Look in the report at what is explained worst."
    _check_fit(found, error, of_noise, limit, advice)
    return found


def _check_enough(
    found: Findings, fit: Mixtures, own: Indices, estimate: RankEstimate, is_exact: bool
) -> None:
    """Where the materials vary, the estimate is too rough to count against a rank, so the pixels must."""
    rank, above = len(fit.spectra), estimate.above_noise
    is_counted = estimate.confidence == "high" or (estimate.rank >= above and (rank >= above or not is_exact))
    if rank < estimate.rank and is_counted:
        found.rank = estimate.rank
        text = f"The rank is too low: {estimate.rank} materials stand above the noise, and {rank} are mapped."
        return found.check("too-few", True, text, f"Try --rank {found.rank}.")
    if is_exact or rank >= min(fit.pixels.shape):
        return found.passed.append("too-few")

    with_next = fit.using(np.vstack((fit.spectra, fit.next_spectrum)))
    if (gain := 1 - with_next.error / (fit.error or 1.0)) >= WORTH_ADDING:
        found.rank = rank + 1
        text = f"The rank may be too low: one more material would remove {gain:.0%} of the error."
        return found.check("too-few", True, text, f"Try --rank {found.rank}.")
    apart = distinctness(fit.spectra)[own].min(initial=1.0)
    if fit.worst.distance < RIVAL * apart:
        return found.passed.append("too-few")
    text = (
        f"The data does not settle the number of materials: {above} directions stand above the noise. Some pixels "
        f"lie {fit.worst.distance:.2g} rad from every mixture, and the least distinct material lies {apart:.2g} rad "
        "from the mixtures of the others."
    )
    found.rank = rank + 1 if rank <= estimate.rank else None
    advice = (
        f"Compare with --rank {found.rank}." if found.rank else "Compare the maps of the neighbouring ranks."
    )
    found.doubts.append(Note("unsettled-rank", text, advice))


def _check_needed(found: Findings, fit: Mixtures, known: int, estimate: RankEstimate) -> None:
    rank, is_sure = len(fit.spectra), estimate.confidence == "high"
    # A faint material gets the benefit of half of the allowance for the noise model's error.
    visible = int(np.sum(np.array(estimate.eigenvalues) > estimate.threshold / np.sqrt(MISFIT)))
    if is_sure and estimate.rank < estimate.above_noise:  # The last direction is the offset of clipped noise.
        visible = estimate.rank
    most = min(max(estimate.rank, visible) + known, int(fit.spectra.any(axis=1).sum()))
    is_measured = is_sure or (min(fit.pixels.shape) >= FEWEST and visible < len(estimate.eigenvalues) - 1)
    if is_measured or not fit.spectra.any(axis=1).all():
        text = f"The rank is too high: {rank} materials are mapped, and the noise leaves room for {most}."
        found.check("too-many", rank > most, text, f"Try --rank {most}.")
        found.rank = most if rank > most else found.rank


def _check_structure(found: Findings, fit: Mixtures, own: Indices, neighbours: Neighbours) -> None:
    correlations = neighbours.correlations()
    chance = EDGE_DEVIATIONS / np.sqrt(max(neighbours.pairs, 1))
    correlations[~fit.weights.any(axis=0)] = np.nan
    is_widespread = neighbours.totals >= WIDESPREAD * neighbours.totals.sum()
    if not (correlations[is_widespread] > STRUCTURED + chance).any():
        return
    # A rare material may well lie in single pixels.
    common = np.setdiff1d(own, rare_materials(fit.weights.T, fit.sampled))
    speckled = common[correlations[common] < SPECKLED]
    text = f"Other maps show the scene's structure, but there is only speckle for {_materials(speckled)}."
    advice = "It may be noise. Unless you expect scattered grains, try a lower --rank."
    found.check("no-structure", len(speckled), text, advice)


def _check_purity(found: Findings, fit: Mixtures, own: Indices) -> None:
    """A corner of the cone needs no pixel of its own if pixels lie along each of the facets that meet in it."""
    shares = fit.shares[:, fit.energies >= DARK**2 * fit.energies[: fit.sampled].mean()]
    is_loose = np.mean(shares < ABSENT, axis=1) < ON_FACET
    purest = shares.max(axis=1)
    unheld = [k for k in own if 0 < purest[k] < PURE and np.delete(is_loose, k).any()]
    text = (
        f"No pixel is nearly pure in {_materials(unheld)}, and hardly any pixel lacks the other materials, so "
        "other spectra would fit as well."
    )
    advice = "Give the spectra that you know with --known, or add purer samples."
    found.check("no-pure-pixel", unheld, text, advice)


def _check_fit(found: Findings, error: float, of_noise: float, limit: float, advice: str) -> None:
    text = f"The fit is poor: it leaves an error of {error:.1%}, where noise would leave {of_noise:.1%}."
    found.check("poor-fit", error**2 > MISFIT * of_noise**2 + limit**2, text, advice)


def check_given(sample: Floats, spectra: Floats, error: float, home_error: float | None) -> Findings:
    """Check whether given spectra suit a scene. They leave ``error`` here, and ``home_error`` where they were found.

    Noise and faulty pixels can only excuse a bad fit, so they are measured only if there is one.
    """
    sample = sample[sample.any(axis=1)]
    sample = sample[:: 1 + len(sample) * len(spectra) // MOST_ENTRIES]
    if not len(sample):
        return Findings()
    found = _check_given(Mixtures.of(sample, spectra), None, error, home_error)
    if not found.doubts or min((rows := distinct_rows(sample)).shape) < FEWEST:
        return found
    rows = rows[:: 1 + rows.size // max(MOST_ENTRIES, 4 * FEWEST * rows.shape[1])]
    noise = estimate_noise(rows)
    if model := learn_outlier_model(rows, noise):
        zeroed = LeftOut(columns=model.noisy_bands).zeroed(sample)
        is_faulty = model.judge(Block(np.arange(len(sample)), zeroed))[0]
        if is_faulty.mean() < MANY:  # More may be a material with a narrow peak.
            sample = sample[~is_faulty]
    return _check_given(Mixtures.of(sample, spectra), noise, error, home_error)


def _check_given(fit: Mixtures, noise: Noise | None, error: float, home_error: float | None) -> Findings:
    found = Findings()
    advice = "The report shows the spectrum that is missing. A run with --known can add it."
    of_noise = _noise_error(fit.pixels, noise) if noise else 0.0
    if home_error is not None:
        allowed = max(WORSE * home_error, np.sqrt(MISFIT * of_noise**2 + home_error**2), NEGLIGIBLE)
        text = (
            f"The spectra fit this scene clearly worse than the data that they came from: they leave {error:.1%}, "
            f"against {home_error:.1%} there."
        )
        # The sample is free of faults and of limits on the abundances, and the whole scene is free of chance.
        found.check("drift", min(fit.error, error) > allowed, text, advice)
    if not found.doubts:
        _check_fit(found, error, of_noise, POOR, advice)
    residuals = np.sqrt(fit.misfit) / (noise.row_scales(fit.pixels) if noise else 1.0)
    limit = max(FAR_ABOVE * np.median(residuals), NEGLIGIBLE * np.sqrt(fit.energies.mean()))
    share = np.mean(residuals > limit)
    text = f"{share:.0%} of the pixels fit far worse than the rest."
    found.check("unexplained-pixels", share >= MANY, text, "" if found.doubts else advice)
    if found.doubts:
        found.missing = fit.next_spectrum
    return found


def _noise_error(rows: Floats, noise: Noise) -> float:
    """The relative error that the noise alone would leave."""
    energy = np.sum(noise.levels**2) * np.sum(noise.row_scales(rows[rows.any(axis=1)]) ** 2)
    return float(np.sqrt(energy / (np.vdot(rows, rows) or 1.0)))


def _materials(numbers: Sequence[int] | Indices) -> str:
    return ("material " if len(numbers) == 1 else "materials ") + ", ".join(map(str, numbers))
