"""Primal and dual pivots on the small dense KKT system of the watched rows and columns.

Each watched column or row has a slot. The basis lists the slots of the columns with b > 0 and of the rows with
a multiplier. Together they satisfy ``[[G, Aᵀ], [A, 0]] @ [b, λ] = [g, c]`` with b, λ ≥ 0. A violated row or a
column of negative reduced gradient is *driven* in: its variable grows until its own equation holds, and whatever
reaches zero on the way leaves (see Forsgren, Gill and Wong, 2016, "Primal and dual active-set methods for convex
quadratic programming").

Driving a column keeps every watched row feasible and lowers the objective, so only a newly watched row can raise
it again. G may be singular: a direction with M d = 0 changes neither objective nor constraints, so no pivot takes it.
"""

from typing import NamedTuple

import numpy as np

from nmfprep.core.blocks import Floats, Indices
from nmfprep.core.compiled import inner_kernel
from nmfprep.core.simd import load, store, zeros
from nmfprep.preprocessing.problem import ROW_TOLERANCE
from nmfprep.preprocessing.solvers import givens

# All for columns of unit norm and rows relative to the target's peak, so that entries of K are near 1.
GRADIENT_TOLERANCE = 1e-13
OVERSHOOT = 1e-15  # a variable may pass zero by this much, so that round-off does not choose the pivot
ROW_OVERSHOOT, COLUMN_OVERSHOOT = ROW_TOLERANCE / 100, GRADIENT_TOLERANCE / 10  # likewise an equation
SINGULAR = 1e-13  # a smaller diagonal entry of R marks a warm start as no basis
SLOT_STEP = 16  # slots to a vector; there is room for a whole number of vectors

COLUMN, ROW = -1.0, 1.0  # times a slot's residual, its violation


class System(NamedTuple):
    """The watched system, its basis, and scratch space."""

    K: Floats  # (slots, slots)
    right: Floats  # (slots,) g or c
    kind: Floats  # (slots,) COLUMN or ROW
    waiting: Floats  # (slots,) its kind if the slot may enter the basis, else 0
    residual: Floats  # (slots,) K x − right: a column's reduced gradient, a row's excess
    rate: Floats  # (slots,) K descent
    used: Indices  # (1,) how many slots
    basis: Indices  # (room,)
    x: Floats  # (room,) b or λ
    descent: Floats  # (room,) x falls by this much per unit step
    border: Floats
    projected: Floats
    Qt: Floats  # (room, room)
    R: Floats


@inner_kernel
def warm_start(w: System) -> int:
    """Make a basis of all slots, perhaps those of another ε, and shed them until it is one here."""
    size = 0
    for slot in range(w.used[0]):
        size = _insert(w, size, slot, 0.0)
    while size > 0:
        leaving = -1
        for i in range(size):
            w.x[i] = 0.0
            if abs(w.R[i, i]) < SINGULAR:
                leaving = i
        if leaving < 0:
            for _ in range(2):  # The second sweep makes each equation exact at its own scale.
                _evaluate(w, size)
                for i in range(size):
                    w.border[i] = w.residual[w.basis[i]]
                givens.project(w.Qt, size, w.border, w.projected)
                givens.back_substitute(w.R, size, w.projected, w.descent)
                for i in range(size):
                    w.x[i] -= w.descent[i]
            for i in range(size):
                if w.x[i] < 0 and (leaving < 0 or w.x[i] < w.x[leaving]):
                    leaving = i
            if leaving < 0:
                break
        size = _drop(w, size, leaving)
    return size


@inner_kernel
def settle(w: System, size: int, limit: int) -> tuple[int, int]:
    """Drive in the most violated row, else the most promising column, until there is none. Returns the basis's
    size, and the steps taken: ``limit`` if they or the room ran out."""
    steps = 0
    while steps < limit:
        _evaluate(w, size)
        row, column, excess, reduced = -1, -1, ROW_TOLERANCE, -GRADIENT_TOLERANCE
        for slot in range(w.used[0]):
            violation = w.waiting[slot] * w.residual[slot]
            if violation > excess and w.waiting[slot] == ROW:
                row, excess = slot, violation
            elif violation > -reduced and w.waiting[slot] == COLUMN:
                column, reduced = slot, -violation
        if row >= 0:
            size, taken = _drive_row(w, size, row, excess, limit - steps)
        elif column >= 0:
            size, taken = _drive_column(w, size, column, reduced, limit - steps)
        else:
            break
        steps = limit if is_full(w, size) else steps + taken
    return size, steps


@inner_kernel
def is_full(w: System, size: int) -> bool:
    return size + givens.PADDING + 2 >= len(w.x)


@inner_kernel
def _drive_row(w: System, size: int, slot: int, residual: float, limit: int) -> tuple[int, int]:
    """Raise a row's multiplier until the row holds. It joins last, which keeps K nonsingular."""
    value, steps = 0.0, 0
    while steps < limit and not is_full(w, size):
        steps += 1
        curvature = _respond(w, size, slot)
        w.basis[size], w.x[size], w.descent[size] = slot, value, -1.0
        step, leaving = _ratio(w.x, w.descent, size, -residual / curvature if curvature < 0 else np.inf)
        step, blocking = _blocking(w, size + 1, step, COLUMN)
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
            return _append(w, size, slot, value), steps
    return size, steps


@inner_kernel
def _drive_column(w: System, size: int, slot: int, residual: float, limit: int) -> tuple[int, int]:
    """Raise a column's weight until its reduced gradient is zero. It joins first, for the same reason."""
    curvature = _respond(w, size, slot)
    longest = -residual / curvature if curvature > 0 else np.inf
    place, size, steps = size, _append(w, size, slot, 0.0), 0
    w.descent[place] = -1.0
    while steps < limit and not is_full(w, size):
        steps += 1
        step, leaving = _ratio(w.x, w.descent, size, longest)
        step, blocking = _blocking(w, size, step, ROW)
        if not step < np.inf:  # Nothing bounds the step, so the residual was round-off: never retry.
            size = _drop(w, size, place)
            w.waiting[slot] = 0.0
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
def _evaluate(w: System, size: int) -> None:
    """Set every slot's residual and rate."""
    for j in range(0, w.used[0], SLOT_STEP):
        value, rate = zeros(SLOT_STEP), zeros(SLOT_STEP)
        for i in range(size):
            entries = load(w.K, (w.basis[i], j), SLOT_STEP)
            value, rate = value + w.x[i] * entries, rate + w.descent[i] * entries
        store(w.residual, j, value - load(w.right, j, SLOT_STEP))
        store(w.rate, j, rate)


@inner_kernel
def _blocking(w: System, size: int, step: float, kind: float) -> tuple[float, int]:
    """Shorten the step to where a slot of this kind, which now holds, would be violated."""
    _evaluate(w, size)
    blocking = -1
    overshoot, broken = (ROW_OVERSHOOT, -np.inf) if kind == ROW else (COLUMN_OVERSHOOT, -GRADIENT_TOLERANCE)
    for slot in range(w.used[0]):
        slack, closing = -kind * w.residual[slot], -kind * w.rate[slot]
        nearer = (closing > 0) & (max(slack, 0.0) + overshoot < step * closing)
        if nearer & (w.waiting[slot] == kind) & (slack > broken):
            step, blocking = max(slack, 0.0) / closing, slot
    return step, blocking


@inner_kernel
def _border(w: System, size: int, slot: int) -> None:
    for i in range(size):
        w.border[i] = w.K[slot, w.basis[i]]
    givens.project(w.Qt, size, w.border, w.projected)


@inner_kernel
def _respond(w: System, size: int, slot: int) -> float:
    """Set how the basis gives way to a unit of ``slot``, and return how its own residual then changes."""
    _border(w, size, slot)
    givens.back_substitute(w.R, size, w.projected, w.descent)
    coupling = 0.0
    for i in range(size):
        coupling += w.border[i] * w.descent[i]
    return w.K[slot, slot] - coupling


@inner_kernel
def _append(w: System, size: int, slot: int, value: float) -> int:
    """Add to the basis the slot whose border is set."""
    givens.append(w.Qt, w.R, size, w.border, w.projected, w.K[slot, slot])
    w.basis[size], w.x[size], w.waiting[slot] = slot, value, 0.0
    return size + 1


@inner_kernel
def _insert(w: System, size: int, slot: int, value: float) -> int:
    _border(w, size, slot)
    return _append(w, size, slot, value)


@inner_kernel
def _drop(w: System, size: int, place: int) -> int:
    givens.remove(w.Qt, w.R, size, place)
    w.waiting[w.basis[place]] = w.kind[w.basis[place]]
    for i in range(place, size - 1):
        w.basis[i], w.x[i] = w.basis[i + 1], w.x[i + 1]
    return size - 1


@inner_kernel
def _ratio(x: Floats, descent: Floats, size: int, longest: float) -> tuple[float, int]:
    """How far x can move against ``descent``, and the entry that then reaches zero, or −1."""
    leaving, limit = -1, longest
    for i in range(size):
        if (descent[i] > 0) & (x[i] + OVERSHOOT < limit * descent[i]):
            leaving, limit = i, (x[i] + OVERSHOOT) / descent[i]
    if leaving < 0:
        return longest, leaving
    for i in range(size):  # Harris's rule: among near ties, take the firmest pivot.
        if (descent[i] > descent[leaving]) & (x[i] <= limit * descent[i]):
            leaving = i
    return x[leaving] / descent[leaving], leaving


@inner_kernel
def _move(x: Floats, descent: Floats, size: int, step: float) -> None:
    for i in range(size):
        x[i] = max(x[i] - step * descent[i], 0.0)
