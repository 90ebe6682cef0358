"""Explicit SIMD vectors for the compiled kernels.

The compiler vectorises long loops well, but runs a loop of twenty entries almost wholly in its scalar
remainder, and never keeps a sum in registers from one loop to the next. A vector here is a fixed number of
float64s. It adds, subtracts and multiplies with another vector, or with a float on its left. Arrays must be
padded to whole vectors.

`simd_llvm` keeps vectors in registers, for which it needs some of Numba's internals. If this Numba lacks them,
the functions below take its place. They hold a vector in a small array, which is much slower.
"""

import logging
from typing import Any

import numpy as np
from numba.extending import register_jitable

__all__ = [
    "bits_above",
    "count_above",
    "load",
    "only",
    "positive_part",
    "prefetch",
    "store",
    "total",
    "transpose",
    "zeros",
]

try:
    from nmfprep.core.simd_llvm import (
        bits_above,
        count_above,
        load,
        only,
        positive_part,
        prefetch,
        store,
        total,
        transpose,
        zeros,
    )

    IN_REGISTERS = True
except (ImportError, AttributeError, TypeError) as error:
    IN_REGISTERS = False
    logging.getLogger("nmfprep").warning(
        "This version of Numba cannot compile nmfprep's vector code (%s). Results are the same, but runs are "
        "much slower. Upgrade nmfprep, or install an older Numba.",
        error,
    )

    @register_jitable
    def _row_from(array: Any, index: Any) -> Any:
        if array.ndim == 1:
            return array[index:]
        return array[index[:-1]][index[-1] :]

    @register_jitable
    def zeros(width: int) -> Any:
        return np.zeros(width)

    @register_jitable
    def load(array: Any, index: Any, width: int) -> Any:
        return _row_from(array, index)[:width].copy()

    @register_jitable
    def store(array: Any, index: Any, lanes: Any) -> None:
        row = _row_from(array, index)
        for i in range(len(lanes)):
            row[i] = lanes[i]

    @register_jitable
    def prefetch(array: Any, index: Any) -> None:
        """A prefetch is only a hint, so it can be left out."""

    @register_jitable
    def total(lanes: Any) -> Any:
        return lanes.sum()

    @register_jitable
    def positive_part(lanes: Any) -> Any:
        return np.fmax(lanes, 0.0)

    @register_jitable
    def count_above(lanes: Any, level: Any) -> Any:
        return (lanes > level).sum()

    @register_jitable
    def bits_above(lanes: Any, level: Any) -> Any:
        return ((lanes > level) << np.arange(len(lanes))).sum()

    @register_jitable
    def only(lanes: Any, bits: int) -> Any:
        return np.where(bits >> np.arange(len(lanes)) & 1, lanes, 0.0)

    @register_jitable
    def transpose(a: Any, b: Any, c: Any, d: Any) -> Any:
        return [np.array((a[j], b[j], c[j], d[j])) for j in range(4)]
