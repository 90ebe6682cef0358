"""How well the random starts agree on each material."""

import numpy as np
from scipy import sparse

from nmfprep.core.angles import match
from nmfprep.core.blocks import Floats
from nmfprep.core.columns import Columns
from nmfprep.factorization.left_factor import LeftFactor
from nmfprep.factorization.search import Found, best_start

ROWS = 4096  # enough to give a correlation to two digits


def stability(columns: Columns, found: Found, transform: sparse.sparray) -> Floats:
    """For each component, the mean correlation of its map with its match in every other start; NaN for one start."""
    rows = columns.thinned(ROWS)
    others = np.delete(found.start_factors, best_start(found.start_errors), axis=0)
    if not len(others):
        return np.full(len(found.left_factor.V), np.nan)

    def maps(left_factor: LeftFactor) -> Floats:
        U = left_factor(rows)
        return (U - U.mean(axis=0)).T

    best = maps(found.left_factor)
    return np.mean([np.cos(match(best, maps(LeftFactor.of(V, transform)))[2]) for V in others], axis=0).clip(
        0, 1
    )
