"""The work on one of many scenes: its copy, and later its maps. Each can be a task of a worker."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from nmfprep.core.blocks import LeftOut
from nmfprep.core.errors import InputError
from nmfprep.execution.resources import Resources
from nmfprep.execution.task import one_blas_thread
from nmfprep.formats.source import Source
from nmfprep.pipeline.engine.run import StageReport
from nmfprep.pipeline.engine.stage_arrays import Record, load_left_out
from nmfprep.pipeline.goals import scene_stages
from nmfprep.pipeline.ingest.identity import Identity
from nmfprep.pipeline.ingest.plan import check_block
from nmfprep.pipeline.ingest.stored_input import POOL, Ingested
from nmfprep.pipeline.job import Checked
from nmfprep.pipeline.request import Request
from nmfprep.pipeline.results.earlier import keep_earlier_result
from nmfprep.pipeline.results.publishing import publish
from nmfprep.pipeline.scenes.job import Order, Task
from nmfprep.pipeline.scenes.pool import Copy, Member, as_member
from nmfprep.pipeline.spectra.given import Spectra
from nmfprep.pipeline.stages.ingest_stage import INGEST
from nmfprep.pipeline.stages.result_stage import MAPS
from nmfprep.pipeline.stored_run import StoredRun
from nmfprep.store.group import Group
from nmfprep.store.manifest import RESULT, Store, open_store

# A scene's store gets the shared stages, less the arrays that hold other scenes' pixels or only serve a search.
_STAY_SHARED = (
    "subsample",
    "sample",
    "rare_",
    "near_",
    "outlier_",
    "start_",
    "multipliers_",
    "cosines",
    "blocked",
)

T = TypeVar("T")


class _QuietRun(StoredRun):
    """The run of all scenes tells the progress and the warnings."""

    log_level = logging.DEBUG


@contextmanager
def _locked(checked: Checked) -> Iterator[Store]:
    with one_blas_thread(), open_store(checked.job.output, repairing=checked.job.overwrite) as store:
        yield store


def copy_scene(task: Task, resources: Resources, order: Order) -> Copy | InputError:
    """A bad file is returned as an error, so that the others are still copied and all bad ones are named."""
    try:
        checked = order.identify(task.scene)
        with _locked(checked) as store:
            run = _QuietRun(checked, store, resources)
            report = run.execute(replace(INGEST, then=None))  # The rank need only fit all scenes together.
            check_block(math.prod(run.ingested.block_shape), run.ingested.shape[2], resources.task_memory)
            return Copy.of(run.ingested, report.reused, report.seconds)
    except InputError as error:
        return error


def apply_to_scene(task: Task, resources: Resources, order: Order) -> Record | InputError:
    """All of ``apply`` for one scene."""
    if task.failure:
        return InputError(task.failure)
    try:
        checked = order.identify(task.scene)
        with _locked(checked) as store:
            run, stages = _QuietRun(checked, store, resources), scene_stages(checked.job)
            if not (summary := keep_earlier_result(run, stages)):
                run.execute_all(stages)
                summary = publish(run, warns=False)
            return with_energy(summary, Group(store.location, RESULT))
    except InputError as error:
        return error


def with_energy(summary: Record, result: Group) -> Record:
    """The squared norm of the scene is its weight in the error of all scenes."""
    return {**summary, "energy": result.record.get("squared_norm", 0.0)}


@dataclass(frozen=True)
class Shared:
    """The finished stages that all scenes share. Each worker reads what it needs of them once."""

    order: Order
    groups: dict[str, Group]  # "ingest" is the pool
    request: Request  # of the first scene, without its input
    known: Spectra | None  # on the first scene's bands
    library: Spectra | None
    loaded: dict[Any, Any] = field(default_factory=dict)

    @cached_property
    def objects(self) -> dict[str, dict[str, bytes]]:
        """For each stage, the objects of the arrays that a scene's store gets."""
        return {
            name: {
                key: group.read_file(key) or b"" for key in group.sizes() if not key.startswith(_STAY_SHARED)
            }
            for name, group in self.groups.items()
        }


class _SceneRun(_QuietRun):
    """A run that takes the method's stages from the run of all scenes, and has only its maps to write."""

    def __init__(self, checked: Checked, store: Store, resources: Resources, shared: Shared) -> None:
        super().__init__(checked, store, resources)
        self.shared = shared

    def load(self, loader: Callable[[Any], T], stage: str) -> T:
        if stage == "ingest" or stage not in self.shared.groups:
            return super().load(loader, stage)
        if (loader, stage) not in self.shared.loaded:
            self.shared.loaded[loader, stage] = loader(self.shared.groups[stage])
        return self.shared.loaded[loader, stage]

    @cached_property
    def ingested(self) -> Ingested:
        return Ingested.of(self.groups)

    @cached_property
    def left_out(self) -> LeftOut:
        return load_left_out(self.groups["gram"])

    def adopt(self, task: Task, copy: Group, member: Member) -> None:
        """Copy the shared stages. Their paths stay, so the maps are done again exactly if one of them was."""
        self.groups["ingest"] = copy
        for name, source in self.shared.groups.items():
            own = POOL if name == "ingest" else name
            group = self.groups[own] = Group(self.store.location, source.path.replace(name, own, 1))
            if self._is_usable(group):
                continue
            group.remove()
            for key, data in self.shared.objects[name].items():
                group.write_file(key, data)
            record = source.record
            sizes: Any = {key: len(data) for key, data in self.shared.objects[name].items()}
            if own == POOL:
                record = {key: record[key] for key in ("key", "revision", "nmfprep_version", "seconds")}
                record |= {
                    "input": as_member(copy, source, member),
                    "warnings": [task.doubt] if task.doubt else [],
                }
            elif own == "gram":
                rows = self.load(load_left_out, "gram").rows - member.offset
                if len(rows := rows[(rows >= 0) & (rows < math.prod(member.extent))]):
                    group.put("outlier_rows", rows)
                    sizes = None
                record = {**record, "outliers": len(rows), "rare": 0}
            group.finish(record, sizes)


def _write_maps(run: StoredRun, group: Group, date: str | None) -> Record:
    home = run.groups["checks"].record["error"]
    return MAPS.compute(run, group) | {"home_error": home} | ({"date": date} if date else {})


def map_scene(item: tuple[Task, Copy, int], resources: Resources, shared: Shared) -> Record:
    """Write and publish one scene's result. Its file is not opened again."""
    task, copy, number = item
    group, pool = Group(copy.store, copy.path), shared.groups["ingest"].record
    member = Member(*pool["members"][number])
    checked = _checked(task, Ingested(group), shared, pool["layouts"][0], pool["layouts"][member.layout])
    with _locked(checked) as store:
        run = _SceneRun(checked, store, resources, shared)
        run.adopt(task, group, member)
        run.reports["ingest"] = StageReport("ingest", copy.seconds, copy.reused)
        run.execute(
            replace(MAPS, built_on=("ingest", "checks"), compute=partial(_write_maps, date=task.scene.date))
        )
        return with_energy(publish(run, warns=False), Group(store.location, RESULT))


def without_input(request: Request, source: Source) -> Request:
    """The request for an input that is known by its copy. It holds no values, so it can be sent to the workers."""
    identity = Identity(source, None, request.identity.reading, is_quick=False)
    return replace(request, identity=identity)


def described(copy: Ingested) -> Source:
    """The input of a copy, as far as its record tells."""
    dtype, name = np.dtype(float), copy.record["name"]
    return Source(name, copy.shape, dtype, copy.shape, copy.is_cube, copy.scene, (), copy.blocks.raw)  # type: ignore[arg-type]


def _checked(task: Task, copy: Ingested, shared: Shared, first_bands: list[int], bands: list[int]) -> Checked:
    def renumbered(spectra: Spectra | None) -> Spectra | None:
        if spectra is None:
            return None
        places = np.searchsorted(spectra.bands, first_bands)[np.argsort(bands)]
        return replace(spectra, values=np.ascontiguousarray(spectra.values[:, places]), bands=sorted(bands))

    place: Record = {"input": task.scene.location, "output": copy.group.location}
    job, request = replace(shared.order.job, **place), replace(shared.request, **place)
    return Checked(
        job,
        described(copy),
        None,
        renumbered(shared.known),
        renumbered(shared.library),
        request,
        shared.order.objects,
    )
