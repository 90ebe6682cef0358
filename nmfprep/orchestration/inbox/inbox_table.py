"""What an operator sees of an inbox: one tick that says how each cube stands, and no heap of older ticks."""

import logging
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any, Literal, NamedTuple, cast
from uuid import UUID

from prefect.client.schemas.objects import FlowRun
from prefect.exceptions import ObjectNotFound

from nmfprep.core.errors import NmfprepError
from nmfprep.core.log import heartbeat
from nmfprep.orchestration.artifacts import show_markdown
from nmfprep.orchestration.inbox.cube_queue import runs_where
from nmfprep.orchestration.markup import literal
from nmfprep.orchestration.messenger import delete_artifacts
from nmfprep.orchestration.runs import client, this_run

NAMED = 20  # failed cubes in the run's message
LISTED = 100  # cubes under each heading of the overview
OVERDUE = timedelta(minutes=5)  # a tick that no worker has taken by then has been overtaken by this one
# Only this many of the coming ticks are renamed. Each takes a request, and the server may plan a hundred.
RENAMED = 5
DELETED_AT_ONCE = 50  # the most that the server allows
# What each outcome is shown as, with the most urgent first.
SHOWN_AS = {
    "failed": "failed",
    "refused": "refused",
    "cancelled": "cancelled",
    "busy": "running",
    "waiting": "waiting",
    "queued": "queued",
    "unmixed": "done",
    "skipped": "done",
}

log = logging.getLogger("nmfprep")


class Outcome(NamedTuple):
    kind: Literal["unmixed", "failed", "cancelled", "waiting", "queued", "busy", "refused", "skipped"]
    detail: str = ""


class InboxError(NmfprepError):
    """Some cubes of a tick failed. The others go on."""


def conclude(outcomes: dict[str, Outcome]) -> None:
    """Show the outcomes, and fail if there is a failure among them."""
    counts = Counter(SHOWN_AS[outcome.kind] for outcome in outcomes.values())
    words = [word for word in dict.fromkeys(SHOWN_AS.values()) if counts[word]]
    tally = ", ".join(f"{counts[word]} {word}" for word in words) or "no cubes"
    log.info("Cubes: %s.", tally)
    if outcomes:
        sections = [f"### {counts[word]} {word}\n\n{_lines(outcomes, word)}" for word in words]
        show_markdown("cubes", "\n\n".join(sections), f"Cubes: {tally}.")
    if this_run().auto_scheduled:
        with heartbeat(lambda: "Renaming the coming ticks in Prefect, and deleting the earlier ones."):
            _tidy_ticks(tally)
    if failed := [name for name, outcome in outcomes.items() if outcome.kind == "failed"]:
        reasons = " ".join(f"{name}: {outcomes[name].detail}" for name in failed[:NAMED])
        raise InboxError(f"{len(failed)} of {len(outcomes)} cubes failed. {reasons}")


def _lines(outcomes: dict[str, Outcome], word: str) -> str:
    """A list and not a table, whose cells the UI clips. Cubes that were done earlier are only counted."""
    lines = [
        f"- **{literal(name)}** {literal(detail)}"
        for name, (kind, detail) in outcomes.items()
        if SHOWN_AS[kind] == word and kind != "skipped"
    ]
    if len(lines) > LISTED:
        lines[LISTED:] = [f"- and {len(lines) - LISTED:,} more"]
    return "\n".join(lines)


def _tidy_ticks(tally: str) -> None:
    """Name this tick after its tally, and the coming ones after their inbox. Delete the schedule's earlier
    ticks, whose news is now stale, but keep those that failed or have subflows."""
    tick = this_run()
    client().update_flow_run(tick.id, name=f"{tick.name}: {tally}")
    others = [
        other
        for other in runs_where(
            deployment_id={"any_": [tick.deployment_id]},
            state={"type": {"any_": ["SCHEDULED", "COMPLETED", "CANCELLED"]}},
            idempotency_key={"not_any_": [tick.idempotency_key]},
        )
        if other.auto_scheduled and other.parameters.get("inbox") == tick.parameters.get("inbox")
    ]
    stale = [other.id for other in others if _is_stale(other, tick)]
    _delete_runs(_without_subflows(stale))
    coming = [
        other
        for other in reversed(others)
        if other.id not in stale and other.state and other.state.is_scheduled()
    ]
    for other in coming[:RENAMED]:
        if not other.name.startswith(tick.name):
            with suppress(ObjectNotFound):  # Another tick has deleted it.
                client().update_flow_run(other.id, name=f"{tick.name}: scheduled")


def _is_stale(other: FlowRun, tick: FlowRun) -> bool:
    assert other.state and other.expected_start_time and tick.expected_start_time
    if other.name == tick.name:  # It gave no tally, as in the first release.
        return False
    before = tick.expected_start_time if other.state.is_final() else datetime.now(UTC) - OVERDUE
    return other.expected_start_time < before


def _without_subflows(runs: list[UUID]) -> list[UUID]:
    """A subflow's record does not name its parent flow, so the runs are halved until those are found."""
    if not runs or not runs_where(parent_flow_run_id={"any_": runs}):
        return runs
    half = len(runs) // 2
    return _without_subflows(runs[:half]) + _without_subflows(runs[half:]) if half else []


def _delete_runs(runs: list[UUID]) -> None:
    """In batches, as a pause of the worker leaves a missed tick for every minute."""
    for start in range(0, len(runs), DELETED_AT_ONCE):
        batch = runs[start : start + DELETED_AT_ONCE]
        delete_artifacts(client(), *batch)
        wanted = {"flow_runs": {"id": {"any_": [str(run) for run in batch]}}}
        # Prefect's client has no method for this route.
        client().request("POST", cast(Any, "/flow_runs/bulk_delete"), json=wanted)
