"""The scan: one pass that holds a sparse B against every row, and brings back the rows that it breaks."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from nmfprep.blocks import Block, Floats, Indices
from nmfprep.compiled import kernel

# An entry of P is zero if it is at most this share of what was subtracted from it.
CANCELLED = 1e-9
TILE = 128  # rows transposed at a time; a tile of a few hundred bands stays in the L2 cache


class Request(NamedTuple):
    """What to scan, for t target columns."""

    targets: Indices  # (t,)
    weights: sparse.csr_array  # (t, n) Bᵀ, for M as given
    peaks: Floats  # (t,)
    epsilon: float
    alpha: float
    floor: float  # rows whose excess is above this are brought back...
    keep: int  # ...up to this many for each target


class Scan(NamedTuple):
    """What the rows seen so far say of each target."""

    violation: Floats  # (t,) the largest excess, or 0
    squares: Floats  # (t,) ‖P[:, i]‖²
    zeros: Indices  # (t,) entries of P[:, i] that are zero or negative
    excess: Floats  # (t, keep) of the worst rows; −∞ where there are fewer
    worst: Indices  # (t, keep) their places in `found`
    found: Block


def scan(block: Block, request: Request) -> Scan:
    """Scan one block."""
    targets, weights, peaks, epsilon, alpha, floor, keep = request
    needed = np.zeros(weights.shape[1], bool)
    needed[targets] = needed[weights.indices] = True
    place = np.cumsum(needed) - 1
    squares, zeros, excess, worst = _scan(
        block.values,
        np.flatnonzero(needed),
        place[targets],
        weights.indptr.astype(np.int64),
        place[weights.indices],
        weights.data,
        peaks * (epsilon + floor),
        alpha,
        keep,
    )
    excess = excess / peaks[:, None] - epsilon
    return _pruned(Scan(excess.max(axis=1, initial=0.0), squares, zeros, excess, worst, block))


def merge(left: Scan, right: Scan) -> Scan:
    """Combine the scans of two sets of rows."""
    keep = left.excess.shape[1]
    excess = np.hstack((left.excess, right.excess))
    worst = np.hstack((left.worst, right.worst + len(left.found.rows)))
    best = np.argpartition(-excess, keep - 1, axis=1)[:, :keep]
    both = Scan(
        np.maximum(left.violation, right.violation),
        left.squares + right.squares,
        left.zeros + right.zeros,
        np.take_along_axis(excess, best, axis=1),
        np.take_along_axis(worst, best, axis=1),
        Block(*map(np.concatenate, zip(left.found, right.found, strict=True))),
    )
    return _pruned(both)


def _pruned(result: Scan) -> Scan:
    """Forget the rows that are no target's worst."""
    used = np.zeros(len(result.found.rows) + 1, bool)
    worst = np.where(result.excess > -np.inf, result.worst, -1)
    used[worst] = True
    found = Block(result.found.rows[used[:-1]], result.found.values[used[:-1]])
    return result._replace(worst=(np.cumsum(used) - 1)[worst], found=found)


@kernel
def _scan(
    M: Floats,
    needed: Indices,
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
    squares, zeros = np.zeros(count), np.zeros(count, np.int64)
    excess, worst = np.full((count, keep), -np.inf), np.zeros((count, keep), np.int64)
    # The padding keeps the tile's rows off each other's cache sets.
    tile, fit = np.zeros((len(needed), min(TILE, height) + 8)), np.zeros(TILE)
    for top in range(0, height, TILE):
        h = min(TILE, height - top)
        for j in range(0, h - h % 4, 4):
            r0, r1, r2, r3 = M[top + j], M[top + j + 1], M[top + j + 2], M[top + j + 3]
            for c in range(len(needed)):
                source, at = np.uint64(needed[c]), np.uint64(j)
                tile[c, at], tile[c, at + np.uint64(1)] = r0[source], r1[source]
                tile[c, at + np.uint64(2)], tile[c, at + np.uint64(3)] = r2[source], r3[source]
        for j in range(h - h % 4, h):
            for c in range(len(needed)):
                tile[c, j] = M[top + j, needed[c]]
        for t in range(count):
            for j in range(h):
                fit[j] = 0.0
            e, end = ends[t], ends[t + 1]
            while e + 4 <= end:
                a, b, c2, d2 = support[e], support[e + 1], support[e + 2], support[e + 3]
                wa, wb, wc, wd = weights[e], weights[e + 1], weights[e + 2], weights[e + 3]
                for j in range(h):
                    fit[j] += wa * tile[a, j] + wb * tile[b, j] + wc * tile[c2, j] + wd * tile[d2, j]
                e += 4
            while e < end:
                a, wa = support[e], weights[e]
                for j in range(h):
                    fit[j] += wa * tile[a, j]
                e += 1
            own, floor = targets[t], floors[t]
            total, cancelled, broken = 0.0, 0, 0
            for j in range(h):
                taken = alpha * fit[j]
                left = tile[own, j] - taken
                total += left * left
                cancelled += left <= CANCELLED * taken
                broken += fit[j] - tile[own, j] > floor
            squares[t] += total
            zeros[t] += cancelled
            for j in range(h if broken else 0):
                value = fit[j] - tile[own, j]
                if value > floors[t]:
                    i = 0  # Replace the heap's least entry.
                    while 2 * i + 1 < keep:
                        child = 2 * i + 1
                        if child + 1 < keep and excess[t, child + 1] < excess[t, child]:
                            child += 1
                        if excess[t, child] >= value:
                            break
                        excess[t, i], worst[t, i] = excess[t, child], worst[t, child]
                        i = child
                    excess[t, i], worst[t, i] = value, top + j
                    floors[t] = max(floors[t], excess[t, 0])
    return squares, zeros, excess, worst
