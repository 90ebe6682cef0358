"""The end of a run: what it found, as one JSON object."""

from typing import Any

from nmfprep.core.errors import InputError
from nmfprep.core.notes import Note, stored_notes
from nmfprep.formats.bands import ranges_text
from nmfprep.pipeline.results.material_names import names_of
from nmfprep.pipeline.spectra.scores import score
from nmfprep.pipeline.stored_run import StoredRun
from nmfprep.store.manifest import RESULT
from nmfprep.tuning.epsilon import noise_warnings


def summarize(run: StoredRun) -> tuple[dict[str, Any], list[str]]:
    """The summary, and the codes of its warnings.

    Every key is always present. It is None if the run did not get that far, or has no such thing.
    """
    job, ingested = run.checked.job, run.ingested
    cleaning = ingested.cleaning
    records = {name: group.record for name, group in run.groups.items()}

    def of(stage: str, key: str) -> Any:
        return records.get(stage, {}).get(key)

    warnings, reference = _warnings(run), None
    try:
        if RESULT in run.groups:
            reference = score(job.scoring, ingested, run.groups[RESULT], run.checked.objects)
    except InputError as error:  # The file has changed since it was checked. That must not cost the result.
        warnings.append(Note("not-scored", f"The result is not scored against the reference. {error}"))
    if reference:
        warnings += [Note("reference", text) for text in reference["warnings"]]
    noisy = [run.bands[k] for k in of("gram", "noisy_columns") or ()]
    given_rank = None if job.method.rank == "auto" else job.method.rank
    summary = {
        "scene": run.checked.source.name,
        "input": job.input,
        "output": job.output,
        "shape": [cleaning.valid_pixels, len(cleaning.bands)],
        "masked_pixels": cleaning.masked_pixels,
        "bands_dropped": cleaning.dropped,
        "negatives": cleaning.negatives,
        "outlier_pixels": of("gram", "outliers"),
        "noisy_bands": noisy if "gram" in records else None,
        "rank": of(RESULT, "rank") or of("rank", "rank") or given_rank,
        "rank_confidence": of("rank", "confidence"),
        "rank_candidates": of("rank", "rank_candidates"),
        "sparse": run.sparse if "preprocess" in records else None,
        "preprocessed_pixels": of("preprocess", "pixels"),
        "algorithm": None if job.goal == "apply" else job.method.algorithm,
        **{
            key: of("preprocess", key)
            for key in ("epsilon", "spectral_radius", "sparsity", "violation", "optimality")
        },
        "error": of(RESULT, "unmixing_error" if job.goal == "apply" else "error"),
        **{key: of(RESULT, key) for key in ("error_plain", "error_inverse")},
        **{key: of(RESULT, key) for key in ("unmixing_error", "mean_abundances")},
        **{key: of("refine", key) for key in ("refined", "endmembers_from")},
        **{key: of(RESULT, key) for key in ("abundance_kind", "max_per_pixel", "areas_m2", "area_errors_m2")},
        **_names(run),
        "known_materials": of("refine", "known"),
        "reference": reference,
        **{key: of(RESULT, key) for key in ("doubts", "doubt_codes")},
        "notes": _notes(run, noisy, of("gram", "outliers")),
        "warnings": [str(warning) for warning in warnings],
        "passes": run.passes,
        "stages": [report._asdict() for report in run.reports.values()],
    }
    return summary, [warning.code for warning in warnings]


def _names(run: StoredRun) -> dict[str, Any]:
    if RESULT not in run.groups:
        return {"material_names": None, "library": None}
    return names_of(run, run.groups[RESULT].read("endmembers"))


def _notes(run: StoredRun, noisy_bands: list[int], outliers: int | None) -> list[str]:
    notes = [str(note) for note in (*run.ingested.scene.notes, *run.ingested.cleaning.notes)]
    for given in filter(None, (run.checked.spectra, run.checked.known, run.checked.library)):
        notes += given.notes
    if run.method.uncertainty and RESULT in run.groups:
        notes.append(
            "The errors are one standard deviation from noise. They leave out the error of the spectra."
        )
    if noisy_bands:
        notes.append(
            f"These bands hold only noise: {ranges_text(noisy_bands)}. They took no part, and the spectra are "
            "drawn straight across them."
        )
    if outliers:
        notes.append(
            f"Pixels with spikes, stripes or saturation: {outliers:,}. They did not steer the "
            "spectra and are not in the errors, but they are mapped, and flagged in `outlier`."
        )
    return notes


def _warnings(run: StoredRun) -> list[Note]:
    """The warnings of the input and of the stages, and those that follow from the result."""
    method, result = run.checked.job.method, run.groups[RESULT].record if RESULT in run.groups else {}
    warnings = list(run.ingested.cleaning.warnings)
    for group in run.groups.values():
        warnings += stored_notes(group.record.get("warnings", ()))
    for k in result.get("empty_materials", ()):
        text = f"Material {k} is empty: the data holds fewer materials than the rank."
        warnings.append(Note("empty-material", text))
    if run.checked.spectra and result["rank"] > len(run.bands) and not method.max_per_pixel:
        text = "There are more spectra than bands, so many mixtures fit equally well."
        warnings.append(Note("more-spectra-than-bands", text, "Give --max-per-pixel."))
    if {"noise", "preprocess"} <= run.groups.keys() and run.sparse == "maps" and method.epsilon != "auto":
        warnings += noise_warnings(run.noise, run.columns, method.epsilon)
    if unlit := result.get("unlit_pixels"):
        warnings.append(Note("no-signal", f"{unlit:,} pixels hold no signal, so their abundances are NaN."))
    return warnings
