"""U as a function of the rows of M. No pass needs a stored U, so every task can simply be run again."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from nmfprep.core.blocks import Block, BlockMatrix, Floats, add
from nmfprep.core.products import narrow_product
from nmfprep.factorization.nnls import nnls


@dataclass(frozen=True)
class LeftFactor:
    """Gives each row x the u ≥ 0 that minimises ½‖x T − u V‖² + penalty · u, and is zero where ``support``'s is."""

    V: Floats  # (r, n)
    projection: Floats  # (n, r) T Vᵀ
    penalty: Floats | float = 0.0  # (r,)
    support: "LeftFactor | None" = None

    @classmethod
    def of(
        cls, V: Floats, transform: sparse.sparray | None = None, support: "LeftFactor | None" = None
    ) -> Self:
        return cls(V, V.T if transform is None else transform @ V.T, support=support)

    def __call__(self, rows: Floats) -> Floats:
        """(h, n) → (h, r)."""
        return self.with_support(rows)[0]

    def with_support(self, rows: Floats) -> list[Floats]:
        """U, and then the support's own U if there is one. The rows are read once for both."""
        if (support := self.support) is None:
            return [self._fit(narrow_product(rows, self.projection))]
        assert support.support is None
        both = narrow_product(rows, np.hstack((self.projection, support.projection)))
        products, of_support = np.hsplit(both, 2)
        U = support._fit(of_support)
        return [self._fit(np.where(U == 0, -np.inf, products)), U]

    def _fit(self, products: Floats) -> Floats:
        return nnls(self.V @ self.V.T, products - self.penalty)

    def rescaled(self, order: np.ndarray, peaks: Floats) -> Self:
        """The factor whose U is ``U[:, order] / peaks``, with the same product U V."""
        return replace(
            self,
            V=self.V[order] * peaks[:, None],
            projection=self.projection[:, order] * peaks,
            penalty=np.broadcast_to(self.penalty, len(self.V))[order] * peaks,
            support=self.support and self.support.rescaled(order, np.ones(len(order))),
        )


def sum_products(matrix: BlockMatrix, left_factor: LeftFactor, label: str) -> tuple[Floats, Floats]:
    """UᵀU and UᵀM, in one pass."""
    return matrix.reduce(_products, add, left_factor, label=label)


def _products(block: Block, left_factor: LeftFactor) -> tuple[Floats, Floats]:
    U = left_factor(block.values)
    return U.T @ U, U.T @ block.values


def refit(UtU: Floats, UtX: Floats) -> Floats:
    """The best V ≥ 0 for a given U."""
    return np.ascontiguousarray(nnls(UtU, UtX.T).T)
