"""The limits that Linux's control groups put on this process, as in a container or a batch job.

Both versions of the interface are read. A group is bound by its parents' limits as well as by its own.
"""

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")


def memory_limits() -> Iterator[int]:
    """In bytes. Above ``memory.high`` a process is not killed, but it is slowed to a crawl."""
    for group in _groups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            yield from _numbers(group / name)


def cpu_quotas() -> Iterator[float]:
    """In cores."""
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            match [number for name in names for number in _numbers(group / name)]:
                case [quota, period]:
                    yield quota / period


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""


def _numbers(path: Path) -> list[int]:
    """No limit is written as "max" or as -1, and gives no number."""
    return [int(word) for word in _read(path).split() if word.isdigit() and int(word)]


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of its parents, as far up as they are mounted."""
    memberships = {}
    for line in _read(PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:
            memberships["cgroup2"] = PurePosixPath(path)
        elif controller in controllers.split(","):
            memberships["cgroup"] = PurePosixPath(path)
    for line in _read(PROCESS / "mountinfo").splitlines():
        mount, _, system = (part.split(" ") for part in line.partition(" - "))
        kind = system[0]
        if kind not in memberships or (kind == "cgroup" and controller not in system[-1].split(",")):
            continue
        root, top = (_unescaped(field) for field in mount[3:5])
        # A container may be told its group's path on the host, and yet have only that group mounted.
        own = memberships[kind]
        inner = (
            own.relative_to(root) if own.is_relative_to(root) and ".." not in own.parts else PurePosixPath()
        )
        yield from (Path(top, group) for group in (inner, *inner.parents))


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field)
