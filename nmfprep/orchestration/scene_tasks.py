"""One scene or many, inside a flow run: its stages as a graph of tasks, and then what the operator gets to see."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from nmfprep.core.errors import StoreError
from nmfprep.options.gates import Gates, check_gates
from nmfprep.orchestration.artifacts import show_result, show_scenes, show_summary
from nmfprep.orchestration.session import Session
from nmfprep.orchestration.tasks import Done, connect_step, stage_step, step
from nmfprep.pipeline.completion import keep_earlier, publish_job, stages_of
from nmfprep.pipeline.engine.run import Stage
from nmfprep.pipeline.job import Job, check
from nmfprep.pipeline.results.earlier import is_by_other_code
from nmfprep.pipeline.scenes.job import CheckedScenes, check_inputs, scenes_error
from nmfprep.pipeline.scenes.summary import failures


def run_scene(job: Job, gates: Gates, inputs: str | list[str] | None = None) -> dict[str, Any]:
    """Check the job, carry it out, and return its summary. ``inputs`` may hold many scenes, in place of the job's."""
    checked = step("check", lambda: check(job) if inputs is None else check_inputs(job, inputs))
    with Session(checked.value) as session:
        published = run_stages(session, checked)
    if faults := failures(published.value):
        raise scenes_error(faults)
    if gates != Gates():
        step("gates", lambda: check_gates(gates, published.value), published)
    return published.value


def run_stages(session: Session, *after: Done[Any]) -> Done[dict[str, Any]]:
    """The task that published the result, with the summary as its value."""
    stages = stages_of(session.checked)
    session.expect(stages)
    connected = connect_step(session, *after)
    published = _keep(session, stages, connected) or _compute(session, stages, connected)
    if session.watched:
        show = show_summary if session.checked.job.goal == "preprocess" else show_result
        show = show_scenes if isinstance(session.checked, CheckedScenes) else show
        step("report", lambda: show(published.value), published)
    return published


def _keep(session: Session, stages: Sequence[Stage], connected: Done[None]) -> Done[Any] | None:
    """The task that found an earlier release's result of this request, if there is one."""

    def look() -> dict[str, Any] | None:
        with session.attempt() as run:
            return keep_earlier(run, stages)

    with suppress(StoreError):  # The task meets the same fault, and is retried.
        store = session.open().store
        if not is_by_other_code(store.location, store.run(), stages):
            return None
    looked = step("earlier-result", look, connected)
    return looked if looked.value else None


def _compute(session: Session, stages: Sequence[Stage], connected: Done[None]) -> Done[dict[str, Any]]:
    done: dict[str, Done[Any]] = {}
    for stage in stages:
        needs = [done[name] for name in (*stage.built_on, *stage.chosen_by) if name in done]
        done[stage.name] = last = stage_step(session, stage, *needs or [connected])
    return step("publish", lambda: _publish(session), last)


def _publish(session: Session) -> dict[str, Any]:
    with session.attempt() as run:
        return publish_job(run)
