"""A server in a child process, with a temporary folder. Both end with the parent, however that ends.

The parent calls `child_process`, and the child `attach_to_parent`. The child prints one line when it is ready,
and exits when its stdin closes. The system closes that pipe even if the parent is killed.
"""

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

import psutil

from nmfprep.core.interrupts import before_forced_exit

START_SECONDS = 300.0  # Importing from a busy shared file system can take minutes.
STOP_SECONDS = 0.5  # for the child's own children to end, after each signal


@dataclass(frozen=True)
class Child:
    """The child, as the parent sees it."""

    process: "subprocess.Popen[bytes]"
    folder: Path

    def send(self, request: Any) -> None:
        """Say what the child is to do. It can import its libraries before it knows."""
        (partial := self.folder / "request.partial").write_bytes(pickle.dumps(request))
        partial.replace(self.folder / "request")

    def wait_until_ready(self) -> str:
        """Return what the child announces, or raise `ChildProcessError` with the last line of its log."""
        assert self.process.stdout is not None
        deadline = threading.Timer(START_SECONDS, self._kill)
        deadline.daemon = True
        deadline.start()
        try:
            line = self.process.stdout.readline().decode().strip()
        finally:
            deadline.cancel()
        if not line:
            said = (self.folder / "log").read_text(errors="replace").strip().rpartition("\n")[2]
            raise ChildProcessError(said or "it was stopped")
        return line

    def stop(self) -> None:
        """The child holds nothing of value, so it is not asked to finish its work."""
        self._kill()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _kill(self) -> None:
        descendants = _descendants(self.process.pid) if self.process.poll() is None else []
        self.process.kill()
        # SIGTERM spares Python's resource tracker, which removes the others' semaphores and then ends.
        for send_signal in (psutil.Process.terminate, psutil.Process.kill):
            for process in descendants:
                with suppress(psutil.Error):
                    send_signal(process)
            deadline = time.monotonic() + STOP_SECONDS
            while any(map(_is_alive, descendants)) and time.monotonic() < deadline:
                time.sleep(0.01)


def _descendants(pid: int) -> list[psutil.Process]:
    with suppress(psutil.Error):
        return psutil.Process(pid).children(recursive=True)
    return []


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@contextmanager
def child_process(
    module: str, environment: Mapping[str, str], *, scratch: str | None = None
) -> Iterator[Child]:
    """Run ``python -m module`` without waiting for it. Its folder is made in ``scratch``, if that is given."""
    with ExitStack() as stack:
        prefix = f"nmfprep-{module.rpartition('.')[2]}-"
        folder = Path(tempfile.mkdtemp(prefix=prefix, dir=scratch)).absolute()
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", module, str(folder)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=stack.enter_context((folder / "log").open("wb")),
            env={**environment, "PYTHONPATH": path},
            start_new_session=True,  # Only the parent answers the terminal's Ctrl-C.
        )
        child = Child(stack.enter_context(process), folder)
        stack.enter_context(before_forced_exit(child.stop))
        stack.callback(child.stop)
        yield child


@dataclass(frozen=True)
class Parent:
    """The parent, as the child sees it."""

    folder: Path
    pipe: TextIO

    def request(self) -> Any:
        """Wait for what the parent sends."""
        while not (self.folder / "request").exists():
            time.sleep(0.01)
        return pickle.loads((self.folder / "request").read_bytes())

    def announce(self, line: object) -> None:
        print(line, file=self.pipe, flush=True)


def attach_to_parent(*, kill_children: bool) -> Parent:
    """``kill_children`` is for a child whose own children would not notice that it has ended."""
    parent = Parent(Path(sys.argv[1]), os.fdopen(os.dup(1), "w"))
    os.dup2(2, 1)  # Whatever else is printed goes to the log.

    def exit_with_parent() -> None:
        while os.read(sys.stdin.fileno(), 1):
            pass
        for process in _descendants(os.getpid()) if kill_children else []:
            with suppress(psutil.Error):
                process.kill()
        shutil.rmtree(parent.folder, ignore_errors=True)
        os._exit(0)

    threading.Thread(target=exit_with_parent, daemon=True).start()
    return parent
