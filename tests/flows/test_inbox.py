import json
import os
import shutil
import threading
from contextvars import Context

import numpy as np
import pytest

import nmfprep
from nmfprep.core.errors import InputError, NmfprepError
from tests.orchestration.support import aged, when_logged, write_cube


def test_a_bad_cube_is_named_once_and_stops_no_other(api, tick, tmp_path):
    inbox = tmp_path / "mixed"
    outbox = inbox / "results"  # Its stores must not be taken for cubes.
    write_cube(inbox / "north" / "b.npy")
    (inbox / "a.npy").write_bytes(b"junk" * 50)
    aged(inbox / "a.npy")
    with pytest.raises(NmfprepError, match=r"1 of 2 cubes failed\. a\.npy"):
        tick(inbox, outbox)
    first = api.run("mixed")
    states = {name: run["state_type"] for name, run in api.subflows(first).items()}
    assert first["state_type"] == "FAILED" and states == {"a.npy": "FAILED", "b.npy": "COMPLETED"}
    table = json.loads(api.artifacts(first)["cubes"]["data"])
    assert [(row["Cube"], row["Outcome"]) for row in table] == [
        ("a.npy", "failed"),
        ("north/b.npy", "unmixed"),
    ]

    assert tick(inbox, outbox, settle_seconds=0) == {"a.npy": "refused", "north/b.npy": "skipped"}
    assert api.subflows(api.runs("mixed")[-1]) == {}
    write_cube(inbox / "a.npy")
    assert tick(inbox, outbox) == {"a.npy": "unmixed", "north/b.npy": "skipped"}


def test_a_cube_is_redone_when_it_changes_or_its_result_goes_and_not_when_touched(tick, tmp_path):
    inbox, store = tmp_path / "in", tmp_path / "out" / "a.npy.zarr"
    cube = write_cube(inbox / "a.npy")
    tick(inbox, store.parent)
    old = nmfprep.open_result(store).abundances.values
    os.utime(cube, (1e9, 1e9))
    assert tick(inbox, store.parent) == {"a.npy": "skipped"}
    write_cube(cube, seed=1)
    assert tick(inbox, store.parent) == {"a.npy": "unmixed"}
    assert not np.allclose(nmfprep.open_result(store).abundances, old, atol=0.1)
    shutil.rmtree(store)
    assert tick(inbox, store.parent) == {"a.npy": "unmixed"}

    write_cube(tmp_path / "other" / "a.npy", seed=2)
    with pytest.raises(NmfprepError, match="from another input"):
        tick(tmp_path / "other", store.parent)


def test_a_file_that_is_being_copied_waits(tick, tmp_path):
    inbox = tmp_path / "in"
    write_cube(inbox / "a.npy")
    write_cube(inbox / "fresh.npy").touch()
    whole = write_cube(inbox / "growing.npy").read_bytes()

    def copy(size):  # As a copy does that keeps its source's times.
        (inbox / "growing.npy").write_bytes(whole[:size])
        os.utime(inbox / "growing.npy", (1e9, 1e9))

    copy(1000)
    with when_logged({"nmf: done": lambda: copy(2000)}):
        outcomes = tick(inbox, tmp_path / "out", settle_seconds=1800)
    assert outcomes == {"a.npy": "unmixed", "fresh.npy": "waiting", "growing.npy": "waiting"}


def test_overlapping_ticks_do_each_cube_once(api, tick, tmp_path):
    from prefect.context import get_settings_context

    inbox, outbox, second = tmp_path / "in", tmp_path / "out", {}
    write_cube(inbox / "one.npy")
    write_cube(inbox / "two.npy", seed=1)
    settings = get_settings_context().model_copy()

    def other_tick():
        with settings:
            second.update(tick(inbox, outbox))

    def overlap():
        thread = threading.Thread(target=Context().run, args=[other_tick])
        thread.start()
        thread.join()

    with when_logged({"gram: done": overlap}):
        first = tick(inbox, outbox)
    assert first == {"one.npy": "unmixed", "two.npy": "skipped"}
    assert second == {"one.npy": "busy", "two.npy": "unmixed"}
    assert len(api.runs("one.npy")) == len(api.runs("two.npy")) == 1


def test_stored_spectra_are_applied_to_each_cube(scene, tick, tmp_path):
    inbox = tmp_path / "in"
    library = inbox / "library.zarr"
    scene(write_cube(tmp_path / "first.npy"), library)
    write_cube(inbox / "next.npy", seed=1)
    assert tick(inbox, tmp_path / "out", spectra=str(library)) == {"next.npy": "unmixed"}
    applied = nmfprep.open_result(tmp_path / "out" / "next.npy.zarr")
    np.testing.assert_array_equal(applied.endmembers, nmfprep.open_result(library).endmembers)


def test_cancelling_a_tick_stops_its_subflow_and_starts_no_other(api, tick, tmp_path):
    inbox = tmp_path / "halted"
    write_cube(inbox / "early.npy")
    write_cube(inbox / "late.npy")
    with when_logged({"gram: done": lambda: api.cancel(api.run("halted"))}):
        tick(inbox, tmp_path / "out", return_state=True)
    run = api.run("halted")
    assert run["state_type"] == "CANCELLED"
    assert {name: sub["state_type"] for name, sub in api.subflows(run).items()} == {"early.npy": "CANCELLED"}


def test_a_fault_in_the_ticks_own_parameters_is_blamed_on_no_cube(tick, tmp_path):
    inbox, outbox = write_cube(tmp_path / "in" / "a.npy").parent, tmp_path / "out"
    for folders, options, message in [
        ((inbox, inbox), {}, "Choose another outbox"),
        ((tmp_path / "absent", outbox), {}, "not a folder"),
        ((inbox, outbox), {"spectra": str(tmp_path / "absent.zarr")}, "no store"),
        ((inbox, outbox), {"reading": {"mask": str(tmp_path / "absent.npy")}}, "does not exist"),
    ]:
        with pytest.raises(InputError, match=message):
            tick(*folders, **options)
    assert not outbox.exists()


def test_inbox_and_outbox_may_be_urls(tick, tmp_path):
    import fsspec

    memory = fsspec.filesystem("memory")
    memory.pipe_file("/watched/a.npy", write_cube(tmp_path / "a.npy").read_bytes())
    try:
        for outcome in ("unmixed", "skipped"):
            assert tick("memory://watched", "memory://watched/out", settle_seconds=0) == {"a.npy": outcome}
        assert memory.isfile("/watched/out/a.npy.html")
    finally:
        memory.rm("/watched", recursive=True)
