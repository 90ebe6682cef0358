"""The Gram sums: all that the column QPs need to know of the matrix, but for a few rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nmfprep.core.blocks import Block, BlockMatrix, Flags, Floats, Indices, add
from nmfprep.core.columns import Columns, Measured, measure_block, sample_share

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


class Sums(NamedTuple):
    """What some blocks tell of the columns and of their products."""

    measured: Measured
    products: tuple[Floats, Flags | np.bool_]

    def merge(self, other: "Sums") -> "Sums":
        return Sums(self.measured.merge(other.measured), add(self.products, other.products))

    def conclude(self, subset: Indices | None) -> tuple[Columns, Gram]:
        columns, (products, clashes) = self.measured.columns(), self.products
        return columns, _scaled(products, clashes, columns, subset)


def sum_block(block: Block, share: float, subset: Indices | None, allow_negative: bool = False) -> Sums:
    return Sums(measure_block(block, share, allow_negative), _products(block, subset))


def measure_and_sum(
    matrix: BlockMatrix, subset: Indices | None, *, allow_negative: bool = False
) -> tuple[Columns, Gram]:
    """`measure_columns` and `sum_gram` in one pass."""
    share = sample_share(matrix.shape)
    return matrix.reduce(sum_block, Sums.merge, share, subset, allow_negative, label="Gram sums").conclude(
        subset
    )


def sum_gram(matrix: BlockMatrix, columns: Columns, subset: Indices | None) -> Gram:
    """Sum the products over row blocks, in float64."""
    products, clashes = matrix.reduce(_products, add, subset, label="Gram sums")
    return _scaled(products, clashes, columns, subset)


def _scaled(products: Floats, clashes: Flags | np.bool_, columns: Columns, subset: Indices | None) -> Gram:
    subset = np.arange(len(columns.norms)) if subset is None else subset
    scale = columns.unit_scale
    products *= scale[subset, None]
    products *= scale
    return Gram(subset, products, np.zeros(products.shape, bool) | clashes)


def _products(block: Block, subset: Indices | None) -> tuple[Floats, Flags | np.bool_]:
    M = block.values
    chosen = slice(None) if subset is None else subset
    products = M[:, chosen].T @ M
    if not len(products) or M.min(initial=1.0) > 0:
        return products, np.False_
    positive = M > 0
    positive = positive[positive.any(axis=1) & ~positive.all(axis=1)].astype(np.float32)
    return products, positive[:, chosen].T @ (1 - positive) > 0
