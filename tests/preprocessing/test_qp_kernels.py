"""The scan and our own two solvers, each alone, against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from nmfprep.core.blocks import Block
from nmfprep.core.compiled import kernel
from nmfprep.preprocessing import scan
from nmfprep.preprocessing.problem import NOTHING, Pool, Target
from nmfprep.preprocessing.solvers import givens, interior, pivoting, pivots
from tests.scenes.raman import raman_map
from tests.twins import around, generators, seeded


@seeded
@given(generators, around(scan.TILE, 3 * scan.TILE), around(scan.GROUP, scan.LINE, 32), around(4))
def test_a_scan_is_a_product_and_a_sort(rng, height, n, keep):
    M = rng.random((height, n)) * (rng.random((height, n)) < 0.9)
    targets = np.sort(rng.choice(n, rng.integers(1, n + 1), replace=False))
    B = rng.random((len(targets), n)) * (rng.random((len(targets), n)) < 2 / (n + 2))
    peaks, floors = rng.uniform(1, 2, len(targets)), rng.uniform(-0.3, 0, len(targets))
    request = scan.Request(targets, sparse.csr_array(B), peaks, 0.01, 0.8, floors, keep)
    rows, cut = 10 + np.arange(height), rng.integers(height)
    seen = scan.scan(Block(rows[cut:], M[cut:]), request)
    if cut:
        seen = scan.merge(scan.scan(Block(rows[:cut], M[:cut]), request), seen)

    own, fit = M.T[targets], B @ M.T
    excess = (fit - own) / peaks[:, None] - 0.01
    assert_allclose(seen.violation, excess.max(axis=1, initial=0), atol=1e-14)
    assert_allclose(seen.squares, ((own - 0.8 * fit) ** 2).sum(axis=1))
    assert_array_equal(seen.zeros, (own <= 0.8 * fit).sum(axis=1))
    assert_array_equal(seen.found(keep).values, M[seen.found(keep).rows - 10])
    for t, floor in enumerate(floors):
        brought = np.sort(excess[t, seen.found(keep).rows - 10])[::-1]
        expected = np.sort(excess[t][excess[t] > floor])[::-1][:keep]
        assert_allclose(brought[: len(expected)], expected, atol=1e-14)
    assert len(seen.found(keep).rows) <= np.minimum((excess > floors[:, None]).sum(axis=1), keep).sum()


@kernel
def grow_shrink_and_solve(K, Qt, R, vectors, place):
    border, projected, right, out = vectors[0], vectors[1], vectors[2], vectors[3]
    for size in range(len(K)):
        for i in range(size):
            border[i] = K[size, i]
        givens.project(Qt, size, border, projected)
        givens.append(Qt, R, size, border, projected, K[size, size])
    givens.remove(Qt, R, len(K), place)
    givens.project(Qt, len(K) - 1, right, projected)
    givens.back_substitute(R, len(K) - 1, projected, out)


@seeded
@given(generators, around(givens.STEP, givens.STEP + 1, 4 * givens.STEP))
def test_rotations_keep_a_qr_factorisation_and_its_padding(rng, size):
    K, place, room = (
        rng.standard_normal((size + 1, size + 1)),
        rng.integers(size + 1),
        size + 1 + givens.PADDING,
    )
    K += K.T
    (Qt, R), vectors = np.zeros((2, room, room)), rng.random((4, room))
    grow_shrink_and_solve(K, Qt, R, vectors, place)
    left = np.delete(np.delete(K, place, 0), place, 1)
    assert_allclose(Qt @ Qt.T, np.diag(np.arange(room) < size), atol=1e-13)
    assert_allclose(Qt @ np.pad(left, (0, room - size)), R, atol=1e-12)
    assert not np.tril(R, -1).any()
    assert_allclose(vectors[3, :size], np.linalg.solve(left, vectors[2, :size]), rtol=1e-8, atol=1e-10)


def plain_qp(pool, target):
    """Whitened, the QP asks for the nearest point of a polyhedron, and its dual is an NNLS (Lawson and Hanson)."""
    b, free = np.zeros(len(pool.gram)), target.allowed
    if free.any():
        unwhiten = np.linalg.inv(np.linalg.cholesky(pool.gram[free][:, free]).T)
        centre = target.cosines[free] @ unwhiten
        normals = np.vstack((-unwhiten, pool.rows[:, free] @ unwhiten / target.peak))
        slack = np.concatenate((np.zeros(free.sum()), target.bounds)) - normals @ centre
        E, last = -np.vstack((normals.T, slack)), np.eye(len(centre) + 1)[-1]
        residual = E @ scipy.optimize.lsq_linear(E, last, (0, np.inf), "bvls", 1e-15, max_iter=10**5).x - last
        b[free] = unwhiten @ (centre - residual[:-1] / residual[-1])
    return b


def random_qp(rng, k, p, epsilon):
    M = rng.random((2 * k + p + 5, k + 1))
    M /= np.linalg.norm(M, axis=0)
    A, d = M[:, :k], M[:, k]
    target = Target(d @ A, rng.random(k) < 0.9, d[:p] / d.max() + epsilon, d.max())
    return Pool(A.T @ A, A[:p].copy()), target


def dense(answer, k):
    return np.bincount(answer.support, answer.weights, k)


@seeded
@given(
    generators,
    around(givens.STEP, pivots.SLOT_STEP, pivoting.PRICING_STEP, 2 * pivoting.PRICING_STEP),
    around(pivoting.NEW_ITEMS, pivoting.PRICING_STEP, 3 * pivoting.PRICING_STEP) | st.just(0),
    st.sampled_from([0.0, 0.05, 0.4]),
)
def test_pivoting_finds_the_optimum_from_nothing_and_from_another_epsilon(rng, k, p, epsilon):
    pool, target = random_qp(rng, k, p, epsilon)
    expected = plain_qp(pool, target)
    other = pivoting.solve(pool, target._replace(bounds=target.bounds + 0.02), NOTHING)[0]
    for start in (NOTHING, other):
        assert_allclose(dense(pivoting.solve(pool, target, start)[0], k), expected, atol=1e-9)


def test_pivoting_goes_on_when_it_outgrows_its_room(monkeypatch):
    monkeypatch.setattr(pivoting, "SPARE_ROOM", 16)
    pool, target = random_qp(np.random.default_rng(0), 150, 400, 0.05)
    answer = pivoting.solve(pool, target, NOTHING)[0]
    assert answer.size > pivoting.SPARE_ROOM
    assert_allclose(dense(answer, 150), plain_qp(pool, target), atol=1e-9)


def test_pivoting_goes_on_when_it_has_used_up_its_steps():
    """Half of a noise band's rows bound it alike, so these QPs take tens of thousands of pivots."""
    M = raman_map(side=25, bands=400)[0].reshape(625, 400).astype(float).clip(0)
    M /= np.linalg.norm(M, axis=0)
    pool = Pool(M.T @ M, M)
    for i in (288, 366):
        d = M[:, i]
        target = Target(d @ M, np.arange(400) != i, d / d.max() + 1.7e-4, d.max())
        answer, finished = pivoting.solve(pool, target, NOTHING)
        assert finished and interior.vertex(pool, target, answer.support, answer.active_rows)[1]


def test_pivoting_stops_when_its_budget_is_spent():
    pool, target = random_qp(np.random.default_rng(0), 150, 400, 0.05)
    assert [pivoting.solve(pool, target, NOTHING, budget)[1] for budget in (1e4, 1e9)] == [False, True]


@seeded
@given(generators, around(16, 64), around(8, 300), st.sampled_from([0.0, 0.003, 0.4]))
def test_the_interior_point_solver_finds_the_optimum_cold_and_warm(rng, k, p, epsilon):
    pool, target = random_qp(rng, k, p, epsilon)
    target.allowed[0] = True
    other = interior.solve(pool, target._replace(bounds=1.5 * target.bounds), NOTHING)[0]
    for start in (NOTHING, other):
        answer, optimal = interior.solve(pool, target, start)
        assert optimal
        assert_allclose(dense(answer, k), plain_qp(pool, target), atol=1e-9)


def test_a_basis_that_is_not_optimal_is_not_taken_for_it():
    pool, target = random_qp(np.random.default_rng(0), 30, 100, 0.01)
    (support, _, rows, _), _ = pivoting.solve(pool, target, NOTHING)
    assert interior.vertex(pool, target, support, rows)[1]
    assert not interior.vertex(pool, target, support, rows[1:])[1]
    assert not interior.vertex(pool, target, support[1:], rows[1:])[1]


def test_shapes_that_do_not_fit_are_refused():
    pool, target = random_qp(np.random.default_rng(0), 5, 7, 0.0)
    with pytest.raises(AssertionError):
        pivoting.solve(pool, target._replace(bounds=np.ones(6)), NOTHING)
    request = scan.Request(np.arange(2), sparse.csr_array(np.eye(2)), np.ones(2), 0.0, 1.0, np.zeros(2), 0)
    with pytest.raises(AssertionError):
        scan.scan(Block(np.arange(3), np.ones((3, 2))), request)
