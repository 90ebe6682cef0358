"""Between the matrix as given and the QPs, whose columns have unit norm."""

import numpy as np
from scipy import sparse

from nmfprep.core.blocks import Block, Floats, Indices, split
from nmfprep.core.columns import Columns
from nmfprep.preprocessing.certificate import stack
from nmfprep.preprocessing.gram import Gram
from nmfprep.preprocessing.problem import Answer, Batch, Pool

MAX_ROW_BOOST = 1e6
TASKS_PER_SLOT = 6
BATCH_BYTES = 4 * 2**20


def weights(answers: list[Answer], targets: Indices, columns: Columns, gram: Gram) -> sparse.csr_array:
    """Bᵀ for the given targets, for M as given."""
    index = gram.subset[gram.candidates]
    unit = stack([answers[i].support for i in targets], [answers[i].weights for i in targets], len(index))
    places = index[unit.indices]
    values = unit.data * np.repeat(columns.norms[targets], np.diff(unit.indptr)) / columns.norms[places]
    return sparse.csr_array((values, places, unit.indptr), shape=(len(targets), len(columns.norms)))


def row_boost(rows: Floats, columns: Columns, gram: Gram) -> Floats:
    """A dim row needs a huge multiplier. Brightening it keeps the KKT system well scaled, and is only stricter."""
    index = gram.subset[gram.candidates]
    peak = (columns.peaks[index] / columns.norms[index]).min(initial=1.0)
    return peak / rows.max(axis=1, initial=0.0).clip(peak / MAX_ROW_BOOST, peak)


def _submatrix(matrix: Floats, rows: Indices, columns: Indices) -> Floats:
    """A few rows at a time, which spares a copy of the whole."""
    out = np.empty((len(rows), len(columns)))
    for part in split(len(rows), 1 + len(rows) // 32):
        matrix[rows[part]].take(columns, axis=1, out=out[part], mode="clip")
    return out


def pose(
    pooled: Block,
    answers: list[Answer],
    targets: Indices,
    columns: Columns,
    gram: Gram,
    epsilon: float,
    slots: int,
) -> tuple[Pool, list[Batch]]:
    """The targets' QPs over the pooled rows, from their last answers, in batches."""
    scale, chosen = columns.unit_scale, gram.candidates
    index = gram.subset[chosen]
    rows = pooled.values.take(index, axis=1)
    rows *= scale[index]
    boost = row_boost(rows, columns, gram)
    rows *= boost[:, None]
    whole = len(index) == len(scale)
    cosines = gram.cosines if whole else _submatrix(gram.cosines, chosen, index)
    # The search for ε takes a sample for the whole matrix, but its rows do not add up to the Gram matrix.
    complete = len(rows) < len(index) and np.allclose(boost**-2 @ rows**2, 1, rtol=0, atol=1e-12)
    pool = Pool(cosines, rows, boost if complete else None)
    places = np.full(len(scale), -1)
    places[index] = np.arange(len(index))
    count = max(
        1 if slots == 1 else TASKS_PER_SLOT * slots, 8 * len(targets) * sum(rows.shape) // BATCH_BYTES
    )
    batches = []
    for part in split(len(targets), count):
        own = targets[part]
        allowed = own[:, None] != index
        if epsilon == 0:
            allowed &= ~gram.blocked.take(own, axis=1)[chosen].T
        bounds = np.ascontiguousarray(pooled.values.T[own]) / columns.peaks[own, None] + epsilon
        bounds *= boost
        others = gram.cosines.T[own[places[own] < 0]].take(chosen, axis=1)
        peaks = columns.peaks[own] * scale[own]
        batches.append(Batch(own, places[own], others, allowed, bounds, peaks, [answers[i] for i in own]))
    return pool, batches
