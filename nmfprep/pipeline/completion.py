"""A job from file to result: the input's copy, the method, the maps, and their publication."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from nmfprep.core.errors import DamageError, InputError
from nmfprep.core.progress import OnProgress
from nmfprep.execution.resources import in_process_if_small
from nmfprep.pipeline.engine.run import Stage
from nmfprep.pipeline.goals import scene_stages
from nmfprep.pipeline.ingest.identity import HERE
from nmfprep.pipeline.job import Checked, Job, identify
from nmfprep.pipeline.results.earlier import is_by_other_code, keep_earlier_result
from nmfprep.pipeline.results.publishing import log_warnings, publish
from nmfprep.pipeline.scenes.earlier import keep_earlier_scenes
from nmfprep.pipeline.scenes.job import CheckedScenes
from nmfprep.pipeline.scenes.publishing import publish_scenes
from nmfprep.pipeline.scenes.shared_run import SharedRun, shared_stages
from nmfprep.pipeline.stored_run import StoredRun, open_run
from nmfprep.store.manifest import Manifest
from nmfprep.store.result import has_whole_result


def stages_of(checked: Checked) -> list[Stage]:
    """The job's stages, each after those that it needs."""
    return (shared_stages if isinstance(checked, CheckedScenes) else scene_stages)(checked.job)


@contextmanager
def open_job(checked: Checked, *, dashboard: bool = False, client: Any = None) -> Iterator[StoredRun]:
    """As `open_run`, for one scene or for many."""
    with open_run(checked, dashboard=dashboard, client=client) as run:
        yield SharedRun(checked, run.store, run.resources) if isinstance(checked, CheckedScenes) else run


def publish_job(run: StoredRun) -> dict[str, Any]:
    return publish_scenes(run) if isinstance(run, SharedRun) else publish(run)


def keep_earlier(run: StoredRun, stages: Sequence[Stage]) -> dict[str, Any] | None:
    """The summary of an earlier release's result that is to stay, for one scene or for many."""
    kept = (
        keep_earlier_scenes(run, stages) if isinstance(run, SharedRun) else keep_earlier_result(run, stages)
    )
    if kept:
        log_warnings(kept)
    return kept


def would_keep(job: Job, held: Manifest) -> bool:
    """Whether ``held``, the run in the job's output, is an earlier release's whole result of this same request.

    If only the input's values can tell, they are read in this process.
    """
    with suppress(InputError, DamageError):  # The job itself reports the first, and repairs the second.
        checked = identify(job)
        return (
            is_by_other_code(checked.job.output, held, stages_of(checked))
            and has_whole_result(checked.job.output, held)
            and checked.request.is_met_by(held, HERE)
        )
    return False


def complete(run: StoredRun) -> dict[str, Any]:
    """Run every stage here and now, publish, and return the summary. An earlier release's result is kept."""
    stages = stages_of(run.checked)
    if kept := keep_earlier(run, stages):
        return kept
    run.expect(stages)
    run.execute_all(stages)
    return publish_job(run)


def complete_job(checked: Checked, on_progress: OnProgress, client: Any = None) -> dict[str, Any]:
    """Carry out a job without Prefect. ``client`` is a caller's own connection to a cluster."""
    if client is None:
        compute = in_process_if_small(checked.job.compute, checked.data_bytes)
        checked = replace(checked, job=replace(checked.job, compute=compute))
    with open_job(checked, client=client) as run:
        run.progress.watchers.append(on_progress)
        return complete(run)
