"""The end of a run: what it found, as one JSON object, and its publication in the store."""

import logging
import platform
from importlib import metadata
from typing import Any

import nmfprep
from nmfprep.core.errors import InputError
from nmfprep.pipeline.reference_scores import score
from nmfprep.pipeline.run import Run
from nmfprep.pipeline.stages import stages_of
from nmfprep.store.manifest import RESULT

log = logging.getLogger("nmfprep")
_PACKAGES = ("numpy", "scipy", "numba", "daqp", "osqp", "zarr", "dask", "distributed", "prefect")


def summarize(run: Run) -> dict[str, Any]:
    """Every key is always present; it is None where the run did not get that far, or has no such thing."""
    job, ingested = run.checked.job, run.ingested
    cleaning = ingested.cleaning
    records = {name: group.record for name, group in run.groups.items()}

    def of(stage: str, key: str) -> Any:
        return records.get(stage, {}).get(key)

    warnings = [
        *cleaning.warnings,
        *(text for record in records.values() for text in record.get("warnings", ())),
    ]
    if unlit := of(RESULT, "unlit_pixels"):
        warnings.append(f"{unlit:,} pixels hold no signal, so their abundances are NaN.")
    reference = None
    try:
        reference = score(job.scoring, ingested, run.groups[RESULT]) if RESULT in run.groups else None
    except InputError as error:  # The file has changed since it was checked. That must not cost the result.
        warnings.append(f"The result is not scored against the reference. {error}")
    warnings += reference["warnings"] if reference else []
    return {
        "scene": run.checked.source.name,
        "input": job.input,
        "output": job.output,
        "shape": [cleaning.valid_pixels, len(cleaning.bands)],
        "masked_pixels": cleaning.masked_pixels,
        "bands_dropped": cleaning.dropped,
        "negatives": cleaning.negatives,
        "rank": of(RESULT, "rank")
        or of("rank", "rank")
        or (None if job.method.rank == "auto" else job.method.rank),
        "rank_confidence": of("rank", "confidence"),
        **{
            key: of("preprocess", key)
            for key in ("epsilon", "spectral_radius", "sparsity", "violation", "optimality")
        },
        "error": of(RESULT, "unmixing_error") if job.goal == "apply" else of("postprocess", "error"),
        **{key: of("postprocess", key) for key in ("error_plain", "error_inverse")},
        **{key: of(RESULT, key) for key in ("unmixing_error", "mean_abundances")},
        "refined": of("refine", "refined"),
        "reference": reference,
        "notes": [*ingested.scene.notes, *cleaning.notes],
        "warnings": warnings,
        "stages": [report._asdict() for report in run.reports.values()],
    }


def publish(run: Run) -> dict[str, Any]:
    """Make the finished stages the store's run, delete those that nothing needs, and return the summary."""
    checked, summary = run.checked, summarize(run)
    stages = {stage.name: run.groups[stage.name].path for stage in stages_of(checked)}
    # The matched spectra are kept for the report to draw, and are too long to print.
    curves = summary["reference"] and summary["reference"].pop("curves")
    held = run.store.run()
    if RESULT in stages or held is None or RESULT not in held["stages"]:
        run.store.publish(
            {
                "goal": checked.job.goal,
                "request": checked.request,
                "input": {"location": checked.job.input, "fingerprint": checked.source.fingerprint},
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


def complete(run: Run) -> dict[str, Any]:
    """Run every stage here and now, and publish."""
    for stage in stages_of(run.checked):
        run.execute(stage)
    return publish(run)


def _versions() -> dict[str, str]:
    found = {name: metadata.version(name) for name in _PACKAGES}
    return {"nmfprep": nmfprep.__version__, "python": platform.python_version(), **found}
