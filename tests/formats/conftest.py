import pytest

from tests.formats.scenes import write_everywhere


@pytest.fixture(scope="session")
def everywhere(tmp_path_factory):
    return write_everywhere(tmp_path_factory.mktemp("everywhere"))
