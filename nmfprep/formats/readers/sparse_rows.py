"""A compressed sparse matrix whose three arrays lie in a file, read a window at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nmfprep.core.errors import InputError
from nmfprep.formats.readers.container import Contents
from nmfprep.formats.readers.variables import Variable

ENTRIES_AT_ONCE = 2**22
Read = Callable[[tuple[slice, ...]], NDArray[Any]]


@dataclass(frozen=True)
class _Compressed:
    data: Read
    indices: Read
    starts: Read  # where each row's entries begin, or each column's if not `by_rows`
    dtype: np.dtype[Any]
    by_rows: bool
    extent: int  # of the axis that `indices` counts

    def __call__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        major, minor = index if self.by_rows else index[::-1]
        starts = self.starts((slice(major.start, major.stop + 1),)).astype(np.int64)
        if (np.diff(starts) < 0).any():
            raise ValueError("its index pointers are not in order")
        dense = np.zeros((major.stop - major.start, minor.stop - minor.start), self.dtype)
        for first in range(starts[0], starts[-1], ENTRIES_AT_ONCE):
            part = slice(first, int(min(first + ENTRIES_AT_ONCE, starts[-1])))
            places = self.indices((part,)).astype(np.int64)
            if len(places) != part.stop - first or places.min() < 0 or places.max() >= self.extent:
                raise ValueError("its indices do not fit its shape")
            runs = np.repeat(np.arange(len(dense)), np.diff(starts.clip(first, part.stop)))
            inside = (places >= minor.start) & (places < minor.stop)
            flat = runs[inside] * dense.shape[1] + places[inside] - minor.start
            np.add.at(dense.reshape(-1), flat, self.data((part,))[inside])  # an entry may be given in parts
        return dense if self.by_rows else dense.T


def sparse_variable(contents: Contents, group: str, shape: tuple[int, ...], by_rows: bool) -> Variable:
    """The matrix in a group with the arrays data, indices and indptr."""
    data, indices, starts = (
        contents.by_name.get(f"{group}/{leaf}") for leaf in ("data", "indices", "indptr")
    )
    major, minor = shape if by_rows else shape[::-1]
    if not (data and indices and starts) or starts.shape != (major + 1,) or data.shape != indices.shape:
        raise InputError(f"The sparse matrix {group} in {contents.location} is not complete.")
    read = _Compressed(data.read, indices.read, starts.read, data.dtype, by_rows, minor)
    return Variable(group, shape, data.dtype, read, (1, minor) if by_rows else (minor, 1))
