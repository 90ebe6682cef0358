"""The exact factorisation that the nonzero columns of P give (Gillis, 2012, section 4.2)."""

from dataclasses import dataclass, field

import numpy as np

from nmfprep.core.blocks import Floats, Indices
from nmfprep.factorization.left_factor import refit
from nmfprep.factorization.postprocess import misfit
from nmfprep.preprocessing.solution import VANISHED, Solution


@dataclass(frozen=True, eq=False)
class Separable:
    """The outcome of `separable`: M = U @ V.

    Attributes
    ----------
    columns : (k,) array of int
        The columns of M that are no nonnegative combination of the others. Of copies, the first.
    U : (m, k) array
        Those columns of P.
    V : (k, n) array
        Nonnegative.
    error : float
        ‖M − U V‖ / ‖M‖.
    """

    columns: Indices
    U: Floats = field(repr=False)
    V: Floats = field(repr=False)
    error: float


def separate(M: Floats, solution: Solution) -> tuple[Separable, list[str]]:
    """The factors and any warnings, from the column QPs at ε = 0 and α = 1."""
    kept = np.flatnonzero(~solution.vanished)
    U = solution.subtract(M)[:, kept]
    V = refit(U.T @ U, U.T @ M)
    error = float(np.sqrt(misfit(M, U, V).sum()) / np.linalg.norm(solution.norms))
    doubts = []
    if error > VANISHED:
        doubts.append(
            f"The factorisation is not exact: its error is {error:.2g}. Columns that are nearly, but not "
            "quite, multiples of one another cancel each other. Keep one of each such group."
        )
    if len(kept) == np.count_nonzero(solution.norms):
        doubts.append(
            f"All {len(kept)} nonzero columns are needed, so U is no narrower than M. Any noise has that "
            "effect: for noisy data, use pre_nmf."
        )
    return Separable(kept, U, V, error), doubts
