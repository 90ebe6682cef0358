"""Cutting an array into windows, and a list of windows into tasks."""

from collections.abc import Iterator, Sequence
from itertools import product

from nmfprep.core.blocks import TASKS_PER_PASS, T, split


def windows(shape: tuple[int, ...], size: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Cover an array with windows of one size, in raster order."""
    return windows_within(tuple(slice(0, length) for length in shape), size)


def batches(items: Sequence[T], slots: int) -> list[Sequence[T]]:
    """One run of items for each task of a pass, so that the number of tasks does not grow with the cube."""
    return [items[part] for part in split(len(items), max(TASKS_PER_PASS, 4 * slots))]


def windows_within(region: tuple[slice, ...], size: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Cover a part of an array with windows of one size, in raster order."""
    return product(
        *(
            [slice(i, min(i + step, part.stop)) for i in range(part.start, part.stop, step)]
            for part, step in zip(region, size, strict=True)
        )
    )
