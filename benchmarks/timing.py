"""Timing, and the table that the benchmarks print."""

import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

import psutil

T = TypeVar("T")


def fastest(work: Callable[[], T], repeats: int = 3) -> tuple[float, T]:
    """The least wall time of several calls, and the last result."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return min(times), result


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    name = next(
        (line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.machine()
    )
    return (
        f"{name}, {psutil.cpu_count()} threads on {psutil.cpu_count(logical=False)} core(s), "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, Python {platform.python_version()}"
    )


class Ratio(NamedTuple):
    """Our time beside a peer's. With ``at_most``, the ratio is ours over theirs; else theirs over ours."""

    case: str
    ours: float
    peer: str
    theirs: float
    target: float
    at_most: bool = False

    @property
    def value(self) -> float:
        return self.ours / self.theirs if self.at_most else self.theirs / self.ours

    @property
    def met(self) -> bool:
        return self.value <= self.target if self.at_most else self.value >= self.target

    def __str__(self) -> str:
        measure = "× its time" if self.at_most else "× faster"
        return (
            f"{self.case:34}{self.ours:7.2f} s   {self.peer:34}{self.theirs:7.2f} s {self.value:8.2f}{measure:11}"
            f"target {self.target:g}: {'met' if self.met else 'MISSED'}"
        )


def require(holds: bool, complaint: str) -> None:
    """A time counts only if the answers agree."""
    if not holds:
        raise SystemExit(f"The answers differ: {complaint}")
