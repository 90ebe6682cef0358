"""The end of a run of many scenes: the folder's table, and the manifest of what the scenes share."""

from typing import Any

import nmfprep
from nmfprep.formats.locations.urls import base_name
from nmfprep.pipeline.results.publishing import log_warnings
from nmfprep.pipeline.scenes.shared_run import SharedRun
from nmfprep.pipeline.scenes.summary import Tally, materials_table
from nmfprep.store.folder import open_folder, store_errors
from nmfprep.store.scenes import TABLE


def summarize_scenes(run: SharedRun, tally: Tally) -> dict[str, Any]:
    checked, summary = run.checked, tally.whole()
    return summary | {
        "scene": base_name(checked.folder),
        "input": checked.inputs,
        "output": checked.folder,
        "warnings": [*summary["warnings"], *map(str, checked.warnings)],
        "passes": run.passes,
        "stages": [report._asdict() for report in run.reports.values()],
    }


def publish_scenes(run: SharedRun) -> dict[str, Any]:
    """Each scene has published its own result by now. Returns the summary of all."""
    checked, summary = run.checked, summarize_scenes(run, run.tally)
    with store_errors(checked.folder, "write"):
        open_folder(checked.folder).write(TABLE, materials_table(summary))
    mapped = [task for task, own in zip(checked.tasks, summary["scenes"], strict=True) if not own["failure"]]
    examples: dict[bytes, str] = {}  # a scene for each way in which the bands are laid out
    for task in mapped:
        examples.setdefault(task.places.tobytes(), task.scene.name)
    run.store.publish(
        {
            "goal": checked.job.goal,
            "nmfprep_version": nmfprep.__version__,
            "stages": {name: group.path for name, group in run.groups.items()},
            "arrays": {name: group.array_names() for name, group in run.groups.items()},
            "summary": {name: value for name, value in summary.items() if name not in ("scenes", "input")},
            "scenes": [[task.scene.location, task.scene.step_name, task.scene.name] for task in mapped],
            "examples": list(examples.values()),
        }
    )
    run.store.collect(keep=set())
    log_warnings(summary)
    return summary
