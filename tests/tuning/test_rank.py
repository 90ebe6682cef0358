import numpy as np
import pytest

from nmfprep.api.arguments import as_blocks
from nmfprep.core.columns import measure_columns
from nmfprep.preprocessing.gram import sum_gram
from nmfprep.tuning.rank import estimate_rank
from tests.hard_cases import smooth_spectra


def estimate(M, subset=None):
    matrix = as_blocks(np.abs(M))
    columns = measure_columns(matrix)
    return estimate_rank(columns, sum_gram(matrix, columns, subset))


def mixtures(rank, decibels, m=5000, n=120, band_noise=1.0):
    rng = np.random.default_rng(rank)
    clean = rng.dirichlet(np.full(rank, 0.3), m) @ (
        smooth_spectra(rng, rank, n) + 0.3 * rng.random((rank, n))
    )
    return clean + np.sqrt(np.mean(clean**2)) * 10 ** (-decibels / 20) * band_noise * rng.standard_normal(
        (m, n)
    )


@pytest.mark.parametrize("decibels", [30, 60, np.inf])
@pytest.mark.parametrize("rank", range(3, 11))
def test_the_true_rank_is_found_with_confidence(rank, decibels):
    found = estimate(mixtures(rank, decibels))
    assert (found.rank, found.confidence, found.warnings) == (rank, "high", [])


def test_noise_that_differs_by_band_is_not_taken_for_materials():
    assert estimate(mixtures(6, 40, band_noise=np.logspace(-1, 0.7, 120))).rank == 6


def test_repeated_and_empty_bands_change_nothing():
    M = mixtures(5, 40)
    assert estimate(np.hstack((M, M[:, :3], 0 * M[:, :2]))).rank == 5


def test_few_pixels_and_column_subsets_have_an_estimate_too():
    assert estimate(mixtures(4, 40, m=80)).rank == 4
    assert estimate(mixtures(4, 40), subset=np.arange(5)).rank == 4


def test_a_real_scene_is_admitted_to_be_unsure(data):
    found = estimate(np.load(data / "indian_pines/Indian_pines_corrected.npy").astype(float))
    assert found.confidence == "low"
    assert found.rank < found.above_noise
    assert "--rank" in found.warnings[0]
