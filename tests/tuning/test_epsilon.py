"""The search for ε."""

import numpy as np
import pytest

import nmfprep
from nmfprep.api.arguments import as_blocks
from nmfprep.core.angles import match
from nmfprep.core.columns import measure_columns
from nmfprep.options.method import Method
from nmfprep.preprocessing.gram import sum_gram
from nmfprep.tuning.epsilon import Misfit, search_epsilon
from nmfprep.tuning.extremes import most_extreme, scan_for_extremes
from tests.hard_cases import smooth_spectra
from tests.tuning.estimates import noise_of

SPECTRA = 0.2 + smooth_spectra(np.random.default_rng(5), 4, 80)


def search(M, rank, **settings):
    matrix = as_blocks(M)
    columns = measure_columns(matrix)
    gram, noise = sum_gram(matrix, columns, None), noise_of(M)
    extremes = (
        None if columns.sample_is_whole else most_extreme(scan_for_extremes(matrix, columns, gram, noise))
    )
    misfit = Misfit.of(noise, columns, rank)
    return search_epsilon(columns, gram, rank, Method(**settings), misfit, matrix.executor, extremes=extremes)


def mixtures(noise, purest=1.0):
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.full(4, 0.3), 12000)
    shares = shares[shares.max(axis=1) <= purest][:3000]
    return np.abs(shares @ SPECTRA + noise * rng.standard_normal((len(shares), 80)))


def angle(spectra, reference=SPECTRA):
    return match(spectra, reference)[2].mean()


@pytest.mark.filterwarnings("ignore:The spectral radius")
def test_the_searched_epsilon_beats_none_and_too_much():
    M = mixtures(0.02)
    choice = search(M, 4)
    chosen, none, too_much = (
        angle(nmfprep.pre_nmf(M, 4, epsilon, starts=3).V)
        for epsilon in np.array([1, 0, 2.5]) * choice.preference[0]
    )
    assert chosen < 0.02
    assert chosen < min(none, too_much) / 2
    tried = {trial.epsilon: trial for trial in choice.curve}
    assert list(tried) == sorted(tried)
    assert choice.preference[-1] == 0
    assert all(tried[e].spectral_radius < 1 and tried[e].error <= choice.limit for e in choice.preference)


def test_epsilon_follows_the_noise_and_ignores_the_scale():
    quiet, loud = (search(mixtures(noise), 4).preference[0] for noise in (0.002, 0.02))
    assert 4 < loud / quiet < 25
    assert search(mixtures(0.02) * 1e9, 4).preference[0] == loud


def test_extreme_rows_outside_the_sample_count(monkeypatch):
    M = np.abs(mixtures(0) + 0.008 * np.random.default_rng(1).standard_t(4, (3000, 80)))
    whole = search(M, 4).preference[0]
    monkeypatch.setattr("nmfprep.core.columns.SAMPLE_ROWS", 300)
    in_sample = measure_columns(as_blocks(M)).sample
    assert search(in_sample, 4).preference[0] < 0.6 * whole
    assert search(M, 4).preference[0] == pytest.approx(whole, rel=0.25)


def test_a_radius_of_one_stops_the_search_where_the_error_would_not():
    choice = search(mixtures(0.02), 1)
    assert nmfprep.preprocess(mixtures(0.02), choice.preference[0]).spectral_radius < 1
    assert choice.curve[-1].spectral_radius >= 1
    assert "ρ(B) reaches 1" in choice.explanation


def test_a_preprocessing_that_costs_accuracy_is_warned_of_and_the_advice_works():
    rng = np.random.default_rng(0)
    M = rng.dirichlet([0.4] * 3, 1000) @ rng.uniform(0.1, 1, (3, 12)) + 1e-4 * rng.random((1000, 12))
    assert "--alpha 0.99" in search(M, 3).warnings[0].advice
    assert search(M, 3, alpha=0.99).warnings == []
