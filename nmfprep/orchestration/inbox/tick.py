"""One tick over an inbox: it lists the cubes, and starts those that are due."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from dataclasses import dataclass, replace
from typing import Any

from prefect import State

from nmfprep.core.errors import BusyError, InputError, NmfprepError
from nmfprep.execution.resources import check_compute
from nmfprep.formats.listing import Candidate, find_inputs, resolved
from nmfprep.formats.locations.files import File, files_under, is_folder, look_at, reading_errors
from nmfprep.formats.locations.urls import absolute
from nmfprep.options.gates import Gates
from nmfprep.orchestration.inbox.attempts import attempt, result_in
from nmfprep.orchestration.inbox.cube_queue import CubeQueue
from nmfprep.orchestration.inbox.ledger import Entry
from nmfprep.orchestration.inbox.overview import Outcome, conclude
from nmfprep.orchestration.inbox.standing import QUEUED, Cube, review, standing
from nmfprep.orchestration.messenger import CancelledError, cancel_subflows, show_progress, stop_if_cancelled
from nmfprep.orchestration.runs import despite_lost_lease, this_run
from nmfprep.orchestration.tasks import step
from nmfprep.pipeline.job import Job, identify
from nmfprep.pipeline.request import SPECTRA_FILES
from nmfprep.pipeline.run import digest
from nmfprep.pipeline.run_spectra import is_store, stored_spectra
from nmfprep.store.manifest import store_location

SECOND_LOOK_SECONDS = 1.0  # at least, between two listings that must agree before a cube is taken
AT_ONCE = 4  # cubes on a cluster that was named. A local cluster takes the whole machine for its one cube.
QUEUED_PER_PLACE = 25  # runs; more than one place gets through between two ticks

log = logging.getLogger("nmfprep")


def run_tick(
    folders: Job, gates: Gates, settle_seconds: float, at_once: int | None, unmix: Callable[[Job], State]
) -> dict[str, str]:
    """``folders`` is the job for every cube, with the inbox as input and the outbox as output.

    ``unmix`` runs one cube as a subflow, where no deployment can take it. Returns what became of each cube.
    """
    if not folders.input:
        raise InputError("No inbox was named.")
    folders = replace(folders, input=absolute(folders.input), output=store_location(folders.output))
    if resolved(folders.input).startswith(resolved(folders.output)):
        raise InputError(f"The inbox is, or lies in, the outbox {folders.output}. Choose another outbox.")
    cubes = step("look", lambda: list_cubes(folders, gates)).value
    listed = time.monotonic()
    tick = _Tick(folders, at_once or (AT_ONCE if folders.compute.cluster else 1), unmix)

    if queue := CubeQueue.find(folders.output, _options(folders, gates)):
        queue.limit(tick.at_once)
        queue.end_dead_runs()
    show_progress(f"{len(cubes):,} cubes")
    review(cubes, folders.output, queue)
    due = _settled([cube for cube in cubes if cube.outcome is None], folders, settle_seconds, listed)
    due.sort(key=lambda cube: cube.found.size)  # Small cubes do not wait for large ones.
    if queue is None:
        tick.unmix_here(due)
    else:
        tick.hand_over(due, queue, queued=sum(cube.outcome == QUEUED for cube in cubes))
    stop_if_cancelled()

    outcomes = {cube.name: cube.outcome for cube in cubes if cube.outcome is not None}
    conclude(outcomes)
    return {name: outcome.kind for name, outcome in outcomes.items()}


def list_cubes(folders: Job, gates: Gates) -> list[Cube]:
    """Each with a key for all that decides its outcome. A fault in the options fails the tick at once."""
    check_compute(folders.compute, 0)
    beside = {option: _files_at(location) for option, location in _option_files(folders).items()}
    groups = [group.model_dump(exclude_defaults=True) for group in (folders.method, folders.reading, gates)]
    spectra = folders.spectra
    if spectra and is_store(store_location(spectra)):
        spectra = stored_spectra(store_location(spectra)).key
    elif spectra:
        beside["spectra"] = _files_at(spectra)
    mask = beside["mask"][0].version if "mask" in beside else None
    # A refusal may be for want of memory. A scheduler's address decides nothing, and may change daily.
    # The form is that of the first release, so that its keys hold.
    asked = groups, mask, spectra, folders.compute.memory_limit
    changes = digest([(file.size, file.version, file.change) for files in beside.values() for file in files])
    return [
        Cube(found, folders.output, digest(found.stamp, asked), digest(found.change, changes))
        for found in _listing(folders)
    ]


def _option_files(folders: Job) -> dict[str, str]:
    """The options that name a file to read with each cube."""
    spectra = {name: location for name in SPECTRA_FILES if (location := getattr(folders.method, name))}
    return folders.reading.files() | spectra


def _files_at(location: str) -> list[File]:
    location = absolute(location)
    with reading_errors(location, "a file"):
        return (is_folder(location) and files_under(location)) or [look_at(location)]


def _listing(folders: Job) -> list[Candidate]:
    not_cubes = [folders.output, folders.spectra, *_option_files(folders).values()]
    return find_inputs(folders.input, filter(None, not_cubes))


def _options(folders: Job, gates: Gates) -> dict[str, Any]:
    """As parameters of a cube's own run."""
    groups = {
        "method": folders.method,
        "reading": folders.reading,
        "compute": folders.compute,
        "gates": gates,
    }
    options = {name: group.model_dump(mode="json", exclude_defaults=True) for name, group in groups.items()}
    return {"spectra": folders.spectra, **options}


def _settled(cubes: list[Cube], folders: Job, settle_seconds: float, listed: float) -> list[Cube]:
    """A copy may keep its source's times, or come from a fast clock, so the inbox is also listed again."""
    old = {cube.found for cube in cubes if abs(time.time() - cube.found.modified) >= settle_seconds}
    if old:
        time.sleep(max(0.0, listed + SECOND_LOOK_SECONDS - time.monotonic()))
        old &= set(step("look again", lambda: _listing(folders)).value)
    for cube in cubes:
        if cube.found not in old:
            cube.outcome = Outcome("waiting", "It may still be being copied.")
        elif cube.name != cube.name.encode(errors="replace").decode():
            cube.outcome = Outcome("refused", "Its name is not UTF-8 text. Rename it.")
    return [cube for cube in cubes if cube.outcome is None]


@dataclass(frozen=True)
class _Tick:
    folders: Job
    at_once: int
    unmix: Callable[[Job], State]

    def _job(self, cube: Cube) -> Job:
        return replace(self.folders, input=cube.found.location, output=cube.store)

    def _start(self, cube: Cube, start: Callable[[Cube, Entry], Outcome]) -> None:
        """Claim the cube, and hand it to ``start`` with the entry for its next attempt."""

        def decide(cube: Cube) -> Outcome:
            with cube.ledger.claim():
                before = cube.entry
                if (now := cube.ledger.read()) != before:  # Another tick was quicker.
                    cube.entry = now
                    if now is None or now.outcome != "finished" or not cube.current_entry():
                        raise BusyError
                    return Outcome("skipped")
                # A run that was cut short after its result still owes its report and its gates.
                if (before is None or before.outcome == "finished") and self._is_done(cube):
                    cube.ledger.write(Entry(cube.key, "finished", change=cube.change))
                    return Outcome("skipped")
                return start(cube, cube.current_entry() or Entry(cube.key, "queued", change=cube.change))

        stop_if_cancelled()
        cube.conclude(decide)
        if cube.outcome is not None and cube.outcome.kind != "skipped":
            level = logging.ERROR if cube.outcome.kind == "failed" else logging.INFO
            log.log(level, "%s: %s. %s", cube.name, *cube.outcome)

    def _is_done(self, cube: Cube) -> bool:
        with suppress(NmfprepError):  # The cube's run will meet it too, and show it.
            return result_in(cube.store) is not None and identify(self._job(cube)).is_done()
        return False

    def hand_over(self, due: list[Cube], queue: CubeQueue, queued: int) -> None:
        """A tick of the schedule only queues the runs. Whoever starts a tick by hand gets their outcome."""
        runs: dict[str, Cube] = {}

        def submit(cube: Cube, entry: Entry) -> Outcome:
            again = entry.run if cube.state is not None and entry.run else None
            run = queue.submit(cube.name, cube.found.location, again)
            cube.ledger.write(entry._replace(outcome="queued", run=run))
            runs[run] = cube
            return QUEUED

        by_hand = not this_run().auto_scheduled
        for cube in due:
            if by_hand or queued + len(runs) < QUEUED_PER_PLACE * self.at_once:
                self._start(cube, submit)
            else:
                cube.outcome = Outcome("waiting", "The queue is full.")
        if by_hand:
            for run, state in queue.wait_for(list(runs)).items():
                cube = runs[run]
                cube.entry, cube.state = cube.ledger.read(), state
                cube.conclude(standing)  # It takes the alert, which this tick is about to give.
                cube.outcome = _outcome_of(state, cube)

    def unmix_here(self, due: list[Cube]) -> None:
        """As subflows in this process. A cube that may have killed it before gets it to itself, and last."""
        suspects = {cube.name for cube in due if (entry := cube.current_entry()) and entry.strikes}
        together = [cube for cube in due if cube.name not in suspects]
        if self.at_once > 1 and len(together) > 1:
            self._in_threads(together)
        for cube in sorted(due, key=lambda cube: cube.name in suspects):
            if cube.outcome is None:
                self._start(cube, self._as_subflow)

    def _in_threads(self, cubes: list[Cube]) -> None:
        with ThreadPoolExecutor(self.at_once) as pool:
            futures = [pool.submit(copy_context().run, self._start, cube, self._as_subflow) for cube in cubes]
            try:
                despite_lost_lease(lambda: [future.result() for future in futures])
            except BaseException:  # A signal reaches only this thread.
                cancel_subflows()
                raise

    def _as_subflow(self, cube: Cube, entry: Entry) -> Outcome:
        def unmix(job: Job) -> None:
            state = self.unmix(job)
            if state.is_cancelled():
                raise CancelledError
            if not state.is_completed():
                state.result()

        try:
            attempt(cube.ledger, entry._replace(run=""), self._job(cube), unmix)
        except CancelledError:
            return Outcome("cancelled", "The next tick resumes it.")
        except BusyError:
            raise
        except Exception as error:
            failed = cube.ledger.read() or entry
            cube.ledger.write(failed._replace(alert=False))  # This tick gives it.
            return Outcome("failed", failed.reason or str(error))
        return Outcome("unmixed", cube.store)


def _outcome_of(state: State, cube: Cube) -> Outcome:
    if state.is_completed():
        return Outcome("unmixed", cube.store)
    return Outcome("cancelled" if state.is_cancelled() else "failed", state.message or "")
