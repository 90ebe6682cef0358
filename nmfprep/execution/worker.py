"""What runs on a Dask worker around each task. It imports no Prefect."""

import importlib
import pickle
from functools import cache
from typing import Any


class Parcel:
    """Keeps Dask from searching a value for keys and futures, which is slow and would rebuild its tuples."""

    def __init__(self, value: Any) -> None:
        self.value = value


def unpack(data: bytes) -> Parcel:
    return Parcel(pickle.loads(data))


def run_task(item: bytes, shared: Parcel) -> Parcel:
    prepare()
    task, *arguments = shared.value
    return Parcel(task(pickle.loads(item), *arguments))


@cache
def prepare() -> None:
    """Dask runs a task per core, so BLAS gets one thread. It has to be loaded before it can be limited."""
    from threadpoolctl import threadpool_limits

    importlib.import_module("scipy.linalg")
    threadpool_limits(1, user_api="blas")
