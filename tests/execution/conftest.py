import pytest

from nmfprep.pipeline import stored_run
from tests.pipeline.fixtures import cube, expected, finished, out  # noqa: F401


@pytest.fixture(autouse=True)
def passes_on_the_workers(monkeypatch):
    """The driver would hold a scene as small as the tests' own, and make its passes itself."""
    monkeypatch.setattr(stored_run, "HELD_ENTRIES", 0)
