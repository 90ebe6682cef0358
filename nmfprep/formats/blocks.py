"""Walking through a source in this process, in blocks of bounded size."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from nmfprep.core.blocks import Indices
from nmfprep.formats.source import Raw, Source

BLOCK_VALUES = 2**22  # in a block, unless a single line has more
WINDOW_BYTES = 2**28  # read at once, at most; a file with larger tiles is decoded more than once


def strips(shape: Sequence[int]) -> list[slice]:
    """Cut the first axis of an array into blocks."""
    step = max(1, BLOCK_VALUES // math.prod(shape[1:]))
    return [slice(top, min(top + step, shape[0])) for top in range(0, shape[0], step)]


def placed_blocks(source: Source) -> Iterator[tuple[Indices, Raw]]:
    """Every pixel once, with all its bands, in the order of the file's tiles. Each block comes with its positions."""
    (lines, samples, bands), (ty, tx, _) = source.shape, source.tile
    pixels = max(1, BLOCK_VALUES // bands)
    width = min(samples, tx * max(1, pixels // (ty * tx)))
    height = ty * max(1, pixels // (ty * width))
    most = max(1, WINDOW_BYTES // (bands * source.dtype.itemsize))
    width = min(width, most)
    height = min(height, most // width)
    for y in range(0, lines, height):
        for x in range(0, samples, width):
            values, keep = source.window(slice(y, y + height), slice(x, x + width), slice(None))()
            for ys in strips(values.shape):
                positions = (
                    (y + np.arange(ys.start, ys.stop))[:, None] * samples + x + np.arange(values.shape[1])
                )
                yield positions, Raw(values[ys], None if keep is None else keep[ys])
