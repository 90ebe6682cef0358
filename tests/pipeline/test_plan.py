"""Blocks and windows fit a task's memory, and no two tasks share a chunk."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nmfprep.core.errors import InputError
from nmfprep.formats.source import Scene, Source
from nmfprep.pipeline import plan


def source(shape, tile, dtype="u2"):
    return Source("scene", shape, np.dtype(dtype), tile, True, Scene(), (), read=None)


@st.composite
def sources(draw):
    shape = (draw(st.integers(1, 60_000)), draw(st.integers(1, 60_000)), draw(st.integers(2, 3000)))
    tile = tuple(draw(st.sampled_from([1, min(size, 256), size]) | st.integers(1, size)) for size in shape)
    return source(shape, tile, draw(st.sampled_from(["u1", "u2", "f8"])))


@settings(max_examples=500, deadline=None, derandomize=True, database=None)
@given(sources(), st.integers(64 * 10**6, 10**10), st.integers(1, 400))
def test_a_plan_fits_and_windows_are_whole_chunks(opened, memory, slots):
    made = plan.plan_blocks(opened, memory, slots)
    plan.check_block(made.chunk[0] * made.chunk[1], opened.shape[2], memory)
    assert plan.WINDOW_COPIES * math.prod(made.window) * opened.dtype.itemsize <= memory
    assert all(
        chunk >= 1 and window % chunk == 0 for window, chunk in zip(made.window, made.chunk, strict=True)
    )


def test_tiles_that_fit_are_decoded_once():
    made = plan.plan_blocks(source((5000, 5000, 200), (256, 256, 200)), 550 * 10**6, 2)
    assert made.window[0] % 256 == made.window[1] % 256 == 0 and made.window[2] == 200


def test_a_row_that_cannot_fit_is_refused_with_the_figure():
    with pytest.raises(InputError, match="needs 64 MB, but a worker's task has 50 MB"):
        plan.plan_blocks(source((10, 1, 10**6), (1, 1, 10**6)), 50 * 10**6, 1)
