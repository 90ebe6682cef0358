"""What runs on a Dask worker around each task. It imports no Prefect."""

import hashlib
import importlib.resources
import pickle
import uuid
from collections.abc import Callable, Iterator
from functools import cache, lru_cache
from typing import Any

import nmfprep
from nmfprep.core.errors import ClusterError
from nmfprep.core.process_state import process_wide

Probe = Callable[[], str | None]  # run on each worker; returns what is wrong with it, or None

_THIS_PROCESS = uuid.uuid4().hex  # Process numbers repeat between containers.


@cache
def installed_hash() -> str:
    return source_hash(importlib.resources.files(nmfprep))


def source_hash(package: Any) -> str:
    """A hash of a package's Python files, which is the same wherever and however it is installed."""
    digest = hashlib.sha256()
    for entry in sorted(package.iterdir(), key=lambda entry: entry.name):
        name = entry.name.removesuffix(".py")
        if not name.isidentifier():  # Python cannot import it. It may be an editor's backup.
            continue
        if name != entry.name:
            digest.update(f"{name}\0".encode() + entry.read_bytes().replace(b"\r\n", b"\n") + b"\0")
        elif entry.joinpath("__init__.py").is_file():
            digest.update(f"{name}/{source_hash(entry)}\0".encode())
    return digest.hexdigest()[:12]


class Opaque:
    """Keeps Dask from searching a value for keys and futures, which is slow and would rebuild its tuples."""

    def __init__(self, value: Any) -> None:
        self.value = value


class UnfitWorkerError(ClusterError):
    """Its arguments are a worker's address and what is wrong there. Its cause is the task's own error, if any."""


class RunToken:
    """Travels with each task of a run, so that a worker that joins late is checked like the first ones.

    ``probe`` runs on a worker before its first task, and after a task that fails. ``quick_probe`` runs before
    and after every task, for the faults that raise no error.
    """

    def __init__(self, probe: bytes | None = None, quick_probe: bytes | None = None) -> None:
        self.version, self.code, self.driver = nmfprep.__version__, installed_hash(), _THIS_PROCESS
        self.run, self.probe, self.quick_probe = uuid.uuid4().hex, probe, quick_probe

    def problem(self) -> str | None:
        """Why this process cannot work for the run, if it cannot."""
        if self.version != nmfprep.__version__:
            return f"has nmfprep {nmfprep.__version__}. Install nmfprep {self.version} there, as here."
        if self.code != installed_hash():
            return self.other_code()
        return _probe_once(self.run, self.probe)

    def other_code(self) -> str:
        return (
            f"has nmfprep {self.version} too, but its source code differs from the code here. Install the same "
            "build in both places. If you have just installed or edited it, restart the workers and this program."
        )


def run_probe(probe: bytes | None) -> str | None:
    return pickle.loads(probe)() if probe else None


@lru_cache(maxsize=256)
def _probe_once(run: str, probe: bytes | None) -> str | None:
    return run_probe(probe)


def _refuse_work(problem: str | None, cause: Exception | None = None) -> None:
    if problem:
        from distributed import get_worker

        raise UnfitWorkerError(get_worker().address, problem) from cause


def unpack(token: RunToken, data: bytes) -> Opaque:
    if problem := token.problem():
        _refuse_work(f"joined during the run, and {problem}")
    return Opaque(pickle.loads(data))


def run_task(token: RunToken, item: bytes, shared: Opaque | bytes) -> Opaque:
    """``shared`` is the result of the task that unpacked the shared values, or this task's own copy of them."""
    argument = unpack(token, item).value
    if token.driver != _THIS_PROCESS:  # A cluster of threads must leave the user's own BLAS as it was.
        _limit_blas_for_good()
    task, *arguments = shared.value if isinstance(shared, Opaque) else pickle.loads(shared)
    _refuse_work(run_probe(token.quick_probe))
    try:
        result = task(argument, *arguments)
    except Exception as error:
        _refuse_work(run_probe(token.probe), error)
        raise
    _refuse_work(run_probe(token.quick_probe))
    return Opaque(result)


@cache
def _thread_pools() -> Any:
    """Finding them takes longer than a small stage."""
    from threadpoolctl import ThreadpoolController

    importlib.import_module("scipy.linalg")  # It has to be loaded before it can be limited.
    return ThreadpoolController()


def _limit_blas() -> Any:
    return _thread_pools().limit(limits=1, user_api="blas")


_limit_blas_for_good = cache(_limit_blas)


@process_wide
def one_blas_thread() -> Iterator[None]:
    """Limit the driver's BLAS. Its products are so small that more threads only take time from the workers."""
    with _limit_blas():
        yield
