"""An interior-point solver, for the QPs whose answers use very many columns.

A band that holds only noise is zero in half of its rows, and each of those bounds M b by the same ε·max(d). The
answer averages a hundred other such bands to stay level under that bound, and touches as many rows. Pivoting would
take thousands of steps. Mehrotra's (1992) predictor and corrector take about twenty, made of matrix products. Each
step is formed from only the rows that bear on it, and is cut short by any row.
"""

import numpy as np
from scipy.linalg import blas, lapack

from nmfprep.core.blocks import Floats, Indices
from nmfprep.preprocessing.problem import NOTHING, ROW_TOLERANCE, Answer, Pool, Target

MAX_STEPS = 50
COLD_MARGIN, WARM_MARGIN = 0.1, 3e-4  # of the first b from the bounds, as a share of them
WARM_SPREAD = 0.005  # a start is warm if its active rows are within this share of being the tightest
ROW_MARGIN = 2.5  # a step is formed from this many times the rows that carry the multipliers
# Duality gaps, relative to gᵀb: down to where float32 serves, from where a vertex is tried, and the least.
ROUGH_GAP, VERTEX_GAP, LEAST_GAP = 1e-3, 1e-8, 1e-12
PINNED = 1e100  # on the normal matrix's diagonal, it holds a column at zero
GRADIENT_TOLERANCE = 1e-12  # on the reduced gradient, for columns of unit norm


def work(pool: Pool) -> float:
    """About what a solve costs, in the pivoting kernel's multiplications, which are far slower than a product's."""
    p, k = pool.rows.shape
    return 2e7 + 40 * p * k + k * k * (p + 3 * k) / 2


@np.errstate(all="ignore")
def solve(pool: Pool, target: Target, start: Answer) -> tuple[Answer, bool]:
    """Keep b and every row's slack positive, while their products with the multipliers z and λ fall to zero.

    Returns a basis, and whether it is optimal. The path only names the basis, so float32 serves for much of it.
    """
    columns = np.flatnonzero(target.allowed & (target.cosines > 0))
    answer, optimal = NOTHING, False
    if not columns.size or not (target.bounds > 0).any():
        return answer, optimal
    g, k = target.cosines[columns], len(columns)
    # A row with a bound of zero has ruled out its columns already.
    c = np.where(target.bounds > 0, target.bounds * target.peak, np.inf)
    b, gap = _inside(pool, columns, c, start)
    fit = _times(pool.rows, columns, b)
    mu = float((g @ b) / (fit / (c - fit)).sum())  # At the optimum λᵀM b is about gᵀb.
    z, lam = mu / b, np.zeros(len(c))
    for _ in range(MAX_STEPS):
        slack = c - fit
        rows, lam = _bearing_rows(fit, slack, lam, mu)
        A = (pool.rows_in_float32 if gap > ROUGH_GAP else pool.rows)[rows]
        if (
            gap <= ROUGH_GAP
        ):  # Clear float32's errors from the rows that matter, as far as they stay feasible.
            slack[rows] = np.maximum(c[rows] - _times(A, columns, b), slack[rows] / 2)
            fit[rows] = c[rows] - slack[rows]
        primal, dual = np.concatenate((b, slack[rows])), np.concatenate((z, lam[rows]))
        point = (pool.gram, g, columns, primal, dual)
        if (step := _step(A, *point) or _step(pool.rows[rows], *point)) is None:
            break
        db, next_dual, reach = step
        change = _times(pool.rows_in_float32, columns, db).astype(float)
        length = min(1.0, reach * min(_longest(b, db), _longest(slack, -change)))
        b, fit, z, lam[rows] = b + length * db, fit + length * change, next_dual[:k], next_dual[k:]
        next_primal = np.concatenate((b, (c - fit)[rows]))
        mu = float(next_primal @ next_dual) / len(dual)
        gap = float(mu * len(dual) / (g @ b))
        if not gap > VERTEX_GAP:
            # Of each variable and its multiplier, the one that vanishes falls faster.
            stays = next_primal / primal > next_dual / dual
            guess, optimal = vertex(pool, target, columns[stays[:k]], rows[~stays[k:]])
            answer = guess if guess.size else answer
            if optimal or not gap > LEAST_GAP:
                break
    return answer, optimal


def _inside(pool: Pool, columns: Indices, c: Floats, start: Answer) -> tuple[Floats, float]:
    """A strictly feasible b, and by what share of the bounds it keeps clear of them."""
    even = 1 / ((1 / c) @ pool.rows)[columns].clip(1e-8)
    even /= (_times(pool.rows, columns, even) / c).max()
    # The answer for another ε is nearly a multiple of this one. Any poorer start does more harm than good.
    b = _spread(start.support, start.weights, len(pool.gram))[columns]
    taken = _times(pool.rows, columns, b) / c
    if start.active_rows.size and np.median(taken[start.active_rows]) > (1 - WARM_SPREAD) * taken.max():
        return (1 - 2 * WARM_MARGIN) * b / taken.max() + WARM_MARGIN * even, WARM_MARGIN
    return (1 - COLD_MARGIN) * even, COLD_MARGIN


def _spread(places: Indices, values: Floats, length: int) -> Floats:
    """A vector that is zero but for these places."""
    vector = np.zeros(length)
    vector[places] = values
    return vector


def _times(matrix: np.ndarray, columns: Indices, values: Floats) -> Floats:
    """``matrix[:, columns] @ values``, in the matrix's precision and with no copy of it."""
    return matrix @ _spread(columns, values, matrix.shape[1]).astype(matrix.dtype)


def _bearing_rows(fit: Floats, slack: Floats, lam: Floats, mu: float) -> tuple[Indices, Floats]:
    """The rows with the largest shares in the objective, and multipliers that are zero on all others."""
    lam = np.where(lam > 0, lam, mu / slack)
    shares = lam * fit
    typical = shares @ shares / shares.sum()
    count = int(min(np.count_nonzero(shares > min(0.1 * typical, mu)), ROW_MARGIN * shares.sum() / typical))
    rows = np.sort(np.argpartition(-shares * fit / slack, count - 1)[:count])
    return rows, _spread(rows, lam[rows], len(lam))


def _step(
    A: np.ndarray, G: Floats, g: Floats, columns: Indices, primal: Floats, dual: Floats
) -> tuple[Floats, Floats, float] | None:
    """From (b, slack) and (z, λ): b's direction, the next (z, λ), and the share of the way to a bound that b may go.

    None if the normal matrix is not positive definite. A is overwritten.
    """
    k, weights = len(g), dual / primal
    roots = np.sqrt(weights[k:])
    A *= roots.astype(A.dtype)[:, None]
    normal = blas.get_blas_funcs("syrk", [A])(1.0, A.T, lower=True) + G.T
    barrier = np.full(len(G), PINNED)
    barrier[columns] = weights[:k]
    normal[np.diag_indices(len(G))] += barrier
    factor, failed = lapack.dpotrf(normal, lower=True, overwrite_a=True, clean=False)
    if failed:
        return None
    descent = g - _times(G, columns, primal[:k])[columns]

    def direction(pull: Floats) -> tuple[Floats, Floats]:
        right = _spread(columns, descent + pull[:k], len(G)) - (pull[k:] / roots).astype(A.dtype) @ A
        db = lapack.dpotrs(factor, right, lower=True)[0][columns]
        change = np.concatenate((db, _times(A, columns, db) / -roots))
        return change, pull - dual - weights * change

    change, response = direction(np.zeros(len(primal)))
    left = (primal + min(1.0, _longest(primal, change)) * change) @ (
        dual + min(1.0, _longest(dual, response)) * response
    )
    centring = (left / (primal @ dual)) ** 3
    change, response = direction((centring * (primal @ dual) / len(dual) - change * response) / primal)
    reach = float(np.clip(1 - centring, 0.95, 0.9999))
    return change[:k], dual + min(1.0, reach * _longest(dual, response)) * response, reach


def _longest(values: Floats, change: Floats) -> float:
    """How far positive values can move before one is zero."""
    return 1 / max(1e-9, -(change / values).min())


def vertex(pool: Pool, target: Target, support: Indices, active: Indices) -> tuple[Answer, bool]:
    """Solve the KKT equations of a basis exactly, and say whether that is the optimum."""
    if len(active) > len(support) or not len(support):
        return NOTHING, False
    A = pool.rows[active][:, support] / target.peak
    K = np.block([[pool.gram[support][:, support], A.T], [A, np.zeros((len(A), len(A)))]])
    right = np.concatenate((target.cosines[support], target.bounds[active]))
    factors, order, x, singular = lapack.dgesv(K, right)
    if singular:
        return NOTHING, False
    x += lapack.dgetrs(factors, order, right - K @ x)[0]
    b, lam = np.split(x, [len(support)])
    gain = target.cosines - b @ pool.gram[support] - lam @ pool.rows[active] / target.peak
    excess = _times(pool.rows, support, b) / target.peak - target.bounds
    optimal = (
        x.min() >= 0 and gain[target.allowed].max() <= GRADIENT_TOLERANCE and excess.max() <= ROW_TOLERANCE
    )
    return Answer(support, b, active, lam), bool(optimal)
