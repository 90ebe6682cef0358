import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

import nmfprep
from nmfprep import InputError, NmfprepWarning

pytestmark = pytest.mark.filterwarnings("error::nmfprep.NmfprepWarning")
QUICK = {"starts": 2, "max_iter": 100}
DENSE = np.random.default_rng(0).random((120, 30))


def parts(rows, seed=0):
    """Six components, each in a fifth of the rows."""
    rng = np.random.default_rng(seed)
    U = (0.5 + rng.random((rows, 6))) * (rng.random((rows, 6)) < 0.2)
    return U, U @ rng.random((6, 20)) + 0.01 * rng.random((rows, 20))


@pytest.mark.parametrize("target", [0.4, 0.6, 0.8, 0.95])
def test_reaches_the_target_and_reports_its_true_error(target):
    fit = nmfprep.sparse_nmf(DENSE, 6, target, **QUICK)
    assert np.mean(fit.U == 0) == pytest.approx(target, abs=0.015)
    assert fit.U.min() >= 0 and fit.V.min() >= 0
    assert_allclose(fit.U.max(axis=0), 1)
    assert fit.error == pytest.approx(np.linalg.norm(DENSE - fit.U @ fit.V) / np.linalg.norm(DENSE))
    assert fit.error <= fit.error_plain


def test_reaches_the_target_on_more_rows_than_the_sample():
    fit = nmfprep.sparse_nmf(parts(20_000)[1], 6, 0.85, starts=1, max_iter=30)
    assert np.mean(fit.U == 0) == pytest.approx(0.85, abs=0.015)


def test_each_row_of_u_is_the_best_for_its_zeros():
    fit = nmfprep.sparse_nmf(DENSE, 6, 0.6, **QUICK)
    for row, u in zip(DENSE, fit.U, strict=True):
        if u.any():
            assert_allclose(u[u > 0], nnls(fit.V[u > 0].T, row)[0], atol=1e-9)


def test_finds_planted_supports():
    U, M = parts(400)
    found = nmfprep.sparse_nmf(M, 6, np.mean(U == 0), starts=3, max_iter=300).U
    agreement = ((found > 0)[:, :, None] == (U > 0)[:, None]).mean(axis=0)
    assert agreement.max(axis=0).min() > 0.95


def test_a_widespread_component_is_not_cut_down_to_the_average():
    U = np.repeat(np.eye(3), [140, 30, 30], axis=0)
    M = U @ (0.1 + np.kron(np.eye(3), np.ones(4))) + 0.01 * np.random.default_rng(0).random((200, 12))
    fit = nmfprep.sparse_nmf(M, 3, 2 / 3, **QUICK)
    assert sorted(np.count_nonzero(fit.U, axis=0)) == [30, 30, 140]


def test_beats_thresholding_plain_nmf_on_faces(data):
    M = scipy.io.loadmat(data / "cbcl" / "CBCL.mat")["X"][:, ::20]
    fit, U = nmfprep.sparse_nmf(M, 16, 0.9, **QUICK), nmfprep.nmf(M, 16, **QUICK).U
    U[np.quantile(U, 0.9) >= U] = 0
    assert np.mean(fit.U == 0) == pytest.approx(0.9, abs=0.015)
    assert fit.error_plain < np.linalg.norm([nnls(U, face)[1] for face in M.T]) / np.linalg.norm(M)


@pytest.mark.parametrize("unit", [2.0**-60, 2.0**60])
def test_units_do_not_matter(unit):
    fit, scaled = (nmfprep.sparse_nmf(M, 6, 0.7, **QUICK) for M in (DENSE, unit * DENSE))
    assert_array_equal(fit.U == 0, scaled.U == 0)
    assert scaled.error == pytest.approx(fit.error)


def test_warns_when_plain_nmf_is_already_sparser():
    M = np.kron(np.eye(4), np.ones((5, 3))) * np.arange(1, 21)[:, None]
    with pytest.warns(NmfprepWarning, match="75.0%, not the 20.0%.*already sparser"):
        assert nmfprep.sparse_nmf(M, 4, 0.2).error < 1e-6


def test_warns_when_equal_rows_cannot_be_told_apart():
    with pytest.warns(NmfprepWarning, match="not the 50.0%"):
        nmfprep.sparse_nmf(np.ones((10, 4)), 1, 0.5, **QUICK)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        *(((DENSE, 3, value), "sparsity") for value in (1, 90, -0.1, np.nan, "high")),
        ((DENSE, 31), "at most 30"),
        ((0 * DENSE, 3), "no positive"),
        ((np.nan * DENSE, 3), "NaN"),
    ],
)
def test_bad_input_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        nmfprep.sparse_nmf(*arguments)
