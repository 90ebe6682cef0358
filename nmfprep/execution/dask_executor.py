"""Maps a function over items as plain Dask tasks. Dask does all scheduling, and redoes a lost worker's tasks."""

import pickle
import re
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

import dask
from distributed import Client, Future, KilledWorker

from nmfprep.blocks import T
from nmfprep.errors import ClusterError
from nmfprep.execution.worker import run_task, unpack

TASKS_AHEAD = 4  # per worker thread: keeps workers busy, and bounds the results that wait for the driver
POLL_SECONDS = 2.0
RESUME = "Run the same command again to resume."


def workers_of(client: Client) -> dict[str, dict[str, Any]]:
    """Every worker: by default the scheduler describes only the first few."""
    return dict(client.scheduler_info(n_workers=-1).get("workers", {}))


class DaskExecutor:
    def __init__(self, client: Client, patience: float) -> None:
        """``patience`` is how many seconds the cluster may stay without any worker."""
        self.client, self.patience = client, patience
        self._count_workers()

    def _count_workers(self) -> int:
        threads = sum(worker["nthreads"] for worker in workers_of(self.client).values())
        self.slots = max(1, threads)
        return threads

    def map(self, task: Callable[..., T], items: Sequence[Any], *shared: Any, label: str) -> Iterator[T]:
        # The dashboard groups tasks by name, and a scheduler remembers every name for ever: so no numbers.
        name, token = re.sub(r"[^a-z]+", "_", label.lower()).strip("_"), uuid.uuid4().hex
        waiting: deque[Future] = deque()
        try:
            self._count_workers()
            # A task, not a scatter: the scheduler can make it again if its only holder dies.
            with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
                common = self.client.submit(unpack, pickle.dumps((task, *shared), 5), key=f"shared-{token}")
            for index, item in enumerate(items):
                with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
                    key = (f"{name}-{token}", index)
                    waiting.append(self.client.submit(run_task, pickle.dumps(item, 5), common, key=key))
                if len(waiting) >= TASKS_AHEAD * self.slots:
                    yield self._result(waiting)
            while waiting:
                yield self._result(waiting)
        except KilledWorker as error:
            raise ClusterError(
                f"A task of '{label}' killed every worker that tried it, most likely by running out of memory. "
                f"Give the workers more. {RESUME}"
            ) from error
        except (CancelledError, OSError, RuntimeError) as error:
            if self.client.status == "running" and not isinstance(error, CancelledError | ConnectionError):
                raise
            raise ClusterError(
                f"The connection to the Dask scheduler was lost in '{label}'. {RESUME}"
            ) from error
        finally:
            if waiting:
                with suppress(Exception):  # The cluster may be what failed.
                    self.client.cancel([*waiting, common])

    def _result(self, waiting: deque[Future]) -> Any:
        """The oldest task's result. Waiting is bounded only while there is no worker to wait for."""
        manned = time.monotonic()
        while True:
            try:
                result = waiting[0].result(timeout=POLL_SECONDS)
            except TimeoutError:
                if waiting[0].status == "error":
                    raise
                if self._count_workers():
                    manned = time.monotonic()
                elif time.monotonic() - manned > self.patience:
                    raise ClusterError(
                        f"The cluster has had no worker for {self.patience:g} s. {RESUME}"
                    ) from None
            else:
                waiting.popleft()
                return result.value
