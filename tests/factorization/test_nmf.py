import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.decomposition import NMF

import nmfprep
from nmfprep.core.angles import match
from nmfprep.factorization import hals
from nmfprep.factorization.nnls import nnls
from nmfprep.factorization.sample import Sample
from nmfprep.options.method import Search
from tests.hard_cases import scene, smooth_spectra

M = scene(np.random.default_rng(0), 400, 60, 0.02)


def error(M, U, V):
    return np.linalg.norm(M - U @ V) / np.linalg.norm(M)


@pytest.mark.parametrize("kind", ["plain", "nearly parallel", "copies and zeros"])
@pytest.mark.parametrize("rank", [1, 3, 9, 14, 30])
def test_nnls_agrees_with_scipy_and_holds_what_it_is_told_to(rank, kind):
    rng = np.random.default_rng(rank)
    V = rng.random((rank, 20)) + 300 * (kind == "nearly parallel")
    if kind == "copies and zeros":
        V[0], V[rank // 2] = V[-1], 0
    X = rng.standard_normal((100, 20)) + rng.uniform(-0.5, 1, (100, rank)) @ V
    held = rng.random((100, rank)) < 0.2
    U = nnls(V @ V.T, np.where(held, -np.inf, X @ V.T))
    assert U.min() >= 0
    assert not U[held].any()
    expected = [scipy.optimize.nnls(V.T * ~zero, x)[1] for x, zero in zip(X, held, strict=True)]
    assert_allclose(np.linalg.norm(X - U @ V, axis=1), expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("extrapolate", [True, False])
def test_the_error_is_true_and_as_low_as_scikit_learns(extrapolate):
    fit, peer = nmfprep.nmf(M, 5, starts=2, extrapolate=extrapolate), NMF(5, max_iter=500, random_state=0)
    assert min(fit.U.min(), fit.V.min()) >= 0
    assert fit.error == pytest.approx(error(M, fit.U, fit.V), rel=1e-10)
    assert fit.error <= error(M, peer.fit_transform(M), peer.components_)


def test_a_search_on_the_sample_is_finished_on_all_rows():
    tall = scene(np.random.default_rng(1), 50_000, 20, 0.02)
    fit, values = nmfprep.nmf(tall, 5, starts=1), np.linalg.svd(tall, compute_uv=False)
    assert fit.error == pytest.approx(error(tall, fit.U, fit.V), rel=1e-10)
    assert fit.error <= 1.002 * np.linalg.norm(values[5:]) / np.linalg.norm(values)


def test_an_exact_factorisation_is_found():
    rng = np.random.default_rng(1)
    U, V = (rng.random(shape) * (rng.random(shape) < 0.5) for shape in ((60, 4), (4, 40)))
    assert nmfprep.nmf(U @ V, 4, starts=3).error < 1e-6


def test_negative_entries_are_fitted_and_not_clipped():
    signed = M - 0.5
    fit, clipped = nmfprep.nmf(signed, 3, starts=2), nmfprep.nmf(signed.clip(0), 3, starts=2)
    assert fit.error == pytest.approx(error(signed, fit.U, fit.V))
    assert fit.error < error(signed, clipped.U, clipped.V)


def test_the_seed_decides_the_result_and_the_scale_does_not():
    first, again, other = (nmfprep.nmf(M, 5, starts=1, max_iter=30, seed=seed) for seed in (1, 1, 2))
    assert_array_equal(first.U, again.U)
    assert not np.allclose(first.U, other.U)
    for scale in (1e-12, 1e12):
        assert_allclose(nmfprep.nmf(M * scale, 5, starts=1, max_iter=30, seed=1).U, first.U, atol=1e-7)


def test_a_dead_component_is_revived():
    X = Sample.of(M)
    Ut, V = hals.random_start(X, 5, 0, 0)
    Ut[2] = V[2] = 0
    fit = hals.iterate(X, Ut, V, Search(max_iter=200))
    assert fit.Ut[2].any()
    assert fit.error < 0.9 * nmfprep.nmf(M, 4, starts=2).error


@pytest.mark.parametrize("rank", [0, -1, 61, 2.5, True, "auto"])
@pytest.mark.parametrize("function", [nmfprep.nmf, nmfprep.pre_nmf])
def test_an_impossible_rank_is_refused(function, rank):
    with pytest.raises(nmfprep.InputError, match="rank"):
        function(M, rank)


def test_the_three_errors_come_in_order():
    fit = nmfprep.pre_nmf(M, 5, epsilon=0.005, starts=2)
    assert fit.error == pytest.approx(error(M, fit.U, fit.V), rel=1e-10)
    assert fit.error < fit.error_plain < fit.error_inverse
    assert (fit.U == 0).mean() > (nmfprep.nmf(M, 5, starts=2).U == 0).mean()


@pytest.mark.parametrize("alpha", [1, 0.6])
def test_restoring_undoes_the_subtraction_and_the_rescaling(alpha):
    pre = nmfprep.preprocess(M * np.logspace(-3, 3, 60), 0.005, alpha)
    rescaled = pre.P * np.linalg.norm(M * np.logspace(-3, 3, 60), axis=0) / np.linalg.norm(pre.P, axis=0)
    assert_allclose(pre._solution.restore(rescaled) / np.logspace(-3, 3, 60), M, atol=1e-6)


def test_preprocessing_finds_the_materials_that_plain_nmf_misses():
    rng = np.random.default_rng(3)
    spectra = 0.3 + smooth_spectra(rng, 4, 50)
    exact = rng.dirichlet(np.full(4, 0.2), 1000) @ spectra
    assert match(nmfprep.pre_nmf(exact, 4, starts=3).V, spectra)[2].max() < 0.005
    assert match(nmfprep.nmf(exact, 4, starts=3).V, spectra)[2].max() > 0.05


def test_the_iterations_that_were_run_are_counted():
    X = Sample.of(np.random.default_rng(0).random((40, 12)))
    start = hals.random_start(X, 3, 0, 0)
    early = hals.iterate(X, *start, Search(max_iter=5000, tol=1e-4))
    assert hals.WINDOW < early.iterations < 5000
    again = hals.iterate(X, *start, Search(max_iter=early.iterations, tol=0))
    assert again.iterations == early.iterations
    assert (again.V == early.V).all()
