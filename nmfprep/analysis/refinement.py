"""Endmembers from the factor V, or from each material's purest pixels. This step is not the paper's."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nmfprep.analysis.abundances import unmix
from nmfprep.blocks import BlockMatrix, Floats
from nmfprep.columns import Columns
from nmfprep.factorization.coder import Coder


@dataclass(frozen=True)
class Endmembers:
    endmembers: Floats
    refined: bool

    def to_json(self) -> dict[str, Any]:
        return {"refined": self.refined}


def choose_endmembers(matrix: BlockMatrix, columns: Columns, coder: Coder, mode: str) -> Endmembers:
    if mode == "off":
        return Endmembers(coder.V, False)
    shares = np.nan_to_num(unmix(columns.sample, coder.V)[0])
    pure = shares >= 0.9 * np.percentile(shares, 99, axis=0)
    return Endmembers(pure.T @ columns.sample / pure.sum(axis=0)[:, None], True)
