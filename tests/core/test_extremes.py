import numpy as np
from hypothesis import given
from numpy.testing import assert_allclose

from nmfprep.core import columns
from tests.twins import around, generators, seeded


@seeded
@given(generators, around(8), around(4, 8, 32))
def test_the_extremes_are_numpys(rng, m, n):
    M = rng.standard_normal((m, n))
    expected = np.square(M).sum(axis=0), M.max(axis=0, initial=0), M.min(axis=0, initial=0)
    assert_allclose(columns._extremes(M), expected, rtol=1e-13)
