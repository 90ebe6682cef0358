"""The whole stack, driven by its own schedule."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import nmfprep
from tests.orchestration.support import PATIENCE, Api, aged, marked_environment, survivors, until, write_cube

ROOT = Path(__file__).parents[2]


@pytest.fixture
def start(tmp_path):
    yield lambda: subprocess.Popen(
        [sys.executable, "-m", "deploy.stack", "--home", tmp_path / "stack", "--port", "0", "--workers", "1"],
        cwd=ROOT,
        env=marked_environment(tmp_path),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    for process in survivors(tmp_path):
        process.kill()


def addresses(stack):
    lines = []
    for line in stack.stdout:
        if line.startswith("Ready"):
            return dict(map(str.strip, line.split("  ", 1)) for line in lines if "  " in line)
        lines.append(line)
    pytest.fail("".join(lines))


def test_the_schedule_unmixes_the_inbox_and_a_second_tick_redoes_nothing(start, tmp_path):
    inbox, outbox = tmp_path / "stack" / "inbox", tmp_path / "stack" / "outbox"
    write_cube(inbox / "east.npy")
    write_cube(inbox / "west.npy", seed=1)
    (inbox / "torn.npy").write_bytes((inbox / "east.npy").read_bytes()[:999])
    aged(inbox / "torn.npy")
    stack = start()
    printed = addresses(stack)
    api = Api(printed["PREFECT_API_URL"])
    listening = {
        c.laddr.ip for p in survivors(tmp_path) for c in p.net_connections() if c.status == psutil.CONN_LISTEN
    }
    assert listening == {"127.0.0.1"}
    twin = start()
    assert "already running" in twin.communicate(timeout=PATIENCE)[0] and twin.returncode == 2

    deployments = {d["entrypoint"].partition(":")[2]: d for d in api.post("/deployments/filter")}
    assert set(deployments) == {"unmix_inbox", "unmix_scene", "sweep_scene"}
    scheduled = deployments["unmix_inbox"]
    assert scheduled["global_concurrency_limit"]["limit"] == 1
    # The deployment's own schedule, only quicker.
    path = f"/deployments/{scheduled['id']}/schedules/{scheduled['schedules'][0]['id']}"
    api.http.patch(path, json={"schedule": {"interval": 10}}).raise_for_status()
    # Prefect plans a deployment that has just changed at once, and the others only every minute.
    api.http.patch(f"/deployments/{scheduled['id']}", json={"tags": ["quick"]}).raise_for_status()

    def ticks():
        return api.runs("inbox", state={"type": {"any_": ["COMPLETED", "FAILED", "CRASHED"]}})

    first = until(ticks)[0]
    assert (
        first["auto_scheduled"]
        and first["state_type"] == "FAILED"
        and "torn.npy" in first["state"]["message"]
    )
    subflows = api.subflows(first)
    states = {name: run["state_type"] for name, run in subflows.items()}
    assert states == {"east.npy": "COMPLETED", "torn.npy": "FAILED", "west.npy": "COMPLETED"}
    for name in ("east.npy", "west.npy"):
        artifacts = api.artifacts(subflows[name])
        assert printed["Dask dashboard"] in artifacts["dashboard"]["data"]
        assert f"{outbox / name}.html" in artifacts["summary"]["data"]
        assert len(json.loads(artifacts["materials"]["data"])) == 3 and artifacts["maps"]["type"] == "image"
        assert nmfprep.open_result(outbox / f"{name}.zarr").abundances.shape == (16, 14, 3)
        logs = api.logs(subflows[name], last="result: done")
        assert any(printed["Dask scheduler"] in log["message"] for log in logs)

    written = {file: file.stat().st_mtime_ns for file in outbox.rglob("*")}
    (second, *_) = until(lambda: [tick for tick in ticks() if tick["start_time"] > first["end_time"]])
    assert second["auto_scheduled"] and second["state_type"] == "COMPLETED" and api.subflows(second) == {}
    assert {file: file.stat().st_mtime_ns for file in outbox.rglob("*")} == written

    stack.send_signal(signal.SIGINT)
    assert stack.communicate(timeout=PATIENCE)[0] == "The stack has stopped.\n" and stack.returncode == 0
    until(lambda: not survivors(tmp_path))
