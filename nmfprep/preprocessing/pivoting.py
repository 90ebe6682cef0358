"""The compiled solver: one KKT system per column, grown and shrunk by primal and dual pivots.

The basis lists the columns with b > 0 and the rows with a multiplier; an item below k is a column, and
item k + j is pool row j. Together they satisfy ``[[G, Aᵀ], [A, 0]] @ [b, λ] = [g, c]`` with b, λ ≥ 0.
A violated row or a column of negative reduced gradient is *driven* in: its variable grows until its own
equation holds, and whatever reaches zero on the way leaves (see Forsgren, Gill and Wong, 2016, "Primal
and dual active-set methods for convex quadratic programming").

Pivots look only at *watched* rows and columns, which pricing adds a few at a time. Driving a column keeps
every watched row feasible and lowers the objective, so only a newly watched row can raise it again.
G may be singular: a direction with M d = 0 changes neither objective nor constraints, so no pivot takes it.
"""

from typing import NamedTuple

import numpy as np

from nmfprep.blocks import Flags, Floats, Indices
from nmfprep.compiled import inner_kernel, kernel
from nmfprep.preprocessing import givens
from nmfprep.preprocessing.problem import ROW_TOLERANCE, Answer, Pool, Target

NEW_ROWS, NEW_COLUMNS = 8, 8  # watched after each pricing
# All for columns of unit norm and rows relative to the target's peak, so that entries of K are near 1.
GRADIENT_TOLERANCE = 1e-13
OVERSHOOT = 1e-15  # a variable may pass zero by this much, so that round-off does not choose the pivot
ROW_OVERSHOOT, COLUMN_OVERSHOOT = ROW_TOLERANCE / 100, GRADIENT_TOLERANCE / 10  # likewise an equation
SINGULAR = 1e-13  # a smaller diagonal entry of R marks a warm start as no basis
STEPS_PER_ITEM = 200  # degenerate pivots can cycle; the caller checks whatever comes back

UNSEEN, WATCHED, BASIC = 0, 1, 2


class _Work(NamedTuple):
    """One QP and its scratch space."""

    G: Floats
    A: Floats
    At: Floats
    g: Floats
    c: Floats
    scale: float  # of A
    Qt: Floats
    R: Floats
    items: Indices
    x: Floats  # b or λ, for each item
    descent: Floats  # x falls by this much per unit step
    border: Floats
    projected: Floats
    status: np.ndarray  # of every column and row
    watched: Indices  # (2, ·) columns, rows
    watch_counts: Indices
    packed: Indices  # (2, ·) the basis's columns, and its rows
    packed_x: Floats
    packed_descent: Floats


def solve(pool: Pool, target: Target, start: Answer) -> Answer:
    """Solve one column's QP, from the basis of ``start``."""
    k = len(pool.gram)
    items = np.concatenate((start.support, start.active_rows + k))
    room = len(items) + 64
    while True:
        items, x, full = _solve(pool.gram, pool.rows, pool.columns, *target, items, room)
        if not full or room > 2 * k + 4:  # A basis has no more rows than columns.
            column = items < k
            return Answer(items[column], x[column], items[~column] - k, x[~column])
        room *= 2


@kernel
def _solve(
    G: Floats,
    A: Floats,
    At: Floats,
    g: Floats,
    allowed: Flags,
    c: Floats,
    peak: float,
    start: Indices,
    room: int,
) -> tuple[Indices, Floats, bool]:
    """Return the last basis, its values, and whether it outgrew ``room``."""
    p, k = A.shape
    items, x = np.zeros(room, np.int64), np.zeros(room)
    w = _Work(
        G, A, At, g, c, 1.0 / peak, np.zeros((room, room)), np.zeros((room, room)),
        items, x, np.zeros(room), np.zeros(room), np.zeros(room),
        np.zeros(k + p, np.int8), np.empty((2, max(k, p)), np.int64), np.zeros(2, np.int64),
        np.zeros((2, room), np.int64), np.zeros((2, room)), np.zeros((2, room)),
    )  # fmt: skip
    scores, best, ranking = (
        np.empty(max(k, p)),
        np.zeros(NEW_ROWS + NEW_COLUMNS, np.int64),
        np.zeros(NEW_ROWS + NEW_COLUMNS),
    )
    size = _warm_start(w, start, allowed)
    largest, steps = size, 0
    rows_priced = columns_priced = False
    while steps < STEPS_PER_ITEM * (largest + 10) and size < room - 2:
        entering, residual = _choose(w, size)
        if entering >= 0:
            limit = STEPS_PER_ITEM * (largest + 10) - steps
            if entering >= k:
                size, taken = _drive_row(w, size, entering, residual, limit)
            else:
                size, taken = _drive_column(w, size, entering, residual, limit)
            largest, steps, rows_priced, columns_priced = max(largest, size), steps + taken, False, False
        elif not columns_priced:  # Columns first: one inside the others' cone then needs no row at all.
            _price_columns(w, size, allowed, scores[:k])
            for j in range(_shortlist(scores[:k], GRADIENT_TOLERANCE, best[:NEW_COLUMNS], ranking)):
                _watch(w, best[j])
            columns_priced = True
        elif not rows_priced:
            _price_rows(w, size, scores[:p])
            for j in range(_shortlist(scores[:p], ROW_TOLERANCE, best[:NEW_ROWS], ranking)):
                _watch(w, k + best[j])
            rows_priced = True
        else:
            break
    return items[:size], x[:size], size >= room - 2


@inner_kernel
def _warm_start(w: _Work, start: Indices, allowed: Flags) -> int:
    """Load a basis, perhaps of another ε or another column, and shed items until it is one here."""
    k, size = len(w.G), np.int64(0)
    for item in start:
        if item >= k or allowed[item]:
            _watch(w, item)
            size = _insert(w, size, item, 0.0)
    while size > 0:
        leaving = -1
        for i in range(size):
            w.x[i] = 0.0
            if abs(w.R[i, i]) < SINGULAR:
                leaving = i
        if leaving < 0:
            residuals = w.packed_x[0]
            for _ in range(2):  # The second sweep makes each equation exact at its own scale.
                for i in range(size):
                    item = w.items[i]
                    _fill_border(w, size, item)
                    residuals[i] = (w.g[item] if item < k else w.c[item - k]) - _dot(w.border, w.x, size)
                givens.project(w.Qt, size, residuals, w.projected)
                givens.back_substitute(w.R, size, w.projected, w.descent)
                for i in range(size):
                    w.x[i] += w.descent[i]
            for i in range(size):
                if w.x[i] < 0 and (leaving < 0 or w.x[i] < w.x[leaving]):
                    leaving = i
            if leaving < 0:
                break
        size = _drop(w, size, leaving)
    return size


@inner_kernel
def _choose(w: _Work, size: int) -> tuple[int, float]:
    """The most violated watched row, else the watched column of most negative reduced gradient, else −1."""
    k = len(w.G)
    free, active = _pack(w, size)
    entering, residual = -1, ROW_TOLERANCE
    for j in range(w.watch_counts[1]):
        row = w.watched[1, j]
        if w.status[k + row] == WATCHED:
            excess = w.scale * _gather(w.A, row, w.packed, w.packed_x, 0, free) - w.c[row]
            if excess > residual:
                entering, residual = k + row, excess
    if entering < 0:
        residual = -GRADIENT_TOLERANCE
        for j in range(w.watch_counts[0]):
            column = w.watched[0, j]
            if w.status[column] == WATCHED:
                reduced = _gather(w.G, column, w.packed, w.packed_x, 0, free) - w.g[column]
                reduced += w.scale * _gather(w.At, column, w.packed, w.packed_x, 1, active)
                if reduced < residual:
                    entering, residual = column, reduced
    return entering, residual


@inner_kernel
def _drive_row(w: _Work, size: int, item: int, residual: float, limit: int) -> tuple[int, int]:
    """Raise a row's multiplier until the row holds. It joins last, which keeps K nonsingular."""
    value, steps = 0.0, 0
    while steps < limit and size < len(w.x) - 1:
        steps += 1
        curvature = _respond(w, size, item)
        w.items[size], w.x[size], w.descent[size] = item, value, -1.0
        step, leaving = _ratio(w.x, w.descent, size, -residual / curvature if curvature < 0 else np.inf)
        step, blocking = _blocking_column(w, size + 1, step)
        if not step < np.inf:  # b = 0 is feasible, so only a breakdown leads here.
            return size, limit
        _move(w.x, w.descent, size, step)
        value += step
        residual += step * curvature
        if blocking >= 0:
            size = _insert(w, size, blocking, 0.0)
        elif leaving >= 0:
            size = _drop(w, size, leaving)
        else:
            return _insert(w, size, item, value), steps
    return size, steps


@inner_kernel
def _drive_column(w: _Work, size: int, item: int, residual: float, limit: int) -> tuple[int, int]:
    """Raise a column's weight until its reduced gradient is zero. It joins first, for the same reason."""
    curvature = _respond(w, size, item)
    longest = -residual / curvature if curvature > 0 else np.inf
    place, size, steps = size, _insert(w, size, item, 0.0), 0
    w.descent[place] = -1.0
    while steps < limit and size < len(w.x) - 1:
        steps += 1
        step, leaving = _ratio(w.x, w.descent, size, longest)
        step, blocking = _blocking_row(w, size, step)
        if not step < np.inf:  # Nothing bounds the step, so the residual was round-off: never retry.
            size = _drop(w, size, place)
            w.status[item] = BASIC
            break
        _move(w.x, w.descent, size, step)
        residual += step * curvature
        if blocking >= 0:
            size = _insert(w, size, blocking, 0.0)
        elif leaving >= 0:
            size = _drop(w, size, leaving)
            place -= leaving < place
        else:
            break
        for i in range(size):
            w.projected[i] = residual * w.Qt[i, place]
        givens.back_substitute(w.R, size, w.projected, w.descent)
        w.descent[place] = min(w.descent[place], 0.0)
        longest, curvature = 1.0, -residual
    return size, steps


@inner_kernel
def _blocking_row(w: _Work, size: int, step: float) -> tuple[float, int]:
    """Shorten the step to where a watched row becomes tight."""
    k, blocking = len(w.G), -1
    free, _ = _pack(w, size)
    for j in range(w.watch_counts[1]):
        row = w.watched[1, j]
        if w.status[k + row] == WATCHED:
            rate = -w.scale * _gather(w.A, row, w.packed, w.packed_descent, 0, free)
            if rate > 0:
                slack = max(w.c[row] - w.scale * _gather(w.A, row, w.packed, w.packed_x, 0, free), 0.0)
                if slack + ROW_OVERSHOOT < step * rate:
                    step, blocking = slack / rate, k + row
    return step, blocking


@inner_kernel
def _blocking_column(w: _Work, size: int, step: float) -> tuple[float, int]:
    """Shorten the step to where a watched column's reduced gradient falls to zero."""
    blocking = -1
    free, active = _pack(w, size)
    for j in range(w.watch_counts[0]):
        column = w.watched[0, j]
        if w.status[column] == WATCHED:
            rate = _gather(w.G, column, w.packed, w.packed_descent, 0, free)
            rate += w.scale * _gather(w.At, column, w.packed, w.packed_descent, 1, active)
            if rate > 0:
                slack = _gather(w.G, column, w.packed, w.packed_x, 0, free) - w.g[column]
                slack += w.scale * _gather(w.At, column, w.packed, w.packed_x, 1, active)
                if slack > -GRADIENT_TOLERANCE and max(slack, 0.0) + COLUMN_OVERSHOOT < step * rate:
                    step, blocking = max(slack, 0.0) / rate, column
    return step, blocking


@inner_kernel
def _price_columns(w: _Work, size: int, allowed: Flags, gain: Floats) -> None:
    k = len(w.G)
    for j in range(k):
        gain[j] = w.g[j] if allowed[j] and w.status[j] == UNSEEN else -np.inf
    for i in range(size):
        if w.items[i] < k:
            _add_row(gain, -w.x[i], w.G, w.items[i])
        else:
            _add_row(gain, -w.scale * w.x[i], w.A, w.items[i] - k)


@inner_kernel
def _price_rows(w: _Work, size: int, excess: Floats) -> None:
    k = len(w.G)
    for j in range(len(excess)):
        excess[j] = -w.c[j]
    for j in range(w.watch_counts[1]):
        excess[w.watched[1, j]] = -np.inf
    for i in range(size):
        if w.items[i] < k:
            _add_row(excess, w.scale * w.x[i], w.At, w.items[i])


@inner_kernel
def _watch(w: _Work, item: int) -> None:
    kind = int(item >= len(w.G))
    w.watched[kind, w.watch_counts[kind]] = item - kind * len(w.G)
    w.watch_counts[kind] += 1
    w.status[item] = WATCHED


@inner_kernel
def _fill_border(w: _Work, size: int, item: int) -> float:
    """Fill in the KKT entries between ``item`` and the basis, and return its own."""
    k = len(w.G)
    for i in range(size):
        other = w.items[i]
        if item < k:
            w.border[i] = w.G[item, other] if other < k else w.scale * w.At[item, other - k]
        else:
            w.border[i] = w.scale * w.A[item - k, other] if other < k else 0.0
    return w.G[item, item] if item < k else 0.0


@inner_kernel
def _respond(w: _Work, size: int, item: int) -> float:
    """Set how the basis gives way to a unit of ``item``, and return how its own residual then changes."""
    corner = _fill_border(w, size, item)
    givens.project(w.Qt, size, w.border, w.projected)
    givens.back_substitute(w.R, size, w.projected, w.descent)
    return corner - _dot(w.border, w.descent, size)


@inner_kernel
def _insert(w: _Work, size: int, item: int, value: float) -> int:
    corner = _fill_border(w, size, item)
    givens.project(w.Qt, size, w.border, w.projected)
    givens.append(w.Qt, w.R, size, w.border, w.projected, corner)
    w.items[size], w.x[size], w.status[item] = item, value, BASIC
    return size + 1


@inner_kernel
def _drop(w: _Work, size: int, place: int) -> int:
    givens.remove(w.Qt, w.R, size, place)
    w.status[w.items[place]] = WATCHED
    for i in range(place, size - 1):
        w.items[i], w.x[i] = w.items[i + 1], w.x[i + 1]
    return size - 1


@inner_kernel
def _pack(w: _Work, size: int) -> tuple[int, int]:
    """Sort the basis into columns and rows, and count each."""
    k, free = len(w.G), 0
    for i in range(size):
        kind = int(w.items[i] >= k)
        at = i - free if kind else free
        w.packed[kind, at], w.packed_x[kind, at] = w.items[i] - kind * k, w.x[i]
        w.packed_descent[kind, at] = w.descent[i]
        free += 1 - kind
    return free, size - free


@inner_kernel
def _gather(matrix: Floats, row: int, places: Indices, values: Floats, kind: int, count: int) -> float:
    total = 0.0
    for i in range(count):  # Unsigned indices spare the test for negative ones.
        total += matrix[np.uint64(row), np.uint64(places[kind, i])] * values[kind, i]
    return total


@inner_kernel
def _add_row(out: Floats, factor: float, matrix: Floats, row: int) -> None:
    for j in range(len(out)):
        out[j] += factor * matrix[row, j]


@inner_kernel
def _dot(a: Floats, b: Floats, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@inner_kernel
def _ratio(x: Floats, descent: Floats, size: int, longest: float) -> tuple[float, int]:
    """How far x can move against ``descent``, and the entry that then reaches zero, or −1."""
    leaving, limit = -1, longest
    for i in range(size):
        if descent[i] > 0 and x[i] + OVERSHOOT < limit * descent[i]:
            leaving, limit = i, (x[i] + OVERSHOOT) / descent[i]
    if leaving < 0:
        return longest, leaving
    for i in range(size):  # Harris's rule: among near ties, take the firmest pivot.
        if descent[i] > descent[leaving] and x[i] <= limit * descent[i]:
            leaving = i
    return x[leaving] / descent[leaving], leaving


@inner_kernel
def _move(x: Floats, descent: Floats, size: int, step: float) -> None:
    for i in range(size):
        x[i] = max(x[i] - step * descent[i], 0.0)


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
