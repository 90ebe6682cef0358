"""A run in progress, and the rule by which a stage is reused or done. It knows no store and no cluster."""

import hashlib
import json
import logging
import operator
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from nmfprep.core.blocks import Block, BlockMatrix, Executor, LeftOut, in_order, join
from nmfprep.core.columns import Columns
from nmfprep.core.progress import OnProgress, Watched
from nmfprep.core.sampling import sampled, subsample_share
from nmfprep.options.method import Method
from nmfprep.pipeline.engine import stage_arrays
from nmfprep.pipeline.engine.stage_arrays import Record, StageGroup
from nmfprep.pipeline.engine.time_left import WholeProgress
from nmfprep.preprocessing.gram import Gram
from nmfprep.preprocessing.scan import Scan
from nmfprep.preprocessing.solution import Solution
from nmfprep.tuning.extremes import most_extreme
from nmfprep.tuning.noise import Noise

log = logging.getLogger("nmfprep")
T = TypeVar("T")
SPARSE_SUBSAMPLE = 1 / 8  # of the rows that were wanted. A subsample with fewer is worth another pass.


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Stage:
    """A step from finished groups to a new one.

    Its group is named by a hash of its ``revision``, its ``settings`` and the groups that it is ``built_on``.
    So a change of the code or of an option redoes exactly the stages that it reaches.
    """

    name: str
    description: str
    revision: int  # raise it whenever the same settings come to give another outcome
    built_on: tuple[str, ...]  # those of these that the run has
    settings: Callable[[Any], Any]  # of the run: every option that it reads, also at its default
    compute: Callable[[Any, Any], Record]  # of the run and the group: writes the arrays, returns the record
    chosen_by: tuple[str, ...] = ()  # stages that, where they run, settle one of its settings
    scratch: str | None = None  # the file from which it resumes; without one, it starts over
    then: Callable[[Any], None] | None = None  # a check of its outcome, also when that is reused


class StageReport(NamedTuple):
    name: str
    seconds: float
    reused: bool


class Run(ABC):
    """What the stages see. A subclass says where the input comes from, and where the groups are kept."""

    resumable = False  # whether checkpoints are worth writing
    log_level = logging.DEBUG  # of each stage's start and end

    def __init__(self, method: Method, executor: Executor) -> None:
        self.method = method
        self.progress = WholeProgress()
        self.watchers: list[OnProgress] = [self.progress.on_task]  # told of every task of every stage
        self.executor: Executor = Watched(executor, self._tell)
        self.groups: dict[str, Any] = {}  # of the finished stages
        self.reports: dict[str, StageReport] = {}
        self._extremes: dict[str, list[Block]] = {}  # by the path of the group whose pass found them
        self._subsample: Block | None = None
        self._loaded: dict[tuple[Any, str], Any] = {}

    @property
    @abstractmethod
    def input(self) -> BlockMatrix:
        """The cleaned input."""

    @property
    @abstractmethod
    def bands(self) -> Sequence[int]:
        """For each column of the matrix, the index that the user knows it by."""

    @property
    @abstractmethod
    def allow_negative(self) -> bool:
        """Whether the input may have negative entries."""

    @property
    @abstractmethod
    def width(self) -> int | None:
        """The samples in a line of a cube; None for a matrix."""

    @abstractmethod
    def _finished(self, stage: Stage, key: str) -> StageGroup | None:
        """The group with this key, if it can be reused."""

    @abstractmethod
    def _compute(self, stage: Stage, key: str) -> StageGroup:
        """Do the stage, and return its finished group."""

    @property
    def ends_with_maps(self) -> bool:
        """Whether a last pass over M follows the method's stages."""
        return False

    def take_over(self, lost: Any) -> None:
        """Go on from a run of the same job that has lost its store or its cluster."""
        self.groups, self.reports = lost.groups, lost.reports

    def _tell(self, label: str, done: int, total: int) -> None:
        for watcher in self.watchers:
            watcher(label, done, total)

    def load(self, loader: Callable[[Any], T], stage: str) -> T:
        """What ``loader`` makes of a finished stage's group. It is made once."""
        key = (loader, self.groups[stage].path)
        if key not in self._loaded:
            self._loaded[key] = loader(self.groups[stage])
        return self._loaded[key]

    @property
    def columns(self) -> Columns:
        return self.load(stage_arrays.load_columns, "gram")

    @property
    def gram(self) -> Gram:
        return self.load(stage_arrays.load_gram, "gram")

    @property
    def solution(self) -> Solution:
        return stage_arrays.load_solution(self.groups["preprocess"], self.groups["gram"].read("norms"))

    @property
    def sample(self) -> Block:
        """The fair sample of the rows, without outliers."""
        return self.columns.sampled

    @property
    def noise(self) -> Noise:
        return self.load(stage_arrays.load_noise, "noise")

    @property
    def sparse(self) -> str:
        """The factor that the preprocessing makes sparse."""
        if self.method.sparse != "auto":
            return self.method.sparse
        return self.groups["side"].record["sparse"] if "side" in self.groups else "maps"

    @property
    def left_out(self) -> LeftOut:
        """The outliers, and the bands of noise."""
        return self.load(stage_arrays.load_left_out, "gram")

    @property
    def rare(self) -> Block:
        """The rows outside the sample that are least like the rest, and are no outliers."""
        return self.load(stage_arrays.load_rare, "gram")

    def keep_extremes(self, group: StageGroup, seen: Scan) -> Record:
        """Store the most extreme rows. Keep the others in memory, where they spare the QPs a pass."""
        self._extremes = {group.path: seen.pieces}
        return stage_arrays.save_extremes(group, most_extreme(seen))

    def extremes(self, stage: str) -> Block | None:
        """The most extreme rows, if this stage has found them."""
        has_them = stage in self.groups and self.groups[stage].record.get("near")
        return stage_arrays.load_extremes(self.groups[stage]) if has_them else None

    @property
    def all_extremes(self) -> list[Block]:
        """All the extreme rows that are at hand."""
        for stage in ("gram", "epsilon"):
            if stage in self.groups and self.groups[stage].path in self._extremes:
                return self._extremes[self.groups[stage].path]
            if (extremes := self.extremes(stage)) is not None:
                return [extremes]
        return []

    def subsample(self) -> Block:
        if self._subsample is None:  # It may take a pass.
            self._subsample = draw_subsample(self.input, self._stored_subsample())
        return self._subsample

    def _stored_subsample(self) -> Block | None:
        return None

    @property
    def matrix(self) -> BlockMatrix:
        """M, the matrix that is factorised: the input, less what is left out."""
        columns = self.columns  # Where its sample is all of M, no pass need read anything.
        if not columns.sample_is_whole:
            return self.input.without(self.left_out)
        return BlockMatrix.of(columns.sampled, self.executor)

    @property
    def nonnegative(self) -> tuple[BlockMatrix, Columns]:
        """M and its columns as the QPs see them. Noise below zero would leave a QP no feasible point."""
        if not self.allow_negative:
            return self.matrix, self.columns
        return self.matrix.clipped(), self.load(stage_arrays.load_clipped_columns, "gram")

    @property
    def rank(self) -> int:
        return self.groups["rank"].record["rank"] if self.method.rank == "auto" else self.method.rank

    def options(self, *names: str) -> Record:
        return self.method.model_dump(include=set(names))

    @contextmanager
    def using(self, **options: Any) -> Iterator[None]:
        """Other options for a while. Stages that they do not reach are still reused."""
        method, self.method = self.method, self.method.model_copy(update=options)
        try:
            yield
        finally:
            self.method = method

    def key(self, stage: Stage) -> str:
        built_on = [self.groups[name].path for name in stage.built_on if name in self.groups]
        return digest(stage.revision, stage.settings(self), built_on)

    def expect(self, stages: Sequence[Stage]) -> None:
        """Say what the whole run consists of, so that its progress can be told."""
        self.progress.expect([stage.name for stage in stages if stage.name not in self.groups])

    def execute(self, stage: Stage) -> StageReport:
        """Reuse the stage or do it. Calling this again after a failure resumes."""
        began, key = time.monotonic(), self.key(stage)
        with self.progress.during(stage.name):  # Telling whether a large input has changed takes time too.
            group = self._finished(stage, key)
            if reused := group is not None:
                self.progress.skip(stage.name)
            else:
                log.log(self.log_level, "%s: %s", stage.name, stage.description)
                group = self._compute(stage, key)
        self.groups[stage.name] = group
        if stage.then is not None:
            stage.then(self)
        report = self.reports[stage.name] = StageReport(stage.name, time.monotonic() - began, reused)
        outcome = "reused from the store" if reused else f"done in {report.seconds:.1f} s"
        log.log(self.log_level, "%s: %s", stage.name, outcome)
        return report

    def execute_all(self, stages: Sequence[Stage]) -> None:
        for stage in stages:
            self.execute(stage)


def draw_subsample(matrix: BlockMatrix, found: Block | None = None) -> Block:
    """A few thousand rows that are not blank, whatever the chunking. Those ``found`` will do if they are enough."""
    share = subsample_share(*matrix.shape)
    wanted = share * matrix.shape[0]

    def draw(share: float) -> Block:
        return in_order(join(*matrix.reduce(_pick, operator.add, share, label="subsample")))

    # The copy drew its rows before it knew which pixels are masked, so they are too few if most of them are.
    if found is None or len(found.rows) < wanted * SPARSE_SUBSAMPLE:
        found = draw(share)
    # Where most of the scene is blank, draw again.
    while (count := int(found.values.any(axis=1).sum())) < wanted * SPARSE_SUBSAMPLE and share < 1:
        share = min(1.0, share * wanted / (count + 1) if count else share / SPARSE_SUBSAMPLE**2)
        found = draw(share)
    return found


def _pick(block: Block, share: float) -> list[Block]:
    block = block.where(sampled(block.rows, share))
    return [block.where(np.fmax.reduce(block.values, axis=1) > 0)]
