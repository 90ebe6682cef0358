"""The extreme rows: those that will bound the column QPs, at whatever ε.

A sample lacks most of them, and the choice of ε depends on them. A B from a few thousand rows is good enough to find
them, so the scan for them need not wait for the Gram sums, and shares their pass.
"""

from statistics import NormalDist

import numpy as np

from nmfprep.core.blocks import Block, BlockMatrix, Executor, Floats
from nmfprep.core.columns import Columns
from nmfprep.preprocessing import rounds, scan
from nmfprep.preprocessing.gram import Gram
from nmfprep.tuning.noise import Noise

ROUGH_EPSILON = 0.5  # of the noise's reach in the sample. The rows that are found depend little on it.
AIM = 0.5  # The floors are set for this share of the rows that are kept, as they err on the low side.
MOST_EXTREME = 64  # rows for each column
COUNTED = (16, 128)  # The tail is measured at the levels that so many rows of the sample exceed.


def relative_noise(noise: Noise, columns: Columns) -> float:
    """The noise as a share of a usual column's peak, which is the unit of ε."""
    used = noise.varies & (columns.peaks > 0)
    return float(np.median(noise.levels[used] / columns.peaks[used])) if used.any() else 0.0


def reach(rows: float) -> float:
    """How many standard deviations the noise reaches, once in so many rows."""
    return NormalDist().inv_cdf(1 - 1 / max(rows, 2))


def extremes_request(
    columns: Columns, gram: Gram, noise: Noise, row_count: int, executor: Executor
) -> scan.Request:
    """The scan that brings back the extreme ones of ``row_count`` rows. It is made from the columns' sample."""
    epsilon = ROUGH_EPSILON * reach(len(columns.sample)) * relative_noise(noise, columns)
    request = rounds.rough_request(columns, gram, epsilon, executor, row_count)
    return request._replace(floors=_floors(request, columns.sampled, noise, AIM * request.most / row_count))


def scan_for_extremes(matrix: BlockMatrix, columns: Columns, gram: Gram, noise: Noise) -> scan.Scan:
    """Find them in a pass of their own."""
    request = extremes_request(columns, gram, noise, matrix.shape[0], matrix.executor)
    return matrix.reduce(scan.scan, scan.merge, request, label="extreme rows")


def most_extreme(seen: scan.Scan) -> Block:
    """Those that the search for ε needs. They do not depend on how the rows were cut into blocks."""
    return seen.found(min(MOST_EXTREME, seen.keep))


def _floors(request: scan.Request, sample: Block, noise: Noise, share: float) -> Floats:
    """For each target, about the excess that this share of all rows is above, and rather less than more.

    Without it the tasks would send back many times the rows that are kept. The sample is too small to show it, so
    its tail is extended as that of a normal distribution, no wider than the noise or than the sample itself shows.
    """
    count = len(sample.rows)
    ranks = [min(count, rank + int(share * count)) for rank in COUNTED]
    high, low = (rounds.level([sample], request, rank) for rank in ranks)
    far, near = (reach(count / rank) for rank in ranks)
    variances = noise.levels[request.targets] ** 2 + request.weights.power(2) @ noise.levels**2
    deviations = np.minimum(np.sqrt(variances) / request.peaks, (high - low) / (far - near or np.inf))
    return high + deviations * (reach(1 / share) - far)
