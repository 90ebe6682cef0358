"""The run of all scenes. Its input is their pool, so the method's stages need not know of scenes."""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from nmfprep.core.blocks import Serial
from nmfprep.core.errors import InputError
from nmfprep.core.notes import stored_notes
from nmfprep.core.progress import Watched
from nmfprep.execution.resources import Resources
from nmfprep.options.scoring import Scoring
from nmfprep.pipeline.engine.run import Stage, StageReport, digest
from nmfprep.pipeline.engine.stage_arrays import Record
from nmfprep.pipeline.ingest.plan import BLOCK_BYTES
from nmfprep.pipeline.ingest.stored_input import Ingested
from nmfprep.pipeline.job import Job, check_cleaned
from nmfprep.pipeline.results.checks import check_result
from nmfprep.pipeline.scenes.job import CheckedScenes, scenes_error
from nmfprep.pipeline.scenes.pool import Copy, Pooled, write_pool
from nmfprep.pipeline.scenes.scene_run import (
    Shared,
    apply_to_scene,
    copy_scene,
    described,
    map_scene,
    without_input,
)
from nmfprep.pipeline.scenes.summary import Tally
from nmfprep.pipeline.sequence import method_stages
from nmfprep.pipeline.stages.result_stage import band_weights
from nmfprep.pipeline.stored_run import StoredRun
from nmfprep.store.group import Group
from nmfprep.store.manifest import Store
from nmfprep.store.scenes import scene_store
from nmfprep.unmixing.abundances import unmix

log = logging.getLogger("nmfprep")
T = TypeVar("T")


class SharedRun(StoredRun):
    checked: CheckedScenes

    def __init__(self, checked: CheckedScenes, store: Store, resources: Resources) -> None:
        super().__init__(checked, store, resources)
        self.copies: list[Copy] = []
        self.tally = Tally()

    def take_over(self, lost: Any) -> None:
        super().take_over(lost)
        self.copies, self.tally = lost.copies, lost.tally

    @property
    def ingested(self) -> Ingested:
        return Pooled(self.groups["ingest"], copies=[(copy.store, copy.path) for copy in self.copies])

    @property
    def ends_with_maps(self) -> bool:
        return False  # Each scene is mapped apart, and all need the same V.

    def each_scene(
        self, label: str, work: Callable[..., T], items: Sequence[Any], shared: Any
    ) -> Iterator[T]:
        """Yield ``work(item, resources, shared)`` for each scene's item, in order.

        Scenes run side by side, one to a task. A scene that would keep its worker busy long after the others
        have finished runs on the driver, and its blocks are the tasks.
        """
        tasks, executor, count = self.checked.tasks, self.resources.executor, len(items)
        alone = replace(self.resources, executor=Serial())
        most = max(self.checked.data_bytes / (2 * executor.slots), 4 * BLOCK_BYTES) / 8
        on_driver = [task.values > most or task.needs_driver for task in tasks]
        sent = [item for item, here in zip(items, on_driver, strict=True) if not here]
        results = executor.map(work, sent, alone, shared, label=label)
        text = f"0 of {count:,} scenes are done"
        spread = replace(self.resources, executor=Watched(executor, lambda *_: self._tell(text, 0, count)))
        self._tell(text, 0, count)
        for done, (task, item, here) in enumerate(zip(tasks, items, on_driver, strict=True), 1):
            yield work(item, spread if task.values > most else alone, shared) if here else next(results)
            text = f"{done:,} of {count:,} scenes are done"
            self._tell(text, done, count)
        deque(results, 0)  # The map ends, and lets go of its tasks.

    def execute(self, stage: Stage) -> StageReport:
        report = super().execute(stage)
        if stage.name == "maps":
            self.reports["maps"] = report = report._replace(reused=self.tally.all_reused)
        return report

    def _finished(self, stage: Stage, key: str) -> Group | None:
        """Each scene's store decides for itself whether its copy and its maps can be reused."""
        if stage.name != "ingest":
            return None if stage.name == "maps" else super()._finished(stage, key)
        tasks = self.checked.tasks
        log.info("ingest: copying those of the %s scenes that the folder lacks", f"{len(tasks):,}")
        self.copies, faults, lists = [], [], dict[bytes, bytes]()
        for task, copy in zip(
            tasks, self.each_scene("copy", copy_scene, tasks, self.checked.order), strict=True
        ):
            if isinstance(copy, InputError):
                faults.append((task.scene.name, str(copy)))
            else:  # Most scenes use the same bands, and share one list.
                self.copies.append(copy._replace(bands=lists.setdefault(copy.bands, copy.bands)))
        if faults:
            raise scenes_error(faults)
        pools = filter(self._is_usable, self.store.attempts("ingest", key))
        return next((pool for pool in pools if pool.record["fingerprint"] == self.fingerprint), None)

    @property
    def fingerprint(self) -> str:
        return digest([copy.content for copy in self.copies])


def _pool(run: SharedRun, group: Group) -> Record:
    return {**write_pool(run.checked, run.copies, group, run.executor), "fingerprint": run.fingerprint}


def _check(run: SharedRun, _: Group) -> Record:
    """The checks of the materials are made once. Each scene's error is compared with theirs on the sample."""
    endmembers, rows, method = run.groups["refine"].read("endmembers"), run.sample.values, run.method
    misfit = unmix(rows, endmembers, method.abundances, method.max_per_pixel, band_weights(run))[2]
    error = float(np.sqrt(misfit.sum() / np.vdot(rows, rows)))
    found = check_result(run, endmembers, error, None)
    return {"error": error, "doubts": found.doubts, "passed": found.passed, "rank": found.rank}


def _map_scenes(run: SharedRun, _: Group) -> Record:
    checked = run.checked
    if checked.job.goal == "apply":
        run.tally = Tally()
        outcomes = run.each_scene("maps", apply_to_scene, checked.tasks, checked.order)
    else:
        run.tally = Tally(stored_notes(run.groups["checks"].record["doubts"]))
        request = without_input(checked.request, described(Ingested(Group(*run.copies[0][:2]))))
        groups = {name: group for name, group in run.groups.items() if name != "maps"}
        references = {name: given for name, given in checked.objects.items() if name in Scoring.model_fields}
        shared = Shared(
            replace(checked.order, objects=references), groups, request, checked.known, checked.library
        )
        # The copies are read now, so no array need travel or stay with the driver.
        tasks = (replace(task, scene=replace(task.scene, array=None)) for task in checked.tasks)
        items = [
            (task, copy, number) for number, (task, copy) in enumerate(zip(tasks, run.copies, strict=True))
        ]
        outcomes = run.each_scene("maps", map_scene, items, shared)
        run.count_pass()
    for task, outcome in zip(checked.tasks, outcomes, strict=True):
        run.tally.add(task.scene, scene_store(checked.folder, task.scene.name), outcome)
    if not run.tally.first:
        raise scenes_error([(scene["scene"], scene["failure"]) for scene in run.tally.scenes])
    return {}


POOL_SCENES = Stage(
    "ingest",
    "putting the scenes on the bands that all have",
    revision=1,
    built_on=(),
    settings=lambda run: run.checked.known and run.checked.known.bands,
    compute=_pool,
    then=lambda run: check_cleaned(run.checked, run.ingested.cleaning, run.resources.task_memory),
)
CHECKS = Stage(
    "checks",
    "checking the materials",
    revision=1,
    built_on=("refine",),
    settings=lambda run: run.options("abundances", "max_per_pixel"),
    compute=_check,
)
MAP_SCENES = Stage(
    "maps",
    "writing each scene's maps",
    revision=1,
    built_on=("ingest", "checks"),
    settings=lambda run: None,
    compute=_map_scenes,
)


def shared_stages(job: Job) -> list[Stage]:
    if job.goal == "apply":
        return [MAP_SCENES]
    return [POOL_SCENES, *method_stages(job.method, "refine"), CHECKS, MAP_SCENES]
