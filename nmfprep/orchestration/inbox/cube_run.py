"""A cube's own flow run, which a tick has queued. It keeps the ledger itself, whatever becomes of the server."""

import time
from contextlib import AbstractContextManager, suppress
from typing import Any

from prefect import State, get_run_logger

from nmfprep.core.errors import BusyError, NmfprepError
from nmfprep.options.gates import Gates
from nmfprep.orchestration.inbox.attempts import attempt
from nmfprep.orchestration.inbox.ledger import Ledger
from nmfprep.orchestration.messenger import CancelledError
from nmfprep.orchestration.runs import ended_by, this_run
from nmfprep.orchestration.scene_tasks import run_scene
from nmfprep.pipeline.job import Job

CLAIM_SECONDS = 30.0  # a tick holds a cube's claim for a moment, to queue it or to see if its run is alive
# Prefect's events are named after the state, so these set off no automation that waits for "Failed".
STATE_NAMES = {"failed": "WillRetry", "queued": "WillRetry", "refused": "Refused", "set aside": "SetAside"}


def run_cube(job: Job, gates: Gates, ledger: Ledger) -> dict[str, Any] | State:
    """Return the summary, or the state that says what comes next."""
    with _claim(ledger):
        entry = ledger.read()
        # Otherwise an old run that is retried could leave a result of old settings under the new ones' key.
        if entry is None or entry.run != str(this_run().id):
            raise CancelledError(
                "The inbox has not given this cube to this run, or has given it to a later one. "
                "Touch the file to have it unmixed again, or use unmix-scene."
            )
        try:
            return attempt(ledger, entry, job, lambda job: run_scene(job, gates))
        except Exception as error:
            if not isinstance(error, NmfprepError):
                get_run_logger().exception("An unexpected error.")
            return ended_by(error, STATE_NAMES.get((ledger.read() or entry).outcome, "Failed"))


def _claim(ledger: Ledger) -> AbstractContextManager[object]:
    deadline = time.monotonic() + CLAIM_SECONDS
    while time.monotonic() < deadline:
        with suppress(BusyError):
            return ledger.claim()
        time.sleep(0.5)
    return ledger.claim()
