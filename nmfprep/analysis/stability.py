"""How well the random starts agree on each material."""

import numpy as np
from scipy import sparse

from nmfprep.analysis.metrics import match
from nmfprep.blocks import Floats
from nmfprep.columns import Columns
from nmfprep.factorization.coder import Coder
from nmfprep.factorization.search import Found, best_start

ROWS = 4096  # enough to give a correlation to two digits


def stability(columns: Columns, found: Found, transform: sparse.sparray) -> Floats:
    """For each component, the mean correlation of its map with its match in every other start; NaN for one start."""
    rows = columns.thinned(ROWS)
    others = np.delete(found.start_factors, best_start(found.start_errors), axis=0)
    if not len(others):
        return np.full(len(found.coder.V), np.nan)

    def maps(coder: Coder) -> Floats:
        U = coder(rows)
        return (U - U.mean(axis=0)).T

    best = maps(found.coder)
    return np.mean([np.cos(match(best, maps(Coder.of(V, transform)))[2]) for V in others], axis=0).clip(0, 1)
