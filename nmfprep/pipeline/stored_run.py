"""A run whose input and stages are in a store, and whose tasks may go to a cluster."""

import logging
import math
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import nmfprep
from nmfprep.core.blocks import Block, BlockMatrix
from nmfprep.core.errors import InputError, NmfprepError
from nmfprep.execution.resources import Resources, open_resources
from nmfprep.execution.task import one_blas_thread
from nmfprep.formats.locations.urls import is_remote
from nmfprep.pipeline.engine.run import Run, Stage, digest
from nmfprep.pipeline.ingest.identity import Workers
from nmfprep.pipeline.ingest.stored_input import Ingested
from nmfprep.pipeline.job import Checked
from nmfprep.pipeline.probe import probe, probe_mount
from nmfprep.store.group import FORMAT_VERSION, Group
from nmfprep.store.integrity import is_sound
from nmfprep.store.manifest import STAGES, Store, open_store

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
        self.workers = Workers(
            self.executor, resources.task_memory, self.count_pass, not is_remote(store.location)
        )
        self._sound: set[str] = set()  # the groups that this run has written or read through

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

    def _stored_subsample(self) -> Block | None:
        return self.ingested.subsample()

    @property
    def ends_with_maps(self) -> bool:
        return self.checked.job.goal == "run"

    def count_pass(self) -> None:
        self.passes += 1

    @property
    def bands(self) -> Sequence[int]:
        return self.ingested.cleaning.bands

    @property
    def allow_negative(self) -> bool:
        return self.ingested.cleaning.floor is not None

    @property
    def width(self) -> int | None:
        return self.ingested.shape[1] if self.ingested.is_cube else None

    def key(self, stage: Stage) -> str:
        """A stage that is done again has a new path, so all that is built on it is done again too. The input's
        copy is the exception, as it comes out the same to the last bit. No stage of an older format is reused."""
        built_on = [
            (group.record["key"], group.record["fingerprint"]) if name == "ingest" else group.path
            for name in stage.built_on
            if (group := self.groups.get(name))
        ]
        return digest(FORMAT_VERSION, stage.revision, stage.settings(self), built_on)

    def _finished(self, stage: Stage, key: str) -> Group | None:
        candidates: Iterable[Group] = self.store.attempts(stage.name, key)
        if stage.name == "ingest":
            self.checked.request.check_replaceable(self.store.run(), self.workers)
            candidates = self.checked.request.identity.copies(
                self.store.attempts("ingest"), key, self.workers
            )
        group = next(filter(self._is_usable, candidates), None)
        if group is not None and stage.scratch is not None:
            group.remove(stage.scratch)
        return group

    def _is_usable(self, group: Group) -> bool:
        """A listing shows what is missing. With ``overwrite``, every chunk is read as well."""
        if not group.is_whole():
            if group.finished():
                log.warning("A part of %s is missing or changed, so that stage is done again.", group.path)
            return False
        if not self.checked.job.overwrite or group.path in self._sound:
            return True
        if "data" in group.array_names():
            self.count_pass()
        if not is_sound(group, self.executor):
            log.warning("A chunk of %s is damaged, so that stage is done again.", group.path)
            return False
        self._sound.add(group.path)
        return True

    def _compute(self, stage: Stage, key: str) -> Group:
        began, group = time.monotonic(), self.store.begin(stage.name, key, stage.scratch)
        try:
            with one_blas_thread():
                record = stage.compute(self, group)
        except InputError:  # Running again would not help, so nothing half-made is left.
            with suppress(NmfprepError):
                self.store.discard(group.path)
            raise
        self.store.check_lock()
        made = {"key": key, "revision": stage.revision, "nmfprep_version": nmfprep.__version__}
        group.finish({**record, **made, "seconds": time.monotonic() - began})
        self._sound.add(group.path)
        if stage.scratch is not None:
            group.remove(stage.scratch)
        return group


@contextmanager
def open_run(checked: Checked, *, dashboard: bool = False, client: Any = None) -> Iterator[StoredRun]:
    """Lock the store, and start or join the cluster. Both are let go on the way out, however that comes."""
    job = checked.job
    with open_store(job.output, repairing=job.overwrite) as store:
        checked.request.check_replaceable(store.run())
        # Workers prove that they see this very store by reading a token that was written just now.
        token, probe_group = uuid.uuid4().hex, Group(store.location, f"{STAGES}/probe-0")
        probe_group.write_file("token", token.encode())
        source = None if checked.source.in_memory else checked.source.files[0].location
        check = partial(probe, probe_group, token, source)
        mounted = partial(probe_mount, store.location)
        with open_resources(
            job.compute, checked.data_bytes, check, dashboard=dashboard, client=client, quick_probe=mounted
        ) as resources:
            log.info("Working in %s.", resources.description)
            try:
                yield StoredRun(checked, store, resources)
            finally:  # Not sooner, as workers that join late look for the token too.
                with suppress(NmfprepError):
                    probe_group.remove()
