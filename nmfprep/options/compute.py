"""Where the work runs."""

import re
from typing import Annotated

from pydantic import AfterValidator

from nmfprep.options.base import Options, option
from nmfprep.options.limits import MOST, MOST_WORKERS, at_most
from nmfprep.options.method import Natural

BYTES_PER_WORKER = 256 * 10**6  # of data, as float64. A smaller input needs no cluster.


def memory_bytes(text: str) -> int:
    match = re.fullmatch(r"\s*([0-9]{1,15}(?:\.[0-9]*)?)\s*(?:([kmgt])(i?))?b?\s*", text.lower())
    if not match:
        raise ValueError("should be a size, such as 4GB or 512MiB")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


def _size(text: str | None) -> str | None:
    if text is not None and not memory_bytes(text):
        raise ValueError("should be above zero")
    if text is not None and memory_bytes(text) > MOST:
        raise ValueError(f"should be at most {MOST // 10**12:,} TB")
    return text


class Compute(Options):
    """Where the work runs."""

    cluster: str | None = option(
        None,
        "A running Dask scheduler's address, or a file that names a cluster class. Default: a local cluster.",
        "ADDRESS|FILE",
    )
    workers: Annotated[Natural, at_most(MOST_WORKERS)] | None = option(
        None, "Workers of the local cluster; 0 works in this process. Default: one per core, as needed.", "N"
    )
    memory_limit: Annotated[str | None, AfterValidator(_size)] = option(
        None, "Memory of each local worker, such as 1GB. Default: an equal share of the machine's.", "SIZE"
    )
