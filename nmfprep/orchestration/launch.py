"""A command's job as a flow run. The server, the cluster and Prefect's client all start side by side."""

import gc
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

from nmfprep.execution.watching import OnProgress
from nmfprep.orchestration import server
from nmfprep.orchestration.session import Session
from nmfprep.pipeline.job import Checked


def run_as_flow(checked: Checked, on_progress: OnProgress) -> dict[str, Any]:
    """Carry out the job, and return its summary. Errors come out as they would without Prefect."""
    with ExitStack() as stack:
        stack.enter_context(server.environment(**server.NO_ANALYTICS))
        gc.disable()  # The imports make millions of objects, which no collection need look at, now or later.
        stack.callback(gc.enable)
        url = server.configured_url()
        own = None if url else stack.enter_context(server.own_server())
        stack.enter_context(quiet_prefect())
        if url:
            server.check_answers(url)
        session = stack.enter_context(Session(checked, on_progress, watched=own is None))
        session.open()  # Not in a task: someone who mistyped --cluster should not sit through retries.

        from nmfprep.orchestration.command_flow import run_command

        gc.freeze()
        gc.enable()
        with own.in_use() if own else nullcontext(url or "") as url:
            return run_command(session, url)


@contextmanager
def quiet_prefect() -> Iterator[None]:
    """Keep Prefect's own log off the terminal. Its handlers for the API stay."""
    root, *prefects = (logging.getLogger(name) for name in (None, "prefect", "prefect._internal"))
    users = list(root.handlers)
    import prefect.main  # noqa: F401  (adds a handler to the root, through which Dask would log too)

    before = [(logger.handlers, logger.propagate) for logger in prefects]
    root.handlers = [*users, logging.NullHandler()]  # Some of Prefect's loggers are not under its name.
    for logger in prefects:
        logger.handlers, logger.propagate = [logging.NullHandler()], False
    try:
        yield
    finally:
        root.handlers = users
        for logger, (handlers, propagate) in zip(prefects, before, strict=True):
            logger.handlers, logger.propagate = handlers, propagate
