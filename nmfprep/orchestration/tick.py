"""One tick over an inbox: which cubes are due, and what became of each."""

import logging
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from prefect import State

from nmfprep.core.errors import BusyError, CertificateError, InputError, NmfprepError
from nmfprep.execution.resources import check_compute
from nmfprep.formats.listing import Candidate, find_inputs, resolved
from nmfprep.formats.locations.files import look_at, reading_errors
from nmfprep.formats.locations.urls import absolute
from nmfprep.options.gates import Gates
from nmfprep.orchestration.artifacts import show_table
from nmfprep.orchestration.ledger import Entry, Ledger
from nmfprep.orchestration.quality_gates import GateError
from nmfprep.orchestration.runs import stop_if_cancelled
from nmfprep.orchestration.tasks import step
from nmfprep.pipeline.job import Job, digest, identify
from nmfprep.pipeline.spectra import stored_spectra
from nmfprep.store.manifest import RESULT, Manifest, current_run, read_manifest, store_location

SECOND_LOOK_SECONDS = 1.0  # at least, between two listings that must agree before a cube is taken
LASTING = (InputError, CertificateError, GateError)  # these would recur until the cube or the options change
NAMED = 20  # failed cubes in the run's message; the table has them all

log = logging.getLogger("nmfprep")


class Outcome(NamedTuple):
    kind: Literal["unmixed", "failed", "cancelled", "waiting", "busy", "refused", "skipped"]
    detail: str = ""


class InboxError(NmfprepError):
    """Some cubes of a tick failed. The others were done."""


def run_tick(
    folders: Job, gates: Gates, settle_seconds: float, unmix: Callable[[Job], State]
) -> dict[str, str]:
    """``folders`` is the job for every cube, with the inbox as input and the outbox as output.

    ``unmix`` runs one cube as a subflow. Returns what became of each cube.
    """
    if not folders.input:
        raise InputError("No inbox was named.")
    folders = replace(folders, input=absolute(folders.input), output=store_location(folders.output))
    if resolved(folders.input).startswith(resolved(folders.output)):
        raise InputError(f"The inbox is, or lies in, the outbox {folders.output}. Choose another outbox.")
    asked, cubes = step("look", lambda: (_asked_for(folders, gates), _cubes(folders))).value
    tick = _Tick(folders, asked, settle_seconds, unmix, time.monotonic())

    outcomes = {}
    for cube in cubes:
        try:
            outcome = tick.handle(cube)
        except NmfprepError as error:
            stop_if_cancelled()
            outcome = Outcome("failed", str(error))
        if outcome.kind not in ("skipped", "refused"):
            level = logging.ERROR if outcome.kind == "failed" else logging.INFO
            log.log(level, "%s: %s. %s", cube.relative, *outcome)
        outcomes[cube.relative] = outcome
    stop_if_cancelled()
    _conclude(outcomes)
    return {name: outcome.kind for name, outcome in outcomes.items()}


def _asked_for(folders: Job, gates: Gates) -> Any:
    """All that decides a cube's outcome, but for the cube. A fault in it fails the tick at once."""
    check_compute(folders.compute, 0)
    if mask := folders.reading.mask:
        with reading_errors(mask, "a file"):
            mask = look_at(absolute(mask)).version
    groups = (folders.method, folders.reading, gates)
    spectra = folders.spectra and stored_spectra(store_location(folders.spectra)).key
    # A refusal may be for want of memory. A scheduler's address decides nothing, and may change daily.
    memory = folders.compute.memory_limit
    return [group.model_dump(exclude_defaults=True) for group in groups], mask, spectra, memory


def _cubes(folders: Job) -> list[Candidate]:
    return find_inputs(folders.input, filter(None, [folders.output, folders.spectra, folders.reading.mask]))


def _result_in(store: str) -> Manifest | None:
    with suppress(InputError):
        run = current_run(store, read_manifest(store))
        return run if run is not None and RESULT in run["stages"] else None
    return None


@dataclass(frozen=True)
class _Tick:
    folders: Job
    asked: Any
    settle_seconds: float
    unmix: Callable[[Job], State]
    listed: float  # on the monotonic clock

    def handle(self, cube: Candidate) -> Outcome:
        # The whole name is kept, so that a.npy and a.tif do not share a store.
        job = replace(self.folders, input=cube.location, output=f"{self.folders.output}/{cube.relative}.zarr")
        ledger, key = Ledger(self.folders.output, cube.relative), digest(cube.stamp, self.asked)
        if known := _known(ledger.read(), key, job):
            return known
        stop_if_cancelled()
        if not self._has_settled(cube):
            return Outcome("waiting", "It may still be being copied.")
        try:
            with ledger.claim():
                return _known(ledger.read(), key, job) or self._unmix(job, ledger, key)
        except BusyError:
            return Outcome("busy", "Another run has it in hand.")

    def _has_settled(self, cube: Candidate) -> bool:
        """A copy may keep its source's times, or come from a fast clock, so it is also listed again."""
        if abs(time.time() - cube.modified) < self.settle_seconds:
            return False
        time.sleep(max(0.0, self.listed + SECOND_LOOK_SECONDS - time.monotonic()))
        return cube in _cubes(self.folders)

    def _unmix(self, job: Job, ledger: Ledger, key: str) -> Outcome:
        before, held = ledger.read(), _result_in(job.output)
        # A run that was cut short after its result still owes its report and its gates.
        if held and (before is None or before.outcome == "finished"):
            with suppress(NmfprepError):  # The subflow will meet it too, and show it.
                if identify(job).is_done():
                    ledger.write(Entry(key, "finished"))
                    return Outcome("skipped")
        ledger.write(Entry(key, "started"))
        # Only this cube's own earlier result gives way.
        own = held is not None and resolved(held["input"]["location"]) == resolved(job.input)
        state = self.unmix(replace(job, overwrite=own))
        if state.is_completed():
            ledger.write(Entry(key, "finished"))
            return Outcome("unmixed", job.output)
        if state.is_cancelled():
            return Outcome("cancelled", "The next tick resumes it.")
        error = state.result(raise_on_failure=False)
        if isinstance(error, BusyError):
            raise error
        if isinstance(error, LASTING):
            ledger.write(Entry(key, "refused", str(error)))
        return Outcome("failed", str(error) or repr(error))


def _known(entry: Entry | None, key: str, job: Job) -> Outcome | None:
    """What an earlier tick made of these very files, if that still holds. Nothing of the cube is read."""
    if entry is None or entry.key != key:
        return None
    if entry.outcome == "refused":
        return Outcome("refused", entry.reason)
    return Outcome("skipped") if entry.outcome == "finished" and _result_in(job.output) else None


def _conclude(outcomes: dict[str, Outcome]) -> None:
    counts = Counter(outcome.kind for outcome in outcomes.values())
    tally = ", ".join(f"{count} {kind}" for kind, count in counts.items()) or "none"
    log.info("Cubes: %s.", tally)
    rows = [
        {"Cube": name, "Outcome": kind, "Detail": detail}
        for name, (kind, detail) in outcomes.items()
        if kind != "skipped"
    ]
    if rows:
        show_table("cubes", rows, f"Cubes: {tally}.")
    if failed := [name for name, outcome in outcomes.items() if outcome.kind == "failed"]:
        reasons = " ".join(f"{name}: {outcomes[name].detail}" for name in failed[:NAMED])
        raise InboxError(f"{len(failed)} of {len(outcomes)} cubes failed. {reasons}")
