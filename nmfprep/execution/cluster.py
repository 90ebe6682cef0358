"""Opening a Dask cluster, and checking it before any work is sent."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
from distributed import Client, LocalCluster

import nmfprep
from nmfprep.core.budget import machine_memory
from nmfprep.core.errors import ClusterError, InputError
from nmfprep.execution.cluster_file import ClusterFile
from nmfprep.execution.dask_executor import DaskExecutor, workers_of
from nmfprep.execution.interrupts import holding_interrupts
from nmfprep.execution.resources import Probe, Resources, task_memory

PROBE_SECONDS = 120.0  # includes importing nmfprep, perhaps from a slow shared file system
_TLS_ADVICE = " Certificates come from Dask's configuration, under distributed.comm.tls."
# Each of Dask's connections would otherwise keep its last thousand messages, with our arrays in them.
_NO_MESSAGE_LOG = {"distributed.admin.low-level-log-length": 0}

Opened = Iterator[tuple[Client, float]]  # the client, and how long to wait for a worker


def _patience() -> float:
    """Dask's own connection timeout, 30 s unless configured, also bounds the wait for workers."""
    return dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))


@contextmanager
def local(workers: int, memory_limit: int, dashboard: bool) -> Opened:
    """Single-threaded worker processes on loopback."""
    # Dask's defaults hand every freed block back to the system, and faulting the pages in again costs more
    # than the arithmetic. Its sampling profiler would interrupt every task a hundred times a second.
    allocator = {"MALLOC_TRIM_THRESHOLD_": 2**27, "MALLOC_MMAP_THRESHOLD_": 2**25}
    environment = {**dask.config.get("distributed.nanny.pre-spawn-environ"), **allocator}
    settings = {
        "distributed.nanny.pre-spawn-environ": environment,
        "distributed.worker.profile.enabled": False,
        **_NO_MESSAGE_LOG,
    }
    with dask.config.set(settings), ExitStack() as stack:
        with holding_interrupts():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=memory_limit,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": dashboard},
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
            client = stack.enter_context(Client(cluster, set_as_default=False))
        yield client, _patience()


@contextmanager
def running(address: str) -> Opened:
    """Someone else's scheduler: we only ever close our connection. TLS comes from Dask's configuration."""
    try:
        with dask.config.set(_NO_MESSAGE_LOG):
            client = Client(address, set_as_default=False)
    except OSError as error:
        advice = _TLS_ADVICE * address.startswith("tls://")
        raise ClusterError(f"No Dask scheduler answers at {address}: {error}.{advice}") from None
    except (ValueError, TypeError, RuntimeError) as error:
        advice = _TLS_ADVICE * address.startswith("tls://")
        raise InputError(f"--cluster {address} cannot be used: {str(error).rstrip('.')}.{advice}") from None
    with client:
        yield client, _patience()


@contextmanager
def described(file: ClusterFile) -> Opened:
    try:
        with dask.config.set(_NO_MESSAGE_LOG):
            cluster = file.load_class()(**file.cluster_kwargs)
    except (TypeError, ValueError) as error:
        raise InputError(f"{file.cluster_class} refused its cluster_kwargs: {error}") from None
    except Exception as error:
        raise ClusterError(f"{file.cluster_class} did not start: {error}") from error
    with dask.config.set(_NO_MESSAGE_LOG), cluster, Client(cluster, set_as_default=False) as client:
        if file.adapt_kwargs is not None:
            # The checks need a worker to ask, and the driver's steps between passes would idle it away.
            try:
                least = max(1, file.adapt_kwargs.get("minimum", 1))
                cluster.adapt(**{**file.adapt_kwargs, "minimum": least})
            except (TypeError, ValueError) as error:
                raise InputError(f"{file.cluster_class} refused its adapt_kwargs: {error}") from None
        yield client, file.wait_seconds


def checked(client: Client, patience: float, probe: Probe) -> Resources:
    """Make sure that there are workers, that they run this nmfprep, and that ``probe`` is content on each."""
    address = client.scheduler.address
    try:
        client.wait_for_workers(1, timeout=patience)
    except TimeoutError:
        raise ClusterError(
            f"The scheduler at {address} has no workers, and none came in {patience:g} s."
        ) from None

    # Defined here so that it is pickled whole, and runs where nmfprep is not installed.
    def version() -> str | None:
        try:
            return __import__("nmfprep").__version__
        except (ImportError, AttributeError):  # A mere folder of that name has no version.
            return None

    for worker, theirs in _on_every_worker(client, version).items():
        if theirs != nmfprep.__version__:
            has = f"has nmfprep {theirs}" if theirs else "does not have nmfprep installed"
            raise ClusterError(
                f"The worker {worker} {has}. Install nmfprep {nmfprep.__version__} there, as here."
            )
    for worker, complaint in _on_every_worker(client, probe).items():
        if complaint:
            raise ClusterError(f"The worker {worker} {complaint}")

    workers = workers_of(client).values()
    if not workers:
        raise ClusterError(f"The workers of {address} left while they were being checked.")
    memory = min(task_memory(w["memory_limit"] or machine_memory(), w["nthreads"]) for w in workers)
    has_dashboard = "dashboard" in client.scheduler_info().get("services", {})
    description = f"{len(workers)} Dask worker{'s' * (len(workers) > 1)} at {address}"
    return Resources(
        DaskExecutor(client, patience), memory, description, client.dashboard_link if has_dashboard else None
    )


def _on_every_worker(client: Client, function: Any) -> dict[str, Any]:
    async def ask() -> dict[str, Any]:
        return await asyncio.wait_for(client.run(function), PROBE_SECONDS)

    try:
        return client.sync(ask)
    except TimeoutError:
        raise ClusterError(f"A worker did not answer its check within {PROBE_SECONDS:g} s.") from None
    except OSError as error:
        raise ClusterError(f"A worker was lost during its check: {error}") from error
    except Exception as error:
        raise ClusterError(
            f"A worker could not run its check: {type(error).__name__}: {error}. "
            "Give the workers the same Python and packages as here."
        ) from error
