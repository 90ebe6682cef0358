"""A run whose input and stages are in a store, and whose tasks may go to a cluster."""

import logging
import math
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

from nmfprep.core.blocks import BlockMatrix
from nmfprep.core.errors import NmfprepError
from nmfprep.execution.resources import Resources, open_resources
from nmfprep.execution.worker import one_blas_thread
from nmfprep.pipeline.ingest import Ingested
from nmfprep.pipeline.job import Checked, check_replaceable
from nmfprep.pipeline.probe import probe
from nmfprep.pipeline.run import Run, Stage
from nmfprep.store.group import Group
from nmfprep.store.manifest import Store, open_store

# A matrix with no more entries is read once and held: a pass over it is over before a task could be sent.
HELD_ENTRIES = 2**22

log = logging.getLogger("nmfprep")


class StoredRun(Run):
    resumable = True
    log_level = logging.INFO

    def __init__(self, checked: Checked, store: Store, resources: Resources) -> None:
        super().__init__(checked.job.method, resources.executor)
        self.checked, self.store, self.resources = checked, store, resources
        self.passes = 0  # how often the stored input has been read

    @property
    def ingested(self) -> Ingested:
        return self.load(Ingested, "ingest")

    @property
    def input(self) -> BlockMatrix:
        return self.load(self._open_input, "ingest")

    def _open_input(self, _: Group) -> BlockMatrix:
        matrix = self.ingested.matrix(self.executor)
        if math.prod(matrix.shape) > HELD_ENTRIES:
            return replace(matrix, on_pass=self.count_pass)
        self.count_pass()
        return replace(matrix, loaders=[cache(load) for load in matrix.loaders], in_memory=True)

    def count_pass(self) -> None:
        self.passes += 1

    @property
    def bands(self) -> Sequence[int]:
        return self.ingested.cleaning.bands

    @property
    def width(self) -> int | None:
        return self.ingested.shape[1] if self.ingested.is_cube else None

    def _finished(self, stage: Stage, key: str) -> Group | None:
        group = self.store.stage(stage.name, key)
        if not group.finished():
            return None
        if stage.scratch is not None:
            group.remove(stage.scratch)
        return group

    def _compute(self, stage: Stage, key: str) -> Group:
        began, group = time.monotonic(), self.store.stage(stage.name, key)
        self.store.check_lock()
        if stage.scratch is None:
            group.remove()
        with one_blas_thread():
            record = stage.compute(self, group)
        self.store.check_lock()
        group.finish({**record, "key": key, "revision": stage.revision, "seconds": time.monotonic() - began})
        if stage.scratch is not None:
            group.remove(stage.scratch)
        return group


@contextmanager
def open_run(checked: Checked, *, dashboard: bool = False, client: Any = None) -> Iterator[StoredRun]:
    """Lock the store, and start or join the cluster. Both are let go on the way out, however that comes."""
    job = checked.job
    with open_store(job.output) as store:
        check_replaceable(checked, store.run())
        # Workers prove that they see this very store by reading a token that was written just now.
        token, meeting = uuid.uuid4().hex, store.stage("probe", "0")
        meeting.write_file("token", token.encode())
        source = None if checked.source.in_memory else checked.source.files[0].location
        check = partial(probe, meeting, token, source)
        own = {} if client is None else {"client": client}
        with open_resources(job.compute, checked.data_bytes, check, dashboard=dashboard, **own) as resources:
            log.info("Working in %s.", resources.description)
            try:
                yield StoredRun(checked, store, resources)
            finally:  # Not sooner, as workers that join late look for the token too.
                with suppress(NmfprepError):
                    meeting.remove()
