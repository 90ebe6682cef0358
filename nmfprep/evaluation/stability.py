"""How well the random starts agree on each material."""

import numpy as np

from nmfprep.core.angles import match
from nmfprep.core.blocks import Floats
from nmfprep.core.columns import Columns
from nmfprep.factorization.left_factor import LeftFactor
from nmfprep.factorization.search import Found, best_start

ROWS = 4096  # enough to give a correlation to two digits


def stability(columns: Columns, found: Found) -> Floats:
    """For each component, the mean correlation of its map with its match in every other start; NaN for one start."""
    others = [start for k, start in enumerate(found.starts) if k != best_start(found.start_errors)]
    if not others:
        return np.full(len(found.left_factor.V), np.nan)
    rows = columns.thinned(ROWS)

    def maps(left_factor: LeftFactor) -> Floats:
        U = left_factor(rows)
        return (U - U.mean(axis=0)).T

    best = maps(found.left_factor)
    return np.mean([np.cos(match(best, maps(other))[2]) for other in others], axis=0).clip(0, 1)
