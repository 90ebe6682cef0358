"""One scene, inside a flow run: its stages as a graph of tasks, and then what the operator gets to see."""

from typing import Any

from prefect import State

from nmfprep.orchestration.session import Session
from nmfprep.orchestration.tasks import stage_step, step
from nmfprep.pipeline.stages import stages_of
from nmfprep.pipeline.summary import publish


def run_stages(session: Session, *, watched: bool = True) -> dict[str, Any]:
    opened = step("cluster", lambda: session.open().resources.description)
    done: dict[str, State] = {}
    for stage in stages_of(session.checked):
        done[stage.name] = last = stage_step(session, stage, done, opened)
    return step("publish", lambda: publish(session.open()), [last]).result()
