"""A function of windows as a Dask array."""

import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array
import numpy as np

from nmfprep.core.blocks import Floats


def lazy_array(read: Callable[..., Floats], shape: tuple[int, ...], chunks: tuple[int, ...]) -> Any:
    """``read`` takes one slice for each axis, and is called for one chunk at a time."""
    return dask.array.map_blocks(
        partial(_chunk, read),
        chunks=dask.array.core.normalize_chunks(chunks, shape),
        meta=np.empty((0,) * len(shape)),
        name=f"open_cube-{uuid.uuid4().hex}",
    )


def _chunk(read: Callable[..., Floats], block_info: Any = None) -> Floats:
    return read(*(slice(*ends) for ends in block_info[None]["array-location"]))
