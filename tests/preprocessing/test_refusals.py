"""Bad input, and solvers that give wrong answers."""

import numpy as np
import pytest

import nmfprep
from nmfprep.core.errors import CertificateError
from nmfprep.preprocessing import rounds
from nmfprep.preprocessing.problem import NOTHING
from nmfprep.preprocessing.solvers import batch
from tests.hard_cases import scene

M = np.random.default_rng(0).random((30, 6))


def spoiled(value):
    return np.where(np.arange(M.size).reshape(M.shape) == 20, value, M)


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (spoiled(np.nan), {}, "Row 3, column 2 is NaN"),
        (spoiled(np.inf), {}, "Row 3, column 2 is infinite"),
        (spoiled(-1), {}, "Row 3, column 2 is negative"),
        (spoiled(1e200), {}, "Rescale"),
        (np.empty((0, 4)), {}, "empty"),
        (M * 1j, {}, "omplex"),
        (M, {"epsilon": -0.1}, "epsilon"),
        (M, {"epsilon": np.nan}, "epsilon"),
        (M, {"epsilon": "auto"}, "Give a number"),
        (M, {"alpha": 1.5}, "alpha"),
        (M, {"solver": "magic"}, "solver"),
        (M, {"subset": 0}, "subset"),
        (M, {"subset": [1, 6]}, "column 6"),
    ],
)
def test_bad_input_is_named(matrix, options, message):
    with pytest.raises(nmfprep.InputError, match=message):
        nmfprep.preprocess(matrix, **options)


def test_a_radius_of_one_warns_to_lower_epsilon():
    with pytest.warns(nmfprep.NmfprepWarning, match="Lower ε"):
        pre = nmfprep.preprocess(scene(np.random.default_rng(0), 200, 20, 1e-3), epsilon=0.5)
    assert pre.spectral_radius >= 1 - 1e-10


def suboptimal(pool, target, start):
    return NOTHING


def infeasible(pool, target, start, solve=batch.SOLVERS["pivoting"]):
    return solve(pool, target._replace(bounds=target.bounds + 0.01), NOTHING)


@pytest.mark.parametrize("wrong", [suboptimal, infeasible])
def test_a_wrong_answer_goes_to_the_next_solver(monkeypatch, wrong):
    expected = nmfprep.preprocess(M)
    monkeypatch.setitem(batch.SOLVERS, "daqp", wrong)
    pre = nmfprep.preprocess(M, solver="daqp")
    assert pre.certificate.rescued.all()
    np.testing.assert_allclose(pre.P, expected.P, atol=1e-9)


@pytest.mark.parametrize("wrong", [suboptimal, infeasible])
def test_a_column_that_no_solver_gets_right_is_named(monkeypatch, wrong):
    for name in batch.SOLVERS:
        monkeypatch.setitem(batch.SOLVERS, name, wrong)
    with pytest.raises(CertificateError, match="Column 0 could not be certified"):
        nmfprep.preprocess(M)


def test_the_rounds_are_bounded(monkeypatch):
    monkeypatch.setattr(rounds, "MAX_ROUNDS", 1)
    with pytest.raises(CertificateError, match=r"Column \d+ .* after 1 rounds"):
        nmfprep.preprocess(scene(np.random.default_rng(0), 5000, 10, 0.01))
