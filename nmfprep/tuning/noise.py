"""What a number of materials leaves unexplained."""

import numpy as np

from nmfprep.core.blocks import Floats


def strongest_unexplained(rows: Floats, rank: int) -> float:
    """The energy of ``rows`` along their first singular direction beyond ``rank``.

    For true mixtures it is one direction's share of the noise. On a real scene it is far larger, and measures
    how much the materials themselves vary from pixel to pixel.
    """
    if rank >= min(rows.shape):
        return 0.0
    products = rows.T @ rows if len(rows) >= rows.shape[1] else rows @ rows.T
    return max(float(np.linalg.eigvalsh(products)[-rank - 1]), 0.0)
