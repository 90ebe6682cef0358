"""What runs on a Dask worker around each task. It imports no Prefect."""

import importlib
import pickle
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import nmfprep
from nmfprep.core.errors import ClusterError


class Parcel:
    """Keeps Dask from searching a value for keys and futures, which is slow and would rebuild its tuples."""

    def __init__(self, value: Any) -> None:
        self.value = value


def unpack(version: str, data: bytes) -> Parcel:
    """Workers that join during a run have missed the first checks, so each task checks the version."""
    if version != nmfprep.__version__:
        raise ClusterError(
            f"A worker that joined has nmfprep {nmfprep.__version__}. Install nmfprep {version} there."
        )
    return Parcel(pickle.loads(data))


def run_task(version: str, item: bytes, shared: Parcel) -> Parcel:
    argument = unpack(version, item).value
    _limit_worker()
    task, *arguments = shared.value
    return Parcel(task(argument, *arguments))


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS from now until the context is left. Dask runs a task per core, and the driver's products are so
    small that more threads only spin against the workers."""
    from threadpoolctl import threadpool_limits

    importlib.import_module("scipy.linalg")  # It has to be loaded before it can be limited.
    return threadpool_limits(1, user_api="blas")


_limit_worker = cache(one_blas_thread)  # once, and for good
