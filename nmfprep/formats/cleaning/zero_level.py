"""Takes off the baseline, and decides how negative values are treated."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nmfprep.core.blocks import Floats
from nmfprep.core.errors import InputError
from nmfprep.core.notes import Note
from nmfprep.formats.cleaning.baseline import LOOKED_AT, bridged, has_background, has_offsets, is_centred
from nmfprep.formats.cleaning.cleaner import Cleaner, Cleaning
from nmfprep.formats.source import Raw, Source
from nmfprep.options.reading import Reading

# The negative values' share of the sum of all magnitudes: what clipping takes away.
LARGELY_NEGATIVE = 0.1
NOTABLY_NEGATIVE = 0.01
REACH = 6.0  # standard deviations. Noise goes no further below zero, even in a billion values.
MOST_SKEW = 0.2  # the most that noise is skewed downwards, by Groeneveld and Meeden's measure
_TRY_BASELINE = "Take it off with --baseline smooth, or with --baseline offset if it is flat."


def with_zero_level(
    cleaning: Cleaning, source: Source, reading: Reading, subsample: NDArray[Any], share: float
) -> Cleaning:
    """Add the baseline, the floor and the warnings about them, or refuse the data.

    ``subsample`` holds stored values. ``share`` is the whole input's `negative_share`.
    """
    if reading.baseline == "none" and share <= NOTABLY_NEGATIVE:  # Only the signs of a background are sought.
        subsample = subsample[:: 1 + len(subsample) // (4 * LOOKED_AT)]
    rows = bridged(Cleaner.of(source.scene, cleaning).unclipped()(Raw(subsample[:, None, :]))[1])
    rows = rows[rows.any(axis=1)]
    if reading.baseline != "none" and not (len(rows) > 1 and is_centred(rows)):
        cleaning = _with_baseline(cleaning, source, reading, rows)
    if cleaning.baseline is not None:
        rows = rows - cleaning.baseline.of(rows)
        share = negative_share(rows)
        cleaning = replace(cleaning, mean=float(rows.mean()) if len(rows) else 0.0)
    floor, beyond_noise = None, share
    if share > NOTABLY_NEGATIVE and len(rows):
        floor, of_signal = judge_negatives(rows)
        # The subsample may have missed the few pixels that hold the negative values.
        beyond_noise = min(share, of_signal) if negative_share(rows) > share / 2 else share
    may_advise = cleaning.baseline is None and len(rows) > 0
    is_sunken = may_advise and beyond_noise > NOTABLY_NEGATIVE and has_offsets(rows)
    if beyond_noise > LARGELY_NEGATIVE and cleaning.baseline is None:
        count = cleaning.valid_pixels * len(cleaning.bands) - cleaning.gaps
        raise InputError(
            f"{source.name} is largely negative: {cleaning.negatives:,} of its {count:,} values are below zero, "
            f"and they make up {share:.0%} of its magnitude. That is more than noise explains. "
            + (f"Whole spectra lie below zero, as on a baseline. {_TRY_BASELINE} " if is_sunken else "")
            + "If the values mark missing data, give --nodata. Centred or logarithmic data cannot be unmixed."
        )
    kept = floor.tolist() if floor is not None and reading.negatives == "keep" else None
    warnings = list(cleaning.warnings)
    if (lost := beyond_noise if kept else share) > NOTABLY_NEGATIVE:
        advice = "Leave noisy bands out with --drop-bands, or declare a fill value with --nodata."
        if beyond_noise <= NOTABLY_NEGATIVE:
            advice = "They are noise, which --negatives keep leaves in the fits."
        text = f"Clipping negative values removes {lost:.1%} of the signal."
        warnings.append(Note("clipped-negatives", text, advice))
    if is_sunken:
        warnings.append(Note("baseline", "Some spectra lie far below zero, as on a baseline.", _TRY_BASELINE))
    elif may_advise and has_background(rows):
        text = "The spectra look like peaks on a strong background, which may pass for more materials."
        warnings.append(Note("baseline", text, _TRY_BASELINE))
    notes = cleaning.notes
    if cleaning.negatives and (kept or cleaning.baseline):  # These notes count a negative value as zero.
        notes = [note for note in notes if note.code not in ("zero-bands", "zero-pixels")]
    return replace(cleaning, floor=kept, notes=notes, warnings=warnings)


def _with_baseline(cleaning: Cleaning, source: Source, reading: Reading, rows: Floats) -> Cleaning:
    # These take longer to import than most files take to scan.
    from nmfprep.formats.cleaning.baseline_learning import learn_baseline
    from nmfprep.tuning.noise import distinct_rows

    bands = np.array(cleaning.bands)
    if source.baseline is not None:
        return replace(cleaning, baseline=source.baseline.on(bands))
    if not len(rows):
        raise InputError(
            f"{source.name} is so nearly all masked or blank that no baseline can be learnt. "
            "Cut out the part that has spectra with --window."
        )
    return replace(cleaning, baseline=learn_baseline(reading.baseline, bands, distinct_rows(rows)))


class Negatives(NamedTuple):
    floor: Floats | None  # (n,) the lowest value that noise gives each band
    share: float  # of the signal's magnitude, without its noise, that lies below zero


def negative_share(rows: Floats) -> float:
    return float(-rows[rows < 0].sum() / (np.abs(rows).sum() or 1.0))


def judge_negatives(rows: Floats) -> Negatives:
    """Judge some rows by their signal. Centred data is half negative there, however noisy it is."""
    from nmfprep.tuning.noise import EDGE_DEVIATIONS, distinct_rows, estimate_noise

    noise = estimate_noise(distinct_rows(rows))
    live = noise.levels > 0
    units = noise.levels[live] * noise.row_scales(rows)[:, None]
    directions = np.linalg.qr((noise.signal[:, live] / noise.levels[live]).T)[0]
    scores = rows[:, live] / units @ directions
    signal = scores @ directions.T
    # Scattered fill values follow no direction either, but they all lie on one side.
    rest = rows[:, live] - signal * units
    rest -= np.median(rest)
    if -rest.mean() > (MOST_SKEW + EDGE_DEVIATIONS / np.sqrt(rest.size)) * np.abs(rest).mean():
        return Negatives(None, negative_share(rows))
    # The share of a value's noise that the projection leaves is the leverage of its row plus that of its band.
    left = (np.linalg.qr(scores)[0] ** 2).sum(axis=1)[:, None] + (directions**2).sum(axis=1)
    sure = np.sign(signal) * (np.abs(signal) - EDGE_DEVIATIONS * np.sqrt(left)).clip(0) * units
    return Negatives(-REACH * noise.levels, negative_share(sure if sure.any() else rows))
