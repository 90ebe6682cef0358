"""The rows that A-HALS iterates on, held as they are or on their leading singular vectors."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nmfprep.core.blocks import Floats

SPARE_DIRECTIONS = 12  # kept beyond the rank, since nonnegative factors stray from the leading subspace


@dataclass(frozen=True)
class Sample:
    """An s×n matrix X. U is held transposed, so that both factors are (r, ·) and share one sweep."""

    coordinates: Floats  # (s, p): X itself, or X @ basis
    basis: Floats | None  # (n, p)
    energy: float  # ‖X‖², with what the basis leaves out

    @classmethod
    def of(cls, X: Floats) -> Self:
        return cls(X, None, float(np.vdot(X, X)))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.coordinates), self.coordinates.shape[1] if self.basis is None else len(self.basis)

    @property
    def is_tall(self) -> bool:
        """Whether it has the shape of a cube's pixels."""
        return self.shape[0] >= 4 * self.shape[1]

    def compressed(self, rank: int) -> Self:
        """The same rows on few directions, where that makes an iteration several times cheaper."""
        p = rank + SPARE_DIRECTIONS
        if self.shape[1] < 3 * p or not self.is_tall:
            return self
        basis = np.linalg.eigh(self.coordinates.T @ self.coordinates)[1][:, -p:].copy()
        return type(self)((basis.T @ self.coordinates.T).T, basis, self.energy)

    def against_rows(self, V: Floats) -> Floats:
        """V Xᵀ, (r, s)."""
        return (V if self.basis is None else V @ self.basis) @ self.coordinates.T

    def against_columns(self, Ut: Floats) -> Floats:
        """Uᵀ X, (r, n)."""
        products = Ut @ self.coordinates
        return products if self.basis is None else products @ self.basis.T

    def rows(self, which: slice) -> Floats:
        return self.coordinates[which] if self.basis is None else self.coordinates[which] @ self.basis.T
