"""The paper's theorems, and what must make no difference."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import nmfprep
from nmfprep.api import arguments
from nmfprep.preprocessing.spectral import spectral_radius
from tests.hard_cases import CASES, scene, with_copies

seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)
generators = st.integers(0, 2**32).map(np.random.default_rng)
generic = st.sampled_from(["dense", "wide", "sparse", "low rank", "noisy scene"])
quietly = pytest.mark.filterwarnings("ignore::nmfprep.NmfprepWarning")


@quietly
@seeded
@given(generators, generic, st.sampled_from([0, 0.03]))
def test_permuting_and_scaling_columns_does_the_same_to_P(rng, name, epsilon):
    M = CASES[name](rng, 30, 12)
    rows, columns, scales = rng.permutation(len(M)), rng.permutation(12), 10 ** rng.uniform(-6, 6, 12)
    moved = nmfprep.preprocess(M[rows][:, columns] * scales, epsilon).P
    assert_allclose(moved / scales, nmfprep.preprocess(M, epsilon).P[rows][:, columns], atol=1e-7)


@seeded
@given(generators, generic)
def test_rank_is_kept_and_the_radius_is_below_one(rng, name):
    M = CASES[name](rng, 30, 12)
    pre = nmfprep.preprocess(M)
    assert pre.P.min() >= 0
    assert np.linalg.matrix_rank(pre.P, 1e-7) == np.linalg.matrix_rank(M, 1e-7)
    assert pre.spectral_radius < 1
    assert pre.sparsity == (pre.P <= 0).mean()


@seeded
@given(generators, st.integers(2, 6))
def test_a_column_inside_the_cone_of_the_others_becomes_zero(rng, rank):
    W = rng.random((20, rank))
    P = nmfprep.preprocess(np.hstack((W, W @ rng.random((rank, 5))))).P
    assert_array_equal(P.any(axis=0), np.arange(rank + 5) < rank)


@seeded
@given(generators, st.floats(0.02, 0.5))
def test_the_spectral_radius_is_the_largest_eigenvalue(rng, density):
    B = rng.random((25, 25)) * (rng.random((25, 25)) < density) * (1 - np.eye(25))
    assert spectral_radius(sparse.csr_array(B)) == pytest.approx(np.abs(np.linalg.eigvals(B)).max(), abs=1e-9)


@quietly
@pytest.mark.parametrize("epsilon", [0, 1e-3, 0.1])
@pytest.mark.parametrize("name", CASES)
def test_hard_cases_are_feasible_on_every_row(name, epsilon):
    M = CASES[name](np.random.default_rng(1), 1500, 36)
    pre = nmfprep.preprocess(M, epsilon)
    assert pre.certificate.holds
    assert not pre.certificate.rescued.any()
    assert ((M @ pre.B - M).max(axis=0) <= (epsilon + 1e-8) * M.max(axis=0)).all()


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_scale_makes_no_difference(scale):
    M = scene(np.random.default_rng(2), 2000, 20, 0.01)
    assert_allclose(nmfprep.preprocess(M * scale, 0.002).P / scale, nmfprep.preprocess(M, 0.002).P, atol=1e-8)


@pytest.mark.parametrize("dtype", ["u2", ">i4", "f4"])
def test_dtype_makes_no_difference(dtype):
    M = (scene(np.random.default_rng(2), 300, 20, 0.01) * 20000).round()
    assert_array_equal(nmfprep.preprocess(M.astype(dtype)).P, nmfprep.preprocess(M).P)


def test_chunking_and_rehearsals_on_the_sample_make_no_difference(monkeypatch):
    M = scene(np.random.default_rng(3), 80_000, 12, 0.01)
    whole = nmfprep.preprocess(M, 0.002)
    assert ((M @ whole.B - M).max(axis=0) <= (0.002 + 1e-8) * M.max(axis=0)).all()
    monkeypatch.setattr(arguments, "BLOCK_BYTES", 100_000)
    monkeypatch.setattr("nmfprep.core.columns.SAMPLE_ROWS", 10**5)
    assert_allclose(nmfprep.preprocess(M, 0.002).P, whole.P, atol=1e-8)


def test_copies_vanish_and_leave_the_other_columns_as_without_them():
    M, extra = with_copies(np.random.default_rng(4), 40, 10), [3, 5, 7]
    pre = nmfprep.preprocess(M)
    assert not pre.P[:, extra].any()
    assert_allclose(np.delete(pre.P, extra, 1), nmfprep.preprocess(np.delete(M, extra, 1)).P, atol=1e-9)
    assert pre.spectral_radius < 1


def test_alpha_scales_the_subtraction_and_leaves_B_alone():
    M = np.random.default_rng(5).random((30, 8))
    full, half = nmfprep.preprocess(M), nmfprep.preprocess(M, alpha=0.5)
    assert_array_equal(half.B.toarray(), full.B.toarray())
    assert_allclose(half.P, (M + full.P) / 2, atol=1e-9)
