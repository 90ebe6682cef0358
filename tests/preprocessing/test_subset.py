import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nmfprep

rng = np.random.default_rng(0)
M = rng.random((40, 25))


@pytest.mark.parametrize(
    "options", [{"subset": 5}, {"subset": 5, "subset_method": "qr"}, {"subset": [9, 2, 4, 2]}]
)
def test_only_the_stored_choice_is_subtracted(options):
    pre = nmfprep.preprocess(M, **options)
    assert len(pre.subset) == (5 if options["subset"] == 5 else 3)
    assert_array_equal(np.unique(pre.B.nonzero()[0]), pre.subset)
    assert pre.spectral_radius == pytest.approx(np.abs(np.linalg.eigvals(pre.B.toarray())).max(), abs=1e-9)


@pytest.mark.parametrize("k", [25, 1000])
def test_all_columns_or_more_is_the_full_method(k):
    pre = nmfprep.preprocess(M, subset=k)
    assert pre.subset is None
    assert_allclose(pre.P, nmfprep.preprocess(M).P, atol=1e-12)


def test_spa_finds_the_vertices_of_a_separable_matrix():
    H = np.hstack((np.random.default_rng(1).dirichlet(np.ones(4), 30).T, np.eye(4)))
    assert nmfprep.preprocess(M[:, :4] @ H, subset=4).subset.tolist() == [30, 31, 32, 33]


def test_no_square_array_is_formed():
    wide, options = np.random.default_rng(2).random((20, 6000)), {"subset": 6, "starts": 1, "max_iter": 5}
    nmfprep.pre_nmf(wide[:, :50], 3, **options)  # Compiling is not what is measured.
    tracemalloc.start()
    fit = nmfprep.pre_nmf(wide, 3, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.error_inverse is not None
    assert peak < 6000**2  # Not even of bytes.


def test_too_many_columns_are_refused_at_once_with_the_way_out():
    with pytest.raises(nmfprep.InputError, match=r"GB.*--subset"):
        nmfprep.preprocess(np.broadcast_to(1.0, (2, 10**6)))
