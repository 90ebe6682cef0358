"""Endmembers from the factor V, or from each material's purest pixels. This step is not the paper's.

NMF draws its cone around all pixels, so where a material varies, its row of V lies outside that material's
pixels and their mean is the better spectrum. Where no pixel is pure, that mean is a mixture. The two cases
differ in how far the pixels then lie outside the narrower cone: by about their own variation, or by far more.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nmfprep.core.blocks import Floats
from nmfprep.tuning.noise import strongest_unexplained
from nmfprep.unmixing.abundances import peak_one, unmix

# A material's purest pixels have at least this much of the abundance that the top TOP_SHARE of pixels reach.
# The second level is for materials that vary so little that the first lets in mixtures.
PURITIES = (0.9, 0.98)
TOP_SHARE = 0.01
RARE_SHARE = 0.1  # of a material's own part of the scene; it replaces TOP_SHARE where it is smaller
ROUNDS = 5  # of choosing the pixels and averaging them; most of the change is in the first three
VARIATIONS = (
    2.0  # the misfit may grow by this many times the strongest unexplained direction, for each material
)


@dataclass(frozen=True)
class Endmembers:
    endmembers: Floats  # (r, n) in the input's units
    refined: bool
    explanation: str

    def to_json(self) -> dict[str, Any]:
        return {"refined": self.refined, "explanation": self.explanation}


def choose_endmembers(pixels: Floats, V: Floats, mode: str) -> Endmembers:
    """Refine V on a sample of the pixels if ``mode`` is "on", or is "auto" and the data supports it."""
    abundances, brightness, misfit = unmix(pixels, V)
    # NMF leaves each row's scale open. This one is that of the material's purest pixels.
    unrefined = peak_one(V) * (_purest(abundances, PURITIES[0]) @ brightness)[:, None]
    if mode == "off":
        return Endmembers(unrefined, False, "Refinement was turned off.")
    before = misfit.sum()
    limit = before + VARIATIONS * len(V) * strongest_unexplained(pixels, len(V))
    for purity in PURITIES:
        refined, after = _refine(pixels, abundances, purity)
        if supported := after <= limit:
            break
    old, new = (f"{100 * np.sqrt(total / np.vdot(pixels, pixels)):.3g}%" for total in (before, after))
    explanation = f"Taking the spectra from the purest pixels moves the error from {old} to {new}, " + (
        "which the materials' own variation accounts for."
        if supported
        else "more than the materials' own variation accounts for: some of those pixels are mixtures."
    )
    keep = bool(supported or mode == "on")
    return Endmembers(refined if keep else unrefined, keep, explanation)


def _refine(pixels: Floats, abundances: Floats, purity: float) -> tuple[Floats, float]:
    """The spectra, and the squared error that they leave."""
    for _ in range(ROUNDS):
        spectra = _purest(abundances, purity) @ pixels
        abundances, _, misfit = unmix(pixels, spectra)
    return spectra, misfit.sum()


def _purest(abundances: Floats, purity: float) -> Floats:
    """(r, h) weights that average each material's purest pixels; all zero for a material that is nowhere."""
    shares = np.nan_to_num(abundances).T
    tops = np.minimum(TOP_SHARE, RARE_SHARE * shares.mean(axis=1))
    levels = np.array([np.quantile(row, 1 - top) for row, top in zip(shares, tops, strict=True)])
    pure = (shares >= purity * levels[:, None]) & (shares > 0)
    return pure / pure.sum(axis=1, keepdims=True).clip(1)
