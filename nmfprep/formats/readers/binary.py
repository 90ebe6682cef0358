"""Windows of an uncompressed array, read by byte range from a disk or an object store."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nmfprep.core.errors import InputError
from nmfprep.formats.locations.files import filesystem

PIECE_BYTES = 2**21  # the longest range in one request
SHORT_BYTES = 2**16  # a range this short costs no more than a shorter one
MOST_WASTE = 4  # a longer range may be this many times the bytes wanted from it
PIECES_AT_ONCE = 16  # requested together, which an object store serves in parallel

Index = tuple[slice, ...]


@dataclass(frozen=True)
class BinaryArray:
    """An array that lies in a file from ``offset`` on. Unlike a memory map, it holds no pages."""

    location: str
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fortran: bool = False

    def __call__(self, index: Index) -> NDArray[Any]:
        result = np.empty([s.stop - s.start for s in index], self.dtype, order="F" if self.fortran else "C")
        system, path = filesystem(self.location)
        pieces = list(self._pieces(index)) if result.size else []
        for first in range(0, len(pieces), PIECES_AT_ONCE):
            batch = pieces[first : first + PIECES_AT_ONCE]
            starts, stops = zip(*map(self._byte_range, batch), strict=True)
            buffers = system.cat_ranges([path] * len(batch), list(starts), list(stops))
            for piece, buffer, start, stop in zip(batch, buffers, starts, stops, strict=True):
                if isinstance(buffer, Exception):
                    raise buffer
                if len(buffer) != stop - start:
                    raise InputError(f"{self.location} has changed its size since it was opened.")
                place = (
                    slice(p.start - i.start, p.stop - i.start) for p, i in zip(piece, index, strict=True)
                )
                target = result[tuple(place)]
                target[...] = np.ndarray(target.shape, self.dtype, buffer, strides=self._strides)
        return result

    @property
    def _strides(self) -> list[int]:
        faster = (self.shape[:i] if self.fortran else self.shape[i + 1 :] for i in range(len(self.shape)))
        return [self.dtype.itemsize * math.prod(sizes) for sizes in faster]

    def _byte_range(self, index: Index) -> tuple[int, int]:
        steps = list(zip(index, self._strides, strict=True))
        first = sum(part.start * stride for part, stride in steps)
        last = sum((part.stop - 1) * stride for part, stride in steps)
        return self.offset + first, self.offset + last + self.dtype.itemsize

    def _pieces(self, index: Index) -> Iterator[Index]:
        """Halve a window along its slowest axis until each part is worth reading as one range."""
        start, stop = self._byte_range(index)
        wanted = self.dtype.itemsize * math.prod(part.stop - part.start for part in index)
        if stop - start <= min(PIECE_BYTES, max(SHORT_BYTES, MOST_WASTE * wanted)):
            yield index
            return
        axis = [i for i, part in enumerate(index) if part.stop - part.start > 1][-1 if self.fortran else 0]
        middle = (index[axis].start + index[axis].stop) // 2
        for half in (slice(index[axis].start, middle), slice(middle, index[axis].stop)):
            yield from self._pieces((*index[:axis], half, *index[axis + 1 :]))


def contiguous_tile(shape: tuple[int, ...], fortran: bool = False) -> tuple[int, ...]:
    """The natural unit of an array without chunks: one run along its fastest axis."""
    long_axes = [axis for axis, size in enumerate(shape) if size > 1] or [0]
    fastest = long_axes[0 if fortran else -1]
    return tuple(size if axis == fastest else 1 for axis, size in enumerate(shape))
