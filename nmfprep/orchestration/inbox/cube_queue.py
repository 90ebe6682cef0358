"""The deployment whose runs are an inbox's cubes. Its work queue limits how many run at once."""

import time
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import Any, Self
from uuid import UUID

from prefect import State
from prefect.client.schemas.filters import FlowFilter, FlowRunFilter, WorkPoolFilter
from prefect.client.schemas.objects import FlowRun
from prefect.client.schemas.responses import DeploymentResponse
from prefect.client.schemas.sorting import FlowRunSort
from prefect.states import Cancelled, Completed, Crashed, Scheduled

from nmfprep.core.errors import BusyError
from nmfprep.orchestration.inbox.ledger import Ledger
from nmfprep.orchestration.messenger import stop_if_cancelled
from nmfprep.orchestration.runs import client, this_run

FLOW, QUEUE = "unmix-cube", "cubes"  # the queue is named in deploy/prefect.yaml
PAGE = 200  # the most runs that the server lists at once
START_SECONDS = 600.0  # for a run to get from its worker to its cube's claim
POLL_SECONDS = 2.0
DIED = "Its process died, perhaps for lack of memory."


class CubeQueue:
    def __init__(self, deployment: DeploymentResponse, outbox: str, options: dict[str, Any]) -> None:
        self._deployment, self._outbox, self._options = deployment, outbox, options

    @classmethod
    def find(cls, outbox: str, options: dict[str, Any]) -> Self | None:
        """The one in this tick's work pool, whose workers see the same folders."""
        if (pool := this_run().work_pool_name) is None:
            return None
        found = client().read_deployments(
            flow_filter=FlowFilter.model_validate({"name": {"any_": [FLOW]}}),
            work_pool_filter=WorkPoolFilter.model_validate({"name": {"any_": [pool]}}),
        )
        return cls(found[0], outbox, options) if found else None

    def limit(self, at_once: int) -> None:
        """A queue of another name may hold other runs too, and is the operator's to limit."""
        deployment = self._deployment
        if deployment.work_queue_name == QUEUE:
            queue = client().read_work_queue_by_name(QUEUE, deployment.work_pool_name)
            if queue.concurrency_limit != at_once:
                client().update_work_queue(queue.id, concurrency_limit=at_once)

    def states(self, runs: Iterable[str]) -> dict[str, State]:
        """Of those runs that still exist."""
        wanted = list(runs)
        pages = (wanted[start : start + PAGE] for start in range(0, len(wanted), PAGE))
        return {
            str(run.id): run.state for page in pages for run in runs_where(id={"any_": page}) if run.state
        }

    def submit(self, cube: str, location: str, again: str | None) -> str:
        """Queue a new run, or the run ``again`` once more, and return its id."""
        parameters = {"input": location, "outbox": self._outbox, "cube": cube, **self._options}
        queued: State = Scheduled(name="Queued")  # A run that is named Scheduled soon shows as late.
        if again is None:
            new = client().create_flow_run_from_deployment(
                self._deployment.id, parameters=parameters, state=queued, name=cube
            )
            return str(new.id)
        client().update_flow_run(UUID(again), parameters=parameters)  # The cluster may have moved.
        client().set_flow_run_state(again, queued, force=True)
        return again

    def wait_for(self, runs: list[str]) -> dict[str, State]:
        while True:
            states = self.states(runs)
            if all(state.is_final() for state in states.values()):
                return states
            stop_if_cancelled()
            time.sleep(POLL_SECONDS)
            self.end_dead_runs()

    def end_dead_runs(self) -> None:
        """A run whose process or server died stays "Running", and would keep its place in the queue."""
        for run in runs_where(
            deployment_id={"any_": [self._deployment.id]},
            state={"type": {"any_": ["PENDING", "RUNNING", "CANCELLING"]}},
        ):
            if run.parameters.get("outbox") == self._outbox:
                ledger = Ledger(self._outbox, run.parameters["cube"])
                try:
                    with ledger.claim():
                        state = _last_state(run, ledger)
                except BusyError:
                    continue
                if state is not None:
                    client().set_flow_run_state(run.id, state, force=True)


def _last_state(run: FlowRun, ledger: Ledger) -> State | None:
    """Of a run that does not hold its cube's claim. None if it may be just before that, or just after."""
    assert run.state is not None
    entry = ledger.read()
    outcome = entry.outcome if entry is not None and entry.run == str(run.id) else None
    if outcome != "started" and datetime.now(UTC) - run.state.timestamp < timedelta(seconds=START_SECONDS):
        return None
    if run.state.is_cancelling():
        return Cancelled()
    return Completed() if outcome == "finished" else Crashed(message=DIED)


def runs_where(**conditions: Any) -> list[FlowRun]:
    """The latest page of them."""
    wanted = FlowRunFilter.model_validate(conditions)
    return client().read_flow_runs(
        flow_run_filter=wanted, sort=FlowRunSort.EXPECTED_START_TIME_DESC, limit=PAGE
    )
