import pytest

from nmfprep.pipeline import stored_run
from tests.pipeline.fixtures import cube, expected, finished, out  # noqa: F401
from tests.pipeline.harness import load, run


@pytest.fixture
def expected_in_passes(cube, tmp_path, monkeypatch):  # noqa: F811
    """The driver would hold a scene as small as this one, and make its passes itself. This sends them to the
    workers, and gives the result of an undisturbed run of that kind."""
    monkeypatch.setattr(stored_run, "HELD_ENTRIES", 0)
    assert run(cube, tmp_path / "undisturbed.zarr").reused == []
    return load(tmp_path / "undisturbed.zarr")
