"""Every solver against an independent interior-point solve of each whole QP."""

from functools import cache

import numpy as np
import piqp
import pytest

import nmfprep
from tests.hard_cases import CASES

pytestmark = pytest.mark.filterwarnings("ignore::nmfprep.NmfprepWarning")
# Of a parallel group only the first is solved for, and an interior-point method cannot resolve rows that
# differ by eight orders of magnitude. Those cases are in test_properties.py.
COMPARABLE = sorted(set(CASES) - {"copies", "near copies", "graded rows", "heavy tails"})


def whole_problem(M, i, epsilon, subset=None):
    """The least ‖d − M b‖² / ‖d‖², for a matrix of unit columns."""
    d, others = M[:, i], [k for k in (range(M.shape[1]) if subset is None else subset) if k != i]
    A = M[:, others]
    if epsilon == 0:  # Without this the QP has no interior.
        A = A[:, ~A[d == 0].any(axis=0)]
    if not A.size:
        return 1.0
    solver = piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-11
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 0
    live = A.any(axis=1)
    solver.setup(
        np.asfortranarray(A.T @ A), -A.T @ d,
        G=np.asfortranarray(A[live]), h_u=d[live] + epsilon * d.max(), x_l=np.zeros(A.shape[1]),
    )  # fmt: skip
    solver.solve()
    return np.sum((d - A @ solver.result.x) ** 2)


@cache
def case(name, epsilon, m=60, n=18):
    M = CASES[name](np.random.default_rng(7), m, n)
    M = M[:, M.any(axis=0)]
    M = M / np.linalg.norm(M, axis=0)
    M = M[:, ~np.triu(M.T @ M > 1 - 1e-12, 1).any(axis=0)]
    return M, [whole_problem(M, i, epsilon) for i in range(M.shape[1])]


def check(M, pre, epsilon, expected):
    left = M - M @ pre.B.toarray()
    assert (-left.min(axis=0) <= (epsilon + 1e-8) * M.max(axis=0)).all()
    assert pre.B.min() >= 0
    assert not pre.B.diagonal().any()
    np.testing.assert_allclose((left**2).sum(axis=0), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("solver", ["auto", "daqp", "osqp"])
@pytest.mark.parametrize("epsilon", [0, 0.02])
@pytest.mark.parametrize("name", COMPARABLE)
def test_solvers_reach_the_whole_problems_optimum(name, epsilon, solver):
    M, expected = case(name, epsilon)
    pre = nmfprep.preprocess(M, epsilon, solver=solver)
    check(M, pre, epsilon, expected)
    # A rescue would hide a dead solver. The outside ones do fail on some columns where G is singular.
    rescued = pre.certificate.rescued
    assert not (rescued.any() if solver == "auto" else rescued.all())


@pytest.mark.parametrize("solver", ["auto", "daqp", "osqp"])
def test_rows_found_by_scans_give_the_optimum_with_no_rescue(solver):
    M, expected = case("noisy scene", 0.002, m=3000)
    pre = nmfprep.preprocess(M, 0.002, solver=solver)
    check(M, pre, 0.002, expected)
    assert not pre.certificate.rescued.any()


def test_a_subset_gives_the_optimum_over_its_columns():
    M, subset = case("noisy scene", 0.02)[0], [1, 6, 7, 15]
    expected = [whole_problem(M, i, 0.02, subset) for i in range(M.shape[1])]
    check(M, nmfprep.preprocess(M, 0.02, subset=subset), 0.02, expected)
