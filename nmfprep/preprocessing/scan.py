"""The scan: one pass that holds a sparse B against every row, and brings back the rows that it breaks."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from nmfprep.core.blocks import Block, Flags, Floats, Indices, is_among, join, strips
from nmfprep.core.compiled import inner_kernel, kernel
from nmfprep.core.simd import count_above, load, prefetch, store, total, transpose, zeros

# An entry of P is zero if it is at most this share of what was subtracted from it.
CANCELLED = 1e-9
TILE = 32  # rows transposed at a time, whose sums fit in the registers
GROUP = 4  # columns transposed together
LINE = 8  # entries to a cache line
PIECE_BYTES = 2**22  # Smaller pieces are joined, as each costs time to send and to scan again.
CLUSTERING = 8  # A part of the rows may keep this many times its share of the hits.
SURPLUS = 1.5  # Hits are thinned when there are this many times as many as will be kept.


class Request(NamedTuple):
    """What to scan, for t target columns."""

    targets: Indices  # (t,)
    weights: sparse.csr_array  # (t, n) Bᵀ, for M as given
    peaks: Floats  # (t,)
    epsilon: float
    alpha: float
    floors: Floats  # (t,) rows whose excess is above this are brought back...
    keep: int  # ...up to this many for each target
    # A pass keeps up to `most` for each target, of its `row_count` rows. A task has only some of those, and keeps
    # fewer, so that its memory stays small. Only the `keep` worst do not depend on how the rows are shared out.
    most: int = 0
    row_count: int = 1
    held: Indices = np.zeros(0, np.int64)  # the rows that the caller has, ascending; they are not sent again


class Hits(NamedTuple):
    """Pairs of a target and a row whose excess is above that target's floor."""

    targets: Indices  # places among the request's targets
    rows: Indices  # positions in the input
    excess: Floats

    def where(self, which: Flags | Indices) -> "Hits":
        return Hits(self.targets[which], self.rows[which], self.excess[which])

    def worst(self, keep: int) -> "Hits":
        """Each target's ``keep`` highest. Of equal ones the first rows stay, however the blocks were cut."""
        if np.bincount(self.targets).max(initial=0) <= keep:
            return self
        order = np.lexsort((self.rows, -self.excess, self.targets))
        targets = self.targets[order]
        return self.where(order[np.arange(len(order)) - np.searchsorted(targets, targets) < keep])


class Scan(NamedTuple):
    """What the rows seen so far say of each target."""

    violation: Floats  # (t,) the largest excess, or 0
    squares: Floats  # (t,) ‖P[:, i]‖²
    zeros: Indices  # (t,) entries of P[:, i] that are zero or negative
    keep: int
    most: int
    share: float  # of the pass's rows, that have been seen
    hits: Hits  # each target's worst, and some that are still to be dropped
    pieces: list[Block]  # the rows of the hits, but for those that the caller holds

    def found(self, keep: int, above: Floats | float = -np.inf) -> Block:
        """The rows, in order, that are among some target's ``keep`` worst and whose excess is above its level."""
        levels = np.broadcast_to(above, self.violation.shape)[self.hits.targets]
        hits = self.hits.where(self.hits.excess > levels).worst(keep)
        return _gathered(self.pieces, hits.rows)


def scan(block: Block, request: Request) -> Scan:
    """Scan one block."""
    squares, cancelled, heaps, places = _measure(block, request)
    used = np.flatnonzero(heaps > -np.inf)
    targets, places = used // request.keep, places.take(used)
    hits = Hits(targets, block.rows[places], heaps.take(used) / request.peaks[targets] - request.epsilon)
    violation, brought = np.zeros(len(squares)), np.zeros(len(block.rows), bool)
    np.maximum.at(violation, targets, hits.excess)
    brought[places] = ~is_among(hits.rows, request.held)
    share, pieces = len(block.rows) / request.row_count, [block.where(brought)]
    return Scan(violation, squares, cancelled, request.keep, request.most, share, hits, pieces)


def worst_excess(block: Block, request: Request) -> Floats:
    """Each target's highest excesses, (t, keep), with −∞ where there are fewer. No row is copied."""
    return _measure(block, request)[2] / request.peaks[:, None] - request.epsilon


def _measure(block: Block, request: Request) -> tuple[Floats, Indices, Floats, Indices]:
    targets, weights, peaks, epsilon, alpha, floors, keep, *_ = request
    needed = np.zeros(weights.shape[1] // GROUP + 1, bool)
    needed[targets // GROUP] = needed[weights.indices // GROUP] = True
    place = (GROUP * (np.cumsum(needed) - 1)[:, None] + np.arange(GROUP)).ravel()
    return _scan(
        block.values,
        GROUP * np.flatnonzero(needed),
        place[targets],
        weights.indptr.astype(np.int64),
        place[weights.indices],
        weights.data,
        peaks * (epsilon + floors),
        alpha,
        keep,
    )


def merge(left: Scan, right: Scan) -> Scan:
    """Combine the scans of two sets of rows."""
    hits, pieces = Hits._make(map(np.append, left.hits, right.hits)), left.pieces + right.pieces
    last = [left.pieces[-1], *right.pieces]
    if sum(piece.values.nbytes for piece in last) < PIECE_BYTES:
        pieces = [*left.pieces[:-1], join(*last)]
    share = left.share + right.share
    keep = max(left.keep, int(left.most * min(1.0, CLUSTERING * share)))
    if len(hits.rows) > SURPLUS * keep * len(left.violation):  # Doing this at each merge would be slow.
        hits = hits.worst(keep)
        pieces = [_gathered(pieces, hits.rows)]
    violation = np.maximum(left.violation, right.violation)
    squares, cancelled = left.squares + right.squares, left.zeros + right.zeros
    return Scan(violation, squares, cancelled, left.keep, left.most, share, hits, pieces)


def _gathered(pieces: list[Block], positions: Indices) -> Block:
    """Those rows of the pieces that have these positions, in order. Each is copied once."""
    rows = np.concatenate([piece.rows for piece in pieces])
    sources = np.flatnonzero(np.isin(rows, positions))
    found = np.sort(rows[sources])
    places = np.searchsorted(found, rows[sources])
    values, top = np.empty((len(found), pieces[0].values.shape[1])), 0
    for piece in pieces:
        first, last = np.searchsorted(sources, (top, top + len(piece.rows)))
        for part in strips(values[first:last]):
            values[places[first:last][part]] = piece.values[sources[first:last][part] - top]
        top += len(piece.rows)
    return Block(found, values)


@kernel
def _scan(
    M: Floats,
    groups: Indices,
    targets: Indices,
    ends: Indices,
    support: Indices,
    weights: Floats,
    floors: Floats,
    alpha: float,
    keep: int,
) -> tuple[Floats, Indices, Floats, Indices]:
    """Form M b a tile at a time, never as a whole. ``floors`` rise as each target's heap of rows fills."""
    height, count = len(M), len(targets)
    assert keep > 0 and len(floors) == count == len(ends) - 1 > 0 and groups[-1] < M.shape[1]
    squares, cancelled = np.zeros(count), np.zeros(count, np.int64)
    excess, worst = np.full((count, keep), -np.inf), np.empty((count, keep), np.int64)
    # A vector that straddles two cache lines loads at half the speed, so the tile starts on one.
    space = np.zeros(len(groups) * GROUP * TILE + LINE)
    skip = -np.int64(space.ctypes.data) // 8 % LINE
    tile, over = space[skip : skip + len(space) - LINE].reshape(-1, TILE), np.zeros(TILE)
    # While each target is summed, its share of the next tile's rows comes in from memory.
    lines = TILE * M.shape[1] // (LINE * count) + 1 if 2 * len(tile) > M.shape[1] else 0
    for top in range(0, height, TILE):
        h = min(TILE, height - top)
        _fill_tile(tile, M, top, h, groups)
        for t in range(count):
            for line in range(t * lines, (t + 1) * lines):
                prefetch(M, (top + TILE, LINE * line))
            fit = zeros(TILE)
            for e in range(ends[t], ends[t + 1]):
                fit = fit + weights[e] * load(tile, (support[e], 0), TILE)
            own = load(tile, (targets[t], 0), TILE)
            left = own - alpha * fit
            squares[t] += total(left * left)
            cancelled[t] += h - count_above(left, CANCELLED * alpha * fit)
            if count_above(fit - own, floors[t]):
                store(over, 0, fit - own)
                for j in range(h):
                    if over[j] > floors[t]:
                        _replace_least(excess, worst, t, over[j], top + j)
                        floors[t] = max(floors[t], excess[t, 0])
    return squares, cancelled, excess, worst


@inner_kernel
def _fill_tile(tile: Floats, M: Floats, top: int, h: int, groups: Indices) -> None:
    """Transpose h rows of the groups of columns. Zeros make up a short tile."""
    n = M.shape[1]
    whole = 0 if h < TILE else len(groups) - (groups[-1] + GROUP > n)
    for j in range(0, TILE, GROUP):
        for i in range(whole):
            row, at = top + j, groups[i]
            columns = transpose(
                load(M, (row, at), GROUP), load(M, (row + 1, at), GROUP),
                load(M, (row + 2, at), GROUP), load(M, (row + 3, at), GROUP),
            )  # fmt: skip
            for c in range(GROUP):
                store(tile, (GROUP * i + c, j), columns[c])
    for i in range(whole, len(groups)):
        for c in range(min(GROUP, n - groups[i])):
            for j in range(TILE):
                tile[GROUP * i + c, j] = M[top + j, groups[i] + c] if j < h else 0.0


@inner_kernel
def _replace_least(heaps: Floats, rows: Indices, t: int, value: float, row: int) -> None:
    keep, i = heaps.shape[1], 0
    while 2 * i + 1 < keep:
        child = 2 * i + 1
        if child + 1 < keep and heaps[t, child + 1] < heaps[t, child]:
            child += 1
        if heaps[t, child] >= value:
            break
        heaps[t, i], rows[t, i] = heaps[t, child], rows[t, child]
        i = child
    heaps[t, i], rows[t, i] = value, row
