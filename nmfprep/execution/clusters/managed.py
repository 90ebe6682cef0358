"""Starting the cluster that a cluster file describes, and taking it down again."""

import asyncio
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
from distributed import LocalCluster, Nanny

from nmfprep.core.errors import ClusterError, InputError
from nmfprep.core.interrupts import before_forced_exit, holding_interrupts
from nmfprep.execution.clusters.connection import Opened, connection
from nmfprep.execution.clusters.file import ClusterFile
from nmfprep.execution.clusters.local import NO_MESSAGE_LOG
from nmfprep.execution.workers import WorkerTimeout

LOOPBACK = "127.0.0.1:0"
NANNY_SECONDS = 0.5  # for a worker to end by itself; Dask would wait four for one that is in a long task
CLOSE_SECONDS = 20.0
_GUARD_ADVICE = (
    " A script that starts a LocalCluster needs `if __name__ == '__main__':` around its work; "
    "with `workers=N` in place of the cluster file it does not."
)


@contextmanager
def managed(file: ClusterFile) -> Opened:
    cluster_class, arguments = file.load_class(), dict(file.cluster_kwargs)
    adapt_arguments, timeout, jobs = file.adapt_kwargs, WorkerTimeout(file.wait_seconds), None
    with dask.config.set(NO_MESSAGE_LOG), ExitStack() as stack:
        with holding_interrupts(), _starting(file, cluster_class):
            if issubclass(cluster_class, LocalCluster):
                arguments.setdefault("dashboard_address", LOOPBACK)
            if hasattr(cluster_class, "job_cls"):
                from nmfprep.execution.clusters.jobqueue import Jobs, prepared, scaling_by_jobs

                jobs = Jobs()
                arguments = stack.enter_context(prepared(cluster_class, arguments, jobs, LOOPBACK))
            cluster = cluster_class(**arguments)
            stack.enter_context(before_forced_exit(lambda: _close(cluster)))
            stack.callback(_close, cluster)
        if jobs is not None:
            stack.enter_context(jobs.supervised(cluster))
            timeout = WorkerTimeout(file.wait_seconds, jobs.reason)
        client = stack.enter_context(connection(cluster))
        if adapt_arguments is not None:
            try:
                # The driver's steps between passes would otherwise idle the last worker away.
                least = {"minimum": max(1, adapt_arguments.get("minimum", 1))}
                whole_jobs = {} if jobs is None else scaling_by_jobs(cluster)
                cluster.adapt(**(whole_jobs | adapt_arguments | least))
            except (TypeError, ValueError) as error:
                raise InputError(f"{file.cluster_class} refused its adapt_kwargs: {error}") from None
        yield client, timeout


@contextmanager
def _starting(file: ClusterFile, cluster_class: type) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise InputError(f"{file.cluster_class} refused its cluster_kwargs: {error}") from None
    except Exception as error:
        advice = _GUARD_ADVICE if issubclass(cluster_class, LocalCluster) and "Nanny" in str(error) else ""
        raise ClusterError(
            f"{file.cluster_class} did not start: {str(error).rstrip('.')}.{advice}"
        ) from error


def _close(cluster: Any) -> None:
    async def close_nannies() -> None:
        # They are struck off first. Otherwise Dask would retire them too, and wait to save their data.
        names = [name for name, worker in cluster.workers.items() if isinstance(worker, Nanny)]
        for name in names:
            cluster.worker_spec.pop(name, None)
        await asyncio.gather(*(cluster.workers.pop(name).close(timeout=NANNY_SECONDS) for name in names))

    if not isinstance(cluster, LocalCluster):
        return cluster.close()
    with suppress(TimeoutError):
        cluster.sync(close_nannies)
    with suppress(TimeoutError):  # The work is done, so nothing is worth waiting for any longer.
        cluster.close(timeout=CLOSE_SECONDS)
