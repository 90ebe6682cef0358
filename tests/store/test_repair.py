"""A rerun redoes what is missing, ``--overwrite`` what is damaged, and a stopped run's task spoils nothing."""

import pickle
import shutil
from contextlib import suppress
from functools import cache
from pathlib import Path

import pytest
import xarray as xr
from distributed import Client

from nmfprep.core.blocks import Serial
from nmfprep.core.errors import ClusterError, NmfprepError
from nmfprep.store.group import Writer
from tests.execution.servers import Servers
from tests.pipeline.harness import (
    STAGES,
    assert_same,
    assert_sound,
    child,
    command,
    job,
    kill_at,
    load,
    run,
    save,
    scene,
    snapshot,
    wait_until,
)
from tests.store.stages import before


@cache
def _small(base):
    (folder := base / "small").mkdir()
    assert run(save(folder / "scene.npy", scene(20, 30, 8)), folder / "out.zarr").reused == []
    return folder


@pytest.fixture
def cube(tmp_path_factory):
    """A smaller scene for the `finished` store and the `expected` result."""
    return _small(tmp_path_factory.getbasetemp()) / "scene.npy"


def kept_without(stage):
    """A new copy of the input is the same to the last bit, so what is built on it stays."""
    return STAGES[1:] if stage == "ingest" else before(stage)


def stage_of(pattern):
    return pattern.removeprefix("stages/").partition("/")[0].removesuffix("-*")


@pytest.mark.parametrize(
    "pattern",
    [
        "result/stability",
        "result/U/c",
        "result/zarr.json",
        "result",
        "stages/nmf-*/V",
        "stages/preprocess-*/B_data/zarr.json",
        "stages/ingest-*/data/c/0/0/0",
        "stages/ingest-*",
    ],
)
def test_a_rerun_redoes_what_is_missing(cube, finished, expected, pattern):
    (lost,) = finished.glob(pattern)
    shutil.rmtree(lost) if lost.is_dir() else lost.unlink()
    assert command("verify", finished).status == 1
    assert run(cube, finished).reused == kept_without(stage_of(pattern))
    assert_same(finished, expected)
    xr.testing.assert_equal(xr.open_zarr(finished, group="result"), load(finished))
    assert_sound(finished)
    assert len(list(finished.glob("stages/*-*"))) == len(STAGES) - 1


@pytest.mark.parametrize(
    "pattern", ["result/U/c/0/0/0", "stages/gram-*/sample/c/0/0", "stages/ingest-*/data/c/0/0/0"]
)
def test_overwrite_redoes_what_is_damaged(cube, finished, expected, pattern):
    (chunk,) = finished.glob(pattern)
    chunk.write_bytes(chunk.read_bytes()[::-1])
    assert "--overwrite" in command("verify", finished, "--json").out
    assert run(cube, finished, "--overwrite").reused == kept_without(stage_of(pattern))
    assert_same(finished, expected)
    assert_sound(finished)


@pytest.mark.parametrize("lose", [Path.unlink, lambda root: root.write_text('{"zarr')], ids=["gone", "cut"])
def test_a_lost_manifest_is_written_again_only_with_overwrite(cube, finished, expected, lose):
    lose(finished / "zarr.json")
    run(cube, finished).assert_refused("lost its manifest.*--overwrite")
    assert run(cube, finished, "--overwrite").reused == STAGES
    assert_same(finished, expected)
    assert_sound(finished)


def test_an_edited_record_is_not_built_on(cube, finished):
    (record,) = finished.glob("stages/preprocess-*/zarr.json")
    record.write_text(record.read_text().replace('"epsilon": 0.004', '"epsilon": 0.005'))
    assert run(cube, finished).reused == kept_without("preprocess")


def test_a_stray_file_is_no_damage(cube, finished):
    for name in ("result/.DS_Store", "result/U/notes.txt"):
        (finished / name).write_text("mine")
    assert run(cube, finished, "--overwrite").reused == STAGES


def test_a_result_stays_readable_while_it_is_repaired(cube, finished, expected):
    shutil.rmtree(*finished.glob("stages/nmf-*/V"))
    kill_at("result: done", job(cube, finished))
    assert_same(finished, expected)
    assert run(cube, finished).reused == STAGES
    assert_sound(finished)


def test_a_swap_that_was_cut_short_and_then_damaged_is_repaired(cube, finished):
    kill_at(r"remove .*out.zarr/result/zarr.json", job(cube, finished, "--rank", 2, "--overwrite"))
    (metadata,) = finished.glob("stages/result-*/V/zarr.json")
    metadata.unlink()
    assert command("verify", finished).status == 1
    assert run(cube, finished, "--rank", 2).reused == STAGES[:-1]
    assert_sound(finished)


@pytest.mark.parametrize(("step", "stopped"), [("copy", True), ("maps", True), ("copy", False)])
def test_a_late_task_changes_nothing_that_is_published(tmp_path, out, monkeypatch, step, stopped):
    """The tasks of one step are run again at the very end, when the file holds other values."""
    path, late, serial = save(tmp_path / "scene.npy", scene(20, 30, 8)), [], Serial.map

    def keeping(self, task, items, *shared, label):
        if label == step and not late:
            late.extend(pickle.dumps((task, item, shared)) for item in items)
            if stopped:
                raise ClusterError("stopped")
        return serial(self, task, items, *shared, label=label)

    monkeypatch.setattr(Serial, "map", keeping)
    assert run(path, out).status == stopped
    assert run(path, out, "--seed", 1, "--overwrite").status == 0
    save(path, scene(20, 30, 8, seed=1))
    published = snapshot(out)
    for task, item, shared in map(pickle.loads, late):
        with suppress(NmfprepError):
            task(item, *shared)
    assert late and published.items() <= snapshot(out).items()


def hold_one_task(folder):
    """On a worker: the first task to write a map stands still, with the array open, until it is let go."""
    write = Writer.write

    def held(self, name, *arguments):
        if name != "abundances" or Path(folder, "held").exists():
            return write(self, name, *arguments)
        self.group.array(name)
        Path(folder, "held").touch()
        wait_until(Path(folder, "go").exists)
        write(self, name, *arguments)
        Path(folder, "written").touch()

    Writer.write = held


def test_a_killed_runs_task_on_a_shared_cluster_cannot_spoil_the_next_result(cube, out, expected, tmp_path):
    with Servers(tmp_path) as servers:
        servers.start_scheduler()
        servers.start_worker("--nthreads", 2, PYTHONPATH=str(Path(__file__).parents[2]))
        with Client(servers.address, set_as_default=False) as client:
            client.run(hold_one_task, str(tmp_path))
        with child(job(cube, out, "--rank", 2, "--cluster", servers.address)):
            wait_until((tmp_path / "held").exists)
        assert run(cube, out, "--cluster", servers.address).status == 0
        (tmp_path / "go").touch()
        wait_until((tmp_path / "written").exists)
    assert_same(out, expected)
    assert_sound(out)
