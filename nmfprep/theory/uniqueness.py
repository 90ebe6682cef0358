"""A sufficient test that the exact NMF is unique, from the zeros of M (Gillis, 2012, section 2).

With r = rank(M), the columns of any exact U with r columns lie in the cone of nonnegative vectors in
M's column space. A column of M on an extreme ray of that cone must therefore be a column of U, and r such
columns leave no choice. The paper spots them by rows with different supports, which fails where those
rows are dependent; here the rank of the rows decides.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from nmfprep.core.blocks import Floats
from nmfprep.core.columns import reciprocal

# A singular value below this share of the largest is round-off, once rows and columns are balanced.
NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class Uniqueness:
    """The outcome of `uniqueness`. It is true only if the verdict is "unique".

    Attributes
    ----------
    verdict : "unique" or "not shown"
    reason : str
        For people to read; its wording may change.
    """

    verdict: Literal["unique", "not shown"]
    reason: str

    def __bool__(self) -> bool:
        return self.verdict == "unique"


def balanced(M: Floats) -> Floats:
    """M with its columns, rows and columns again scaled to peak 1. Ranks and zeros stay; units go."""
    for axis in (0, 1, 0):
        M = M * reciprocal(M.max(axis=axis, keepdims=True))
    return M


def exact_rank(X: Floats) -> int:
    return int(np.linalg.matrix_rank(X, rtol=NEGLIGIBLE)) if X.size else 0


def decide_uniqueness(M: Floats) -> Uniqueness:
    """Try the columns, then the rows: M and its transpose have the same factorisations."""
    M = balanced(M)
    rank = exact_rank(M)
    left, _, right = np.linalg.svd(M, full_matrices=False)
    counts = []
    for side, X, across, along in (("columns", M, right.T, left), ("rows", M.T, left, right.T)):
        vertices = _vertices(X, X @ across[:, :rank])
        counts.append(len(vertices))
        if len(vertices) < rank:
            continue
        if len(vertices) == rank and _generate_all(along[:, :rank].T @ X, vertices):
            return Uniqueness(
                "unique", f"The rank is {rank}, and {side} {vertices} are vertices that generate all {side}."
            )
        return Uniqueness(
            "not shown",
            f"The nonnegative rank is above the rank, {rank}, so the test does not apply: {side} {vertices} "
            f"are vertices, and no {rank} of them generate all {side}.",
        )
    return Uniqueness(
        "not shown",
        f"The rank is {rank}, so the test needs {rank} different vertices. "
        f"The columns have {counts[0]}, and the rows {counts[1]}.",
    )


def _vertices(X: Floats, rows: Floats) -> list[int]:
    """One column of X for each vertex, r + 1 at most. ``rows`` (m, r) is X in a basis of its row space."""
    rank, zero = rows.shape[1], X == 0
    possible = np.flatnonzero((zero.sum(axis=0) >= rank - 1) & ~zero.all(axis=0))
    found, seen = [], set()
    for j in possible.tolist():
        # A vertex is fixed by its zeros, so a pattern that was seen is no new vertex.
        if (pattern := np.packbits(zero[:, j]).tobytes()) not in seen:
            seen.add(pattern)
            if exact_rank(rows[zero[:, j]]) == rank - 1:
                found.append(j)
            if len(found) > rank:
                break
    return found


def _generate_all(points: Floats, vertices: list[int]) -> bool:
    """Whether each of ``points`` (r, n) is a nonnegative combination of these r."""
    basis = points[:, vertices]
    return exact_rank(basis) == len(vertices) and np.linalg.solve(basis, points).min() >= -NEGLIGIBLE
