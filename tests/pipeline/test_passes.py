"""How often a run reads the stored input."""

import numpy as np
import pytest
from scipy.optimize import nnls

from nmfprep.factorization import postprocess
from nmfprep.options.compute import Compute
from nmfprep.options.method import Method
from nmfprep.pipeline import stored_run
from nmfprep.pipeline.ingest.stored_input import StoredBlocks
from nmfprep.pipeline.job import Job, check
from nmfprep.pipeline.results import factors
from nmfprep.pipeline.sequence import method_stages
from nmfprep.pipeline.stages.ingest_stage import INGEST
from nmfprep.store.group import Group
from tests.pipeline.harness import SETTINGS, assert_same, assert_sound, job, kill_at, load, run, save, scene


@pytest.fixture
def pixels_read(monkeypatch):
    """The input is not held in memory, and each read of it is counted where it happens."""
    real, counts = StoredBlocks.raw, []

    def raw(self, window):
        block = real(self, window)
        counts.append(block.values[..., 0].size)
        return block

    monkeypatch.setattr(StoredBlocks, "raw", raw)
    monkeypatch.setattr(stored_run, "HELD_ENTRIES", 0)
    return counts


def stage(store, name):
    return Group(str(store), f"stages/{next(store.glob(f'stages/{name}-*')).name}")


def test_a_run_that_chooses_everything_reads_the_input_four_times_at_most(tmp_path, pixels_read):
    cube, store = scene(400, 300), tmp_path / "out.zarr"
    summary = run(save(tmp_path / "cube.npy", cube), store, "--rank", "auto", "--epsilon", "auto").summary
    assert sum(pixels_read) == summary["passes"] * 400 * 300 <= 4 * 400 * 300
    assert_sound(store)


@pytest.mark.parametrize("algorithm", ["pre-nmf", "nmf"])
@pytest.mark.parametrize("shape", [(260, 130, 24), (260 * 130, 24)], ids=["cube", "matrix"])
def test_the_pass_of_the_maps_finishes_the_factors_on_all_rows(tmp_path, pixels_read, algorithm, shape):
    rows, store = scene().reshape(-1, 24).astype(float), tmp_path / "out.zarr"
    rows[5::3000, 7], rows[9::1000] = 60_000, np.nan
    summary = run(save(tmp_path / "in.npy", rows.reshape(shape)), store, "--algorithm", algorithm).summary
    result = load(store)
    assert stage(store, "postprocess").record["on_sample"]
    assert not list(store.glob("stages/unscaled*"))
    assert summary["outlier_pixels"] == 12
    kept = ~np.isnan(rows[:, 0]) & ~result.outlier.to_numpy().ravel()
    M, U, V = rows[kept], result.U.to_numpy().reshape(-1, 3)[kept], result.V.to_numpy()
    np.testing.assert_array_equal(U.max(axis=0), 1)
    assert summary["error"] == pytest.approx(np.linalg.norm(M - U @ V) / np.linalg.norm(M), rel=1e-8)
    if algorithm == "pre-nmf":
        np.testing.assert_allclose(V.T, [nnls(U, band)[0] for band in M.T], atol=1e-7 * V.max())
    assert_sound(store)


def test_a_comparison_has_no_maps_and_so_measures_all_rows_itself(tmp_path, pixels_read):
    cube, store = save(tmp_path / "cube.npy", scene()), tmp_path / "out.zarr"
    summary = run(cube, store, "--outliers", "keep", "--sparse", "maps").summary
    method = Method(**SETTINGS, outliers="keep", sparse="maps")
    sweep = Job(str(cube), str(store), "preprocess", method, compute=Compute(workers=0))
    with stored_run.open_run(check(sweep)) as other:
        other.execute_all([INGEST, *method_stages(method, "postprocess")])
        assert other.groups["postprocess"].record["error"] == pytest.approx(summary["error"], rel=1e-9)


def test_a_polish_that_all_rows_do_not_bear_out_is_dropped(tmp_path, pixels_read, monkeypatch):
    def misled(matrix, columns, polished, tallies, restore):
        after, before = tallies
        return postprocess.refitted(
            matrix, columns, polished, [after._replace(UtM=after.UtM / 2), before], restore
        )

    monkeypatch.setattr(factors, "refitted", misled)
    summary = run(save(tmp_path / "cube.npy", scene()), store := tmp_path / "out.zarr").summary
    assert summary["error"] == summary["error_plain"]
    np.testing.assert_allclose(load(store).U.max(("y", "x")), 1, rtol=1e-12)
    assert_sound(store)


def test_a_run_that_resumes_without_its_reserve_of_rows_gives_the_same_result(tmp_path):
    cube, flags = save(tmp_path / "cube.npy", scene(420, 420)), ("--epsilon", "auto")
    whole, resumed = tmp_path / "whole.zarr", tmp_path / "resumed.zarr"
    run(cube, whole, *flags)
    kill_at("epsilon: searching", job(cube, resumed, *flags))
    kill_at("write .*/unscaled-.*/U/c/", job(cube, resumed, *flags))
    assert "postprocess" in run(cube, resumed, *flags).reused
    assert_same(resumed, load(whole))
    assert not list(resumed.glob("stages/unscaled*"))


@pytest.mark.parametrize("subset", [(), ("--subset", 12)], ids=["all bands", "a subset"])
def test_noise_below_zero_costs_no_further_read(tmp_path, monkeypatch, subset):
    monkeypatch.setattr(stored_run, "HELD_ENTRIES", 0)
    cube = scene(60, 50) - 400.0
    cube[..., -12:] = np.random.default_rng(0).normal(0, 200, (60, 50, 12))
    store = tmp_path / "out.zarr"
    summary = run(save(tmp_path / "cube.npy", cube), store, "--outliers", "keep", *subset).summary
    # The sample holds every row, so only the Gram sums and the maps read the input. A subset is chosen first.
    assert summary["passes"] == 2 + bool(subset)
    gram, rows = stage(store, "gram"), cube.reshape(-1, 24)
    np.testing.assert_allclose(gram.read("signed_norms"), np.linalg.norm(rows, axis=0))
    np.testing.assert_allclose(gram.read("norms"), np.linalg.norm(rows.clip(0), axis=0))
    assert_sound(store)
