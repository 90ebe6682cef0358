"""Clusters that the command starts, and must take down again however it ends."""

import ipaddress
import os
import time

import psutil
import pytest
import yaml

from nmfprep.execution.workers import workers_of
from nmfprep.options.compute import Compute
from nmfprep.options.method import Method
from nmfprep.pipeline.completion import complete
from nmfprep.pipeline.job import Job, check
from nmfprep.pipeline.stored_run import open_run
from tests.execution.signals import ENDLESS
from tests.pipeline.harness import (
    PATIENCE,
    SETTINGS,
    STAGES,
    Outcome,
    assert_same,
    assert_sound,
    is_alive,
    job,
    real_command,
    run,
    wait_until,
)


def open_job(cube, out, **compute):
    return open_run(check(Job(str(cube), str(out), method=Method(**SETTINGS), compute=Compute(**compute))))


def test_workers_killed_during_the_qps_and_the_maps_change_nothing(cube, out, expected_in_passes):
    with open_job(cube, out, workers=2) as opened:
        client, killed = opened.resources.executor.client, {}

        def strike(label, done, total):
            if label in ("round 2: column QPs", "maps") and done == 1:
                pids = wait_until(lambda: client.run(os.getpid))
                # First one that holds unread results; then all, so that only a restarted one can go on.
                held = client.has_what()
                victims = list(pids) if killed else [max(pids, key=lambda worker: len(held.get(worker, ())))]
                killed[label] = [psutil.Process(pids[worker]) for worker in victims]
                for process in killed[label]:
                    process.kill()

        opened.watchers.append(strike)
        complete(opened)
        survivors = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
    assert len(killed) == 2 and survivors
    assert not any(map(is_alive, survivors))
    assert_same(out, expected_in_passes)
    assert_sound(out)


def test_the_local_cluster_is_on_loopback_and_dies_with_a_killed_driver(cube, out, expected):
    with real_command(job(cube, out, "--workers", 2, *ENDLESS), until="nmf: factorising") as (driver, _):
        family = [driver, *driver.children(recursive=True)]
        listening = [
            c.laddr.ip for p in family for c in p.net_connections() if c.status == psutil.CONN_LISTEN
        ]
        assert len(family) >= 3 and len(listening) >= 3
        assert all(ipaddress.ip_address(ip).is_loopback for ip in listening), listening
        driver.kill()
        wait_until(lambda: not any(map(is_alive, family)))
    assert run(cube, out).reused == STAGES[: STAGES.index("nmf")]
    assert_same(out, expected)


def test_the_real_command_prints_one_json_object_whatever_workers_print(cube, out, expected, tmp_path):
    description = cluster_file(tmp_path, n_workers=1, preload=["print('a worker speaks', flush=True)"])
    with real_command(job(cube, out, "--cluster", description), until="") as (driver, _):
        printed, log = driver.communicate(timeout=PATIENCE)
    assert Outcome(driver.returncode, printed, log).reused == []
    assert "a worker speaks" in log
    assert_same(out, expected)


def cluster_file(folder, adapt=None, **arguments):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    document = {"cluster_class": "distributed.LocalCluster", "cluster_kwargs": local | arguments}
    path = folder / "cluster.yaml"
    path.write_text(yaml.safe_dump(document | ({"adapt_kwargs": adapt} if adapt else {})))
    return str(path)


def test_an_adaptive_cluster_grows_from_nothing_and_is_closed(cube, out, expected, tmp_path):
    adapt = {"minimum": 0, "maximum": 2, "interval": "100ms", "target_duration": "1ms", "wait_count": 1000}
    with open_job(cube, out, cluster=cluster_file(tmp_path, adapt, n_workers=0)) as opened:
        client = opened.resources.executor.client
        assert len(workers_of(client)) == 1
        # The scene's own tasks are over before Dask would think of scaling.
        wait_until(
            lambda: (
                list(opened.executor.map(time.sleep, [0.2] * 4, label="load")) and opened.executor.slots == 2
            )
        )
        complete(opened)
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
    assert not any(map(is_alive, workers))
    assert_same(out, expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cluster_class: [", "not valid YAML"),
        ("- hunter2", "The keys are cluster_class"),
        ("cluster_class: distributed.LocalCluster\npassword: hunter2", "password: Extra inputs"),
        ("cluster_class: no_such.Cluster", "cannot be imported"),
        ("cluster_class: subprocess.Popen", "not a Dask cluster class"),
        (
            "cluster_class: distributed.LocalCluster\ncluster_kwargs: {security: hunter2}",
            "refused its cluster_kwargs",
        ),
    ],
)
def test_a_bad_cluster_file_is_refused_without_repeating_its_values(cube, out, tmp_path, text, message):
    (tmp_path / "cluster.yaml").write_text(text)
    outcome = run(cube, out, "--cluster", tmp_path / "cluster.yaml")
    outcome.assert_refused(message)
    assert "hunter2" not in outcome.err and not out.exists()


def test_bad_adapt_arguments_are_refused(cube, out, tmp_path):
    description = cluster_file(tmp_path, {"minimum": "few"}, n_workers=0)
    run(cube, out, "--cluster", description).assert_refused("refused its adapt_kwargs")


def test_closing_a_local_cluster_does_not_wait_for_its_workers_to_retire(cube, out, tmp_path):
    asked = tmp_path / "asked"

    def note_retirements(dask_scheduler):
        dask_scheduler.handlers["retire_workers"] = lambda **_: asked.touch()

    with open_job(cube, out, cluster=cluster_file(tmp_path, n_workers=1)) as opened:
        client = opened.resources.executor.client
        note_retirements(client.cluster.scheduler)
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
    assert not asked.exists() and not any(map(is_alive, workers))
