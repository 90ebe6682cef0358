"""Scenes, a Prefect server's API, and the processes of a test. Importing this does not import Prefect."""

import logging
import os
import socket
import time
from contextlib import contextmanager, suppress

import httpx
import numpy as np
import psutil

from nmfprep.orchestration import server
from nmfprep.orchestration.launch import quiet_prefect

PATIENCE = 240


def write_cube(path, seed=0):
    """Three materials, each with a pure pixel. The file is an hour old, so an inbox does not wait for it."""
    spectra = np.random.default_rng(0).uniform(0.1, 1, (3, 12))
    shares = np.random.default_rng(seed).dirichlet([0.4] * 3, (16, 14))
    shares[0, :3] = np.eye(3)
    path.parent.mkdir(parents=True, exist_ok=True)
    np.save(path, shares @ spectra)
    return aged(path)


def aged(path):
    os.utime(path, (time.time() - 3600,) * 2)
    return path


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.2)
    return found


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def marked_environment(folder, **more):
    """No Prefect is configured in it, and `survivors` finds each process that inherits it."""
    (folder / "tmp").mkdir(exist_ok=True)
    private = {
        "PREFECT_HOME": str(folder / "prefect"),
        "TMPDIR": str(folder / "tmp"),
        "TEST_MARK": str(folder),
    }
    return server.without_prefect_settings() | server.NO_ANALYTICS | private | more


def survivors(folder):
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get("TEST_MARK") == str(folder):
                found.append(process)
    return found


@contextmanager
def when_logged(actions):
    """Call each action once, from the run itself, when our log says its key. Yields all that was logged."""
    said = []

    class Trigger(logging.Handler):
        def handle(self, record):  # Unlike emit, this holds no lock.
            said.append(record.getMessage())
            for text in [text for text in actions if text in said[-1]]:
                actions.pop(text)()

    log, handler = logging.getLogger("nmfprep"), Trigger()
    log.addHandler(handler)
    try:
        yield said
    finally:
        log.removeHandler(handler)
    assert not actions, f"never logged: {list(actions)}"


class Api:
    def __init__(self, url, password=None):
        self.url, self.password = url, password
        auth = password and tuple(password.split(":"))
        self.http = httpx.Client(base_url=url, auth=auth, timeout=PATIENCE, trust_env=False)

    def post(self, path, **body):
        return self.http.post(path, json=body).raise_for_status().json()

    def runs(self, name=None, **filters):
        named = {"name": {"any_": [name]}} if name else {}
        return self.post("/flow_runs/filter", flow_runs=named | filters, sort="START_TIME_ASC")

    def run(self, name):
        (run,) = self.runs(name)
        return run

    def subflows(self, parent):
        return {run["name"]: run for run in self.runs(parent_flow_run_id={"any_": [parent["id"]]})}

    def _of(self, kind, run):
        return self.post(f"/{kind}/filter", **{kind: {"flow_run_id": {"any_": [run["id"]]}}})

    def tasks(self, run, last):
        """Task runs and logs arrive a moment after the fact, so these wait for the last one."""

        def recorded():
            tasks = {task["name"]: task for task in self._of("task_runs", run)}
            over = all(task["state_type"] in ("COMPLETED", "FAILED", "CRASHED") for task in tasks.values())
            return over and last in tasks and tasks

        return until(recorded)

    def logs(self, run, last):
        def recorded():
            logs = self._of("logs", run)
            return any(last in log["message"] for log in logs) and logs

        return until(recorded)

    def artifacts(self, run):
        found = self._of("artifacts", run)
        return {a["key"].rpartition("-")[2] if a["key"] else a["description"]: a for a in found}

    def cancel(self, run):
        self.post(f"/flow_runs/{run['id']}/set_state", state={"type": "CANCELLING"})


@contextmanager
def prefect_server(home):
    """A real server, which the flows that this process calls report to."""
    with (
        server.environment(PREFECT_HOME=str(home), **server.NO_ANALYTICS),
        server.own_server() as own,
        quiet_prefect(),
        own.in_use() as url,
    ):
        from prefect import settings

        logs = {
            settings.PREFECT_LOGGING_TO_API_ENABLED: True,
            settings.PREFECT_LOGGING_TO_API_BATCH_INTERVAL: 0.2,
        }
        api = Api(url, own.password)
        with settings.temporary_settings(logs), api.http:
            yield api
            server.flush()
