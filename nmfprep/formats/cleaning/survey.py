"""From stored values to the nonnegative matrix that is factorised.

Bad, unwanted and empty bands go first, then the pixels that still have a gap. What is left is scaled
and clipped at zero. `survey` decides all this in one pass, and a `Cleaner` applies it to any block.
"""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from nmfprep.core.blocks import Flags, Floats, Indices
from nmfprep.core.errors import InputError
from nmfprep.formats.bands import ranges_text
from nmfprep.formats.cleaning.fill_values import Extremes, undeclared_fill
from nmfprep.formats.cleaning.gaps import Gaps
from nmfprep.formats.source import Raw, Scene, Source
from nmfprep.options.reading import Reading

# The negative values' share of the sum of all magnitudes: what clipping takes away.
LARGELY_NEGATIVE = 0.1
NOTABLY_NEGATIVE = 0.01
COSTLY_GAPS = 0.1  # share of the pixels with any data that may be lost to gaps without a warning
BLAMED_SHARE = 0.1  # a band is named if it has a gap in this share of the lost pixels


@dataclass(frozen=True)
class Cleaning:
    """What the survey found."""

    bands: Sequence[int]  # those used, as indices into the file's
    valid_pixels: int
    masked_pixels: int
    negatives: int  # how many of the values used were clipped
    mean: float  # of the values used, after scaling and clipping
    dropped: dict[str, list[int]] = field(default_factory=dict)  # under "bad", "asked" and "empty"
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> Self:
        return cls(**record)


@dataclass(frozen=True)
class Cleaner:
    """Turns a raw block with all the file's bands into rows of the matrix."""

    bands: Indices
    gaps: Gaps
    scale: float | Floats
    offset: float | Floats

    @classmethod
    def of(cls, scene: Scene, cleaning: Cleaning) -> Self:
        return cls.for_bands(scene, np.asarray(cleaning.bands, np.int64))

    @classmethod
    def for_bands(cls, scene: Scene, bands: Indices) -> Self:
        scale, offset = (
            np.array(v)[bands] if isinstance(v, tuple) else v for v in (scene.scale, scene.offset)
        )
        return cls(bands, Gaps.of(scene, bands), scale, offset)

    def __call__(self, raw: Raw) -> tuple[Flags, Floats]:
        """Which pixels are valid, (h, w), and their spectra in raster order, (valid, bands)."""
        stored = self.spectra(raw)
        valid = np.ones(len(stored), bool) if raw.keep is None else raw.keep.ravel()
        if (gaps := self.gaps(stored)) is not None:
            valid = valid & ~gaps.any(axis=1)
        values = self.scaled(stored if valid.all() else stored[valid])
        if stored.dtype.kind != "u" or np.min(self.scale) < 0 or np.min(self.offset) < 0:
            np.maximum(values, 0.0, out=values)
        return valid.reshape(raw.values.shape[:2]), values

    def spectra(self, raw: Raw) -> NDArray[Any]:
        """The stored values of the chosen bands, one row per pixel."""
        stored = raw.values.reshape(-1, raw.values.shape[2])
        return (
            stored if np.array_equal(self.bands, np.arange(stored.shape[1])) else stored.take(self.bands, 1)
        )

    def scaled(self, stored: NDArray[Any]) -> Floats:
        values = stored.astype(np.float64, order="C")
        if np.any(self.scale != 1):
            values *= self.scale
        if np.any(self.offset != 0):
            values += self.offset
        return values


@dataclass(frozen=True)
class _Totals:
    """Sums over the valid pixels of some blocks."""

    pixels: int
    zero_pixels: int
    negatives: int
    negative_sum: float  # of their magnitudes
    band_sums: Floats  # after clipping
    extremes: Extremes

    def __add__(self, other: Self) -> Self:
        return type(self)(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))


@dataclass(frozen=True)
class _Tally:
    """What some blocks hold, supposing that the bands empty in them are the bands empty everywhere."""

    pixels: int  # those that the masks keep, and that have a value in some band
    band_gaps: Indices  # among those pixels
    totals: _Totals

    @property
    def empty(self) -> Flags:
        return self.band_gaps == self.pixels


def _tally(raw: Raw, cleaner: Cleaner) -> _Tally:
    stored = cleaner.spectra(raw)
    if raw.keep is not None:
        stored = stored[raw.keep.ravel()]
    pixels, band_gaps = len(stored), np.zeros(stored.shape[1], np.int64)
    used: Flags | slice = slice(None)
    if (gaps := cleaner.gaps(stored)) is not None:
        blank = int(gaps.all(axis=1).sum())
        pixels, band_gaps = pixels - blank, gaps.sum(axis=0) - blank
        used = band_gaps < pixels
        stored = stored[~gaps[:, used].any(axis=1)] if pixels else stored[:0]
    with np.errstate(over="ignore", invalid="ignore"):  # fill values overflow; they are refused later
        values = cleaner.scaled(stored)[:, used]
        negative = values[values < 0]
        np.maximum(values, 0.0, out=values)
        band_sums = np.zeros(len(band_gaps))
        band_sums[used] = values.sum(axis=0)
        zero_pixels = int((values.sum(axis=1) == 0).sum())
        extremes = Extremes.of(stored[:, used])
        totals = _Totals(len(values), zero_pixels, len(negative), -float(negative.sum()), band_sums, extremes)
    return _Tally(pixels, band_gaps, totals)


def _merge(left: _Tally, right: _Tally) -> _Tally:
    # This is why one pass is enough: if a band is empty on one side only, it stays in use,
    # so every pixel of that side has a gap and the side's totals count for nothing.
    empty = left.empty & right.empty
    nothing = _Totals(0, 0, 0, 0.0, np.zeros(len(empty)), Extremes())
    with np.errstate(over="ignore"):
        totals = sum((side.totals for side in (left, right) if np.array_equal(side.empty, empty)), nothing)
    return _Tally(left.pixels + right.pixels, left.band_gaps + right.band_gaps, totals)


def survey(source: Source, reading: Reading, over_blocks: Callable[..., Any]) -> Cleaning:
    """Decide which bands and pixels are used, or refuse the data.

    ``over_blocks(chunk, combine, *shared)`` returns the ``combine``-reduction of ``chunk(raw, *shared)``
    over all spatial blocks, each with all bands. It is called once.
    """
    bad, asked = np.array(source.scene.bad_bands, np.int64), asked_bands(source, reading)
    bands = np.setdiff1d(np.arange(source.shape[2]), np.union1d(bad, asked))
    if not len(bands):
        raise InputError(f"{source.name} has no band left: all {source.shape[2]} are marked bad or dropped.")
    tally: _Tally = over_blocks(_tally, _merge, Cleaner.for_bands(source.scene, bands))
    totals, used = tally.totals, bands[~tally.empty]
    if not tally.pixels:
        raise InputError(f"{source.name} has no pixel left: every one is nodata, NaN or masked.")
    if not totals.pixels:
        raise InputError(
            f"{source.name} has no pixel left: each has a gap in some band. {_blame(tally, bands)}"
        )
    _refuse_values(source, reading, totals, len(used))

    warnings, notes = list(source.scene.warnings), []
    if (lost := tally.pixels - totals.pixels) > COSTLY_GAPS * tally.pixels:
        warnings.append(f"{lost:,} of {tally.pixels:,} pixels are masked for a gap. {_blame(tally, bands)}")
    if (share := _negative_share(totals)) > NOTABLY_NEGATIVE:
        warnings.append(
            f"Clipping {totals.negatives:,} negative values removes {share:.1%} of the signal. "
            "Leave noisy bands out with --drop-bands, or declare a fill value with --nodata."
        )
    if len(zero_bands := bands[~tally.empty & (totals.band_sums == 0)]):
        notes.append(f"These bands are zero throughout, and are kept: {ranges_text(zero_bands.tolist())}.")
    if totals.zero_pixels:
        notes.append(f"{totals.zero_pixels:,} pixels are zero in every band, and are kept as data.")
    dropped = {"bad": bad, "asked": np.setdiff1d(asked, bad), "empty": bands[tally.empty]}
    return Cleaning(
        bands=used.tolist(),
        valid_pixels=totals.pixels,
        masked_pixels=source.shape[0] * source.shape[1] - totals.pixels,
        negatives=totals.negatives,
        mean=float(totals.band_sums.sum()) / (totals.pixels * len(used)),
        dropped={reason: indices.tolist() for reason, indices in dropped.items()},
        notes=notes,
        warnings=warnings,
    )


def asked_bands(source: Source, reading: Reading) -> Indices:
    """The bands that the options leave out. An option that does not fit the file is refused."""
    count, scene = source.shape[2], source.scene
    asked = np.zeros(count, bool)
    for first, last in reading.band_ranges():
        if last >= count:
            raise InputError(f"--drop-bands names band {last}, but {source.name} has bands 0 to {count - 1}.")
        asked[first : last + 1] = True
    if ranges := reading.wavelength_ranges():
        if scene.wavelengths is None or scene.wavelength_units not in ("nm", None):
            raise InputError(f"{source.name} gives no wavelengths in nm. Use --drop-bands instead.")
        centres = np.array(scene.wavelengths)
        if all(high < centres.min() or low > centres.max() for low, high in ranges):
            raise InputError(
                f"--drop-wavelengths {reading.drop_wavelengths} misses {source.name}, which covers "
                f"{centres.min():g} to {centres.max():g} {scene.wavelength_units or 'in no stated unit'}."
            )
        for low, high in ranges:
            asked |= (centres >= low) & (centres <= high)
    return np.flatnonzero(asked)


def _negative_share(totals: _Totals) -> float:
    return totals.negative_sum and totals.negative_sum / (totals.negative_sum + float(totals.band_sums.sum()))


def _refuse_values(source: Source, reading: Reading, totals: _Totals, bands: int) -> None:
    if fill := undeclared_fill(totals.extremes, bands, source):
        text = str(source.dtype.type(fill.value)).removesuffix(".0")
        flag = ",".join(filter(None, [reading.nodata, text]))
        raise InputError(
            f"{source.name} holds {text} in {fill.times:,} places, far from its other values. "
            f"It looks like a fill value that the file does not declare. Mask it with --nodata={flag}."
        )
    with np.errstate(over="ignore"):
        magnitude = totals.negative_sum + totals.band_sums.sum()
    if not np.isfinite(magnitude):
        raise InputError(f"{source.name} holds values too large to add up. Scale them, or give --nodata.")
    if not magnitude:
        raise InputError(f"{source.name} is all zero, so there is nothing to unmix.")
    count = f"{totals.negatives:,} of its {totals.pixels * bands:,} values are below zero"
    if (share := _negative_share(totals)) > LARGELY_NEGATIVE:
        raise InputError(
            f"{source.name} is largely negative: {count}, and they make up {share:.0%} of its magnitude. "
            "If they mark missing data, give --nodata. Centred or logarithmic data cannot be unmixed."
        )
    if totals.negatives and reading.negatives == "refuse":
        raise InputError(
            f"{source.name} has negative values: {count}. "
            "Set them to zero with --negatives clip, or mask a fill value with --nodata."
        )


def _blame(tally: _Tally, bands: Indices) -> str:
    """Name the bands whose gaps cost the most pixels."""
    gaps = np.where(tally.empty, 0, tally.band_gaps)
    blamed = bands[gaps >= BLAMED_SHARE * (tally.pixels - tally.totals.pixels)]
    if not 0 < len(blamed) <= len(bands) / 2:
        return "The gaps are spread over many bands: check --nodata and the file's own nodata value."
    return (
        f"Few bands hold most of the gaps: leave them out with --drop-bands {ranges_text(blamed.tolist())}."
    )
