"""The paper's data sets."""

import numpy as np
import pytest
import scipy.io

import nmfprep


@pytest.fixture(scope="module")
def faces(data):
    return scipy.io.loadmat(data / "cbcl/CBCL.mat")["X"]


@pytest.mark.parametrize(
    ("epsilon", "radius", "zeros"), [(0, 0.71, None), (0.05, 0.83, 20.92), (0.1, 0.90, 38.03)]
)
def test_cbcl_gives_the_printed_radius_and_sparsity(faces, epsilon, radius, zeros):
    pre = nmfprep.preprocess(faces[:, ::3], epsilon)
    assert round(pre.spectral_radius, 2) == radius
    assert zeros is None or 100 * pre.sparsity == pytest.approx(zeros, abs=0.01)


def test_the_full_cbcl_set_has_a_radius_below_one_despite_its_three_copies(faces):
    pre = nmfprep.preprocess(faces)
    assert pre.spectral_radius < 1
    assert (~pre.P.any(axis=0)).sum() == 3


@pytest.mark.parametrize("solver", ["auto", "daqp", "osqp"])
def test_nothing_can_be_subtracted_from_the_swimmer(data, solver):
    M = scipy.io.loadmat(data / "swimmer/Swimmer.mat")["X"]
    assert nmfprep.preprocess(M, solver=solver).B.count_nonzero() == 0


@pytest.mark.parametrize(("method", "share"), [("spa", 0.89), ("qr", 0.87)])
def test_a_hundred_faces_keep_most_of_the_reduction(faces, method, share):
    M = faces[:, ::3] / np.linalg.norm(faces[:, ::3], axis=0)
    full, part = nmfprep.preprocess(M), nmfprep.preprocess(M, subset=100, subset_method=method)
    assert 810 - (part.P**2).sum() >= share * (810 - (full.P**2).sum())
