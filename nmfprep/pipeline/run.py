"""A run in progress: its store, its workers, and the rule by which a stage is reused or done."""

import logging
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

from nmfprep.core.blocks import BlockMatrix, Executor
from nmfprep.core.columns import Columns
from nmfprep.execution.resources import Resources, open_resources
from nmfprep.execution.watching import OnProgress, Watched
from nmfprep.execution.worker import one_blas_thread
from nmfprep.pipeline import stage_arrays
from nmfprep.pipeline.ingest import Ingested
from nmfprep.pipeline.job import Checked, check_replaceable, digest
from nmfprep.pipeline.probe import probe
from nmfprep.preprocessing.gram import Gram
from nmfprep.store.group import Group
from nmfprep.store.manifest import Store, open_store

log = logging.getLogger("nmfprep")
T = TypeVar("T")


@dataclass(frozen=True)
class Stage:
    """A step from finished groups of the store to a new one.

    Its group is named by a hash of its ``settings`` and of the groups that it is ``built_on``, so a change
    of any option redoes exactly the stages that it reaches.
    """

    name: str
    description: str
    built_on: tuple[str, ...]
    settings: Callable[["Run"], Any]
    compute: Callable[["Run", Group], dict[str, Any]]  # writes the arrays, and returns the record
    chosen_by: tuple[str, ...] = ()  # stages that, where they run, settle one of its settings
    scratch: str | None = None  # the file from which it resumes; without one, it starts over
    then: Callable[["Run"], None] | None = None  # a check of its outcome, also when that is reused


class StageReport(NamedTuple):
    name: str
    seconds: float
    reused: bool


@dataclass
class Run:
    checked: Checked
    store: Store
    resources: Resources
    watchers: list[OnProgress] = field(default_factory=list)  # told of every task of every stage
    groups: dict[str, Group] = field(default_factory=dict)  # of the finished stages
    reports: dict[str, StageReport] = field(default_factory=dict)
    _loaded: dict[tuple[Any, str], Any] = field(default_factory=dict)

    @property
    def executor(self) -> Executor:
        return Watched(self.resources.executor, self._tell)

    def _tell(self, label: str, done: int, total: int) -> None:
        for watcher in self.watchers:
            watcher(label, done, total)

    def _load(self, loader: Callable[[Group], T], stage: str) -> T:
        key = (loader, self.groups[stage].path)
        if key not in self._loaded:
            self._loaded[key] = loader(self.groups[stage])
        return self._loaded[key]

    @property
    def ingested(self) -> Ingested:
        return self._load(Ingested, "ingest")

    @property
    def matrix(self) -> BlockMatrix:
        return self.ingested.matrix(self.executor)

    @property
    def columns(self) -> Columns:
        return self._load(stage_arrays.load_columns, "gram")

    @property
    def gram(self) -> Gram:
        return self._load(stage_arrays.load_gram, "gram")

    def execute(self, stage: Stage) -> StageReport:
        """Reuse the stage or do it. Calling this again after a failure resumes."""
        began = time.monotonic()
        key = digest(stage.settings(self), [self.groups[name].path for name in stage.built_on])
        group = self.store.stage(stage.name, key)
        reused = group.finished()
        if not reused:
            log.info("%s: %s", stage.name, stage.description)
            self.store.check_lock()
            if stage.scratch is None:
                group.remove()
            with one_blas_thread():
                record = stage.compute(self, group)
            self.store.check_lock()
            group.finish({**record, "key": key, "seconds": time.monotonic() - began})
        if stage.scratch is not None:
            group.remove(stage.scratch)
        self.groups[stage.name] = group
        if stage.then is not None:
            stage.then(self)
        report = self.reports[stage.name] = StageReport(stage.name, time.monotonic() - began, reused)
        log.info(
            "%s: %s", stage.name, "reused from the store" if reused else f"done in {report.seconds:.1f} s"
        )
        return report


@contextmanager
def open_run(checked: Checked, *, dashboard: bool = False) -> Iterator[Run]:
    """Lock the store, and start or join the cluster. Both are let go on the way out, however that comes."""
    job = checked.job
    with open_store(job.output) as store:
        check_replaceable(checked, store.run())
        # Workers prove that they see this very store by reading a token that was written just now.
        token, meeting = uuid.uuid4().hex, store.stage("probe", "0")
        meeting.write_file("token", token.encode())
        source = None if checked.source.in_memory else checked.source.files[0].location
        check = partial(probe, meeting, token, source)
        with open_resources(job.compute, checked.data_bytes, check, dashboard=dashboard) as resources:
            meeting.remove()
            log.info("Working in %s.", resources.description)
            yield Run(checked, store, resources)
