"""While a stage works: its progress goes to the UI, and a cancellation comes back from there."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from uuid import UUID

import httpx
from prefect.artifacts import create_progress_artifact
from prefect.client.schemas.actions import ArtifactUpdate
from prefect.context import FlowRunContext

from nmfprep.errors import NmfprepError
from nmfprep.pipeline.run import Run

UPDATE_SECONDS = 2.0  # between calls to the API; a stage that is over sooner gets no bar


class CancelledError(NmfprepError):
    """The flow run was cancelled in Prefect."""


def stop_if_cancelled() -> None:
    """A Prefect worker signals the runs that it started. A command's run, or a subflow, has to ask."""
    context = FlowRunContext.get()
    assert context is not None and context.flow_run is not None
    with suppress(httpx.HTTPError):
        state = context.client.read_flow_run(context.flow_run.id).state
        if state is not None and (state.is_cancelling() or state.is_cancelled()):
            raise CancelledError("The run was cancelled in Prefect. Finished work is kept in the store.")


@contextmanager
def watching(run: Run, stage: str) -> Iterator[None]:
    context = FlowRunContext.get()
    assert context is not None
    bar: UUID | None = None
    told = time.monotonic()

    def show(percent: float, text: str) -> None:
        nonlocal bar
        with suppress(httpx.HTTPError):  # The work matters more than its bar.
            if bar is None:
                bar = create_progress_artifact(percent, description=text)
            else:
                context.client.update_artifact(bar, ArtifactUpdate(data=percent, description=text))

    def on_progress(label: str, done: int, total: int) -> None:
        nonlocal told
        if time.monotonic() - told >= UPDATE_SECONDS:
            stop_if_cancelled()
            show(100 * done / max(total, 1), f"{stage}: {label}, {done} of {total}")
            told = time.monotonic()

    stop_if_cancelled()
    run.watchers.append(on_progress)
    try:
        yield
    finally:
        run.watchers.remove(on_progress)
    if bar is not None:
        show(100.0, f"{stage}: done")
