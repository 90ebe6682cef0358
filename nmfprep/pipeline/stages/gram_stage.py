"""The first pass: the columns' sizes and Gram sums, the sample of rows, the outliers and the extreme rows."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nmfprep.core.blocks import Block, Indices, LeftOut, Serial, in_order
from nmfprep.core.columns import Columns, Measured, measure_block, sample_share
from nmfprep.core.sampling import sampled
from nmfprep.pipeline.engine.run import Run, Stage
from nmfprep.pipeline.engine.stage_arrays import (
    Record,
    StageGroup,
    load_outlier_model,
    save_gram,
    save_signed,
)
from nmfprep.preprocessing import scan
from nmfprep.preprocessing.gram import Gram, Sums, sum_block, sum_gram
from nmfprep.preprocessing.subset import choose_subset, renumbered
from nmfprep.tuning.extremes import extremes_request
from nmfprep.tuning.noise import Noise
from nmfprep.tuning.outliers import OutlierModel, Rare
from nmfprep.tuning.side import has_narrow_peaks

_NO_COLUMN = np.zeros(0, np.int64)
ROWS_PER_COLUMN = 4  # A subsample with fewer gives QPs that are unlike those of all rows.


class _Screened(NamedTuple):
    """The sums over some blocks' ordinary rows, and the rows that were not ordinary."""

    sums: Sums
    signed: Measured | None  # of the rows as they are, if the sums are of the rows clipped at zero
    outliers: Indices
    rare: Rare
    extremes: scan.Scan | None

    def merge(self, other: "_Screened") -> "_Screened":
        return _Screened(
            self.sums.merge(other.sums),
            self.signed and other.signed and self.signed.merge(other.signed),
            np.append(self.outliers, other.outliers),
            self.rare.merge(other.rare),
            self.extremes and other.extremes and scan.merge(self.extremes, other.extremes),
        )


class _FirstPass(NamedTuple):
    columns: Columns  # Its norms and peaks are those that the QPs see, as are the Gram sums.
    gram: Gram
    left_out: LeftOut
    rare: Block  # the rows outside the sample that may be rare materials
    signed: Columns | None  # if the input may have negative entries, which the QPs see as zero
    extremes: scan.Scan | None

    def save(self, run: Run, group: StageGroup) -> Record:
        record = save_gram(group, self.columns, self.gram, self.left_out, self.rare)
        if self.signed is not None:
            record |= save_signed(group, self.signed)
        if self.extremes is not None:
            record |= run.keep_extremes(group, self.extremes)
        return record


def _screen_block(
    block: Block,
    model: OutlierModel | None,
    share: float,
    subset: Indices | None,
    allow_negative: bool,
    request: scan.Request | None,
) -> _Screened:
    is_outlier, rare = np.zeros(len(block.rows), bool), Rare.none_of(block)
    if model is not None:
        is_outlier, rare = model.judge(block, ~sampled(block.rows, share))
    kept, signed = block.where(~is_outlier), None
    if allow_negative:
        kept, signed, share = kept.clipped(), measure_block(kept, share, allow_negative=True), 0.0
    sums = sum_block(kept, share, subset)
    return _Screened(sums, signed, block.rows[is_outlier], rare, request and scan.scan(kept, request))


def _outlier_model(run: Run) -> OutlierModel | None:
    return run.load(load_outlier_model, "noise") if "noise" in run.groups else None


def _first_pass(run: Run, subset: Indices | None, request: scan.Request | None = None) -> _FirstPass:
    model = _outlier_model(run)
    noisy = _NO_COLUMN if model is None else model.noisy_bands
    matrix, share = run.input.without(LeftOut(columns=noisy)), sample_share(run.input.shape)
    found = matrix.reduce(
        _screen_block, _Screened.merge, model, share, subset, run.allow_negative, request, label="Gram sums"
    )
    (columns, gram), signed = found.sums.conclude(subset), found.signed and found.signed.columns()
    if signed is not None:
        columns = replace(signed, norms=columns.norms, peaks=columns.peaks)
    left_out = LeftOut(np.sort(found.outliers), noisy)
    return _FirstPass(columns, gram, left_out, in_order(found.rare.block), signed, found.extremes)


def _extremes_request(run: Run) -> scan.Request | None:
    """The scan for the extreme rows, from the subsample. None if they are not needed, or are better found later."""
    if "noise" not in run.groups or sample_share(run.input.shape) == 1 or has_narrow_peaks(run.noise):
        return None
    rows = run.subsample()
    if model := _outlier_model(run):
        rows = Block(rows.rows, LeftOut(columns=model.noisy_bands).zeroed(rows.values))
        rows = rows.where(~model.judge(rows)[0])
    if len(rows.rows) < ROWS_PER_COLUMN * len(run.bands):
        return None
    subset = _varying_bands(run.noise)
    columns, gram = sum_block(rows.clipped(), 1.0, subset).conclude(subset)
    return extremes_request(columns, gram, run.noise, run.input.shape[0], Serial())


def _varying_bands(noise: Noise) -> Indices | None:
    """The bands to subtract if some hold noise alone, and None for all bands.

    A QP would fit its band's noise with hundreds of those, which takes minutes and finds no material.
    """
    quiet = ~noise.varies & (noise.levels > 0)
    return np.flatnonzero(noise.varies) if quiet.any() and noise.varies.sum() > noise.above_noise else None


def _chosen_subset(run: Run) -> Indices | None:
    is_left_to_the_run = "noise" in run.groups and (run.method.subset, run.method.epsilon) == (None, "auto")
    return _varying_bands(run.noise) if is_left_to_the_run else None


def _settings(run: Run) -> list[Any]:
    chosen = _chosen_subset(run)
    return [run.options("subset", "subset_method"), None if chosen is None else chosen.tolist()]


def _gram(run: Run, group: StageGroup) -> Record:
    if run.method.subset is None:
        return _first_pass(run, _chosen_subset(run), _extremes_request(run)).save(run, group)
    # A subset is chosen on the sample, so its sums take a second pass.
    first = _first_pass(run, _NO_COLUMN)
    subset = choose_subset(first.signed or first.columns, renumbered(run.method, run.bands))
    matrix = run.input.without(first.left_out)
    gram = sum_gram(matrix.clipped() if run.allow_negative else matrix, first.columns, subset)
    return first._replace(gram=gram).save(run, group)


def _norms(run: Run, group: StageGroup) -> Record:
    return _first_pass(run, _NO_COLUMN).save(run, group)


GRAM = Stage(
    "gram",
    "summing the Gram matrix",
    revision=2,
    built_on=("ingest", "noise"),
    settings=_settings,
    compute=_gram,
)
NORMS = Stage(
    "gram",
    "measuring the columns",
    revision=1,
    built_on=("ingest", "noise"),
    settings=lambda run: None,
    compute=_norms,
)
