"""The stores of every release open whole, and the same command leaves their results as they are."""

import inspect
import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import fsspec
import numpy as np
import pytest
import xarray as xr

import nmfprep
from nmfprep.core.errors import ClusterError
from nmfprep.formats.locations import files
from nmfprep.options.method import Method
from nmfprep.pipeline import job
from nmfprep.pipeline.completion import would_keep
from nmfprep.pipeline.results.layout import Layout
from nmfprep.store.group import FORMAT_VERSION
from nmfprep.store.manifest import open_store
from nmfprep.store.result import finished_run
from tests.pipeline.harness import assert_same, assert_sound, command, load, run, snapshot
from tests.store.releases import FIRST, SECOND, THIRD, unpack

RESULTS = {
    FIRST: "default mapped matrix apply pending stamped",
    SECOND: "default mapped table peaks outliers known sparse_nmf apply apply_file pending",
    THIRD: "default mapped peaks known baseline apply pending",
}
each_result = pytest.mark.parametrize(
    ("release", "kind"), [(release, kind) for release, kinds in RESULTS.items() for kind in kinds.split()]
)
each_release = pytest.mark.parametrize("release", RESULTS)
first_release = pytest.mark.parametrize("release", [FIRST])
second_release = pytest.mark.parametrize("release", [SECOND])


@pytest.fixture(autouse=True)
def commands(release, tmp_path, monkeypatch, request):
    """Unpacking all stores takes longer than most tests, so each gets only those that it names."""
    monkeypatch.chdir(tmp_path)
    named = f"{inspect.getsource(request.function)} {request.node.callspec.params.get('kind')}"
    sources = ("default", "mapped") if "apply" in named else ()
    return unpack(release, tmp_path, lambda kind: kind in sources or kind in named)


@pytest.fixture
def again(commands):
    def run_again(kind, *flags, into=None):
        return command(
            *commands[kind].split(), "-o", f"{into or kind}.zarr", "--no-prefect", "--json", *flags
        )

    return run_again


def manifest(store):
    root = json.loads(Path(store, "zarr.json").read_text())["attributes"]
    return {"format_version": root["format_version"], **root.get("pending", root)}


def contents(store):
    return {path: data for path, data in snapshot(store).items() if path.name != ".lock"}


def assert_kept(outcome):
    assert "--overwrite" in outcome.summary["warnings"][-1] and "--overwrite" in outcome.err
    assert len(outcome.reused) == len(outcome.summary["stages"])


@each_result
def test_it_is_read_whole_and_not_changed(kind):
    store = f"{kind}.zarr"
    before, stored = snapshot(store), manifest(store)
    result = load(store)
    assert result.sizes["material"] == stored["summary"]["rank"] == 3
    assert result.attrs["warnings"] == stored["summary"]["warnings"]
    assert result.attrs["notes"] == stored["summary"]["notes"]
    plain = xr.open_zarr(store, group=stored["stages"]["result"], consolidated=False)
    xr.testing.assert_equal(result, plain)
    assert {"chunks", "maps"} < set(assert_sound(store))
    for outcome in (command("report", store, "-o", "page.html"), command("export", store, "-o", "files")):
        assert outcome.status == 0, outcome.err
    assert snapshot(store) == before


@each_result
def test_the_same_command_leaves_its_result_as_it_is(again, kind, monkeypatch):
    if kind == "stamped":
        monkeypatch.setattr(files, "HASHED_BYTES", 0)
    store = f"{kind}.zarr"
    before, result, stored = contents(store), load(store), manifest(store)
    outcome = again(kind)
    assert_kept(outcome)
    assert outcome.summary["error"] == stored["summary"]["error"]
    assert outcome.summary["output"] == str(Path(store).absolute())
    if kind == "pending":  # Its swap is completed, in its own format.
        xr.testing.assert_identical(load(store), result)
        assert manifest(store) == {
            **manifest(store),
            **stored,
            "stages": {**stored["stages"], "result": "result"},
        }
    else:
        assert contents(store) == before


@each_release
def test_a_kept_result_has_every_key_of_todays_summary(again):
    assert again("default").summary.keys() == run("scene.npy", "new.zarr").summary.keys()


@each_release
def test_a_large_input_that_was_moved_is_compared_by_its_values(again, monkeypatch):
    monkeypatch.setattr(job, "QUICK_VALUES", 0)
    monkeypatch.setattr(files, "HASHED_BYTES", 0)
    assert_kept(again("pending"))
    before, written = contents("pending.zarr"), Path("scene.npy").stat().st_mtime_ns
    shutil.copy("other.npy", "scene.npy")
    os.utime("scene.npy", ns=(written, written))
    again("pending").assert_refused("holds a finished result, from")
    assert contents("pending.zarr") == before


@second_release
def test_the_same_call_from_python_warns_and_returns_the_result():
    before = contents("python.zarr")
    with pytest.warns(nmfprep.NmfprepWarning, match="overwrite=True"):
        result = nmfprep.unmix(np.load("scene.npy"), output="python.zarr", starts=2, max_iter=60)
    assert result.nmfprep_version == "0.1.0" and contents("python.zarr") == before


@second_release
def test_a_kept_result_is_scored_against_a_new_reference(again):
    assert again("default", "--reference", "library.csv").summary["reference"]["mean_angle"] < 0.05


@each_release
def test_new_defaults_and_options_do_not_make_it_another_request(release, commands):
    class Later(Method):
        starts: int = 3
        invented: str = "auto"

    def is_done(**given):
        source = commands["default"].split()[1]
        return job.identify(job.Job(source, "default.zarr", method=Later(**given))).is_done()

    assert is_done() and is_done(starts=10) and is_done(sparse="maps") == (release != THIRD)
    assert not is_done(starts=4) and not is_done(invented="on")


@each_release
@pytest.mark.parametrize("flags", [("--rank", 2), ("--algorithm", "nmf"), ("--drop-bands", 1)])
def test_another_command_needs_overwrite(again, flags):
    before = snapshot("default.zarr")
    again("default", *flags).assert_refused(f"made with {flags[0][2:].replace('-', '_')} ")
    assert snapshot("default.zarr") == before


@each_release
def test_the_inbox_keeps_it_only_if_it_is_whole_and_for_the_same_request(commands):
    same, held = job.Job(commands["default"].split()[1], "default.zarr"), finished_run("default.zarr")
    assert would_keep(same, held)
    assert not would_keep(replace(same, method=Method(rank=2)), held)
    assert not would_keep(replace(same, input="other.npy"), held)
    shutil.rmtree("default.zarr/result/residual")
    assert not would_keep(same, held)


@each_release
@pytest.mark.parametrize(
    ("kind", "flags"), [("mapped", ["--overwrite"]), ("preprocess", []), ("unfinished", [])]
)
def test_a_new_run_in_it_is_like_one_in_a_new_store(release, again, kind, flags):
    if kind == "preprocess":
        assert_sound("preprocess.zarr")
    reused, new = again(kind, *flags).reused, manifest(f"{kind}.zarr")
    assert reused == (["ingest", "noise"] if release == THIRD else [])
    assert again(kind, into="fresh").reused == []
    assert new["format_version"] == FORMAT_VERSION
    assert {by for stage, by in new["written_by"].items() if stage not in reused} == {nmfprep.__version__}
    assert len(snapshot(f"{kind}.zarr")) == len(snapshot("fresh.zarr"))
    assert_sound(f"{kind}.zarr")
    if kind != "preprocess":
        assert_same(f"{kind}.zarr", load("fresh.zarr"))


@each_release
def test_nothing_is_lost_to_a_run_that_does_not_replace_its_result(release, commands, monkeypatch):
    def fail(*_, **__):
        raise ClusterError("stopped")

    before, source = contents("default.zarr"), commands["default"].split()[1]
    assert run(source, "default.zarr", goal="preprocess").status == 0
    monkeypatch.setattr(Layout, "create_map", fail)
    assert run(source, "default.zarr", "--overwrite").status == 1
    after = contents("default.zarr")
    # A copy of the input that is reused notes the files' new stamp.
    restamped = [path for path in before if before[path] != after[path]]
    assert all(release == THIRD and path.match("ingest-*/zarr.json") for path in restamped)
    assert_sound("default.zarr")


@each_release
def test_a_damaged_result_is_redone_only_with_overwrite(again):
    shutil.rmtree("mapped.zarr/result/residual")
    before = contents("mapped.zarr")
    again("mapped").assert_refused("damaged.*--overwrite", status=1)
    assert contents("mapped.zarr") == before
    assert again("mapped", "--overwrite").status == 0
    assert_sound("mapped.zarr")


@each_release
def test_its_spectra_can_be_applied(again):
    assert again("apply", into="new").reused == []
    assert_same("new.zarr", load("apply.zarr"))


@each_release
def test_its_swap_that_was_cut_short_is_ended_on_an_object_store(again, tmp_path):
    memory, url = fsspec.filesystem("memory"), f"memory://{tmp_path.name}/pending.zarr"
    Path("pending.zarr/.lock").unlink(missing_ok=True)
    memory.put("pending.zarr", url, recursive=True)
    with open_store(url):
        assert_same(url, load("pending.zarr"))
        assert xr.open_zarr(url, group="result").sizes["material"] == 3
    assert_kept(again("pending", into=url.removesuffix(".zarr")))
    assert_sound(url)
    memory.rm(url, recursive=True)


@pytest.mark.parametrize("release", [THIRD])
def test_its_folder_of_scenes_is_sound_and_the_same_command_keeps_it(commands):
    before = [load(f"scenes/{name}.npy.zarr") for name in ("scene", "other")]
    assert_sound("scenes")
    assert command("apply", "scenes", "other.npy", "-o", "new.zarr", "--no-prefect").status == 0
    line = [*commands["scenes"].split(), "-o", "scenes", "--no-prefect", "--json"]
    assert_kept(kept := command(*line))
    assert kept.summary["error"] == manifest("scenes/shared")["summary"]["error"]
    for name, result in zip(("scene", "other"), before, strict=True):
        xr.testing.assert_identical(load(f"scenes/{name}.npy.zarr"), result)
    with_more = command(*line[:3], "gappy.npy", *line[3:]).summary
    assert with_more.keys() == kept.summary.keys() and len(with_more["scenes"]) == 3
    assert load("scenes/scene.npy.zarr").nmfprep_version == nmfprep.__version__


@first_release
def test_equal_sizes_and_times_do_not_vouch_for_other_content(again, monkeypatch):
    monkeypatch.setattr(files, "HASHED_BYTES", 0)
    written = Path("scene.npy").stat().st_mtime_ns
    shutil.copy("other.npy", "scene.npy")
    os.utime("scene.npy", ns=(written, written))
    stamp = files.fingerprint([files.look_at("scene.npy")])
    assert stamp == manifest("stamped.zarr")["input"]["fingerprint"]
    again("stamped").assert_refused("holds a finished result, from")


@first_release
@pytest.mark.parametrize("name", ["stability", "wavelength", "x"])
def test_an_array_that_its_manifest_has_forgotten_is_missed(name):
    """The first release, run again, struck a lost array off its list."""
    root = json.loads(Path("mapped.zarr/zarr.json").read_text())
    root["attributes"]["arrays"]["result"].remove(name)
    del root["consolidated_metadata"]["metadata"][f"result/{name}"]
    Path("mapped.zarr/zarr.json").write_text(json.dumps(root))
    shutil.rmtree(f"mapped.zarr/result/{name}")
    outcome = command("verify", "mapped.zarr", "--json")
    assert outcome.status == 1 and f"result/{name}" in outcome.out
