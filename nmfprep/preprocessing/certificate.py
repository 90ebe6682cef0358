"""The proof that a column's answer is right, from our own residuals and never a solver's status.

Feasibility over all rows is the scan's part. Optimality is checked here, against all candidate columns:
the QP is convex, so a feasible b whose multipliers meet the KKT conditions is a minimiser.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nmfprep.core.blocks import Flags, Floats, Indices
from nmfprep.preprocessing.problem import Answer, Batch, Pool

MAX_VIOLATION = 1e-8  # of M b ≤ d + ε·max(d), relative to max(d)
MAX_KKT_RESIDUAL = 1e-9  # with columns of unit norm, so relative to ‖d‖²


@dataclass(frozen=True)
class Certificate:
    """Each column's residuals.

    Attributes
    ----------
    violation : (n,) array
        The most by which any row breaks its constraint, as a share of the column's peak. At most 1e-8.
    optimality : (n,) array
        The largest KKT residual, for columns scaled to unit norm. At most 1e-9.
    rescued : (n,) array of bool
        Where the first solver's answer failed its check, and another solver's was taken.
    """

    violation: Floats
    optimality: Floats
    rescued: Flags

    @property
    def holds(self) -> bool:
        """Whether every column is within both limits."""
        return bool((self.violation <= MAX_VIOLATION).all() and (self.optimality <= MAX_KKT_RESIDUAL).all())

    def __repr__(self) -> str:
        return (
            f"Certificate(violation ≤ {self.violation.max():.1e}, optimality ≤ {self.optimality.max():.1e})"
        )


def stack(places: Sequence[Indices], values: Sequence[Floats], width: int) -> sparse.csr_array:
    """One sparse row for each pair of places and values."""
    ends = np.cumsum([0, *map(len, places)])
    return sparse.csr_array(
        (np.concatenate(values), np.concatenate(places), ends), shape=(len(places), width)
    )


def residuals(pool: Pool, batch: Batch, answers: Sequence[Answer]) -> tuple[Floats, Floats]:
    """Each target's violation over the pool's rows, and its KKT residual. NaN in gives NaN out."""
    p, k = pool.rows.shape
    support, weights, active_rows, multipliers = zip(*answers, strict=True)
    b, lam = stack(support, weights, k), stack(active_rows, multipliers, p)
    excess = b @ pool.columns
    excess /= batch.peaks[:, None]
    excess -= batch.bounds
    reduced = b @ pool.gram - batch.cosines(pool) + lam @ pool.rows / batch.peaks[:, None]

    targets = np.arange(len(answers))
    of_b, of_lam = np.repeat(targets, np.diff(b.indptr)), np.repeat(targets, np.diff(lam.indptr))
    optimality = np.max(-reduced, axis=1, where=batch.allowed, initial=0.0)
    on_support = np.where(batch.allowed[of_b, b.indices], np.abs(reduced[of_b, b.indices]), np.inf)
    np.maximum.at(optimality, of_b, np.where(b.data < 0, np.inf, on_support * (b.data != 0)))
    slackness = np.where(lam.data < 0, np.inf, lam.data * np.abs(excess[of_lam, lam.indices]))
    return excess.max(axis=1, initial=0.0), np.maximum(
        optimality, np.bincount(of_lam, slackness, len(targets))
    )
