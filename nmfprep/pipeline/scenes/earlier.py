"""A finished folder of many scenes from an earlier release, which the same command leaves as it is."""

from collections.abc import Sequence
from typing import Any

from nmfprep.core.notes import stored_notes
from nmfprep.pipeline.engine.run import Stage
from nmfprep.pipeline.results.earlier import (
    is_by_other_code,
    kept_summary,
    matches_request,
    with_kept_warning,
)
from nmfprep.pipeline.scenes.publishing import summarize_scenes
from nmfprep.pipeline.scenes.scene_run import with_energy
from nmfprep.pipeline.scenes.shared_run import SharedRun
from nmfprep.pipeline.scenes.summary import Tally
from nmfprep.store.group import Group
from nmfprep.store.manifest import RESULT, current_run, read_manifest


def keep_earlier_scenes(run: SharedRun, stages: Sequence[Stage]) -> dict[str, Any] | None:
    """As `keep_earlier_result`, for materials that were found in exactly these scenes.

    With given spectra each scene is a result of its own, and is kept or not by itself.
    """
    checked, held = run.checked, run.store.run()
    if checked.job.goal != "run" or checked.job.overwrite or held is None or held["goal"] != "run":
        return None
    if not is_by_other_code(checked.job.output, held, stages):
        return None
    if {name for *_, name in held["scenes"]} != {task.scene.name for task in checked.tasks}:
        return None
    tally = Tally(stored_notes(Group(checked.job.output, held["stages"]["checks"]).record["doubts"]))
    for task in checked.tasks:
        scene = checked.order.identify(task.scene)
        store = scene.job.output
        own = current_run(store, read_manifest(store))
        # A later run that was cut short may have given some scenes other materials.
        if own is None or own["stages"].get("checks") != held["stages"]["checks"]:
            return None
        if not matches_request(scene, own, run.workers):
            return None
        result = Group(store, own["stages"][RESULT])
        tally.add(task.scene, store, with_energy(kept_summary(scene, own), result))
    return with_kept_warning(summarize_scenes(run, tally), held, run.passes)
