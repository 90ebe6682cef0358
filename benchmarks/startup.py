"""`nmfprep run` on Indian Pines, beside a flow that only starts Prefect and the same cluster.

    python -m benchmarks.startup

Each is a whole process, with no Prefect server configured. The bare flow is a plain `@flow`,
and so starts Prefect's own temporary server, whose database the warm-up has already made. For a second,
harder figure it starts through nmfprep's launcher, so that the two differ by the work alone.
"""

import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.datasets import data_file
from nmfprep.orchestration.server import NO_ANALYTICS, without_prefect_settings

WORKERS, REPEATS = 2, 3

BARE_FLOW = f"""
from prefect import flow
from nmfprep.execution.cluster import local

@flow
def bare():
    with local({WORKERS}, 2 * 10**9, False):
        pass

bare()
"""
LAUNCHER_ALONE = f"""
from nmfprep.orchestration import server

with server.own_server() as own:
    from prefect import flow
    from nmfprep.execution.cluster import local

    with local({WORKERS}, 2 * 10**9, False), own.in_use():
        flow(lambda: None, name="bare")()
        server.flush()
"""


def _medians(*peers: str) -> list[float]:
    """The wall seconds of `run` and then of each peer. They take turns, after one round to warm up."""
    with tempfile.TemporaryDirectory() as folder:
        cube, store = data_file("indian_pines/Indian_pines_corrected.npy"), Path(folder, "pines.zarr")
        flags = f"--rank 8 --epsilon 0.002 --workers {WORKERS}".split()
        commands = [
            ["-m", "nmfprep", "run", str(cube), "-o", str(store), *flags],
            *(["-c", p] for p in peers),
        ]
        own = {"PREFECT_HOME": folder, "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "300"}
        env = without_prefect_settings() | NO_ANALYTICS | own

        def seconds(command: list[str]) -> float:
            shutil.rmtree(store, ignore_errors=True)
            began = time.perf_counter()
            ended = subprocess.run([sys.executable, *command], env=env, capture_output=True, text=True)
            if ended.returncode:
                sys.exit(ended.stderr)
            return time.perf_counter() - began

        rounds = [list(map(seconds, commands)) for _ in range(1 + REPEATS)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def measure() -> tuple[float, float]:
    """The wall seconds of `run`, and of the bare flow."""
    run, bare = _medians(BARE_FLOW)
    return run, bare


if __name__ == "__main__":
    run, bare, launcher = _medians(BARE_FLOW, LAUNCHER_ALONE)
    print(f"nmfprep run                         {run:5.1f} s")
    print(f"bare flow                           {bare:5.1f} s   run takes {run / bare:.2f}× that")
    print(f"bare flow, with nmfprep's launcher  {launcher:5.1f} s   run takes {run / launcher:.2f}× that")
