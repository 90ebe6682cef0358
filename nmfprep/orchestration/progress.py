"""While a stage works: its progress goes to the UI, and a cancellation comes back from there."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import cast
from uuid import UUID

import httpx
from prefect.artifacts import create_progress_artifact
from prefect.client.schemas.actions import ArtifactUpdate

from nmfprep.orchestration.runs import client, stop_if_cancelled
from nmfprep.pipeline.run import Run

UPDATE_SECONDS = 2.0  # between calls to the API; a stage that is over sooner gets no bar


@contextmanager
def reporting_progress(run: Run, stage: str) -> Iterator[None]:
    """A stage makes an unknown number of passes, so the bar is that of the pass in hand."""
    bar: UUID | None = None
    told = time.monotonic()

    def show(percent: float, text: str) -> None:
        nonlocal bar
        with suppress(httpx.HTTPError):  # The work matters more than its bar.
            if bar is None:
                bar = cast(UUID, create_progress_artifact(percent, description=text))
            else:
                client().update_artifact(bar, ArtifactUpdate(data=percent, description=text))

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
