import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import nmfprep
from nmfprep import InputError, PreNMF

QUICK = {"starts": 2, "max_iter": 100}
RNG = np.random.default_rng(0)
SHARES = RNG.dirichlet([0.3] * 3, 300)
X = SHARES @ RNG.random((3, 12)) + 0.005 * RNG.random((300, 12))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_passes_the_checks_of_scikit_learn():
    results = check_estimator(PreNMF(n_components=2, starts=1, max_iter=50))
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.parametrize("options", [{}, {"epsilon": 0.01, "alpha": 0.9}, {"subset": [0, 3, 5]}])
def test_gives_the_factors_of_pre_nmf_by_either_route(options):
    fit = nmfprep.pre_nmf(X, 3, seed=7, **options, **QUICK)
    model = PreNMF(3, random_state=7, **options, **QUICK)
    U = model.fit_transform(X)
    assert_array_equal(U, model.fit(X).transform(X))
    assert_array_equal(U, fit.U)
    assert_array_equal(model.components_, fit.V)
    assert model.reconstruction_err_ == pytest.approx(np.linalg.norm(X - model.inverse_transform(U)))


def test_new_pixels_get_their_true_shares():
    model = PreNMF(3, **QUICK).fit(X[:200])
    U = model.transform(X[200:])
    assert np.corrcoef(U.T, SHARES[200:].T)[:3, 3:].max(axis=0).min() > 0.99
    assert_allclose(model.transform(sparse.csc_array(X[200:])), U)


def test_is_tuned_within_a_pipeline():
    pipeline = make_pipeline(PreNMF(**QUICK), LogisticRegression(C=100))
    search = GridSearchCV(pipeline, {"prenmf__n_components": [1, 3]}, cv=2).fit(X, SHARES.argmax(axis=1))
    assert search.best_params_ == {"prenmf__n_components": 3} and search.best_score_ > 0.9
    assert search.best_estimator_[0].get_feature_names_out().tolist() == ["prenmf0", "prenmf1", "prenmf2"]


@pytest.mark.parametrize(
    ("options", "data", "cause"),
    [
        ({"n_components": 0}, X, "n_components = 0"),
        ({"n_components": 13}, X, "at most 12"),
        ({"epsilon": -1}, X, "epsilon"),
        ({"random_state": "a"}, X, "seed"),
        ({}, -X, "Negative"),
        ({}, X * np.nan, "NaN"),
        ({}, 0 * X, "no positive"),
    ],
)
def test_bad_input_is_refused(options, data, cause):
    with pytest.raises(InputError, match=cause):
        PreNMF(**options).fit(data)


def test_transforms_need_a_fit_of_the_same_width():
    with pytest.raises(NotFittedError):
        PreNMF(3).transform(X)
    model = PreNMF(3, **QUICK).fit(X)
    with pytest.raises(InputError, match="expecting 12 features"):
        model.transform(X[:, :5])
    with pytest.raises(InputError, match="3 components"):
        model.inverse_transform(X)


def test_says_how_to_install_scikit_learn():
    code = "import sys; sys.modules['sklearn'] = None; from nmfprep import PreNMF"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert "pip install scikit-learn" in result.stderr.splitlines()[-1]


def test_n_iter_is_what_was_run():
    X = np.random.default_rng(0).random((40, 2)) @ np.random.default_rng(1).random((2, 8))
    assert PreNMF(2, max_iter=7, tol=0, starts=2).fit(X).n_iter_ == 7
    assert 0 < PreNMF(2, max_iter=5000, tol=1e-3, starts=2).fit(X).n_iter_ < 500


def test_a_mask_is_never_dropped_in_silence():
    X = np.ma.masked_greater(np.random.default_rng(0).random((40, 6)), 0.95)
    with pytest.raises(InputError, match="masked"):
        PreNMF(2).fit(X)
    with pytest.raises(InputError, match="masked"):
        PreNMF(2, starts=1).fit(X.data).transform(X)
