"""A finished result of an earlier release, which the same command leaves as it is."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import nmfprep
from nmfprep.core.errors import DamageError
from nmfprep.pipeline.engine.run import Stage, StageReport
from nmfprep.pipeline.ingest.identity import Workers
from nmfprep.pipeline.ingest.stored_input import Ingested
from nmfprep.pipeline.job import Checked
from nmfprep.pipeline.spectra.scores import score
from nmfprep.pipeline.stored_run import StoredRun
from nmfprep.store.group import FORMAT_VERSION, Group
from nmfprep.store.manifest import RESULT, Manifest
from nmfprep.store.result import has_whole_result
from nmfprep.store.strict import damage


def keep_earlier_result(run: StoredRun, stages: Sequence[Stage]) -> dict[str, Any] | None:
    """Return the summary of the store's result, if other code made it for this request and it is to stay.

    Return None if the ``stages`` are to be run. Nothing is written.
    """
    job, held = run.checked.job, run.store.run()
    if job.goal == "preprocess" or job.overwrite:
        return None
    if held is None or not is_by_other_code(job.output, held, stages):
        return None
    if not matches_request(run.checked, held, run.workers):
        return None
    return with_kept_warning(kept_summary(run.checked, held), held, run.passes)


def matches_request(checked: Checked, held: Manifest, workers: Workers) -> bool:
    """Whether ``held``, which other code made, is the result for this request."""
    if not checked.request.is_met_by(held, workers):
        return False
    # A repair would give another result, so the user decides.
    if not has_whole_result(checked.job.output, held):
        raise damage("a part of its result is missing or changed, and another release made it")
    return True


def is_by_other_code(location: str, held: Manifest | None, stages: Sequence[Stage]) -> bool:
    """Whether ``held`` is a finished run that this version of nmfprep did not make."""
    if held is None:
        return False
    if (held["format_version"], held["nmfprep_version"]) != (FORMAT_VERSION, nmfprep.__version__):
        return True
    for stage in stages:  # Code between two releases has the same version, but may have other revisions.
        with suppress(DamageError, KeyError):
            if Group(location, held["stages"][stage.name]).record["revision"] != stage.revision:
                return True
    return False


def kept_summary(checked: Checked, held: Manifest) -> dict[str, Any]:
    """The stored summary, with what belongs to this command: its locations, its reference and its stages."""
    job, stored = checked.job, held["summary"]
    groups = {name: Group(job.output, path) for name, path in held["stages"].items()}
    if reference := score(job.scoring, Ingested.of(groups), groups[RESULT], checked.objects):
        del reference["curves"]
    about_old_reference = (stored["reference"] or {}).get("warnings", [])
    warnings = [warning for warning in stored["warnings"] if warning not in about_old_reference]
    return {
        **stored,
        "input": job.input,
        "output": job.output,
        "reference": reference,
        "warnings": warnings + (reference["warnings"] if reference else []),
        "stages": _all_reused(held),
    }


def with_kept_warning(summary: dict[str, Any], held: Manifest, passes: int) -> dict[str, Any]:
    """Add the warning that nothing was done."""
    warning = (
        f"{summary['output']} already holds this result, made by nmfprep {held['nmfprep_version']}, and is left as it "
        "is. --overwrite (overwrite=True in Python and in a flow) would redo it with today's method."
    )
    return summary | {
        "warnings": [*summary["warnings"], warning],
        "passes": passes,
        "stages": _all_reused(held),
    }


def _all_reused(held: Manifest) -> list[dict[str, Any]]:
    return [StageReport(name, 0.0, reused=True)._asdict() for name in held["stages"]]
