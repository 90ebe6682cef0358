"""Separability, uniqueness and ᾱ, against the paper's examples, closed forms and SciPy's solvers."""

import itertools
import pickle

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import circulant
from scipy.optimize import brentq, nnls

import nmfprep
from nmfprep import InputError, NmfprepWarning

SQUARES = np.array([[5, 3, 3, 5], [3, 5, 5, 3], [5, 5, 3, 3], [3, 3, 5, 5]])
FULL_SQUARE = (SQUARES == 5) * 1.0  # rank 3, nonnegative rank 4
W = np.array(
    [[5, 5, 5, 5, 9, 1, 4, 1, 7, 7], [10, 6, 5, 3, 7, 8, 4, 1, 5, 8], [8, 9, 9, 4, 7, 8, 3, 9, 6, 7]]
)
SEPARABLE = W.T @ [[1, 0, 0, 2, 3, 6, 4, 4], [0, 1, 0, 5, 7, 7, 7, 4], [0, 0, 1, 9, 4, 4, 8, 6]]
UNIQUE = np.array([[0, 1, 1], [0, 0, 1], [1, 0, 0], [1, 1, 0]])
A = np.sqrt(2) - 1


def outside(U, M):
    """How far the columns of M are from the cone of U, relative to M."""
    return max(nnls(U, column)[1] for column in np.asarray(M, float).T) / np.abs(M).max()


def random_rank_three(seed, m=9, n=12):
    rng = np.random.default_rng(seed)
    return rng.random((m, 3)) @ rng.random((3, n))


def regular(count, size):
    """A regular polygon, and within it the same one scaled by ``size``."""
    angles = 2 * np.pi * np.arange(count) / count
    return 1 - size * np.cos(angles[:, None] + np.pi / count - angles) / np.cos(np.pi / count)


def test_separable_example_is_factorised_by_its_three_vertices():
    fit = nmfprep.separable(SEPARABLE)
    assert_array_equal(fit.columns, [0, 1, 2])
    assert_array_equal(fit.U[:3].round(2), [[3.6, 6.27, 0.8], [3.85, 2.54, 2.4], [3.93, 1.62, 2.67]])
    assert_allclose(fit.U @ fit.V, SEPARABLE, rtol=1e-10)
    assert fit.V.min() >= 0 and fit.error < 1e-12


@pytest.mark.parametrize("seed", range(5))
def test_rank_two_is_always_separable(seed):
    rng = np.random.default_rng(seed)
    H = rng.random((2, 40))
    M = rng.random((15, 2)) @ H
    fit = nmfprep.separable(M)
    assert set(fit.columns) == {(H[0] / H[1]).argmin(), (H[0] / H[1]).argmax()}
    assert_allclose(fit.U @ fit.V, M, rtol=1e-8)


def test_separable_with_copies_zero_columns_and_more_vertices_than_the_rank():
    M = np.column_stack([np.zeros(4), SQUARES, 3 * SQUARES[:, 1], SQUARES @ [1, 2, 0, 1]])
    fit = nmfprep.separable(M)
    assert_array_equal(fit.columns, [1, 2, 3, 4])
    assert_allclose(fit.U @ fit.V, M, atol=1e-10)


def test_separable_warns_that_noise_leaves_every_column():
    noisy = SEPARABLE + np.random.default_rng(0).random(SEPARABLE.shape)
    with pytest.warns(NmfprepWarning, match="All 8 nonzero columns"):
        nmfprep.separable(noisy)


def test_separable_warns_when_near_copies_cancel():
    twin = SEPARABLE[:, 0] * (1 + 7e-7 * (-1) ** np.arange(10))
    with pytest.warns(NmfprepWarning, match="not exact"):
        nmfprep.separable(np.column_stack([SEPARABLE, twin]))


@pytest.mark.parametrize(
    "M",
    [UNIQUE, UNIQUE.T, np.eye(4), [[1, 2], [2, 4]], [[2, 0, 2, 4], [0, 3, 3, 0], [1, 1, 2, 2], [0, 0, 0, 0]]],
)
def test_unique_whatever_the_units(M):
    rng = np.random.default_rng(0)
    m, n = np.shape(M)
    for scaled in (M, M * 10 ** rng.uniform(-9, 9, n) * 10 ** rng.uniform(-4, 4, (m, 1))):
        answer = nmfprep.uniqueness(scaled)
        assert answer and answer.verdict == "unique"


def test_of_all_binary_three_by_three_matrices_of_full_rank_only_permutations_are_unique():
    for entries in itertools.product([0, 1], repeat=9):
        M = np.reshape(entries, (3, 3))
        if round(np.linalg.det(M)):  # M = M I = I M, which differ unless M is a permutation.
            assert bool(nmfprep.uniqueness(M)) == (M.sum() == 3)


def test_dependent_rows_with_different_supports_make_no_vertex():
    """Each column has three zeros in rows of different supports, which is all that the paper asks for."""
    pairs = circulant([1, 2, 0, 0])
    M = np.vstack([pairs, pairs + np.roll(pairs, 1, axis=0)])
    assert np.linalg.matrix_rank(M) == 4 and ((M == 0).sum(axis=0) == 3).all()
    assert len({tuple(row) for row in M > 0}) == len(M)
    assert outside(np.vstack([np.eye(4), np.eye(4) + np.roll(np.eye(4), 1, axis=0)]), M) < 1e-12  # not M I
    assert nmfprep.uniqueness(M).verdict == "not shown"


@pytest.mark.parametrize("fourth", [FULL_SQUARE[:, 3], FULL_SQUARE @ [0.1, 0, 0.1, 1]])
def test_the_premise_on_the_nonnegative_rank_is_checked(fourth):
    answer = nmfprep.uniqueness(np.column_stack([FULL_SQUARE[:, :3], fourth]))
    assert not answer and "nonnegative rank is above" in answer.reason


def test_copies_of_a_vertex_count_once():
    M = np.array([[0, 0, 1], [1, 2, 1], [1, 2, 2]])
    assert "The columns have 1" in nmfprep.uniqueness(M).reason


def test_swimmer_is_not_shown_unique(data):
    (M,) = (v for v in scipy.io.loadmat(next((data / "swimmer").glob("*.mat"))).values() if np.ndim(v) == 2)
    answer = nmfprep.uniqueness(M)
    assert answer.verdict == "not shown" and "13" in answer.reason


def test_nested_squares_have_the_papers_alpha_and_eight_solutions():
    alpha = nmfprep.max_alpha(SQUARES)
    assert alpha == pytest.approx((4 * A - 1) / (3 * A), abs=1e-8)
    assert alpha.triangles.shape == (8, 4, 3)
    printed = np.array([[1, A, 0], [0, 1 - A, 1], [A, 1, 0], [1 - A, 0, 1]])
    assert sum(outside(U, printed) < 1e-7 for U in alpha.triangles) == 1
    assert sorted((U == 0).sum() for U in alpha.triangles) == [3] * 4 + [4] * 4


def test_nested_hexagons_stop_at_the_closed_form():
    """The last triangles join the outer corners, or the sides' midpoints. Both hold a hexagon of size ½."""
    M = regular(6, 0.2)
    alpha = nmfprep.max_alpha(M)
    P = nmfprep.preprocess(M).P

    def size(a):
        blend = (1 - a) * M + a * P
        return 1 - blend.min() / blend.mean()

    assert alpha == pytest.approx(brentq(lambda a: size(a) - 0.5, 0, 1), abs=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_triangles_factorise_at_alpha_and_no_nmf_is_exact_beyond_it(seed):
    M = random_rank_three(seed)
    alpha = nmfprep.max_alpha(M)
    P = nmfprep.preprocess(M, alpha=alpha).P
    assert len(alpha.triangles)
    for U in alpha.triangles:
        assert U.min() >= 0 and outside(U, P) < 1e-7 and outside(U, M) < 1e-7
        assert_allclose(U.sum(axis=0), 1)
    if alpha < 1:
        beyond = nmfprep.preprocess(M, alpha=(alpha + 1) / 2).P
        assert nmfprep.nmf(beyond, 3, starts=3).error > 1e-5


def test_alpha_ignores_scale_order_copies_and_zeros():
    M = random_rank_three(1)
    changed = np.column_stack([M[:, ::-1] * 10.0 ** np.arange(-6, 6), 2 * M[:, :3], np.zeros(9)])
    assert nmfprep.max_alpha(np.vstack([changed, np.zeros(16)])) == pytest.approx(
        nmfprep.max_alpha(M), abs=1e-7
    )


@pytest.mark.parametrize("M", [SEPARABLE, UNIQUE, np.eye(3), regular(3, 0.4)])
def test_separable_matrices_reach_one_with_a_single_triangle(M):
    alpha = nmfprep.max_alpha(M)
    assert alpha == 1 and len(alpha.triangles) == 1


def test_alpha_is_a_float_that_survives_pickling_and_plots(tmp_path):
    alpha = pickle.loads(pickle.dumps(nmfprep.max_alpha(SQUARES)))
    assert isinstance(alpha, float) and f"{alpha:.3f}" == "0.529"
    figure = alpha.plot()
    assert [len(axes.patches) for axes in figure.axes] == [4] * 8
    figure.savefig(tmp_path / "squares.png", dpi=30)


@pytest.mark.parametrize(
    ("M", "cause"),
    [(np.eye(4), "has rank 4"), (np.eye(2), "has rank 2"), (FULL_SQUARE, "nonnegative rank is higher")],
)
def test_max_alpha_refuses_other_ranks(M, cause):
    with pytest.raises(InputError, match=cause):
        nmfprep.max_alpha(M)


@pytest.mark.parametrize("name", ["separable", "uniqueness", "max_alpha"])
@pytest.mark.parametrize(
    ("M", "cause"),
    [(-SQUARES, "negative"), (SQUARES * np.nan, "NaN"), (0 * SQUARES, "no positive"), ([1], "shape")],
)
def test_bad_matrices_are_refused(name, M, cause):
    with pytest.raises(InputError, match=cause):
        getattr(nmfprep, name)(M)
