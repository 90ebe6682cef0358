"""What a run was asked to do, and every check that can be made before anything is started or written."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from nmfprep.core.budget import check_fit, machine_memory
from nmfprep.core.errors import InputError
from nmfprep.execution.resources import check_compute
from nmfprep.factorization.search import check_rank
from nmfprep.formats.cleaning.survey import Cleaning
from nmfprep.formats.inspection import survey_file
from nmfprep.formats.locations.urls import absolute, refuse_credentials
from nmfprep.formats.opening import open_source
from nmfprep.formats.source import Source
from nmfprep.options.compute import Compute
from nmfprep.options.method import Method
from nmfprep.options.reading import Reading
from nmfprep.options.scoring import Scoring
from nmfprep.pipeline.plan import plan_blocks
from nmfprep.pipeline.reference_scores import check_scoring
from nmfprep.pipeline.run import digest
from nmfprep.pipeline.spectra import StoredSpectra, check_bands, stored_spectra
from nmfprep.pipeline.stages.gram_stage import needs_gram
from nmfprep.preprocessing.subset import subset_size
from nmfprep.store.grid import windows
from nmfprep.store.manifest import RESULT, Manifest, current_run, read_manifest, store_location

SURVEY_FIRST = 2**26  # an input with no more values is surveyed before a server or cluster is started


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

    @property
    def data_bytes(self) -> int:
        lines, samples, bands = self.source.shape
        return 8 * lines * samples * bands

    @cached_property
    def fingerprint(self) -> str:
        source = self.source
        if source.files:
            return source.fingerprint
        content = hashlib.sha256(repr((source.shape, source.dtype, source.scene)).encode())
        for window in windows(source.shape, (source.tile[0], *source.shape[1:])):
            values, keep = source.window(*window)()
            content.update(values if keep is None else np.where(keep[:, :, None], values, np.nan))
        return f"sha256:{content.hexdigest()}"

    @property
    def input_key(self) -> str:
        """Names the cleaned input. The fingerprint covers the mask's content, so its path does not count."""
        reading = self.job.reading.model_dump(exclude_defaults=True, exclude={"mask"})
        return digest(self.fingerprint, reading, self.spectra and self.spectra.bands)

    @property
    def settings(self) -> dict[str, Any]:
        method = {} if self.spectra else self.job.method.model_dump()
        return {**method, **self.job.reading.model_dump()}

    @property
    def request(self) -> str:
        """Names the result that is asked for."""
        method = self.job.method.model_dump(exclude_defaults=True)
        return digest(self.input_key, self.spectra.key if self.spectra else method)

    def is_done(self) -> bool:
        """Whether the output already holds this very result."""
        run = current_run(self.job.output, read_manifest(self.job.output))
        return run is not None and RESULT in run["stages"] and run["request"] == self.request


def identify(job: Job, source: Source | None = None) -> Checked:
    """Open the input, which is enough to tell what is asked for.

    ``source`` is an input that is already open, with the options applied. ``job.input`` is then only a label.
    """
    files = {"mask": job.reading.mask, **job.scoring.model_dump()}
    for location in filter(None, [None if source else job.input, *files.values()]):
        refuse_credentials(location)
    files = {name: location and absolute(location) for name, location in files.items()}
    job = replace(
        job,
        input=job.input if source else job.input and absolute(job.input),
        output=store_location(job.output),
        reading=job.reading.model_copy(update={"mask": files.pop("mask")}),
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
    source = source or open_source(job.input, job.reading)
    return Checked(job, spectra.align(source) if spectra else source, spectra)


def check(job: Job, source: Source | None = None) -> Checked:
    """Refuse, with an `InputError`, all that can be seen to be wrong without a cluster."""
    checked = identify(job, source)
    job, source = checked.job, checked.source
    if job.goal == "preprocess" and job.method.algorithm != "pre-nmf":
        raise InputError(f"--algorithm {job.method.algorithm} has no preprocessing. Use `nmfprep run`.")
    check_replaceable(checked, current_run(job.output, read_manifest(job.output)))
    memory = check_compute(job.compute, checked.data_bytes)
    check_scoring(job.scoring, source, job.reading)
    lines, samples, bands = source.shape
    if checked.data_bytes <= 8 * SURVEY_FIRST:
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


def check_replaceable(checked: Checked, held: Manifest | None) -> None:
    """A finished result gives way only to ``overwrite``."""
    job = checked.job
    if held is None or RESULT not in held["stages"] or job.overwrite or held["request"] == checked.request:
        return
    if held["input"]["fingerprint"] != checked.fingerprint:
        same_place = held["input"]["location"] == job.input
        why = (
            "from this input before it changed"
            if same_place
            else f"from another input, {held['input']['location']}"
        )
    elif job.goal == "preprocess":
        return  # It adds stages, and leaves the result alone.
    else:
        old = held["settings"]
        changes = [
            f"{name} {old[name]}" for name, new in checked.settings.items() if old.get(name, new) != new
        ]
        why = f"made with {', '.join(changes) or 'other settings'}"
    raise InputError(
        f"{job.output} holds a finished result, {why}. Give --overwrite to replace it (stages that still "
        "apply are reused), or choose another output."
    )
