"""The Gram sums: all that the column QPs need to know of the matrix, but for a few rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nmfprep.core.blocks import Block, BlockMatrix, Flags, Floats, Indices, add
from nmfprep.core.columns import Columns

# Two columns are parallel if 1 − cos is below this, an angle of 3e-7: the least that sums in float64
# resolve, and enough to match a copy that was scaled in float32.
PARALLEL = 5e-14


@dataclass(frozen=True)
class Gram:
    """Products of the k columns that may be subtracted with all n columns, scaled to unit norm."""

    subset: Indices  # (k,) ascending
    cosines: Floats  # (k, n)
    blocked: Flags  # (k, n) the first column is positive in a row where the second is zero

    @cached_property
    def candidates(self) -> Indices:
        """Positions in ``subset`` of the nonzero columns, with only the first of each parallel group.

        Copies would cancel one another and give ρ(B) = 1. Left out, they become zero columns of P.
        """
        whole = len(self.subset) == self.cosines.shape[1]
        parallel = (self.cosines if whole else self.cosines[:, self.subset]) > 1 - PARALLEL
        # A column that is nearly, but not exactly, zero where its twin is zero can never cancel it.
        apart = self.blocked if whole else self.blocked[:, self.subset]
        parallel &= ~(apart | apart.T)
        np.fill_diagonal(parallel, self.cosines[np.arange(len(self.subset)), self.subset] > 0)
        return np.flatnonzero(parallel.any(axis=0) & (parallel.argmax(axis=0) == np.arange(len(parallel))))


def sum_gram(matrix: BlockMatrix, columns: Columns, subset: Indices | None) -> Gram:
    """Sum the products over row blocks, in float64."""
    products, clashes = matrix.reduce(_products, add, subset, label="Gram sums")
    subset = np.arange(matrix.shape[1]) if subset is None else subset
    scale = columns.unit_scale
    products *= scale[subset, None]
    products *= scale
    return Gram(subset, products, np.zeros(products.shape, bool) | clashes)


def _products(block: Block, subset: Indices | None) -> tuple[Floats, Flags | np.bool_]:
    M = block.values
    chosen = slice(None) if subset is None else subset
    products = M[:, chosen].T @ M
    if M.min() > 0:
        return products, np.False_
    positive = M > 0
    positive = positive[positive.any(axis=1) & ~positive.all(axis=1)].astype(np.float32)
    return products, positive[:, chosen].T @ (1 - positive) > 0
