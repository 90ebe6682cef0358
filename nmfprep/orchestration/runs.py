"""What every flow run has in common: its name, our log in its UI, and how it ends when cancelled."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from typing import ParamSpec, TypeVar

from prefect import get_run_logger
from prefect.exceptions import MissingContextError

from nmfprep.formats.urls import base_name

P = ParamSpec("P")
T = TypeVar("T")


def run_name(location: str) -> str:
    return base_name(location)


class _ToRun(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        with suppress(MissingContextError):  # From a thread that belongs to no run.
            get_run_logger().log(record.levelno, "%s", record.getMessage())


@contextmanager
def _forwarding_log() -> Iterator[None]:
    log = logging.getLogger("nmfprep")
    before = log.handlers, log.level, log.propagate
    # A subflow takes the place of its parent's handler, and Prefect's logger already prints to the console.
    log.handlers = [*(handler for handler in log.handlers if not isinstance(handler, _ToRun)), _ToRun()]
    log.setLevel(min(log.getEffectiveLevel(), logging.INFO))
    log.propagate = False
    try:
        yield
    finally:
        log.handlers, log.propagate = before[0], before[2]
        log.setLevel(before[1])


def operated(body: Callable[P, T]) -> Callable[P, T]:
    """Goes under ``@flow``."""

    @wraps(body)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        with _forwarding_log():
            return body(*args, **kwargs)

    return run
