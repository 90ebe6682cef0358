"""From the options to somewhere to run. Dask is imported only if it is used."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

from nmfprep.core.blocks import Executor, Serial
from nmfprep.core.budget import machine_cores, machine_memory, size_text
from nmfprep.core.errors import InputError
from nmfprep.execution.clusters import connection
from nmfprep.execution.clusters.file import is_address, read_cluster_file
from nmfprep.execution.task import Probe, RunToken
from nmfprep.execution.workers import checked_workers, demanding_a_worker
from nmfprep.formats.locations.urls import refuse_credentials
from nmfprep.options.compute import BYTES_PER_WORKER, Compute, memory_bytes

WORKER_BASE = 250 * 10**6  # a worker's resident size before any data: Python, Dask, SciPy and compiled code
USABLE_SHARE = 0.8  # of its limit, at which Dask pauses a worker
MIN_TASK_MEMORY = 64 * 10**6
DEFAULT_WORKER_MEMORY = 10**9  # the least that a worker gets when their number is ours to choose
FEW_WORKERS = 4  # Beyond these, a local worker is started only for each BYTES_PER_WORKER.


@dataclass(frozen=True)
class Resources:
    executor: Executor
    task_memory: int  # bytes that one task may use
    description: str
    dashboard: str | None = None


def task_memory(limit: int, threads: int = 1) -> int:
    """What is left for each of a worker's tasks, or a refusal if that is next to nothing."""
    left = int(USABLE_SHARE * limit - WORKER_BASE) // threads
    if left < MIN_TASK_MEMORY:
        needed = (WORKER_BASE + threads * MIN_TASK_MEMORY) / USABLE_SHARE
        raise InputError(
            f"A worker with {threads} thread(s) needs at least {size_text(needed)} of memory, "
            f"but its limit is {size_text(limit)}. Raise --memory-limit."
        )
    return left


def local_plan(compute: Compute, data_bytes: int) -> tuple[int, int]:
    """How many local workers, and the memory limit of each."""
    limit = compute.memory_limit and memory_bytes(compute.memory_limit)
    workers = compute.workers
    if workers is None:
        fitting = machine_memory() // (limit or DEFAULT_WORKER_MEMORY)
        workers = max(1, min(machine_cores(), fitting, max(FEW_WORKERS, data_bytes // BYTES_PER_WORKER)))
    return workers, limit or machine_memory() // max(1, workers)


def check_compute(compute: Compute, data_bytes: int) -> int | None:
    """Refuse options that cannot work. Returns each task's memory, where that is known before any start."""
    if compute.cluster is None:
        return task_memory(local_plan(compute, data_bytes)[1])
    refuse_credentials(compute.cluster)
    if compute.workers is not None or compute.memory_limit is not None:
        raise InputError(
            "--workers and --memory-limit size the local cluster. With --cluster, size it there."
        )
    if not is_address(compute.cluster):
        read_cluster_file(compute.cluster).load_class()
    return None


@contextmanager
def open_resources(
    compute: Compute,
    data_bytes: int,
    probe: Probe,
    *,
    dashboard: bool,
    client: Any = None,
    quick_probe: Probe | None = None,
) -> Iterator[Resources]:
    """Start or join a cluster, check it, and afterwards close only what was started.

    ``client`` is the caller's own ``distributed.Client``, in place of the options. Workers that join late run
    ``probe`` too, so what it looks for must stay until the end. `RunToken` says when each probe runs.
    """
    if client is None and compute.cluster is None and compute.workers == 0:
        yield Resources(Serial(), task_memory(local_plan(compute, data_bytes)[1]), "this process")
        return
    with _opener(compute, data_bytes, dashboard, client) as (client, timeout):
        from cloudpickle import dumps

        from nmfprep.execution.executor import DaskExecutor

        with demanding_a_worker(client):
            token = RunToken(dumps(probe), dumps(quick_probe) if quick_probe else None)
            workers = checked_workers(client, timeout, token).values()
            memory = min(task_memory(w["memory_limit"] or machine_memory(), w["nthreads"]) for w in workers)
            count = "1 Dask worker" if len(workers) == 1 else f"{len(workers)} Dask workers"
            has_dashboard = "dashboard" in client.scheduler_info().get("services", {})
            yield Resources(
                DaskExecutor(client, timeout, token),
                memory,
                f"{count} at {client.scheduler.address}",
                client.dashboard_link if has_dashboard else None,
            )


def _opener(compute: Compute, data_bytes: int, dashboard: bool, client: Any) -> AbstractContextManager[Any]:
    if client is not None:
        if compute != Compute():
            raise InputError("workers and memory_limit size the local cluster. With a client, size it there.")
        return connection.borrowed(client)
    if compute.cluster is None:
        return connection.local(*local_plan(compute, data_bytes), dashboard)
    if is_address(compute.cluster):
        return connection.running(compute.cluster)
    from nmfprep.execution.clusters.managed import managed

    return managed(read_cluster_file(compute.cluster))


def in_process_if_small(compute: Compute, data_bytes: int) -> Compute:
    """With nothing asked for, little data is finished here sooner than a cluster starts."""
    return Compute(workers=0) if compute == Compute() and data_bytes <= BYTES_PER_WORKER else compute
