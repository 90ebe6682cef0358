"""The two compiled searches for abundances, against a general QP solver and against trying every set."""

import itertools

import numpy as np
import piqp
import pytest
from scipy.optimize import nnls

from nmfprep import InputError
from nmfprep.unmixing import areas, few_per_pixel
from nmfprep.unmixing.abundances import mixture, unmix
from nmfprep.unmixing.areas import area_weights
from nmfprep.unmixing.few_per_pixel import check_library_size


def by_piqp(spectra, pixel):
    solver, r = piqp.DenseSolver(), len(spectra)
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-13
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 0.0
    gram, ones = np.asfortranarray(spectra @ spectra.T), np.ones((1, r), order="F")
    solver.setup(gram, -spectra @ pixel, A=ones, b=np.ones(1), x_l=np.zeros(r))
    solver.solve()
    return solver.result.x


@pytest.mark.parametrize(("r", "n"), [(1, 5), (2, 2), (3, 30), (8, 40), (15, 9), (17, 60), (40, 60)])
@pytest.mark.parametrize("awkward", ["plain", "a shade", "a mixture", "alike"])
@pytest.mark.parametrize("solve", [area_weights, areas.by_active_sets])
def test_area_weights_are_those_of_a_qp_solver(r, n, awkward, solve):
    rng = np.random.default_rng([r, n])
    spectra = rng.random((r, n))
    if awkward == "a shade":
        spectra[0] = 0
    elif awkward == "a mixture":
        spectra[0] = spectra[r // 2 :].mean(axis=0)
    elif awkward == "alike":
        spectra = 1 + 0.01 * spectra
    pixels = rng.dirichlet([0.3] * r, 25) @ spectra * rng.uniform(0.8, 1.2, (25, 1))
    pixels = np.vstack([pixels + rng.normal(0, 0.02, pixels.shape), spectra[:2], np.zeros(n)])
    weights = solve(1e8 * spectra @ spectra.T, 1e8 * pixels @ spectra.T)
    assert weights.min() >= 0 and np.allclose(weights.sum(axis=1), 1, rtol=0, atol=1e-14)
    expected = np.array([by_piqp(spectra, pixel) for pixel in pixels])
    ours, theirs = (((w @ spectra - pixels) ** 2).sum(axis=1) for w in (weights, expected))
    assert (ours <= theirs + 1e-10).all()
    np.testing.assert_allclose(weights @ spectra, expected @ spectra, atol=1e-4)


@pytest.mark.parametrize("kind", ["signal", "area"])
@pytest.mark.parametrize(("most", "count"), [(1, 1), (2, few_per_pixel.TILE + 1), (3, 7), (4, 3)])
def test_the_best_few_are_the_best_of_all_sets(kind, most, count, monkeypatch):
    monkeypatch.setattr(few_per_pixel, "SETS_AT_ONCE", 4)
    rng = np.random.default_rng(most)
    spectra = rng.random((6, 12))
    spectra[4], spectra[5] = spectra[0], spectra[1:3].mean(axis=0)
    pixels = rng.dirichlet([0.4] * 6, count) @ spectra + rng.normal(0, 0.01, (count, 12))
    abundances, brightness, misfit = unmix(pixels, spectra, kind, most)
    assert ((abundances > 0).sum(axis=1) <= most).all() and not abundances[:, 4].any()
    np.testing.assert_allclose(
        ((np.matmul(*mixture(abundances, brightness, spectra, kind)) - pixels) ** 2).sum(1), misfit
    )

    def least(chosen, pixel):
        weights = by_piqp(chosen, pixel) if kind == "area" else nnls(chosen.T, pixel)[0]
        return ((weights @ chosen - pixel) ** 2).sum()

    sets = [spectra[list(members)] for members in itertools.combinations(range(6), most)]
    np.testing.assert_allclose(misfit, [min(least(chosen, p) for chosen in sets) for p in pixels], atol=1e-9)


def test_the_limits_of_a_library():
    for allowed in [(1000, 2), (181, 3), (70, 4), (1000, None), (5, 9)]:
        check_library_size(*allowed)
    for refused, cause in [
        ((1001, None), "limit is 1,000"),
        ((182, 3), "to 181"),
        ((71, 4), "to 70"),
        ((9, 5), "is 4"),
    ]:
        with pytest.raises(InputError, match=cause):
            check_library_size(*refused)


@pytest.mark.parametrize("kind", ["signal", "area"])
def test_a_pixel_with_no_signal_has_no_abundances_and_no_residual(kind):
    abundances, brightness, misfit = unmix(
        np.zeros((1, 3)), np.array([[1.0, 2, 3], [1, 2, 3], [3, 1, 1]]), kind
    )
    assert np.isnan(abundances).all() and brightness == misfit == 0
