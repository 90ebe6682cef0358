"""The compiled solver: pivots on a few *watched* rows and columns, and pricing that finds more to watch.

An item below k is a candidate column, and item k + j is pool row j.
"""

from typing import NamedTuple

import numpy as np

from nmfprep.core.blocks import Flags, Floats, Indices
from nmfprep.core.compiled import inner_kernel, kernel
from nmfprep.core.simd import load, store
from nmfprep.preprocessing.problem import ROW_TOLERANCE, Answer, Pool, Target
from nmfprep.preprocessing.solvers import givens, pivots
from nmfprep.preprocessing.solvers.pivots import COLUMN, GRADIENT_TOLERANCE, ROW, SLOT_STEP, System

NEW_ITEMS = 8  # watched after each pricing
# Degenerate pivots can cycle, or only be very many. After so many steps the basis is factorised afresh, a few times.
STEPS_PER_ITEM, RESTARTS = 200, 8
SPARE_ROOM, SLOTS_PER_ROOM = 56, 3  # at first; a solve that outgrows either goes on with twice as much
PRICING_STEP = 32


class _Problem(NamedTuple):
    G: Floats
    A: Floats
    At: Floats
    g: Floats
    c: Floats
    scale: float  # of A
    items: Indices  # of each slot


def solve(pool: Pool, target: Target, start: Answer, budget: float = np.inf) -> tuple[Answer, bool]:
    """Solve one column's QP from the basis of ``start``, and say if that ended within ``budget`` multiplications."""
    answer, room, restarts = start, start.size + SPARE_ROOM, 0
    while budget > answer.size**3:  # The cost of factorising the basis.
        *parts, full, out_of_steps, budget = _solve(
            pool.gram, pool.rows, pool.columns, *target, answer.support, answer.active_rows, room, budget
        )
        answer = Answer._make(parts)
        if full and room <= sum(pool.rows.shape) + SPARE_ROOM:
            room *= 2
        elif out_of_steps and restarts < RESTARTS:
            restarts += 1
        else:
            return answer, budget > 0 and not (full or out_of_steps)
    return answer, False


@kernel
def _solve(
    G: Floats,
    A: Floats,
    At: Floats,
    g: Floats,
    allowed: Flags,
    c: Floats,
    peak: float,
    support: Indices,
    active_rows: Indices,
    room: int,
    budget: float,
) -> tuple[Indices, Floats, Indices, Floats, bool, bool, float]:
    """Return the fields of the last `Answer`, whether it ran out of room or of steps, and the budget left."""
    (p, k), room = A.shape, (room + 7) & -8
    slots = (SLOTS_PER_ROOM * room + SLOT_STEP) & -SLOT_STEP
    assert G.shape == (k, k) and At.shape == (k, p) and len(g) == len(allowed) == k and len(c) == p
    assert room % givens.STEP == 0 and len(support) + len(active_rows) + givens.PADDING <= room
    qp = _Problem(G, A, At, g, c, 1.0 / peak, np.zeros(slots, np.int64))
    wide, narrow, square = np.zeros((5, slots)), np.zeros((4, room)), np.zeros((2, room, room))
    w = System(
        np.empty((slots, slots)), wide[0], wide[1], wide[2], wide[3], wide[4], np.zeros(1, np.int64),
        np.zeros(room, np.int64), narrow[0], narrow[1], narrow[2], narrow[3], square[0], square[1],
    )  # fmt: skip
    scores, best, ranking = np.empty(max(k, p)), np.zeros(NEW_ITEMS, np.int64), np.zeros(NEW_ITEMS)
    places, factors = np.zeros(room, np.int64), np.zeros(room)
    for column in support:
        if allowed[column]:
            _watch(qp, w, column)
    for row in active_rows:
        _watch(qp, w, k + row)
    size = pivots.warm_start(w)
    largest, steps, full, out_of_steps = size, 0, False, False
    budget -= size**3
    while budget > 0:
        limit = STEPS_PER_ITEM * (largest + 10) - steps
        size, taken = pivots.settle(w, size, limit)
        largest, steps = max(largest, size), steps + taken
        full = pivots.is_full(w, size) or w.used[0] + NEW_ITEMS > slots
        out_of_steps = taken >= limit
        if full or out_of_steps:
            break
        budget -= size * (taken * (6 * size + 2 * w.used[0]) + k + p)
        # Columns first: one inside the others' cone then needs no row at all.
        _price_columns(qp, w, size, allowed, scores[:k], places, factors)
        found, first = _shortlist(scores[:k], GRADIENT_TOLERANCE, best, ranking), 0
        if not found:
            _price_rows(qp, w, size, scores[:p], places, factors)
            found, first = _shortlist(scores[:p], ROW_TOLERANCE, best, ranking), k
        if not found:
            break
        for j in range(found):
            _watch(qp, w, first + best[j])
    free = _gather(qp, w, size, COLUMN, 1.0, places, factors)
    active = _gather(qp, w, size, ROW, 1.0, places[free:], factors[free:]) + free
    rows = slice(free, active)
    return places[:free], factors[:free], places[rows], factors[rows], full, out_of_steps, budget


@inner_kernel
def _watch(qp: _Problem, w: System, item: int) -> None:
    """Give the item the next slot, and fill in its row and column of K."""
    k, slot = len(qp.G), w.used[0]
    qp.items[slot], w.used[0] = item, slot + 1
    w.kind[slot] = w.waiting[slot] = COLUMN if item < k else ROW
    w.right[slot] = qp.g[item] if item < k else qp.c[item - k]
    for other in range(slot + 1):
        low, high = min(item, qp.items[other]), max(item, qp.items[other])
        entry = 0.0  # between two rows
        if high < k:
            entry = qp.G[item, qp.items[other]]
        elif low < k:
            entry = qp.scale * qp.A[high - k, low]
        w.K[slot, other] = w.K[other, slot] = entry
    # The rest of the last vector is read too. It must hold no denormal left over in memory, which is slow.
    for other in range(0 if slot % SLOT_STEP == 0 else slot, slot + 1):
        for j in range(slot + 1, (slot + SLOT_STEP) & -SLOT_STEP):
            w.K[other, j] = 0.0


@inner_kernel
def _gather(
    qp: _Problem, w: System, size: int, kind: float, scale: float, places: Indices, factors: Floats
) -> int:
    """List the basis's columns or its rows, with their values times ``scale``, and count them."""
    count, first = 0, len(qp.G) if kind == ROW else 0
    for i in range(size):
        if w.kind[w.basis[i]] == kind:
            places[count], factors[count] = qp.items[w.basis[i]] - first, scale * w.x[i]
            count += 1
    return count


@inner_kernel
def _price_columns(
    qp: _Problem, w: System, size: int, allowed: Flags, gain: Floats, places: Indices, factors: Floats
) -> None:
    for j in range(len(gain)):
        gain[j] = qp.g[j] if allowed[j] else -np.inf
    for slot in range(w.used[0]):
        if w.kind[slot] == COLUMN:
            gain[qp.items[slot]] = -np.inf
    _add_rows(gain, qp.G, places, factors, _gather(qp, w, size, COLUMN, -1.0, places, factors))
    _add_rows(gain, qp.A, places, factors, _gather(qp, w, size, ROW, -qp.scale, places, factors))


@inner_kernel
def _price_rows(qp: _Problem, w: System, size: int, excess: Floats, places: Indices, factors: Floats) -> None:
    for j in range(len(excess)):
        excess[j] = -qp.c[j]
    for slot in range(w.used[0]):
        if w.kind[slot] == ROW:
            excess[qp.items[slot] - len(qp.G)] = -np.inf
    _add_rows(excess, qp.At, places, factors, _gather(qp, w, size, COLUMN, qp.scale, places, factors))


@inner_kernel
def _add_rows(out: Floats, matrix: Floats, rows: Indices, factors: Floats, count: int) -> None:
    whole = len(out) & -PRICING_STEP
    for j in range(0, whole, PRICING_STEP):
        value = load(out, j, PRICING_STEP)
        for i in range(count):
            value = value + factors[i] * load(matrix, (rows[i], j), PRICING_STEP)
        store(out, j, value)
    for i in range(count):
        for j in range(whole, len(out)):
            out[j] += factors[i] * matrix[rows[i], j]


@inner_kernel
def _shortlist(scores: Floats, floor: float, best: Indices, ranking: Floats) -> int:
    """Put the places of the highest scores above ``floor`` into ``best``, and count them."""
    count = 0
    for j in range(len(scores)):
        if scores[j] > floor:
            count = min(count + 1, len(best))
            i = count - 1
            while i > 0 and ranking[i - 1] < scores[j]:
                ranking[i], best[i] = ranking[i - 1], best[i - 1]
                i -= 1
            ranking[i], best[i] = scores[j], j
            if count == len(best):
                floor = ranking[count - 1]
    return count
