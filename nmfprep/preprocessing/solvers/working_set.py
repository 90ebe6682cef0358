"""Solves one column's QP with an outside solver, on working sets of a few dozen rows and columns."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from nmfprep.core.blocks import Floats, Indices
from nmfprep.preprocessing.problem import NOTHING, ROW_TOLERANCE, Answer, Pool, Target

Adapter = Callable[[Floats, Floats, Floats], tuple[Floats, Floats]]

NEW_ROWS, NEW_COLUMNS = 24, 16
MAX_SOLVES = 300
GRADIENT_TOLERANCE = 1e-12  # on the reduced gradient, for columns of unit norm
# Whitening needs a definite Gram matrix, so each solve adds δ/2 ‖b − b_last‖², which vanishes at the
# answer. A larger δ conditions the solve better and needs more repeats; these are tried in turn.
PROXIMAL_WEIGHTS = (1e-11, 1e-8, 1e-13, 1e-6)
REPEATS = 8
NEWTON_REACH = 1e-2  # a correction beyond this share of the answer betrays a singular system
ROUND_OFF = 1e-14


def solve(adapter: Adapter, pool: Pool, target: Target, start: Answer) -> Answer:
    """Add the most violated rows and the most promising columns, solve, and repeat until there are none.

    Rows are never dropped and, between two new rows, the objective only falls: so this ends.
    """
    answer, rows, repeats = start, start.active_rows, 0
    columns, objective = start.support, np.inf
    for _ in range(MAX_SOLVES + len(pool.gram)):
        support, b, active, lam = answer
        excess = b @ pool.columns[support] / target.peak - target.bounds
        gain = target.cosines - b @ pool.gram[support] - lam @ pool.rows[active] / target.peak
        gain[~target.allowed] = -np.inf
        error = max(
            np.abs(gain[support]).max(initial=0.0) / GRADIENT_TOLERANCE,
            gain.max(initial=0.0) / GRADIENT_TOLERANCE,
            excess.max(initial=0.0) / ROW_TOLERANCE,
            np.abs(excess[active]).max(initial=0.0) / ROW_TOLERANCE,
        )
        if error <= 1:
            break
        excess[rows] = gain[columns] = -np.inf
        new_rows, new_columns = (
            _best(excess, ROW_TOLERANCE, NEW_ROWS),
            _best(gain, GRADIENT_TOLERANCE, NEW_COLUMNS),
        )
        if new_rows.size or new_columns.size:
            # Unused columns go, unless the last solve was inexact or degenerate: they could come back for ever.
            last = objective
            objective = float(b @ (pool.gram[support[:, None], support] @ b / 2 - target.cosines[support]))
            stalled = repeats or abs(objective - last) <= GRADIENT_TOLERANCE
            columns = np.concatenate((columns if stalled else support, new_columns))
            rows = np.concatenate((rows, new_rows))
        elif (repeats := repeats + 1) > REPEATS or not columns.size:
            break
        delta = PROXIMAL_WEIGHTS[repeats // 2 % len(PROXIMAL_WEIGHTS)]
        answer = _solve_small(adapter, pool, target, rows, columns, answer, delta)
    return answer


def _best(scores: Floats, floor: float, count: int) -> Indices:
    above = np.flatnonzero(scores > floor)
    return above if len(above) <= count else above[np.argpartition(scores[above], -count)[-count:]]


def _solve_small(
    adapter: Adapter, pool: Pool, target: Target, rows: Indices, columns: Indices, last: Answer, delta: float
) -> Answer:
    """Whiten with y = R b, where RᵀR is the small Gram matrix; solve; and read off the active set."""
    size = len(columns)
    if not size:
        return NOTHING
    G, g = pool.gram[columns[:, None], columns], target.cosines[columns]
    A, c = pool.rows[rows[:, None], columns] / target.peak, target.bounds[rows]
    previous = (columns[:, None] == last.support) @ last.weights
    R, failed = lapack.dpotrf(G + delta * np.eye(size))
    if failed:
        return last
    unwhiten = lapack.dtrtri(R)[0]
    normals = np.vstack((-unwhiten, A @ unwhiten))
    lengths = np.sqrt((normals * normals).sum(axis=1))
    lengths[lengths == 0] = 1.0
    limits = np.concatenate((np.zeros(size), c))
    y, duals = adapter((g + delta * previous) @ unwhiten, normals / lengths[:, None], limits / lengths)
    if not (np.isfinite(y).all() and np.isfinite(duals).all()):
        return last
    b = unwhiten @ y
    # At an optimum a constraint has slack or a multiplier. Whichever is the larger is the real one.
    tight = duals > np.maximum((limits - normals @ y) / lengths, 0.0)
    free, active = ~tight[:size], tight[size:]
    rough = np.concatenate((b[free].clip(0), (duals / lengths)[size:][active]))
    exact = _newton(G[free][:, free], A[active][:, free], np.concatenate((g[free], c[active])), rough)
    count = int(free.sum())
    return Answer(columns[free], exact[:count], rows[active], exact[count:])


def _newton(G: Floats, A: Floats, right: Floats, rough: Floats) -> Floats:
    """Meet the active set's KKT equations to round-off, if that keeps every sign."""
    if not len(G):
        return rough
    K = np.zeros((len(rough), len(rough)))
    K[: len(G), : len(G)], K[len(G) :, : len(G)], K[: len(G), len(G) :] = G, A, A.T
    residual = right - K @ rough
    _, _, step, singular = lapack.dgesv(K, residual)
    if singular or not np.abs(step).max() <= NEWTON_REACH * rough.max() or (rough + step).min() < -ROUND_OFF:
        step = np.linalg.lstsq(K, residual, rcond=1e-12)[0]  # A degenerate vertex: take the least change.
    return (rough + step).clip(0) if (rough + step).min() >= -ROUND_OFF else rough
