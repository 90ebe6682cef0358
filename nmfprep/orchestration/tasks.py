"""Work as Prefect tasks. Prefect records their order and their states, and is handed no values."""

import logging
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from prefect import State, Task
from prefect.cache_policies import NO_CACHE

from nmfprep.core.errors import ClusterError, NmfprepError, StoreError
from nmfprep.orchestration.artifacts import show_dashboard
from nmfprep.orchestration.progress import reporting_progress
from nmfprep.orchestration.session import Session
from nmfprep.pipeline.run import Stage
from nmfprep.store.group import Group

RETRY_SECONDS = [2.0, 8.0, 30.0]

log = logging.getLogger("nmfprep")
T = TypeVar("T")


@dataclass(frozen=True)
class Done(Generic[T]):
    """A completed task, and what its work returned."""

    state: State
    value: T


def step(name: str, work: Callable[[], T], *after: Done[Any], label: str | None = None) -> Done[T]:
    """Do ``work`` as a task, here and now. What it raises on its last attempt is raised here."""
    values = []

    def call() -> None:
        values.append(work())

    task = Task(
        call,
        name=name,
        task_run_name=label or name,
        retries=len(RETRY_SECONDS),
        retry_delay_seconds=RETRY_SECONDS,
        retry_condition_fn=_try_again,
        cache_policy=NO_CACHE,
        persist_result=False,
    )
    state = task(wait_for=[done.state for done in after], return_state=True)
    state.result()
    return Done(state, values[0])


def _try_again(task: Any, task_run: Any, state: State) -> bool:
    """A plain `NmfprepError` is an input that could not be reached. Its other kinds would only recur."""
    error = state.data
    if passing := isinstance(error, ClusterError | StoreError) or type(error) is NmfprepError:
        log.warning("%s failed, and will be tried again: %s", task_run.name, error)
    return passing


def connect_step(session: Session, *after: Done[Any]) -> Done[None]:
    """Lock the store, and start or join the cluster."""

    def connect() -> None:
        dashboard = session.open().resources.dashboard
        if dashboard and session.watched:
            show_dashboard(dashboard)

    return step("connect", connect, *after)


def stage_step(session: Session, stage: Stage, *after: Done[Any], label: str | None = None) -> Done[Group]:
    def execute() -> Group:
        with (
            session.attempt() as run,
            reporting_progress(run, label or stage.name) if session.watched else nullcontext(),
        ):
            run.execute(stage)
            return run.groups[stage.name]

    return step(stage.name, execute, *after, label=label)
