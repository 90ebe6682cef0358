"""The ingest stage: the file's values go into the store as they are, and are cleaned at every read."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from nmfprep.core.blocks import Block, BlockMatrix, Executor, Flags, Floats, Indices, reduce_blocks
from nmfprep.core.errors import NmfprepError
from nmfprep.formats.cleaning.survey import Cleaner, Cleaning, survey
from nmfprep.formats.locations.files import look_at, reading_errors
from nmfprep.formats.source import Raw, Scene, Source
from nmfprep.options.reading import Reading
from nmfprep.pipeline.plan import Plan
from nmfprep.store.grid import batches, windows
from nmfprep.store.group import Group

Window = tuple[slice, ...]
FILES_WATCHED = 64  # for a change during the copy; a zarr input may have millions


@dataclass(frozen=True)
class StoredBlocks:
    """Reads blocks of the stored input. It is small, and travels with every task."""

    group: Group
    samples: int
    has_mask: bool
    cleaner: Cleaner | None = None

    def raw(self, window: Window) -> Raw:
        return Raw(
            self.group.read("data", window), self.group.read("keep", window) if self.has_mask else None
        )

    def cleaned(self, window: Window) -> tuple[Flags, Floats]:
        assert self.cleaner is not None
        return self.cleaner(self.raw(window))

    def block(self, window: Window, without: Indices | None = None) -> Block:
        valid, values = self.cleaned(window)
        ys, xs = np.nonzero(valid)
        block = Block((ys + window[0].start) * self.samples + xs + window[1].start, values)
        return block if without is None else block.where(~np.isin(block.rows, without))


@dataclass(frozen=True)
class Ingested:
    """A finished ingest stage."""

    group: Group

    @property
    def shape(self) -> tuple[int, int, int]:
        return tuple(self.group.record["shape"])

    @property
    def is_cube(self) -> bool:
        return self.group.record["is_cube"]

    @property
    def block_shape(self) -> tuple[int, int]:
        return tuple(self.group.record["block"])

    @cached_property
    def scene(self) -> Scene:
        return Scene.from_json(self.group.record["scene"])

    @cached_property
    def cleaning(self) -> Cleaning:
        return Cleaning.from_json(self.group.record["cleaning"])

    @cached_property
    def blocks(self) -> StoredBlocks:
        return StoredBlocks(
            self.group, self.shape[1], self.group.record["has_mask"], Cleaner.of(self.scene, self.cleaning)
        )

    @property
    def windows(self) -> list[Window]:
        return list(windows(self.shape[:2], self.block_shape))

    def matrix(self, executor: Executor, without: Indices | None = None) -> BlockMatrix:
        """The cleaned matrix, less the valid pixels at the positions ``without``."""
        without = np.zeros(0, np.int64) if without is None else np.asarray(without, np.int64)
        shape = (self.cleaning.valid_pixels - len(without), len(self.cleaning.bands))
        shares = self._by_window(without)
        loaders = [partial(self.blocks.block, window, shares.get(i)) for i, window in enumerate(self.windows)]
        return BlockMatrix(shape, loaders, executor, in_memory=False)

    def _by_window(self, positions: Indices) -> dict[int, Indices]:
        """The positions that lie in each window, by the window's number."""
        (height, width), samples = self.block_shape, self.shape[1]
        numbers = positions // samples // height * math.ceil(samples / width) + positions % samples // width
        order = np.argsort(numbers, kind="stable")
        found, starts = np.unique(numbers[order], return_index=True)
        return dict(zip(found.tolist(), np.split(positions[order], starts)[1:], strict=True))


@dataclass(frozen=True)
class _ReadHere(Sequence[Any]):
    """The tasks for an input that only this process can read. Each window is read when its task is sent."""

    source: Source
    windows: list[Window]

    def __len__(self) -> int:
        return len(self.windows)

    def __getitem__(self, index: Any) -> Any:
        return [(self.windows[index], self.source.window(*self.windows[index]))]


def ingest(source: Source, reading: Reading, plan: Plan, group: Group, executor: Executor) -> dict[str, Any]:
    """Copy the file once, along its own layout, and survey the copy."""
    group.create("data", source.shape, source.dtype, plan.chunk, ("y", "x", "band"))
    group.create("keep", source.shape[:2], bool, plan.chunk[:2], ("y", "x"), compress=True)
    reads = plan.reads(source.shape)
    tasks: Sequence[Any] = (
        _ReadHere(source, reads)
        if source.in_memory
        else batches([(window, source.window(*window)) for window in reads], executor.slots)
    )
    masked = all(list(executor.map(_copy, tasks, group, label="copy")))
    if source.lookup:
        group.put("lookup", source.lookup())
    _check_unchanged(source)
    if not masked:
        group.remove("keep")
    blocks = StoredBlocks(group, source.shape[1], masked)
    loaders = [partial(blocks.raw, window) for window in windows(source.shape[:2], plan.chunk[:2])]
    cleaning = survey(source, reading, partial(reduce_blocks, executor, loaders, label="survey"))
    return {
        "name": source.name,
        "shape": source.shape,
        "is_cube": source.is_cube,
        "block": plan.chunk[:2],
        "has_mask": masked,
        "scene": source.scene.to_json(),
        "cleaning": cleaning.to_json(),
    }


def _copy(items: Sequence[tuple[Window, Callable[[], Raw]]], group: Group) -> bool:
    """Returns whether the input has a mask."""
    for window, load in items:
        values, keep = load()
        group.write("data", window, values)
        if keep is not None and window[2].start == 0:
            group.write("keep", window[:2], keep)
        del values  # before the next window is read
    return keep is not None


def _check_unchanged(source: Source) -> None:
    """Otherwise the store would hold a blend of two versions, under the fingerprint of the first."""
    for file in source.files[:FILES_WATCHED]:
        with reading_errors(file.location, "a file"):
            now = look_at(file.location)
        if (now.size, now.version) != (file.size, file.version):
            raise NmfprepError(f"{file.location} changed while it was read. Run again once it is complete.")
