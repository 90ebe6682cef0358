"""The first pass over a matrix: each column's size, and a bounded sample of the rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nmfprep.core.blocks import Block, BlockMatrix, Floats, Indices, in_order, join
from nmfprep.core.compiled import kernel
from nmfprep.core.errors import InputError
from nmfprep.core.sampling import sampled

# Searches (first QP rounds, NMF starts, ε) run on the sample; answers are finished on all rows.
SAMPLE_ROWS = 16384
SAMPLE_BYTES = 64 * 2**20
SAMPLE_MIN_ROWS = 256
# Beyond these magnitudes, products of squared entries leave the range of float64.
LARGEST, SMALLEST = 1e70, 1e-70


@dataclass(frozen=True)
class Columns:
    """What one pass tells of an m×n matrix."""

    row_count: int
    norms: Floats  # (n,)
    peaks: Floats  # (n,)
    sample_rows: Indices  # (s,) ascending
    sample: Floats  # (s, n)

    @property
    def sample_is_whole(self) -> bool:
        return len(self.sample) == self.row_count

    @property
    def sampled(self) -> Block:
        return Block(self.sample_rows, self.sample)

    def of_sample(self) -> "Columns":
        """The columns of the matrix that the sample is by itself."""
        return measure_block(self.sampled, 1.0, allow_negative=True).columns()

    def thinned(self, count: int) -> Floats:
        """About ``count`` rows of the sample."""
        if count >= len(self.sample):
            return self.sample
        return self.sample[sampled(self.sample_rows, count / self.row_count)]

    @property
    def unit_scale(self) -> Floats:
        """The factors that give each column unit norm, and 0 for a zero column."""
        return reciprocal(self.norms)


def reciprocal(values: Floats) -> Floats:
    """1 / values, with 0 where a value is 0."""
    return np.divide(1.0, values, out=np.zeros_like(values), where=values != 0)


def sample_size(m: int, n: int) -> int:
    """About how many rows are sampled. It depends on the shape alone, so every cluster gives one result."""
    fitting = max(SAMPLE_MIN_ROWS, SAMPLE_BYTES // (8 * n))
    # Leaving out a few rows would save less than the passes that then finish each answer.
    return m if m <= min(2 * SAMPLE_ROWS, fitting) else min(SAMPLE_ROWS, fitting)


class Measured(NamedTuple):
    """What some blocks tell of the columns."""

    row_count: int
    squares: Floats
    peaks: Floats
    picked: list[Block]

    def merge(self, other: "Measured") -> "Measured":
        return Measured(
            self.row_count + other.row_count,
            self.squares + other.squares,
            np.maximum(self.peaks, other.peaks),
            self.picked + other.picked,
        )

    def columns(self) -> Columns:
        peaks = self.peaks
        if (tiny := np.flatnonzero((peaks > 0) & (peaks < SMALLEST))).size:
            raise InputError(
                f"Column {tiny[0]} peaks at {peaks[tiny[0]]:.3g}, below {SMALLEST:g}. Rescale it."
            )
        return Columns(self.row_count, np.sqrt(self.squares), peaks, *in_order(join(*self.picked)))


def sample_share(shape: tuple[int, int]) -> float:
    return sample_size(*shape) / shape[0]


def measure_columns(matrix: BlockMatrix) -> Columns:
    """Measure the columns, refusing NaN, infinity, negative entries and magnitudes out of range."""
    share = sample_share(matrix.shape)
    return matrix.reduce(measure_block, Measured.merge, share, label="column norms").columns()


def measure_block(block: Block, share: float, allow_negative: bool = False) -> Measured:
    squares, peaks, lows = _extremes(block.values)
    floor = -LARGEST if allow_negative else 0.0
    if not (np.isfinite(squares).all() and lows.min() >= floor and peaks.max() <= LARGEST):
        j, k = np.argwhere(~((block.values >= floor) & (block.values <= LARGEST)))[0]
        raise InputError(_complaint(block.values[j, k], f"Row {block.rows[j]}, column {k}"))
    return Measured(len(block.rows), squares, peaks, [block.where(sampled(block.rows, share))])


def _complaint(value: float, place: str) -> str:
    if np.isnan(value):
        return f"{place} is NaN. Drop or fill the rows that have gaps."
    if np.isinf(value):
        return f"{place} is infinite. Drop or fill the rows that have gaps."
    if abs(value) > LARGEST:
        return f"{place} is {value:.3g}, beyond {LARGEST:g}. Rescale the matrix."
    return f"{place} is negative ({value:.3g}). If that is noise, clip it with np.maximum(M, 0)."


@kernel
def _extremes(values: Floats) -> tuple[Floats, Floats, Floats]:
    n = values.shape[1]
    squares, peaks, lows = np.zeros(n), np.zeros(n), np.zeros(n)
    for j in range(values.shape[0]):
        for k in range(n):
            value = values[j, k]
            squares[k] += value * value
            peaks[k] = value if value > peaks[k] else peaks[k]
            lows[k] = value if value < lows[k] else lows[k]
    return squares, peaks, lows
