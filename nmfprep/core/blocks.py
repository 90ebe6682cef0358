"""A matrix as row blocks, and the one way in which the numerics reach it.

An algorithm is a function of one block and a rule to combine two partial results. The executor
decides where that runs, so the in-memory API and the cluster share every line of the numerics.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]
T = TypeVar("T")

# Several tasks for each worker thread balance the load, and TASKS_PER_PASS are enough to move a progress bar. But each
# task costs the driver and the scheduler some milliseconds, so beyond MANY_TASKS each thread gets fewer.
TASKS_PER_PASS, TASKS_PER_SLOT, MANY_TASKS = 32, 4, 400
CACHED_ENTRIES = 2**15  # of a strip, so that it and what is made from it stay in the processor's cache


class Block(NamedTuple):
    """Some rows of the matrix."""

    rows: Indices  # (h,) each row's position in the input, whatever the chunking and the mask
    values: Floats  # (h, n) C-contiguous; never written to

    def where(self, keep: Flags) -> "Block":
        return self if keep.all() else Block(self.rows[keep], self.values[keep])

    def clipped(self) -> "Block":
        """The same with zero for every negative entry."""
        return Block(self.rows, np.maximum(self.values, 0.0))


def join(*blocks: Block) -> Block:
    """The blocks' rows, one after another."""
    if len(blocks) == 1:
        return blocks[0]
    return Block(np.concatenate([b.rows for b in blocks]), np.concatenate([b.values for b in blocks]))


def union(first: Block, second: Block) -> Block:
    """The first's rows in their places, then the second's others. Each is copied once."""
    if not len(new := np.flatnonzero(~np.isin(second.rows, first.rows))):
        return first
    values = np.empty((len(first.rows) + len(new), first.values.shape[1]))
    values[: len(first.rows)] = first.values
    second.values.take(new, axis=0, out=values[len(first.rows) :], mode="clip")
    return Block(np.append(first.rows, second.rows[new]), values)


def in_order(block: Block) -> Block:
    """The rows by rising position, which does not depend on the chunking."""
    if (np.diff(block.rows) > 0).all():
        return block
    order = np.argsort(block.rows)
    return Block(block.rows[order], block.values[order])


def is_among(positions: Indices, ascending: Indices) -> Flags:
    return np.searchsorted(ascending, positions, "right") > np.searchsorted(ascending, positions)


class LeftOut(NamedTuple):
    """The rows and columns that take no part. Such a column stays in its place, and is zero."""

    rows: Indices = np.zeros(0, np.int64)  # positions, ascending
    columns: Indices = np.zeros(0, np.int64)

    def holds(self, positions: Indices) -> Flags:
        return is_among(positions, self.rows)

    def zeroed(self, values: Floats) -> Floats:
        if len(self.columns):
            values = values.copy()
            values[:, self.columns] = 0.0
        return values

    def bridged(self, spectra: Floats) -> Floats:
        """A band of noise tells nothing of a material, so each spectrum is drawn straight across it."""
        bands = np.arange(spectra.shape[1])
        sound = np.delete(bands, self.columns)
        return np.array([np.interp(bands, sound, row[sound]) for row in spectra])

    def kept_of(self, load: Callable[[], Block]) -> Block:
        block = load()
        rows, values = block.where(~self.holds(block.rows))
        return Block(rows, self.zeroed(values))


class Executor(Protocol):
    """Somewhere to run tasks."""

    @property
    def slots(self) -> int:
        """How many tasks can run at once."""

    def map(self, task: Callable[..., T], items: Sequence[Any], *shared: Any, label: str) -> Iterator[T]:
        """Yield ``task(item, *shared)`` for each item, in order. A task may be run more than once."""


class Serial:
    """Runs tasks one after another, in this process."""

    slots = 1

    def map(self, task: Callable[..., T], items: Sequence[Any], *shared: Any, label: str) -> Iterator[T]:
        return (task(item, *shared) for item in items)


def split(count: int, parts: int) -> list[slice]:
    """Cut ``range(count)`` into at most ``parts`` nonempty runs of nearly equal length."""
    parts = min(parts, count)
    return [slice(count * i // parts, count * (i + 1) // parts) for i in range(parts)]


def strips(rows: Floats) -> list[slice]:
    """Cut rows into runs, for work that takes several steps over the same entries."""
    return split(len(rows), 1 + rows.size // CACHED_ENTRIES)


def batches(items: Sequence[T], slots: int) -> list[Sequence[T]]:
    """One run of items for each task of a pass, so that the number of tasks does not grow with the cube."""
    per_slot = min(TASKS_PER_SLOT, max(1, MANY_TASKS // slots))
    return [items[part] for part in split(len(items), max(TASKS_PER_PASS, per_slot * slots))]


@dataclass(frozen=True)
class Mapped(Sequence[T]):
    """``function`` of each item, called only when it is asked for.

    Over a ``range``, any slice of it is small to send. So the driver never lists a large cube's blocks.
    """

    function: Callable[[Any], T]
    items: Sequence[Any]

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[T]:
        return map(self.function, self.items)

    def __getitem__(self, index: Any) -> Any:
        chosen = self.items[index]
        return Mapped(self.function, chosen) if isinstance(index, slice) else self.function(chosen)


def loaders_of(load: Callable[[Any], Block], items: Sequence[Any]) -> Sequence[Callable[[], Block]]:
    """For each item, a function that calls ``load`` on it."""
    return Mapped(partial(partial, load), items)


@dataclass(frozen=True)
class BlockMatrix:
    """An m×n matrix that is only ever held one block at a time."""

    shape: tuple[int, int]
    loaders: Sequence[Callable[[], Block]]
    executor: Executor = field(default_factory=Serial)
    # In memory, passes are cheap and are made in this process. Otherwise they are rationed.
    in_memory: bool = True
    on_pass: Callable[[], None] = lambda: None

    @classmethod
    def of(cls, block: Block, executor: Executor) -> "BlockMatrix":
        """A matrix of one block, in memory."""
        return cls(block.values.shape, [partial(Block, *block)], executor)

    def reduce(self, chunk: Callable[..., T], combine: Callable[[T, T], T], *shared: Any, label: str) -> T:
        """One pass: ``combine`` the values of ``chunk(block, *shared)`` over all nonempty blocks, in order."""
        self.on_pass()
        executor = Serial() if self.in_memory else self.executor
        return reduce_blocks(executor, self.loaders, chunk, combine, *shared, label=label)

    def without(self, left_out: LeftOut) -> "BlockMatrix":
        if not (len(left_out.rows) or len(left_out.columns)):
            return self
        shape = (self.shape[0] - len(left_out.rows), self.shape[1])
        return replace(self, shape=shape, loaders=loaders_of(left_out.kept_of, self.loaders))

    def clipped(self) -> "BlockMatrix":
        """The same with zero for every negative entry."""
        return replace(self, loaders=loaders_of(_clipped, self.loaders))


def _clipped(load: Callable[[], Block]) -> Block:
    return load().clipped()


def reduce_blocks(
    executor: Executor,
    loaders: Sequence[Callable[[], Any]],
    chunk: Callable[..., T],
    combine: Callable[[T, T], T],
    *shared: Any,
    label: str,
) -> T:
    """Each task combines a run of blocks, and the driver combines the tasks' results as they arrive."""
    groups = batches(loaders, executor.slots)
    sums = executor.map(_reduce_group, groups, chunk, combine, *shared, label=label)
    return reduce(combine, (result for results in sums for result in results))


def _reduce_group(
    loaders: Sequence[Callable[[], Any]], chunk: Callable[..., T], combine: Callable[[T, T], T], *shared: Any
) -> list[T]:
    total: list[T] = []
    for load in loaders:
        block = load()
        if block.values.size:
            result = chunk(block, *shared)
            total = [combine(total[0], result) if total else result]
    return total


def add(left: tuple[Any, ...], right: tuple[Any, ...]) -> tuple[Any, ...]:
    """Combine two tuples of partial sums."""
    return tuple(a + b for a, b in zip(left, right, strict=True))
