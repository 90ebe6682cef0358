"""How the input is cut up, given what a task may hold and how the file is laid out."""

import math
from dataclasses import dataclass

from nmfprep.core.budget import size_text
from nmfprep.core.errors import InputError
from nmfprep.formats.source import Source
from nmfprep.store.grid import windows

BLOCK_BYTES = 24 * 2**20  # as float64; larger blocks are no faster, as they fall out of the cache
BLOCK_COPIES = 8  # the most that a task holds at once: raw, cleaned, masks and products
WINDOW_COPIES = 4  # likewise while ingesting: the reader's buffers, the window, and one encoded chunk
MIN_BLOCK_ROWS = 1024  # a smaller block is not worth a task


@dataclass(frozen=True)
class Plan:
    chunk: tuple[int, int, int]  # of the store; a block is one chunk's pixels with all bands
    window: tuple[int, int, int]  # read at once from the file: whole chunks, and whole tiles if they fit

    def reads(self, shape: tuple[int, int, int]) -> list[tuple[slice, ...]]:
        return list(windows(shape, self.window))


def check_block(pixels: int, bands: int, task_memory: int) -> None:
    if (needed := BLOCK_COPIES * 8 * pixels * bands) > task_memory:
        raise InputError(
            f"A block of {pixels:,} × {bands:,} values needs {size_text(needed)}, but a worker's task has "
            f"{size_text(task_memory)}. Give the workers more memory, or write a new store, "
            "which will have smaller blocks."
        )


def plan_blocks(source: Source, task_memory: int, slots: int) -> Plan:
    """Follow the file's tiles, so that each is decoded once, and cut them into blocks that fit."""
    (lines, samples, bands), (ty, tx, tb) = source.shape, source.tile
    check_block(1, bands, task_memory)
    pixels = max(1, min(BLOCK_BYTES, task_memory // BLOCK_COPIES) // (8 * bands))
    pixels = min(pixels, max(MIN_BLOCK_ROWS, math.ceil(lines * samples / slots)))
    room = task_memory // (WINDOW_COPIES * source.dtype.itemsize)  # values in a window

    # Whole lines if a row of tiles fits; else as many tiles as do; else one tile, with only some bands.
    width = min(samples, tx * max(1, min(room // bands // (ty * tx), pixels // tx)))
    chunk_width = _part(width, pixels, samples)
    chunk_height = pixels // chunk_width
    chunk_height = _part(ty, chunk_height, lines) if chunk_height < ty else chunk_height // ty * ty
    if ty == 1:
        chunk_height = _part(lines, chunk_height, lines)
    chunk_height = min(chunk_height, lines)
    height, width = _round_up(ty, chunk_height), _round_up(width, chunk_width)
    depth = min(bands, max(tb, room // (height * width) // tb * tb))
    if height * width * depth > room:  # Even one tile is too large, so it is decoded more than once.
        height, width, depth = chunk_height, chunk_width, bands
    return Plan((chunk_height, chunk_width, depth), (height, width, depth))


def _part(length: int, most: int, extent: int) -> int:
    """Cut ``length`` into parts of at most ``most``. Where it repeats along the ``extent``, a divisor is
    best, since windows then end where tiles do."""
    even = math.ceil(length / math.ceil(length / most))
    divisors = (size for size in range(even, even // 2, -1) if length % size == 0)
    return next(divisors, even) if length < extent else even


def _round_up(length: int, step: int) -> int:
    return math.ceil(length / step) * step
