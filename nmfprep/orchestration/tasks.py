"""The stages as Prefect tasks. Their inputs and outputs are in the store, so Prefect carries no data."""

import logging
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from prefect import State, Task
from prefect.cache_policies import NO_CACHE

from nmfprep.errors import ClusterError, NmfprepError, StoreError
from nmfprep.orchestration.session import Session
from nmfprep.orchestration.watching import watching
from nmfprep.pipeline.run import Stage, StageReport

RETRY_SECONDS = [2.0, 8.0, 30.0]

log = logging.getLogger("nmfprep")


def is_passing(error: object) -> bool:
    """Whether trying again may help. A plain `NmfprepError` is an input that could not be reached."""
    return isinstance(error, ClusterError | StoreError) or type(error) is NmfprepError


def _try_again(task: Any, task_run: Any, state: State) -> bool:
    if passing := is_passing(state.data):
        log.warning("%s failed, and will be tried again: %s", task_run.name, state.data)
    return passing


def step(
    name: str, work: Callable[[], Any], after: Iterable[State] = (), *, label: str | None = None
) -> State:
    """Do ``work`` as a task, here and now. Returns its completed state, or raises what it raised."""

    def call() -> Any:
        return work()

    task = Task(
        call,
        name=name,
        task_run_name=(label or name).replace("{", "{{").replace("}", "}}"),
        retries=len(RETRY_SECONDS),
        retry_delay_seconds=RETRY_SECONDS,
        retry_condition_fn=_try_again,
        cache_policy=NO_CACHE,
        persist_result=False,
    )
    state = task(wait_for=list(after), return_state=True)
    state.result()
    return state


def stage_step(
    session: Session, stage: Stage, done: dict[str, State], first: State, *, label: str | None = None
) -> State:
    """Do a stage, drawn after those in ``done`` that it needs, or after ``first`` if it needs none."""
    needs = [done[name] for name in (*stage.built_on, *stage.chosen_by) if name in done]
    return step(stage.name, partial(_execute, session, stage), needs or [first], label=label)


def _execute(session: Session, stage: Stage) -> StageReport:
    with session.attempt() as run, watching(run, stage.name):
        return run.execute(stage)
