"""What a run was asked to do, and every check that can be made before anything is started or written."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from nmfprep.core.budget import check_fit, machine_memory
from nmfprep.core.errors import InputError
from nmfprep.execution.resources import check_compute
from nmfprep.factorization.search import check_rank
from nmfprep.formats.cleaning.survey import Cleaning
from nmfprep.formats.inspection import survey_file
from nmfprep.formats.locations.urls import absolute, is_remote, refuse_credentials
from nmfprep.formats.opening import open_source
from nmfprep.formats.source import Source
from nmfprep.options.compute import Compute
from nmfprep.options.method import Method
from nmfprep.options.reading import Reading
from nmfprep.options.scoring import Scoring
from nmfprep.pipeline.identity import Identity
from nmfprep.pipeline.plan import plan_blocks
from nmfprep.pipeline.reference_scores import check_scoring
from nmfprep.pipeline.request import Request
from nmfprep.pipeline.run import digest as digest
from nmfprep.pipeline.spectra import StoredSpectra, check_bands, stored_spectra
from nmfprep.pipeline.stages.gram_stage import needs_gram
from nmfprep.preprocessing.subset import subset_size
from nmfprep.store.manifest import current_run, read_manifest, store_location

SURVEY_FIRST = 2**26  # a local input with no more values is read before a server or cluster is started


@dataclass(frozen=True)
class Job:
    """A request. ``spectra`` is the finished run whose endmembers an "apply" job uses."""

    input: str
    output: str
    goal: Literal["run", "preprocess", "apply"] = "run"
    method: Method = field(default_factory=Method)
    reading: Reading = field(default_factory=Reading)
    compute: Compute = field(default_factory=Compute)
    scoring: Scoring = field(default_factory=Scoring)
    overwrite: bool = False
    spectra: str | None = None


@dataclass(frozen=True)
class Checked:
    """A job that passed `check`, with absolute locations and its input open."""

    job: Job
    source: Source
    spectra: StoredSpectra | None
    request: Request

    @property
    def data_bytes(self) -> int:
        lines, samples, bands = self.source.shape
        return 8 * lines * samples * bands

    @property
    def settings(self) -> dict[str, Any]:
        return self.request.settings()

    def is_done(self) -> bool:
        """Whether the output is known to hold this very result. No large or remote input is read for it."""
        return self.request.is_met_by(current_run(self.job.output, read_manifest(self.job.output)))


def identify(job: Job, source: Source | None = None) -> Checked:
    """Open the input, which is enough to tell what is asked for.

    ``source`` is an input that is already open, with the options applied. ``job.input`` is then only a label.
    """
    files = {**job.reading.files(), **job.scoring.model_dump()}
    for location in filter(None, [None if source else job.input, *files.values()]):
        refuse_credentials(location)
    files = {name: location and absolute(location) for name, location in files.items()}
    job = replace(
        job,
        input=job.input if source else job.input and absolute(job.input),
        output=store_location(job.output),
        reading=job.reading.model_copy(update={name: files.pop(name) for name in job.reading.files()}),
        scoring=Scoring(**files),
        spectra=job.spectra and store_location(job.spectra),
    )
    if job.output in (job.input, job.spectra) or any(
        job.output.startswith(f"{read}/") for read in (job.input, job.spectra) if read
    ):
        raise InputError(f"The output {job.output} would lie in what is being read. Choose another.")
    if job.input.startswith(f"{job.output}/"):
        raise InputError(
            f"The input lies in the output {job.output}, which a run may rewrite. Choose another."
        )
    spectra = stored_spectra(job.spectra) if job.spectra else None
    location = None if source else job.input
    source = source or open_source(job.input, job.reading)
    source = spectra.align(source) if spectra else source
    request = Request(
        Identity(source, location, job.reading, is_quick=_is_quick(source)),
        job.input,
        job.output,
        None if spectra else job.method,
        spectra,
        overwrite=job.overwrite,
        replaces=job.goal != "preprocess",
    )
    return Checked(job, source, spectra, request)


def _is_quick(source: Source) -> bool:
    is_fetched = not source.in_memory and any(is_remote(file.location) for file in source.files)
    return not is_fetched and math.prod(source.shape) <= SURVEY_FIRST


def check(job: Job, source: Source | None = None) -> Checked:
    """Refuse, with an `InputError`, all that can be seen to be wrong without a cluster."""
    checked = identify(job, source)
    job, source = checked.job, checked.source
    if job.goal == "preprocess" and job.method.algorithm != "pre-nmf":
        raise InputError(f"--algorithm {job.method.algorithm} has no preprocessing. Use `nmfprep run`.")
    manifest = read_manifest(job.output, repairing=job.overwrite)
    checked.request.check_replaceable(current_run(job.output, manifest))
    memory = check_compute(job.compute, checked.data_bytes)
    check_scoring(job.scoring, source, job.reading)
    lines, samples, bands = source.shape
    if checked.request.identity.is_quick:
        check_cleaned(checked, survey_file(source, job.reading), memory)
    else:
        _check_shape(checked, (lines * samples, bands - len(source.scene.bad_bands)), memory)
    if memory is not None:
        plan_blocks(source, memory, 1)
    return checked


def check_cleaned(checked: Checked, cleaning: Cleaning, task_memory: int | None) -> None:
    """The checks that need to know which pixels and bands are used."""
    if checked.spectra:
        check_bands(checked.spectra, cleaning, checked.source.name)
    _check_shape(checked, (cleaning.valid_pixels, len(cleaning.bands)), task_memory)
    if isinstance(subset := checked.job.method.subset, list) and (lost := set(subset) - set(cleaning.bands)):
        raise InputError(
            f"--subset names band {min(lost)}, which {checked.source.name} lacks or does not use."
        )


def _check_shape(checked: Checked, shape: tuple[int, int], task_memory: int | None) -> None:
    if checked.spectra:
        return
    method = checked.job.method
    if method.rank != "auto":
        check_rank(method.rank, shape)
    k = min(subset_size(method, checked.source.shape[2]), shape[1]) if needs_gram(method) else 0
    check_fit(shape, k, machine_memory(), "this machine")
    if task_memory is not None:
        check_fit(shape, k, task_memory, "a worker's task")
