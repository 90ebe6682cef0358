"""Stores as the first release wrote them. Every later one must read them, so the fixtures are never made again.

``version_1.zarr`` is the run of ``scene.npy`` with no options, between two ``memory://`` URLs. The archive holds
the stores of `COMMANDS`, with their inputs. "pending" was stopped while its result replaced one of rank 2, and
"unfinished" in its QPs. "stamped" took its input for a large one, and so knows it by size and time alone.
"""

import json
import os
import shutil
import tarfile
from pathlib import Path

import fsspec
import numpy as np
import pytest
import xarray as xr

import nmfprep
from nmfprep.formats.locations import files
from nmfprep.store.manifest import open_store
from tests.pipeline.harness import assert_same, assert_sound, command, load, snapshot

FIXTURES = Path(__file__).parents[1] / "fixtures"
FLAGS = "--rank 3 --epsilon 0.004 --starts 2 --max-iter 60"
COMMANDS = {
    "mapped": f"run mapped.hdr --mask mask.npy --drop-bands 0 {FLAGS}",
    "matrix": f"run matrix.npy {FLAGS}",
    "apply": "apply mapped.zarr other.npy",
    "pending": f"run scene.npy {FLAGS}",
    "stamped": f"run scene.npy {FLAGS}",
    "preprocess": f"preprocess scene.npy {FLAGS}",
    "unfinished": f"run scene.npy {FLAGS}",
}


@pytest.fixture
def old(out):
    return shutil.copytree(FIXTURES / "version_1.zarr", out)


@pytest.fixture
def kinds(tmp_path, monkeypatch):
    with tarfile.open(FIXTURES / "version_1_kinds.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)


def rerun(store, *flags):
    return command("run", FIXTURES / "scene.npy", "-o", store, "--no-prefect", "--json", *flags)


def again(kind, *flags, into=None):
    return command(*COMMANDS[kind].split(), "-o", f"{into or kind}.zarr", "--no-prefect", "--json", *flags)


def manifest(store):
    return json.loads(Path(store, "zarr.json").read_text())["attributes"]


def test_it_opens_and_verifies(old):
    assert manifest(old)["format_version"] == 1
    result, values = load(old), np.load(FIXTURES / "scene.npy")
    assert dict(result.sizes) == {"y": 12, "x": 10, "material": 3, "band": 12}
    misfit = np.linalg.norm(values - result.U.to_numpy() @ result.V.to_numpy())
    assert misfit / np.linalg.norm(values) == pytest.approx(result.error)
    xr.testing.assert_equal(xr.open_zarr(old, group="result"), result)
    assert result.attrs["warnings"] == manifest(old)["summary"]["warnings"]
    assert "Took axis 2" in result.attrs["notes"][0]
    assert len(assert_sound(old)) == 10


@pytest.mark.parametrize("kind", ["mapped", "matrix", "apply", "pending"])
def test_each_kind_is_read_without_being_changed(kinds, kind):
    store = f"{kind}.zarr"
    before = snapshot(store)
    assert load(store).sizes["material"] == 3
    assert_sound(store)
    for outcome in (command("report", store, "-o", "page.html"), command("export", store, "-o", "files")):
        assert outcome.status == 0, outcome.err
    assert snapshot(store) == before


def test_its_spectra_can_be_applied(kinds):
    assert again("apply", into="new").reused == []
    assert_same("new.zarr", load("apply.zarr"))


@pytest.mark.parametrize("kind", COMMANDS)
def test_the_same_command_keeps_the_copy_and_does_the_rest_again(kinds, kind, monkeypatch):
    if kind == "stamped":
        monkeypatch.setattr(files, "HASHED_BYTES", 0)
    if kind == "preprocess":
        assert_sound("preprocess.zarr")
    assert again(kind).reused == ["ingest"]
    assert_sound(f"{kind}.zarr")
    outcome = again(kind)
    assert len(outcome.reused) == len(outcome.summary["stages"])
    if kind != "preprocess":
        assert again(kind, into="fresh").reused == []
        assert_same(f"{kind}.zarr", load("fresh.zarr"))


def test_its_swap_that_was_cut_short_is_ended_on_an_object_store(kinds, tmp_path):
    memory, url = fsspec.filesystem("memory"), f"memory://{tmp_path.name}/pending.zarr"
    Path("pending.zarr/.lock").unlink(missing_ok=True)
    memory.put("pending.zarr", url, recursive=True)
    with open_store(url):
        assert_same(url, load("pending.zarr"))
        assert xr.open_zarr(url, group="result").sizes["material"] == 3
    assert again("pending", into=url.removesuffix(".zarr")).reused == ["ingest"]
    assert_sound(url)
    memory.rm(url, recursive=True)


def test_nothing_old_is_relabelled(old, monkeypatch):
    monkeypatch.setattr(nmfprep, "__version__", "7.0")
    assert rerun(old).reused == ["ingest"]
    written_by = manifest(old)["written_by"]
    assert written_by.pop("ingest") == "0.1.0" and set(written_by.values()) == {"7.0"}
    monkeypatch.setattr(nmfprep, "__version__", "8.0")
    assert "result" in rerun(old).reused
    assert manifest(old)["versions"]["nmfprep"] == load(old).nmfprep_version == "7.0"


@pytest.mark.parametrize("flags", [("--rank", 2), ("--algorithm", "nmf"), ("--drop-bands", 1)])
def test_another_command_still_needs_overwrite(old, flags):
    before = snapshot(old)
    rerun(old, *flags).assert_refused(f"made with {flags[0][2:].replace('-', '_')} ")
    assert snapshot(old) == before


def test_an_equal_stamp_does_not_vouch_for_other_content(kinds, monkeypatch):
    monkeypatch.setattr(files, "HASHED_BYTES", 0)
    written = Path("scene.npy").stat().st_mtime_ns
    shutil.copy("other.npy", "scene.npy")
    os.utime("scene.npy", ns=(written, written))
    stamp = files.fingerprint([files.look_at("scene.npy")])
    assert stamp == manifest("stamped.zarr")["input"]["fingerprint"]
    again("stamped").assert_refused("holds a finished result, from")
    assert again("stamped", "--overwrite").reused == []
    assert again("unfinished").reused == []


@pytest.mark.parametrize("name", ["stability", "wavelength", "x"])
def test_an_array_that_its_manifest_has_forgotten_is_missed(kinds, name):
    """The first release, run again, struck a lost array off its list."""
    root = json.loads(Path("mapped.zarr/zarr.json").read_text())
    root["attributes"]["arrays"]["result"].remove(name)
    del root["consolidated_metadata"]["metadata"][f"result/{name}"]
    Path("mapped.zarr/zarr.json").write_text(json.dumps(root))
    shutil.rmtree(f"mapped.zarr/result/{name}")
    outcome = command("verify", "mapped.zarr", "--json")
    assert outcome.status == 1 and f"result/{name}" in outcome.out


def test_a_damaged_copy_is_made_again(old):
    (chunk,) = old.glob("stages/ingest-*/data/c/0/0/0")
    chunk.write_bytes(chunk.read_bytes()[::-1])
    assert rerun(old).reused == []
    assert_sound(old)
