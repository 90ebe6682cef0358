"""The end of a run: its stages become the store's own."""

import logging
import platform
from importlib import metadata
from typing import Any

import nmfprep
from nmfprep.pipeline.stored_run import StoredRun
from nmfprep.pipeline.summary import summarize
from nmfprep.store.manifest import RESULT

log = logging.getLogger("nmfprep")
_PACKAGES = ("numpy", "scipy", "numba", "daqp", "osqp", "zarr", "dask", "distributed", "prefect")


def publish(run: StoredRun) -> dict[str, Any]:
    """Make the finished stages the store's run, delete those that nothing needs, and return the summary."""
    checked, summary = run.checked, summarize(run)
    stages = {name: group.path for name, group in run.groups.items()}
    # The matched spectra are kept for the report to draw, and are too long to print.
    curves = summary["reference"] and summary["reference"].pop("curves")
    held = run.store.run()
    if RESULT in stages or held is None or RESULT not in held["stages"]:
        run.store.publish(
            {
                "goal": checked.job.goal,
                "request": checked.request,
                "input": {"location": checked.job.input, "fingerprint": checked.fingerprint},
                "spectra": checked.job.spectra,
                "settings": checked.settings,
                "versions": _versions(),
                "stages": stages,
                "summary": summary,
                "reference_curves": curves,
            }
        )
    run.store.collect(keep=set(stages.values()))
    for warning in summary["warnings"]:
        log.warning("%s", warning)
    return summary


def _versions() -> dict[str, str]:
    found = {name: metadata.version(name) for name in _PACKAGES}
    return {"nmfprep": nmfprep.__version__, "python": platform.python_version(), **found}
