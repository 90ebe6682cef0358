"""What the steps that cannot be cut into blocks will hold, so that a run that cannot fit never starts."""

import math
import os

import psutil

from nmfprep.core import cgroups
from nmfprep.core.columns import sample_size
from nmfprep.core.errors import InputError

GRAM_COPIES = 4  # the running sum, one block's share, the pool's copy, and one in transit
SAMPLE_COPIES = 4  # the sample, its preprocessed form, the pool of rows, and one in transit


def size_text(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


def machine_memory() -> int:
    """This machine's memory in bytes, or less if a container or a batch job is limited to less."""
    return min([psutil.virtual_memory().total, *cgroups.memory_limits()])


def machine_cores() -> int:
    """The cores that this process may run on, or fewer if its quota of CPU time would not keep them busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *map(math.ceil, cgroups.cpu_quotas())])


def check_fit(shape: tuple[int, int], k: int, memory: int, holder: str) -> None:
    """Refuse an m×n problem with k columns to subtract, if ``holder`` has too little ``memory`` for it."""
    m, n = shape
    gram, sample = GRAM_COPIES * 8 * k * n, SAMPLE_COPIES * 8 * sample_size(m, n) * n
    if gram + sample <= memory:
        return
    fitting = (memory - sample) // (GRAM_COPIES * 8 * n)
    advice = (
        f"Subtract fewer columns with --subset {min(fitting, 100)} (subset={min(fitting, 100)} in Python)."
        if fitting > 0
        else "Give it more memory, or use fewer columns."
    )
    raise InputError(
        f"A {m:,} × {n:,} matrix needs {size_text(gram + sample)} in one process ({size_text(gram)} for its "
        f"{k:,} × {n:,} Gram sums), but {holder} has {size_text(memory)}. {advice}"
    )
