"""The stack's child processes: each writes a log, and is stopped with all that it started."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from nmfprep.core.errors import NmfprepError

START_SECONDS, STOP_SECONDS = 300.0, 30.0


@dataclass(frozen=True)
class Service:
    name: str
    process: "subprocess.Popen[bytes]"
    log: Path

    def failure(self, what: str) -> NmfprepError:
        return NmfprepError(f"The Prefect {self.name} {what}. See {self.log}.")

    def check_alive(self) -> None:
        if self.process.poll() is not None:
            raise self.failure(f"ended with status {self.process.returncode}")

    def wait_until(self, is_ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + START_SECONDS
        while not is_ready():
            self.check_alive()
            if time.monotonic() > deadline:
                raise self.failure(f"was not ready within {START_SECONDS:g} s")
            time.sleep(0.25)

    def finish(self) -> None:
        self.wait_until(lambda: self.process.poll() == 0)


@contextmanager
def prefect_service(
    name: str, arguments: Sequence[str], env: dict[str, str], logs: Path
) -> Iterator[Service]:
    """Run ``prefect ARGUMENTS``. In a session of its own, Ctrl-C misses it and the stack stops in order."""
    log = logs / f"{name}.log"
    with log.open("ab") as stream:
        process = subprocess.Popen(
            [sys.executable, "-m", "prefect", *arguments],
            env=env,
            cwd=env["NMFPREP_ROOT"],
            stdin=subprocess.DEVNULL,
            stdout=stream,
            stderr=stream,
            start_new_session=True,
        )
    try:
        yield Service(name, process, log)
    finally:
        if process.poll() is None:
            _stop(process.pid)
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _stop(pid: int) -> None:
    """A flow run is asked as well as its worker, so that it can record its end and free its slot."""
    family: list[psutil.Process] = []
    with suppress(psutil.NoSuchProcess):
        family = [*psutil.Process(pid).children(recursive=True), psutil.Process(pid)]
    for member in family:
        with suppress(psutil.NoSuchProcess):
            member.terminate()
    for member in psutil.wait_procs(family, timeout=STOP_SECONDS)[1]:
        with suppress(psutil.NoSuchProcess):
            member.kill()
