"""A flow run's log in Prefect: all of ours, and no traceback for an error that explains itself."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from prefect import get_run_logger
from prefect.exceptions import MissingContextError

from nmfprep.core.errors import NmfprepError
from nmfprep.orchestration.markup import printable
from nmfprep.orchestration.messenger import current

log = logging.getLogger("nmfprep")


class _ToRun(logging.Handler):
    """One for all the flow runs of this process. A record goes to the run of the thread that made it."""

    def __init__(self) -> None:
        super().__init__()
        self.runs = 0
        self.before = log.level, log.propagate

    def emit(self, record: logging.LogRecord) -> None:
        text = printable(record.getMessage())
        if messenger := current.get():
            messenger.heard, messenger.last_line = time.monotonic(), text
        with suppress(MissingContextError):  # From a thread that belongs to no run.
            get_run_logger().log(record.levelno, "%s", text)


_handler, _lock = _ToRun(), threading.Lock()


def _is_news(record: logging.LogRecord) -> bool:
    """The run's last line and its state give the message of an `NmfprepError`, which says all."""
    return not (record.exc_info and isinstance(record.exc_info[1], NmfprepError))


@contextmanager
def forwarding_log() -> Iterator[None]:
    # The filter stays, since Prefect logs a deployed run's error after the flow has returned.
    for name in ("prefect.flow_runs", "prefect.task_runs", "prefect.engine"):
        logging.getLogger(name).addFilter(_is_news)
    with _lock:
        if not _handler.runs:
            _handler.before = log.level, log.propagate
            log.addHandler(_handler)
            log.setLevel(min(log.getEffectiveLevel(), logging.INFO))
            log.propagate = False  # Prefect's logger already prints to the console.
        _handler.runs += 1
    try:
        yield
    finally:
        with _lock:
            _handler.runs -= 1
            if not _handler.runs:
                log.removeHandler(_handler)
                log.setLevel(_handler.before[0])
                log.propagate = _handler.before[1]
