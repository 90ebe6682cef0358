"""The working-set algorithm: solve every column on a shared pool of rows, scan, add what was broken, repeat."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from nmfprep.core.blocks import Block, BlockMatrix, Flags, Floats, Indices, join, split
from nmfprep.core.columns import Columns
from nmfprep.core.errors import CertificateError
from nmfprep.options.method import Subtraction
from nmfprep.preprocessing import scan
from nmfprep.preprocessing.certificate import MAX_VIOLATION, stack
from nmfprep.preprocessing.gram import Gram
from nmfprep.preprocessing.problem import NOTHING, ROW_TOLERANCE, Answer, Batch, Pool
from nmfprep.preprocessing.solvers.batch import solve_batch

POOL_ALL_ROWS = 1024  # a matrix with no more rows is pooled whole, and takes one round
ROWS_PER_SCAN = 24  # brought back for each column
NEAR = 0.3  # a row that holds by less than this share of the last violation is likely to break next
SAMPLE_ROUNDS = 3  # scans of the sample, where that is far cheaper than a pass
MAX_ROUNDS = 200
MAX_ROW_BOOST = 1e6
TASKS_PER_SLOT = 6
BATCH_BYTES = 4 * 2**20


@dataclass(frozen=True)
class Progress:
    """The state between two rounds, and after the last."""

    rounds: int
    pool: Block
    answers: list[Answer]  # (n,)
    unfinished: Flags  # (n,)
    violation: Floats  # (n,) these four are final for a finished column
    optimality: Floats
    squares: Floats
    zeros: Indices
    rescued: Flags


def seed_pool(columns: Columns) -> Block:
    """All rows of a short matrix, else none: rows taken at random cost more pivots than they save."""
    count = None if columns.row_count <= POOL_ALL_ROWS else 0
    return Block(columns.sample_rows[:count], columns.sample[:count])


def begin(columns: Columns, warm: Progress | None = None) -> Progress:
    """The state before the first round, with the working sets of an earlier solve if there is one."""
    n = len(columns.norms)
    pool, answers = (seed_pool(columns), [NOTHING] * n) if warm is None else (warm.pool, warm.answers)
    zeros = np.full(n, columns.row_count)
    return Progress(
        0, pool, answers, columns.norms > 0, np.zeros(n), np.zeros(n), np.zeros(n), zeros, np.zeros(n, bool)
    )


def multipliers(state: Progress, columns: Columns, gram: Gram, positions: int) -> sparse.csc_array:
    """Λ, (positions, n): each column's multipliers by the row's position in the input, without the boost."""
    index = gram.subset[gram.candidates]
    boost = row_boost(state.pool.values[:, index] / columns.norms[index], columns, gram)
    places = [state.pool.rows[answer.active_rows] for answer in state.answers]
    return stack(
        places, [answer.multipliers * boost[answer.active_rows] for answer in state.answers], positions
    ).T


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


def pose(
    state: Progress, targets: Indices, columns: Columns, gram: Gram, epsilon: float, slots: int
) -> tuple[Pool, list[Batch]]:
    """The targets' QPs over the pool's rows, in batches."""
    scale, chosen = columns.unit_scale, gram.candidates
    index = gram.subset[chosen]
    rows = state.pool.values.take(index, axis=1)
    rows *= scale[index]
    boost = row_boost(rows, columns, gram)
    rows *= boost[:, None]
    whole = len(index) == len(scale)
    cosines = gram.cosines if whole else gram.cosines[chosen].take(index, axis=1)
    pool = Pool(cosines, rows, boost if len(rows) == columns.row_count else None)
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
            allowed &= ~gram.blocked.T[own][:, chosen]
        bounds = np.ascontiguousarray(state.pool.values.T[own]) / columns.peaks[own, None] + epsilon
        bounds *= boost
        others = gram.cosines.T[own[places[own] < 0]].take(chosen, axis=1)
        peaks = columns.peaks[own] * scale[own]
        batches.append(
            Batch(own, places[own], others, allowed, bounds, peaks, [state.answers[i] for i in own])
        )
    return pool, batches


def solve_columns(
    matrix: BlockMatrix,
    columns: Columns,
    gram: Gram,
    state: Progress,
    epsilon: float,
    options: Subtraction,
    checkpoint: Callable[[Progress], None] = lambda state: None,
) -> Progress:
    """Run rounds from ``state`` until a scan of all rows has certified every column."""
    sample = BlockMatrix(columns.sample.shape, [partial(Block, columns.sample_rows, columns.sample)])
    while state.unfinished.any():
        targets = np.flatnonzero(state.unfinished)
        if state.rounds == MAX_ROUNDS:
            raise CertificateError(
                f"Column {targets[0]} could not be certified: after {MAX_ROUNDS} rounds it still breaks a row by "
                f"{state.violation[targets[0]]:.1e} of its peak. Try a slightly larger ε, or drop that column."
            )
        label = f"round {state.rounds + 1}"
        pool, batches = pose(state, targets, columns, gram, epsilon, matrix.executor.slots)
        solved = list(
            matrix.executor.map(solve_batch, batches, pool, options.solver, label=f"{label}: column QPs")
        )
        answers = list(state.answers)
        for i, answer in zip(targets, (a for batch in solved for a in batch.answers), strict=True):
            answers[i] = answer

        rehearsal = state.rounds < SAMPLE_ROUNDS and 4 * len(columns.sample) < columns.row_count
        keep = 1 if len(state.pool.rows) == columns.row_count else ROWS_PER_SCAN
        B = weights(answers, targets, columns, gram)
        floors = ROW_TOLERANCE - NEAR * state.violation[targets]
        request = scan.Request(targets, B, columns.peaks[targets], epsilon, options.alpha, floors, keep)
        # A sample that is the whole matrix is scanned here sooner than a task could be sent.
        seen = (sample if rehearsal or columns.sample_is_whole else matrix).reduce(
            scan.scan, scan.merge, request, label=f"{label}: scan"
        )

        unfinished = rehearsal | (seen.violation > MAX_VIOLATION)
        new = ~np.isin(seen.found.rows, state.pool.rows)
        if unfinished.any() and new.any():
            state = replace(state, pool=join(state.pool, Block(seen.found.rows[new], seen.found.values[new])))
        state = replace(
            state,
            rounds=state.rounds + 1,
            answers=answers,
            unfinished=_put(state.unfinished, targets, unfinished),
            violation=_put(state.violation, targets, seen.violation),
            optimality=_put(
                state.optimality, targets, np.concatenate([batch.optimality for batch in solved])
            ),
            rescued=_put(state.rescued, targets, np.concatenate([batch.rescued for batch in solved])),
            squares=_put(state.squares, targets, seen.squares),
            zeros=_put(state.zeros, targets, seen.zeros),
        )
        checkpoint(state)
    return state


def _put(array: np.ndarray, places: Indices, values: np.ndarray) -> np.ndarray:
    array = array.copy()
    array[places] = values
    return array
