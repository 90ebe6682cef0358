"""What every flow run has in common: its name, our log in its UI, no credentials, and cancellation."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar, cast
from uuid import UUID

import httpx
from prefect import get_run_logger
from prefect.client.orchestration import SyncPrefectClient
from prefect.context import FlowRunContext
from prefect.exceptions import MissingContextError, ObjectNotFound
from prefect.runtime import flow_run
from prefect.states import Cancelled

from nmfprep.core.errors import InputError, NmfprepError
from nmfprep.formats.locations.urls import base_name, refuse_credentials

P = ParamSpec("P")
T = TypeVar("T")
WITHHELD = "(a URL with credentials)"

_lineage: ContextVar[tuple[UUID, ...]] = ContextVar("lineage", default=())  # this flow run, and its parents


class CancelledError(NmfprepError):
    """The flow run was cancelled in Prefect."""


def client() -> SyncPrefectClient:
    """The current flow run's connection to its server."""
    context = FlowRunContext.get()
    assert context is not None
    return cast(SyncPrefectClient, context.client)


def named_after(parameter: str) -> Callable[[], str]:
    """A ``flow_run_name``: the last part of the location that this parameter holds."""
    return lambda: base_name(_withheld(str(flow_run.parameters[parameter]), [])) or parameter


def stop_if_cancelled() -> None:
    """A Prefect worker signals the runs that it started. A command's run, or a subflow, has to ask."""
    for run in _lineage.get():
        with suppress(httpx.HTTPError, ObjectNotFound):
            state = client().read_flow_run(run).state
            if state is not None and (state.is_cancelling() or state.is_cancelled()):
                raise CancelledError("The run was cancelled in Prefect. Finished work is kept in the store.")


def operated(body: Callable[P, T]) -> Callable[P, T]:
    """Goes under ``@flow``, on every flow."""

    @wraps(body)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        token = _lineage.set((UUID(flow_run.id), *_lineage.get()))
        try:
            with _forwarding_log():
                _refuse_credentials()
                return body(*args, **kwargs)
        except CancelledError as error:
            return cast(T, Cancelled(message=str(error)))
        finally:
            _lineage.reset(token)

    return run


def _refuse_credentials() -> None:
    """Whoever started the run has already sent its parameters, so a secret in them is also taken back."""
    context, refusals = FlowRunContext.get(), list[InputError]()
    assert context is not None and context.flow_run is not None
    parameters = _withheld(context.flow_run.parameters, refusals)
    if refusals:
        client().update_flow_run(context.flow_run.id, parameters=parameters)
        raise refusals[0]


def _withheld(value: Any, refusals: list[InputError]) -> Any:
    if isinstance(value, dict):
        return {name: _withheld(member, refusals) for name, member in value.items()}
    if isinstance(value, str):
        try:
            refuse_credentials(value)
        except InputError as error:
            refusals.append(error)
            return WITHHELD
    return value


class _ToRun(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        with suppress(MissingContextError):  # From a thread that belongs to no run.
            get_run_logger().log(record.levelno, "%s", record.getMessage())


@contextmanager
def _forwarding_log() -> Iterator[None]:
    log = logging.getLogger("nmfprep")
    handlers, level, propagate = log.handlers, log.level, log.propagate
    log.handlers = [*(handler for handler in handlers if not isinstance(handler, _ToRun)), _ToRun()]
    log.setLevel(min(log.getEffectiveLevel(), logging.INFO))
    log.propagate = False  # Prefect's logger already prints to the console.
    try:
        yield
    finally:
        log.handlers, log.propagate = handlers, propagate
        log.setLevel(level)
