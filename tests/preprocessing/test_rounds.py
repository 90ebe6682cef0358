"""What the rounds cost: reads of a tall matrix, and the solver that bands of noise go to."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nmfprep
from nmfprep.core.blocks import Block, BlockMatrix, Serial, split
from nmfprep.options.method import Subtraction
from nmfprep.preprocessing import rounds, scan
from nmfprep.preprocessing.gram import measure_and_sum
from nmfprep.preprocessing.solution import conclude
from nmfprep.preprocessing.solvers import batch, interior
from nmfprep.tuning import extremes
from tests.hard_cases import scene
from tests.tuning.estimates import noise_of

EPSILON = 0.005


@pytest.fixture(scope="module")
def tall():
    M = scene(np.random.default_rng(0), 150_000, 40, 0.004, concentration=0.1)
    return M, *measure_and_sum(in_blocks(M, 1), None)


def in_blocks(M, count, passes=None):
    loaders = [partial(Block, np.arange(len(M))[part], M[part]) for part in split(len(M), count)]
    return BlockMatrix(M.shape, loaders, on_pass=partial(([] if passes is None else passes).append, 1))


def solve(M, columns, gram, near=()):
    passes = []
    matrix, start = in_blocks(M, 7, passes), rounds.begin(columns)
    state = rounds.solve_columns(matrix, columns, gram, start, EPSILON, Subtraction(), near=near)
    return conclude(state, columns, gram, EPSILON, 1.0), len(passes)


def test_a_reserve_of_rows_saves_passes_and_changes_no_answer(tall, monkeypatch):
    M, columns, gram = tall
    solution, passes = solve(*tall)
    assert passes <= 3
    P = M - M @ solution.B
    assert (-P.min(axis=0) <= (EPSILON + 1e-8) * M.max(axis=0)).all()
    assert solution.sparsity == (P <= 0).mean()

    near = extremes.scan_for_extremes(in_blocks(M, 3), columns, gram, noise_of(M[:4000])).pieces
    helped, fewer = solve(*tall, near)
    assert fewer < passes
    monkeypatch.setattr(rounds, "RESERVES_HELD", 0)
    monkeypatch.setattr(rounds, "RESERVE_ROWS", 0)
    plain, more = solve(*tall)
    assert more > passes
    for other in (helped, plain):
        assert_allclose(M - M @ other.B, P, atol=1e-8)


def test_the_extreme_rows_take_one_pass_are_bounded_and_do_not_depend_on_the_blocks(tall, monkeypatch):
    (M, columns, gram), passes = tall, []
    monkeypatch.setattr(rounds, "RESERVE_BYTES", 2**20)
    monkeypatch.setattr(extremes, "AIM", 20)  # The floors are far too low, as they are under heavy tails.
    scans = [
        extremes.scan_for_extremes(in_blocks(M, count, passes), columns, gram, noise_of(M[:4000]))
        for count in (1, 50)
    ]
    assert len(passes) == 2
    for seen in scans:
        assert 2**16 < sum(piece.values.nbytes for piece in seen.pieces) <= scan.SURPLUS * 2**20
    one, many = map(extremes.most_extreme, scans)
    assert_array_equal(one.rows, many.rows)
    assert_array_equal(many.values, M[many.rows])


def test_a_small_sample_sets_floors_that_let_through_about_as_many_rows_as_are_wanted(tall):
    M, few = tall[0], tall[0][:1500]
    columns, gram = measure_and_sum(in_blocks(few, 1), None)
    request = extremes.extremes_request(columns, gram, noise_of(few), len(M), Serial())
    excess = (M @ request.weights.T - M) / request.peaks - request.epsilon
    surplus = (excess > request.floors).sum(axis=0) / (extremes.AIM * request.most)
    assert 1 < np.median(surplus) < 4
    assert surplus.min() > 0.25


def test_a_task_holds_only_a_share_of_the_reserve_however_low_the_floors(tall):
    M, columns, gram = tall
    request = rounds.rough_request(columns, gram, EPSILON, Serial(), 100 * len(M))
    request = request._replace(floors=np.full(40, -np.inf))
    task = in_blocks(M, 50).reduce(scan.scan, scan.merge, request, label="")
    whole = in_blocks(M, 50).reduce(scan.scan, scan.merge, request._replace(row_count=len(M)), label="")
    assert len(task.hits.rows) <= scan.SURPLUS * rounds.TASK_SHARE * 40 * request.most
    assert len(whole.hits.rows) >= 40 * request.most
    assert_array_equal(task.found(request.keep).rows, whole.found(request.keep).rows)


def test_a_scan_sends_no_row_that_is_held_and_still_counts_its_violation(tall):
    M, columns, gram = tall
    request = rounds.rough_request(columns, gram, 0.0, Serial(), len(M))
    block = Block(np.arange(len(M)), M)
    whole = scan.scan(block, request)
    rows = whole.found(5).rows
    rest = scan.scan(block, request._replace(held=rows[::2]))
    assert_array_equal(rest.found(5).rows, rows[1::2])
    assert_array_equal(rest.violation, whole.violation)


def test_bands_of_noise_go_to_the_interior_point_solver_and_get_the_same_answers(monkeypatch):
    rng = np.random.default_rng(0)
    M = np.hstack((scene(rng, 1500, 15, 0.001), rng.normal(0, 0.001, (1500, 60)).clip(0)))
    real, outcomes = interior.solve, []
    monkeypatch.setattr(interior, "solve", lambda *given: outcomes.append(real(*given)) or outcomes[-1])
    pre = nmfprep.preprocess(M, 0.003)
    assert sum(optimal for _, optimal in outcomes) >= 55
    assert not pre.certificate.rescued.any()
    outcomes.clear()
    monkeypatch.setattr(batch, "PIVOTING_SHARE", np.inf)
    assert_allclose(nmfprep.preprocess(M, 0.003).P, pre.P, atol=1e-10)
    assert not outcomes
