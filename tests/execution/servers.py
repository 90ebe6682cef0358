"""`dask scheduler` and `dask worker` as processes of their own, on loopback."""

import json
import os
from contextlib import ExitStack, suppress
from subprocess import STDOUT

from tests.pipeline.harness import spawned, wait_until

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


class Servers(ExitStack):
    """Kills all that it started, on exit."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.count = folder, 0

    def _start(self, arguments, environment, ready):
        self.count += 1
        path = self.folder / f"{self.count}.log"
        log = self.enter_context(path.open("w"))
        options = {"env": {**os.environ, **environment}, "cwd": self.folder, "stdout": log, "stderr": STDOUT}
        process = self.enter_context(spawned("dask", *arguments, *LOOPBACK, **options))
        wait_until(lambda: ready(path.read_text()) or process.poll() is not None)
        assert process.poll() is None, path.read_text()
        return process

    def start_scheduler(self, *flags, **environment):
        file = self.folder / "scheduler.json"

        def address(_):
            with suppress(OSError, ValueError):
                return json.loads(file.read_text())["address"]

        arguments = ("scheduler", "--port", 0, "--scheduler-file", file, *flags)
        self.scheduler = self._start(arguments, environment, address)
        self.address = address(None)

    def start_worker(self, *flags, **environment):
        sizes = ("--nthreads", 1, "--memory-limit", "2GB", "--no-nanny", "--local-directory", self.folder)
        return self._start(
            ("worker", self.address, *sizes, *flags), environment, lambda log: "Registered to" in log
        )

    def logs(self):
        return "".join(path.read_text() for path in self.folder.glob("*.log"))
