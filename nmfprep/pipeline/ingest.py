"""The ingest stage: the file's values go into the store as they are, and are cleaned each time they are read."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from nmfprep.blocks import Block, BlockMatrix, Executor, Flags, Floats, reduce_blocks
from nmfprep.formats.cleaning import Cleaner, Cleaning, survey
from nmfprep.formats.source import Raw, Scene, Source
from nmfprep.options.reading import Reading
from nmfprep.pipeline.plan import Plan, windows
from nmfprep.store.group import Group

Window = tuple[slice, ...]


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

    def block(self, window: Window) -> Block:
        valid, values = self.cleaned(window)
        ys, xs = np.nonzero(valid)
        return Block((ys + window[0].start) * self.samples + xs + window[1].start, values)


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

    def matrix(self, executor: Executor) -> BlockMatrix:
        shape = (self.cleaning.valid_pixels, len(self.cleaning.bands))
        return BlockMatrix(shape, [partial(self.blocks.block, window) for window in self.windows], executor)


def ingest(source: Source, reading: Reading, plan: Plan, group: Group, executor: Executor) -> dict[str, Any]:
    """Copy the file once, along its own layout, and survey the copy."""
    group.create("data", source.shape, source.dtype, plan.chunk, ("y", "x", "band"))
    group.create("keep", source.shape[:2], bool, plan.chunk[:2], ("y", "x"), compress=True)
    copies = [(window, source.window(*window)) for window in windows(source.shape, plan.window)]
    masked = list(executor.map(_copy, copies, group, label="copy"))
    if not masked[0]:
        group.remove("keep")
    blocks = StoredBlocks(group, source.shape[1], masked[0])
    loaders = [partial(blocks.raw, window) for window in windows(source.shape[:2], plan.chunk[:2])]
    cleaning = survey(source, reading, partial(reduce_blocks, executor, loaders, label="survey"))
    return {
        "name": source.name,
        "shape": source.shape,
        "is_cube": source.is_cube,
        "block": plan.chunk[:2],
        "has_mask": masked[0],
        "scene": source.scene.to_json(),
        "cleaning": cleaning.to_json(),
    }


def _copy(item: tuple[Window, Callable[[], Raw]], group: Group) -> bool:
    window, load = item
    values, keep = load()
    group.write("data", window, values)
    if keep is not None and window[2].start == 0:
        group.write("keep", window[:2], keep)
    return keep is not None
