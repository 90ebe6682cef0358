import numpy as np
import pytest

from nmfprep.formats.locations import retries
from tests.formats.locations.cubes import write_cubes
from tests.formats.locations.servers import Server, as_s3, object_store


@pytest.fixture(scope="session")
def noise():
    return np.random.default_rng(0).integers(0, 2**15, (96, 256, 16)).astype(np.int16)


@pytest.fixture(scope="session")
def _folder_server(tmp_path_factory, noise):
    folder = tmp_path_factory.mktemp("served")
    write_cubes(folder / "cubes", noise)
    with Server(folder) as server:
        yield server


@pytest.fixture
def web(_folder_server, monkeypatch):
    """Serves the cubes at /cubes, and as the bucket s3://cubes, which cannot be listed."""
    _hurry(monkeypatch)
    _folder_server.reset()
    with as_s3(_folder_server):
        yield _folder_server


@pytest.fixture(scope="module")
def _moto():
    with object_store("places") as (server, system):
        yield server, system


@pytest.fixture
def bucket(_moto, monkeypatch):
    """The server of an empty s3://places, and s3fs for it."""
    _hurry(monkeypatch)
    server, system = _moto
    with as_s3(server):
        yield server, system
        server.reset()
        for path in system.find("places"):
            system.call_s3("delete_object", Bucket="places", Key=path.partition("/")[2])


def _hurry(monkeypatch):
    monkeypatch.setattr(retries, "FIRST_PAUSE_SECONDS", 0.0)
