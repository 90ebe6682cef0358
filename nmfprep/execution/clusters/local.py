"""The local cluster, from the driver's side. Its scheduler and nannies live in a process of their own.

So the workers never import the user's script, which needs no ``__main__`` guard. They never see the terminal's
Ctrl-C, Dask changes nothing in the driver's environment, and the cluster can be ended at once.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from nmfprep.core.child_process import Child, child_process
from nmfprep.core.errors import ClusterError

_HOST = "nmfprep.execution.clusters.local_host"
# Each of Dask's connections would otherwise keep its last thousand messages, with our arrays in them.
NO_MESSAGE_LOG = {"distributed.admin.low-level-log-length": 0}
# Workers are forked, so these must be set before the process that they are forked from starts.
_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # Dask's defaults hand every freed block back to the system, and faulting the pages in again costs more
    # than the arithmetic.
    "MALLOC_TRIM_THRESHOLD_": str(2**27),
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
}
_started_early: list[Child] = []


@contextmanager
def head_start() -> Iterator[None]:
    """Start the process for the next cluster now, so that it imports its libraries while this one does."""
    with _host() as host:
        _started_early.append(host)
        try:
            yield
        finally:
            _started_early.clear()


@contextmanager
def starting(workers: int, memory_limit: int, dashboard: bool) -> Iterator[Child]:
    """Start the cluster without waiting for it."""
    with ExitStack() as stack:
        host = _started_early.pop() if _started_early else stack.enter_context(_host())
        stack.callback(host.stop)
        try:
            host.send((workers, memory_limit, dashboard, _dask_settings()))
        except OSError as error:
            raise _not_started(error) from error
        yield host


@contextmanager
def _host() -> Iterator[Child]:
    with ExitStack() as stack:
        try:
            scratch = _scratch(_dask_settings())
            host = stack.enter_context(child_process(_HOST, _ENVIRONMENT | dict(os.environ), scratch=scratch))
        except OSError as error:
            raise _not_started(error) from error
        yield host


def scheduler_address(host: Child) -> str:
    """Wait until every worker has joined the scheduler."""
    try:
        return host.wait_until_ready()
    except ChildProcessError as error:
        raise _not_started(error) from None


def _not_started(error: OSError) -> ClusterError:
    return ClusterError(
        f"The local Dask cluster did not start: {error}. With --workers 0 the work is done in this process."
    )


def _dask_settings() -> dict[str, Any]:
    """What a program has set with ``dask.config.set`` reaches the cluster, as Dask's files and variables do."""
    import dask

    return {
        key: dask.config.config[key]
        for key in ("distributed", "temporary-directory")
        if key in dask.config.config
    }


def _scratch(settings: dict[str, Any]) -> str | None:
    if folder := settings.get("temporary-directory"):
        Path(folder).mkdir(parents=True, exist_ok=True)
    return folder
