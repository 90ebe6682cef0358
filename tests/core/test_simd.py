import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.core.errors import TypingError

from nmfprep.core import simd
from nmfprep.core.compiled import inner_kernel, kernel


def test_lanes_agree_with_numpy():
    @inner_kernel
    def compute(A, out):
        simd.prefetch(A, (9, 0))
        rows = simd.transpose(
            simd.load(A, (0, 1), 4),
            simd.load(A, (1, 1), 4),
            simd.load(A, (2, 1), 4),
            simd.load(A, (3, 1), 4),
        )
        for i in range(4):
            simd.store(out, (i, 0), simd.positive_part(2.0 * rows[i] - rows[0] * rows[1] + simd.zeros(4)))
        wide = simd.load(A, (1, 0), 32)
        high = simd.only(wide, simd.bits_above(wide, 0.25) & ~1)
        return simd.total(simd.load(A[1], 0, 32)), simd.count_above(wide, 0.25), simd.total(high)

    @kernel
    def run(A, out):
        return compute(A, out)

    A, out = np.random.default_rng(0).standard_normal((4, 32)), np.empty((4, 4))
    A[1, 0] = 1.0
    assert run(A, out) == pytest.approx((A[1].sum(), (A[1] > 0.25).sum(), A[1, 1:][A[1, 1:] > 0.25].sum()))
    np.testing.assert_allclose(out, np.maximum(2 * A[:, 1:5].T - A[:, 1] * A[:, 2], 0))


WITHOUT_INTERNALS = """
import runpy, sys
from unittest import mock
import numba

with mock.patch.dict(vars(numba.core.cgutils)):
    del numba.core.cgutils.get_item_pointer
    from nmfprep.core import simd
assert not simd.IN_REGISTERS
runpy.run_path(sys.argv[1])["test_lanes_agree_with_numpy"]()
"""


def test_a_numba_without_the_internals_gives_the_same_results_and_a_warning(tmp_path):
    assert simd.IN_REGISTERS
    line, env = (
        [sys.executable, "-c", WITHOUT_INTERNALS, __file__],
        {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)},
    )
    done = subprocess.run(line, env=env, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "much slower" in done.stderr


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda x: simd.total(simd.load(x, 0, 24)), "power of two"),
        (lambda x: simd.total(simd.zeros(0)), "power of two"),
        (lambda x: simd.total(simd.load(x, 0, 4) + simd.load(x, 0, 8)), "one width"),
        (lambda x: simd.count_above(simd.zeros(4), simd.zeros(8)), "one width"),
        (lambda x: simd.transpose(simd.zeros(8), simd.zeros(8), simd.zeros(8), simd.zeros(8)), "one width"),
        (lambda x: simd.total(simd.load(x[::2], 0, 4)), "C-contiguous"),
        (lambda x: simd.total(simd.load(x, (0, 0), 4)), "each axis"),
    ],
)
def test_what_a_vector_assumes_is_checked_when_it_is_compiled(misuse, message):
    with pytest.raises(TypingError, match=message):
        numba.njit(misuse)(np.ones(32))


def test_bounds_checks_cover_both_ends_of_loads_and_stores():
    @numba.njit(boundscheck=True)
    def copy(A, source, place):
        simd.store(A, place, simd.load(A, source, 4))

    A, inside = np.zeros((4, 6))[1:3], (1, 2)
    copy(A, inside, inside)
    for outside in [(0, 3), (0, -1), (2, 0), (-1, 0)]:
        for places in [(outside, inside), (inside, outside)]:
            with pytest.raises(IndexError):
                copy(A, *places)
