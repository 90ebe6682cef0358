"""Little more is fetched than is needed, in few requests."""

import numpy as np
import pytest

from nmfprep.formats.locations import s3
from nmfprep.formats.locations.files import files_under
from nmfprep.formats.locations.ranges import MOST_WASTE, merged, parts_of
from nmfprep.store.folder import open_folder
from tests.formats.locations.cubes import WRITERS, needed_bytes, values
from tests.pipeline.harness import run

# With a third of each line wanted, joining ranges wastes the most.
WINDOWS = [(slice(0, 96), slice(0, 256)), (slice(32, 64), slice(64, 128)), (slice(64, 96), slice(0, 96))]


@pytest.mark.parametrize("name", WRITERS)
def test_a_window_costs_at_most_three_times_its_bytes(web, noise, name):
    for ys, xs in WINDOWS:
        web.reset()
        part = values(f"{web.url}/cubes/{name}", window=f"{ys.start}:{ys.stop},{xs.start}:{xs.stop}")
        np.testing.assert_array_equal(part, noise[ys, xs])
        assert web.sent <= 3 * needed_bytes(name, noise, ys, xs)
        if part.shape == noise.shape:
            assert web.sent <= 1.2 * noise.nbytes
            assert sum(request.method == "GET" for request in web.log) <= 50


@pytest.mark.parametrize("name", ["tiles.tif", "bil.hdr"])
def test_the_whole_command_reads_a_window_once(web, noise, tmp_path, name):
    outcome = run(f"s3://cubes/{name}", tmp_path / "out.zarr", "--window", "32:96,0:192")
    assert outcome.status == 0, outcome.err
    assert web.sent <= 1.5 * noise[32:96, :192].nbytes


def test_joined_ranges_give_the_same_bytes_within_the_allowance():
    rng = np.random.default_rng(0)
    data = rng.bytes(50_000)
    ranges = [(int(start), int(start + rng.integers(64, 400))) for start in rng.integers(0, 49_000, 60)]
    requests = merged(ranges)
    assert parts_of(ranges, requests, [data[a:b] for a, b in requests]) == [data[a:b] for a, b in ranges]
    assert len(requests) < len(ranges)
    assert sum(b - a for a, b in requests) <= MOST_WASTE * sum(b - a for a, b in ranges)


@pytest.mark.parametrize("has_bulk_delete", [True, False])
def test_objects_are_deleted_in_batches(bucket, monkeypatch, has_bulk_delete):
    monkeypatch.setattr(s3, "DELETES_AT_ONCE", 4)
    server, system = bucket
    folder = open_folder("s3://places/store")
    for name in [*(f"old/{i}" for i in range(8)), "older"]:
        folder.write(name, b"x")
    server.reset()
    server.fault = lambda method, _: 501 if method == "POST" and not has_bulk_delete else None
    folder.remove("old")
    assert len(server.log) == (3 if has_bulk_delete else 11)
    assert system.find("places") == ["places/store/older"]


def test_a_move_takes_one_request_for_each_object(bucket):
    server, _ = bucket
    folder = open_folder("s3://places/a[1] *?#%31")
    for name in ("c/0", "zarr.json"):
        folder.write(f"staged/{name}", name.encode())
    server.reset()
    folder.move_group("staged", "result")
    assert [request.method for request in server.log] == ["GET", "PUT", "PUT"]
    assert (folder.read("result/c/0"), folder.read("result/zarr.json")) == (b"c/0", b"zarr.json")


def test_a_listing_jumps_over_a_skipped_folder(bucket, tmp_path, monkeypatch):
    monkeypatch.setattr(s3, "LISTED_AT_ONCE", 2)
    server, _ = bucket
    kept = ["a", "in/a", "in/out.npy", "in/out2/a", "z"]
    for root in ("s3://places/box", str(tmp_path)):
        for name in [*kept, *(f"in/out/{i}/é" for i in range(12))]:
            open_folder(root).write(name, b"x")
        server.reset()
        assert [file.relative for file in files_under(root, lambda folder: folder == "in/out")] == kept
        assert len(server.log) <= 3
    assert len(files_under("s3://places/box")) == 17
