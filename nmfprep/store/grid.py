"""Cutting an array into windows, and a list of windows into tasks."""

from collections.abc import Iterator, Sequence
from itertools import product

from nmfprep.core.blocks import TASKS_PER_PASS, T, split


def windows(shape: tuple[int, ...], size: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Cover an array with windows of one size, in raster order."""
    return product(
        *(
            [slice(i, min(i + step, end)) for i in range(0, end, step)]
            for end, step in zip(shape, size, strict=True)
        )
    )


def batches(items: Sequence[T], slots: int) -> list[Sequence[T]]:
    """One run of items for each task of a pass, so that the number of tasks does not grow with the cube."""
    return [items[part] for part in split(len(items), max(TASKS_PER_PASS, 4 * slots))]
