"""Each small worked example of Gillis (2012), held against the values that the paper prints."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nmfprep

pytestmark = pytest.mark.parametrize("solver", ["auto", "daqp", "osqp"])
SQUARES = np.array([[5, 3, 3, 5], [3, 5, 5, 3], [5, 5, 3, 3], [3, 3, 5, 5]])


def test_separable_matrix_keeps_only_its_three_vertices(solver):
    W = [[5, 5, 5, 5, 9, 1, 4, 1, 7, 7], [10, 6, 5, 3, 7, 8, 4, 1, 5, 8], [8, 9, 9, 4, 7, 8, 3, 9, 6, 7]]
    H = [[1, 0, 0, 2, 3, 6, 4, 4], [0, 1, 0, 5, 7, 7, 7, 4], [0, 0, 1, 9, 4, 4, 8, 6]]
    printed = [
        [3.6, 3.85, 3.93, 4.29, 7.61, 0, 3.32, 0.48, 5.93, 5.66],
        [6.27, 2.54, 1.62, 0, 1.48, 6.49, 1.48, 0, 0.72, 3.44],
        [0.8, 2.4, 2.67, 0.67, 0.67, 1.78, 0, 4.2, 0.93, 0.62],
    ]
    P = nmfprep.preprocess(np.transpose(W) @ H, solver=solver).P
    assert_array_equal(P[:, :3].T.round(2), printed)
    assert not P[:, 3:].any()


def test_nested_squares_at_the_largest_alpha(solver):
    a = np.sqrt(2) - 1
    P = nmfprep.preprocess(SQUARES, alpha=(4 * a - 1) / (3 * a), solver=solver).P
    assert_allclose(P, np.where(SQUARES == 5, 1 + a, 1 - a) / a, rtol=1e-10)


def test_three_vertices_without_a_finite_number_of_solutions(solver):
    M = [[0, 0.5, 0.25, 0], [1, 0.5, 0.75, 1], [1, 0, 0.1, 0.5], [0, 1, 0.9, 0.5]]
    printed = [[0, 0.5, 0, 0], [1, 0.5, 0.3, 0.5], [1, 0, 0, 0], [0, 1, 0.3, 0.5]]
    assert_allclose(nmfprep.preprocess(M, solver=solver).P, printed, atol=1e-10)


def test_one_small_entry_blocks_the_subtraction_until_epsilon_allows_it(solver):
    clean, noisy = [[0, 0], [1, 0], [1, 1]], [[0, 0.01], [1, 0], [1, 1]]
    assert_allclose(nmfprep.preprocess(clean, solver=solver).P, [[0, 0], [1, 0], [0, 1]], atol=1e-10)
    assert_array_equal(nmfprep.preprocess(noisy, solver=solver).P, noisy)
    P = nmfprep.preprocess(noisy, epsilon=0.01, solver=solver).P
    assert_array_equal(P.round(2), [[-0.01, 0.01], [1, -0.01], [0, 0.99]])
    assert P[2, 0].round(4) == 1e-4


@pytest.mark.parametrize(
    "M", [[[0, 1, 1], [1, 0, 1], [1, 1, 0]], [[0, 1, 1], [0, 0, 1], [1, 0, 0], [1, 1, 0]]]
)
def test_columns_whose_zeros_block_all_others_are_unchanged(solver, M):
    pre = nmfprep.preprocess(M, solver=solver)
    assert pre.B.nnz == 0
    assert_array_equal(pre.P, M)
