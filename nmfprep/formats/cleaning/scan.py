"""From stored values to the matrix that is factorised.

Bad, unwanted and empty bands go first, then the pixels that still have gaps. What is left is scaled,
freed of its baseline, and clipped at zero or where the noise ends. `scan_blocks` decides all this in one pass,
and a `Cleaner` applies it to any block.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nmfprep.core.blocks import Block, Indices, in_order, join
from nmfprep.core.errors import InputError
from nmfprep.core.notes import Note
from nmfprep.core.sampling import sampled, subsample_share
from nmfprep.formats.bands import ranges_text
from nmfprep.formats.blocks import placed_blocks
from nmfprep.formats.cleaning.cleaner import Cleaner, Cleaning
from nmfprep.formats.cleaning.fill_values import scaled_fill, undeclared_fill
from nmfprep.formats.cleaning.tally import Tally, Totals, merge_tallies, tally_block
from nmfprep.formats.cleaning.zero_level import with_zero_level
from nmfprep.formats.source import Raw, Source
from nmfprep.options.reading import Reading

COSTLY_GAPS = 0.1  # share of the pixels with any data that may be lost to gaps without a warning
MOST_BAND_RATIO = 30  # a ratio between the means of bands that reflected light does not reach
NAMED_SHARE = 0.1  # a band is named if it has a gap in this share of the lost pixels
THIN_BAND = 0.1  # a band that a smaller share of the valid pixels have is warned of


def scan_blocks(source: Source, reading: Reading, over_blocks: Callable[..., Any]) -> Cleaning:
    """Decide which bands and pixels are used, or refuse the data.

    ``over_blocks(chunk, combine, *shared)`` returns the ``combine``-reduction of ``chunk(raw, *shared)``
    over all spatial blocks, each with all bands, and the stored values of the subsample. It is called once.
    """
    bands = np.array(bands_in_use(source, reading), np.int64)
    if not len(bands):
        raise InputError(f"{source.name} has no band left: all {source.shape[2]} are marked bad or dropped.")
    tally, subsample = over_blocks(
        tally_block, merge_tallies, Cleaner.for_bands(source.scene, bands, reading.gaps)
    )
    totals, used = tally.totals, bands[~tally.empty]
    if not tally.pixels:
        raise InputError(f"{source.name} has no pixel left: every one is nodata, NaN or masked.")
    fault = "a gap in some band" if reading.gaps == "drop" else "gaps in over half of the bands"
    if not totals.pixels:
        raise InputError(f"{source.name} has no pixel left: each has {fault}. {_gap_advice(tally, bands)}")
    _refuse_values(source, reading, totals, len(used))

    warnings, notes = list(source.scene.warnings), []
    if (lost := tally.pixels - totals.pixels) > COSTLY_GAPS * tally.pixels:
        warnings.append(
            Note(
                "many-gaps",
                f"{lost:,} of {tally.pixels:,} pixels are masked for {fault}.",
                _gap_advice(tally, bands),
            )
        )
    if len(thin := bands[~tally.empty & (totals.band_values < THIN_BAND * totals.pixels)]):
        text = f"Few pixels have these bands, so the spectra are unsure there: {ranges_text(thin.tolist())}."
        warnings.append(Note("thin-bands", text, "Leave them out with --drop-bands."))
    if gaps := totals.pixels * len(used) - totals.values:
        text = f"The pixels in use lack {gaps:,} values. Each is mapped from the bands that it has."
        notes.append(Note("fitted-gaps", text))
    if source.scene.crs and reading.other_quantities == "drop":
        warnings += _towering_bands(bands, totals, reading)
    if len(zero_bands := bands[~tally.empty & (totals.band_sums == 0)]):
        notes.append(
            Note(
                "zero-bands",
                f"These bands are zero throughout, and are kept: {ranges_text(zero_bands.tolist())}.",
            )
        )
    if totals.zero_pixels:
        notes.append(
            Note(
                "zero-pixels", f"{totals.zero_pixels:,} pixels are zero in every band, and are kept as data."
            )
        )
    bad, asked = np.array(source.scene.bad_bands, np.int64), asked_bands(source, reading)
    dropped = {"bad": bad, "asked": np.setdiff1d(asked, bad), "empty": bands[tally.empty]}
    cleaning = Cleaning(
        bands=used.tolist(),
        valid_pixels=totals.pixels,
        masked_pixels=source.shape[0] * source.shape[1] - totals.pixels,
        negatives=totals.negatives,
        mean=float(totals.band_sums.sum()) / totals.values,
        dropped={reason: indices.tolist() for reason, indices in dropped.items()},
        notes=notes,
        warnings=warnings,
        gaps=gaps,
    )
    return with_zero_level(cleaning, source, reading, subsample, _negative_share(totals))


def scan_file(source: Source, reading: Reading) -> Cleaning:
    """Scan the file in this process, a block at a time."""

    def over_blocks(chunk: Callable[..., Any], combine: Callable[[Any, Any], Any], *shared: Any) -> Any:
        share, total, picks = subsample_share(math.prod(source.shape[:2]), source.shape[2]), None, []
        for positions, raw in placed_blocks(source):
            part = chunk(raw, *shared)
            total = part if total is None else combine(total, part)
            picks.append(subsample_of(raw, positions, share))
        return total, in_order(join(*picks)).values

    return scan_blocks(source, reading, over_blocks)


def subsample_of(raw: Raw, positions: Indices, share: float) -> Block:
    """The stored values of about this share of a block's pixels, less the masked ones."""
    picked = sampled(positions.ravel(), share).reshape(positions.shape)
    if raw.keep is not None:
        picked &= raw.keep
    return Block(positions[picked], raw.values[picked])


def bands_in_use(source: Source, reading: Reading) -> list[int]:
    """The bands that are neither marked bad nor dropped by the options. The scan may yet find some empty."""
    unwanted = {*source.scene.bad_bands, *asked_bands(source, reading).tolist()}
    return [band for band in range(source.shape[2]) if band not in unwanted]


def asked_bands(source: Source, reading: Reading) -> Indices:
    """The bands that the options leave out. An option that does not fit the file is refused."""
    count, scene = source.shape[2], source.scene
    asked = np.zeros(count, bool)
    for first, last in reading.band_ranges():
        if last >= count:
            raise InputError(f"--drop-bands names band {last}, but {source.name} has bands 0 to {count - 1}.")
        asked[first : last + 1] = True
    if ranges := reading.wavelength_ranges():
        if scene.wavelengths is None:
            raise InputError(f"{source.name} gives no wavelengths or other axis. Use --drop-bands instead.")
        centres = np.array(scene.wavelengths)
        if scene.likely_unit == "µm" and max(high for _, high in ranges) < centres.min():
            centres = (centres / 1000).round(12)  # the ranges are in the file's own numbers
        if all(high < centres.min() or low > centres.max() for low, high in ranges):
            raise InputError(
                f"--drop-wavelengths {reading.drop_wavelengths} misses {source.name}, which covers "
                f"{min(scene.wavelengths):g} to {max(scene.wavelengths):g} "
                f"{scene.wavelength_units or 'in no stated unit'}."
            )
        for low, high in ranges:
            asked |= (centres >= low) & (centres <= high)
    return np.flatnonzero(asked)


def _towering_bands(bands: Indices, totals: Totals, reading: Reading) -> list[Note]:
    """A stack of floats may say nothing of its bands. The spectra of land and water have no sharp peaks, so a few
    bands far above all the others hold another quantity."""
    order = np.argsort(-totals.band_sums)[: np.count_nonzero(totals.band_sums > 0)]
    sums = totals.band_sums[order][: (len(order) + 1) // 2]
    if not len(steps := np.flatnonzero(sums[:-1] / MOST_BAND_RATIO > sums[1:])):
        return []
    listing = ranges_text(sorted(bands[order[: steps[-1] + 1]].tolist()))
    text = f"These bands are over {MOST_BAND_RATIO} times as high as any other, and will decide the result: {listing}."
    flag = f"--drop-bands {','.join(filter(None, [reading.drop_bands, listing]))}"
    return [
        Note("towering-bands", text, f"If they hold another quantity, such as a temperature, give {flag}.")
    ]


def _negative_share(totals: Totals) -> float:
    return totals.negative_sum and totals.negative_sum / (totals.negative_sum + float(totals.band_sums.sum()))


def _refuse_fill(source: Source, reading: Reading, totals: Totals, bands: int) -> None:
    def text(value: float) -> str:
        return str(source.dtype.type(value)).removesuffix(".0")

    def flag(value: float) -> str:
        return f"--nodata={','.join(filter(None, [reading.nodata, text(value)]))}"

    if fill := undeclared_fill(totals.extremes, bands, source):
        raise InputError(
            f"{source.name} holds {text(fill.value)} in {fill.times:,} places, far from its other values. "
            f"It looks like a fill value that the file does not declare. Mask it with {flag(fill.value)}."
        )
    # In a table, rows may well repeat. In calibrated values, --nodata could not name the fill.
    if source.is_cube and not source.frames and (pixel := scaled_fill(totals.end_pixels)):
        raise InputError(
            f"{source.name} has {pixel.times:,} pixels with the very same spectrum, far from all the others. "
            f"It looks like a fill value, such as {65535 if pixel.peak > 0 else -9999}, that was multiplied "
            f"by each band's gain. Mask those pixels with {flag(pixel.peak)}."
        )


def _refuse_values(source: Source, reading: Reading, totals: Totals, bands: int) -> None:
    _refuse_fill(source, reading, totals, bands)
    with np.errstate(over="ignore"):
        magnitude = totals.negative_sum + totals.band_sums.sum()
    if not np.isfinite(magnitude):
        raise InputError(f"{source.name} holds values too large to add up. Scale them, or give --nodata.")
    if not magnitude:
        raise InputError(f"{source.name} is all zero, so there is nothing to unmix.")
    if totals.negatives and reading.negatives == "refuse":
        raise InputError(
            f"{source.name} has negative values: {totals.negatives:,} of its {totals.values:,} values "
            "are below zero. "
            "Set them to zero with --negatives clip, or mask a fill value with --nodata."
        )


def _gap_advice(tally: Tally, bands: Indices) -> str:
    """Name the bands whose gaps cost the most pixels, and the flag that would keep those."""
    gaps = np.where(tally.empty, 0, tally.band_gaps)
    worst = bands[gaps >= NAMED_SHARE * (tally.pixels - tally.totals.pixels)]
    advice = "The gaps are spread over many bands: check --nodata and the file's own nodata value."
    if 0 < len(worst) <= len(bands) / 2:
        advice = f"Few bands hold most of the gaps: leave them out with --drop-bands {ranges_text(worst.tolist())}."
    if tally.least_share < 1:
        return advice
    return f"Give --gaps fit to map each pixel from the bands that it has. {advice}"
