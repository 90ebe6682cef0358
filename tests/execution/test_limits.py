"""A local cluster is sized by the limits of its container or batch job. The cgroup files here are imitations."""

import os

import psutil
import pytest

from nmfprep.core import cgroups
from nmfprep.execution.resources import local_plan
from nmfprep.options.compute import Compute

GB = 10**9
NO_LIMIT = 9223372036854771712
V1 = "4:memory:/slurm/job\n3:cpu,cpuacct:/slurm/job\n2:cpuset:/\n0::/\n"


@pytest.mark.parametrize(
    ("memberships", "root", "files", "plan"),
    [
        ("0::/\n", "/", {"v2/memory.max": 6 * GB, "v2/cpu.max": "150000 100000"}, (2, 3 * GB)),
        ("0::/a\n", "/", {"v2/a/memory.max": "max", "v2/a/cpu.max": "max 100000"}, (16, 4 * GB)),
        (
            "0::/a/b/c\n",
            "/",
            {
                "v2/a/memory.max": 9 * GB,
                "v2/a/b/memory.max": 20 * GB,
                "v2/a/b/cpu.max": "300000 100000",
                "v2/a/b/c/cpu.max": "max 100000",
                "v2/other/memory.max": GB,
            },
            (3, 3 * GB),
        ),
        ("0::/a\n", "/", {"v2/a/memory.high": 2 * GB}, (2, GB)),
        (
            V1,
            "/",
            {
                "memory/slurm/memory.limit_in_bytes": 8 * GB,
                "memory/slurm/job/memory.limit_in_bytes": NO_LIMIT,
                "cpu time/slurm/cpu.cfs_quota_us": 50000,
                "cpu time/slurm/cpu.cfs_period_us": 100000,
                "cpu time/slurm/job/cpu.cfs_quota_us": -1,
                "cpu time/slurm/job/cpu.cfs_period_us": 100000,
            },
            (1, 8 * GB),
        ),
        (V1, "/slurm/job", {"memory/memory.limit_in_bytes": 3 * GB}, (3, GB)),
        ("", "/", {}, (16, 4 * GB)),
    ],
    ids=["v2", "v2 unlimited", "v2 nested", "v2 high", "v1 nested", "v1 container", "none"],
)
def test_the_tightest_limit_counts(tmp_path, monkeypatch, memberships, root, files, plan):
    mounts = (
        f"30 1 0:1 / {tmp_path} rw - tmpfs tmpfs rw\n"
        f"31 30 0:2 {root} {tmp_path}/memory rw shared:9 - cgroup cgroup rw,memory\n"
        f"32 30 0:3 {root} {tmp_path}/cpu\\040time rw - cgroup cgroup rw,cpu,cpuacct\n"
        f"33 30 0:4 / {tmp_path}/v2 rw - cgroup2 cgroup2 rw\n"
    )
    for name, text in {"cgroup": memberships, "mountinfo": mounts, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    machine = psutil.virtual_memory()._replace(total=64 * GB)
    monkeypatch.setattr(cgroups, "PROCESS", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: machine)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    assert local_plan(Compute(), 10**12) == plan
