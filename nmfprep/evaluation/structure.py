"""Whether neighbouring pixels of a map are alike. It is summed block by block, while the maps are written."""

from typing import NamedTuple

import numpy as np

from nmfprep.core.blocks import Flags, Floats
from nmfprep.core.columns import reciprocal


class Neighbours(NamedTuple):
    """Sums over the pairs of pixels that touch. They add up over blocks."""

    pairs: int
    totals: Floats  # (r,) of the amounts in both pixels
    products: Floats  # (r, r) of each pixel's amounts with themselves
    steps: Floats  # (r, r) of the differences within a pair

    @classmethod
    def of(cls, amounts: Floats, counts: Flags) -> "Neighbours":
        """From the (h, r) amounts of those pixels of a (lines, samples) block that ``counts`` marks."""
        rank = amounts.shape[1]
        places = np.cumsum(counts).reshape(counts.shape) - 1
        across, down = counts[:, 1:] & counts[:, :-1], counts[1:] & counts[:-1]
        first = np.concatenate((places[:, 1:][across], places[1:][down]))
        second = np.concatenate((places[:, :-1][across], places[:-1][down]))
        weighted = amounts.T * np.bincount(np.append(first, second), minlength=len(amounts))
        steps = (amounts.take(first, axis=0) - amounts.take(second, axis=0)).reshape(-1, rank)
        return cls(len(first), weighted.sum(axis=1), weighted @ amounts, steps.T @ steps)

    def correlations(self) -> Floats:
        """For each material, how its share goes with its share next door: 0 for speckle.

        Pixels count by their brightness, since the shares of dark ones are noise.
        """
        excess = np.eye(len(self.totals)) - self.totals / (self.totals.sum() or 1.0)
        spread, steps = (np.einsum("ik,ik->k", excess, sums @ excess) for sums in (self.products, self.steps))
        return 1 - steps * reciprocal(spread)
