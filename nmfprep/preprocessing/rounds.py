"""The working-set algorithm: solve every column on a shared pool of rows, scan, add the violated rows, repeat.

A scan of a tall matrix is a whole read of it. So each one also brings back a *reserve* of the rows that are nearest
to violation. Before the next scan, this process solves again until those rows hold too. An answer that is solved again
moves, and comes near to other rows, so the reserves of several scans are held together.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import sparse

from nmfprep.core.blocks import Block, BlockMatrix, Executor, Flags, Floats, Indices, Serial, split, union
from nmfprep.core.columns import Columns
from nmfprep.core.errors import CertificateError
from nmfprep.options.method import Subtraction
from nmfprep.preprocessing import scan
from nmfprep.preprocessing.certificate import MAX_VIOLATION, stack
from nmfprep.preprocessing.gram import Gram
from nmfprep.preprocessing.problem import NOTHING, ROW_TOLERANCE, Answer, Batch, Pool
from nmfprep.preprocessing.solvers.batch import solve_batch

POOL_ALL_ROWS = 1024  # a matrix with no more rows is pooled whole, and takes one round
# Once a pool holds this share of the rows, a band of noise is solved sooner on all rows than in more rounds.
POOL_ALL_SHARE = 1 / 8
NEW_ROWS = 24  # pooled for each column after a scan, or as many as an answer touches if that is more
NEAR = 0.3  # a row that holds by less than this share of the last violation is likely to be violated next
# The reserve from one scan is at most this large, this share of the rows, and this many rows for each column.
RESERVE_BYTES, RESERVE_SHARE, RESERVE_ROWS = 128 * 2**20, 0.05, 400
TASK_SHARE = 1 / 4  # of a reserve, that one task may hold
RESERVES_HELD = 2
RESERVE_RECALL = 0.4  # about this share of the nearest rows is held already, after the answers have moved
SAMPLE_SCANS, RESERVE_SCANS = 2, 12  # the most scans of the sample, and of the reserve, between full scans
THINNING_ROUNDS = 4  # after these no row leaves the pool, so the rounds cannot cycle
# Work is the sum of the cubed sizes of the bases. QPs with less are solved sooner than they could be sent.
SMALL_WORK = 3e7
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
    pool, answers = seed_pool(columns), [NOTHING] * n
    if warm is not None:  # Rows that bound no answer would slow every QP.
        warm = _thinned(warm, len(pool.rows))
        pool, answers = warm.pool, warm.answers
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


def solve_columns(
    matrix: BlockMatrix,
    columns: Columns,
    gram: Gram,
    state: Progress,
    epsilon: float,
    options: Subtraction,
    checkpoint: Callable[[Progress], None] = lambda state: None,
    near: Sequence[Block] = (),
) -> Progress:
    """Run rounds from ``state`` until a scan of all rows has certified every column.

    ``near``, the rows that were nearest to violation at a similar ε, saves one or two scans.
    """
    steps = _Steps(matrix.executor, columns, gram, epsilon, options)
    found: deque[Block] = deque(maxlen=RESERVES_HELD)
    while state.unfinished.any():
        targets = np.flatnonzero(state.unfinished)
        if state.rounds == MAX_ROUNDS:
            raise CertificateError(
                f"Column {targets[0]} could not be certified: after {MAX_ROUNDS} rounds it still breaks a row by "
                f"{state.violation[targets[0]]:.1e} of its peak. Try a slightly larger ε, or drop that column."
            )
        state = steps.solve(state, targets, matrix.executor)
        if columns.sample_is_whole:  # It is scanned here sooner than a task could be sent.
            seen = steps.scan_held(state, targets, [columns.sampled])
        else:
            state, seen = steps.settle_and_scan(matrix, state, targets, [*near, *found])
            wanted = np.where(seen.violation > MAX_VIOLATION, -np.inf, np.inf)
            found.append(seen.found(seen.most, wanted))
            if state.rounds < THINNING_ROUNDS:
                state = _thinned(state, len(seed_pool(columns).rows))
        state = steps.pool_violated(state, targets, seen)
        if columns.sample_is_whole and epsilon > 0 and _needs_most_rows(state, columns.row_count):
            state = replace(state, pool=union(state.pool, columns.sampled))
        state = replace(
            state,
            rounds=state.rounds + 1,
            unfinished=_put(state.unfinished, targets, seen.violation > MAX_VIOLATION),
            squares=_put(state.squares, targets, seen.squares),
            zeros=_put(state.zeros, targets, seen.zeros),
        )
        checkpoint(state)
    return state


def rough_request(
    columns: Columns, gram: Gram, epsilon: float, executor: Executor, row_count: int
) -> scan.Request:
    """The scan of ``row_count`` rows for a B that has been solved on the sample alone, in a few rounds."""
    steps, state = _Steps(executor, columns, gram, epsilon, Subtraction()), begin(columns)
    targets = np.flatnonzero(state.unfinished)
    state = steps.settle(steps.solve(state, targets, executor), targets, [columns.sampled], 2 * SAMPLE_SCANS)
    return steps.request_reserve(state, targets, row_count)


@dataclass(frozen=True)
class _Steps:
    """What the rounds at one ε are made of."""

    executor: Executor
    columns: Columns
    gram: Gram
    epsilon: float
    options: Subtraction

    def solve(self, state: Progress, targets: Indices, executor: Executor) -> Progress:
        """Solve the targets' QPs on the pool."""
        pool, batches = pose(
            state.pool, state.answers, targets, self.columns, self.gram, self.epsilon, executor.slots
        )
        label = f"round {state.rounds + 1}: column QPs"
        solved = list(executor.map(solve_batch, batches, pool, self.options.solver, label=label))
        answers = list(state.answers)
        for i, answer in zip(targets, (a for batch in solved for a in batch.answers), strict=True):
            answers[i] = answer
        return replace(
            state,
            answers=answers,
            optimality=_put(
                state.optimality, targets, np.concatenate([batch.optimality for batch in solved])
            ),
            rescued=_put(state.rescued, targets, np.concatenate([batch.rescued for batch in solved])),
        )

    def request(self, state: Progress, targets: Indices, keep: int) -> scan.Request:
        B, peaks = weights(state.answers, targets, self.columns, self.gram), self.columns.peaks[targets]
        return scan.Request(targets, B, peaks, self.epsilon, self.options.alpha, _near(state, targets), keep)

    def request_reserve(self, state: Progress, targets: Indices, row_count: int) -> scan.Request:
        """The request for a pass over all rows."""
        rows = min(RESERVE_BYTES // (8 * len(self.columns.norms)), int(RESERVE_SHARE * row_count))
        most = min(RESERVE_ROWS, rows // len(targets))
        keep = max(_new_rows(state, targets), int(TASK_SHARE * most))
        return self.request(state, targets, keep)._replace(most=max(keep, most), row_count=row_count)

    def scan_held(self, state: Progress, targets: Indices, held: Sequence[Block]) -> scan.Scan:
        """Scan some rows that this process holds, for those to pool."""
        keep = 1 if len(state.pool.rows) == self.columns.row_count else _new_rows(state, targets)
        return _scan_all(held, self.request(state, targets, keep))

    def pool_violated(self, state: Progress, targets: Indices, seen: scan.Scan) -> Progress:
        """Pool the worst rows of the targets that violate some, and note by how much."""
        above = np.where(seen.violation > MAX_VIOLATION, _near(state, targets), np.inf)
        pool = union(state.pool, seen.found(_new_rows(state, targets), above))
        return replace(state, pool=pool, violation=_put(state.violation, targets, seen.violation))

    def settle(self, state: Progress, targets: Indices, held: Sequence[Block], scans: int) -> Progress:
        """Solve again until the targets violate none of the held rows, or the scans are spent."""
        for _ in range(scans):
            seen = self.scan_held(state, targets, held)
            state, targets = self.pool_violated(state, targets, seen), targets[seen.violation > MAX_VIOLATION]
            if not targets.size:
                break
            small = sum(state.answers[i].size ** 3 for i in targets) < SMALL_WORK
            state = self.solve(state, targets, Serial() if small else self.executor)
        return state

    def settle_and_scan(
        self, matrix: BlockMatrix, state: Progress, targets: Indices, reserve: Sequence[Block]
    ) -> tuple[Progress, scan.Scan]:
        """Settle the targets on the reserve, or else on half of the sample, and make one pass for a new reserve."""
        sample = self.columns.sampled
        if reserve:
            state = self.settle(state, targets, reserve, RESERVE_SCANS)
        else:
            half = np.arange(len(sample.rows)) % 2 == 0
            state = self.settle(state, targets, [sample.where(half)], SAMPLE_SCANS)
        request = self.request_reserve(state, targets, matrix.shape[0])
        # Without floors each task would send back a whole reserve. The half of the sample that the answers have
        # not seen tells about where the worst rows begin, and the reserve tells it better.
        floors = level([sample], request, 3 + request.most * len(sample.rows) // (2 * matrix.shape[0]))
        if reserve:
            rank = max(_new_rows(state, targets), int(RESERVE_RECALL * request.most))
            floors = np.maximum(floors, level(reserve, request, rank, floors))
            request = request._replace(held=np.sort(np.concatenate([held.rows for held in reserve])))
        label = f"round {state.rounds + 1}: scan"
        return state, matrix.reduce(scan.scan, scan.merge, request._replace(floors=floors), label=label)


def _scan_all(held: Sequence[Block], request: scan.Request) -> scan.Scan:
    return reduce(scan.merge, (scan.scan(block, request) for block in held))


def level(held: Sequence[Block], request: scan.Request, rank: int, least: Floats | float = -np.inf) -> Floats:
    """Just under each target's ``rank``-th highest excess on these rows, so a scan from there misses no violation.

    It is −∞ where fewer rows are above ``least``.
    """
    request = request._replace(floors=np.full(len(request.targets), least), keep=rank)
    excess = np.hstack([scan.worst_excess(block, request) for block in held])
    return np.partition(excess, -rank, axis=1)[:, -rank] - MAX_VIOLATION


def _needs_most_rows(state: Progress, row_count: int) -> bool:
    """Whether some answer uses many columns, and its own is zero in many pooled rows, which all bound it alike."""
    if not POOL_ALL_SHARE * row_count < len(state.pool.rows) < row_count:
        return False
    wide = np.array([len(answer.support) > NEW_ROWS for answer in state.answers])
    return bool((np.count_nonzero(state.pool.values == 0, axis=0)[wide] > 4 * NEW_ROWS).any())


def _near(state: Progress, targets: Indices) -> Floats:
    return ROW_TOLERANCE - NEAR * state.violation[targets]


def _new_rows(state: Progress, targets: Indices) -> int:
    return max(NEW_ROWS, *(len(state.answers[i].active_rows) for i in targets))


def _thinned(state: Progress, seeded: int) -> Progress:
    """Keep in the pool only its seed, and the rows that some answer touches."""
    used = np.arange(len(state.pool.rows)) < seeded
    used[np.concatenate([answer.active_rows for answer in state.answers])] = True
    places = np.cumsum(used) - 1
    answers = [answer._replace(active_rows=places[answer.active_rows]) for answer in state.answers]
    return replace(state, pool=state.pool.where(used), answers=answers)


def _put(array: np.ndarray, places: Indices, values: np.ndarray) -> np.ndarray:
    array = array.copy()
    array[places] = values
    return array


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
