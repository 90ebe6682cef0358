"""Maps a function over items as plain Dask tasks. Dask schedules them, and redoes a lost worker's."""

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
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError

import nmfprep
from nmfprep.core.blocks import T
from nmfprep.core.errors import ClusterError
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
        """How many can get on with a task. One that is paused for its memory only ends what it began."""
        workers = workers_of(self.client).values()
        self.slots = max(1, sum(worker["nthreads"] for worker in workers))
        return sum(
            worker["status"] == "running" or bool(worker["metrics"].get("task_counts", {}).get("executing"))
            for worker in workers
        )

    def map(self, task: Callable[..., T], items: Sequence[Any], *shared: Any, label: str) -> Iterator[T]:
        # The dashboard groups tasks by name, and a scheduler remembers every name for ever: so no numbers.
        # It also keeps a small record of every group, so a map makes just one.
        name, token = re.sub(r"[^a-z]+", "_", label.lower()).strip("_"), uuid.uuid4().hex
        waiting: deque[Future] = deque()
        try:
            self._count_workers()
            # A task, not a scatter: the scheduler can make it again if its only holder dies.
            common = self._submit((f"{name}-{token}", "shared"), unpack, (task, *shared))
            for index, item in enumerate(items):
                waiting.append(self._submit((f"{name}-{token}", index), run_task, item, common))
                if len(waiting) >= TASKS_AHEAD * self.slots:
                    yield self._result(waiting)
            while waiting:
                yield self._result(waiting)
        except KilledWorker as error:
            raise ClusterError(
                f"A task of '{label}' killed every worker that tried it, most likely by running out of "
                f"memory. Give the workers more. {RESUME}"
            ) from error
        except ImportError as error:
            raise ClusterError(f"A worker lacks a package: {error}. Install it there. {RESUME}") from error
        except (CancelledError, ClosedClientError, OSError, RuntimeError) as error:
            if "deserialization of the task graph" in str(error):  # Dask gives this no type of its own.
                raise ClusterError(
                    f"The scheduler cannot read our tasks. Install nmfprep {nmfprep.__version__} there."
                ) from error
            if self.client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
                raise
            raise ClusterError(
                f"The connection to the Dask scheduler was lost in '{label}'. {RESUME}"
            ) from error
        finally:
            if waiting and self.client.status == "running":
                with suppress(Exception):  # The cluster may be what failed.
                    self.client.cancel([*waiting, common])

    def _submit(self, key: Any, function: Callable[..., Any], value: Any, *more: Future) -> Future:
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return self.client.submit(function, nmfprep.__version__, pickle.dumps(value, 5), *more, key=key)

    def _result(self, waiting: deque[Future]) -> Any:
        """The oldest task's result. Waiting is bounded only while there is no worker to wait for."""
        manned = time.monotonic()
        while True:
            try:
                result = waiting[0].result(timeout=POLL_SECONDS)
            except TimeoutError:
                if waiting[0].status == "error":
                    raise
                if self.client.status != "running":  # A task sent while it reconnects is never answered.
                    raise CommClosedError from None
                if self._count_workers():
                    manned = time.monotonic()
                elif time.monotonic() - manned > self.patience:
                    raise ClusterError(
                        f"For {self.patience:g} s the cluster has had no worker, or only ones that are "
                        f"paused for lack of memory. {RESUME}"
                    ) from None
            else:
                waiting.popleft()
                return result.value
