import pytest

from tests.orchestration.support import PATIENCE, prefect_server


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with prefect_server(tmp_path_factory.mktemp("prefect")) as api:
        yield api


@pytest.fixture(autouse=True)
def short_waits(api, monkeypatch):
    monkeypatch.setattr("nmfprep.orchestration.messenger.UPDATE_SECONDS", 0.3)
    monkeypatch.setattr("nmfprep.orchestration.messenger.LOST_SECONDS", PATIENCE)
    monkeypatch.setattr("nmfprep.orchestration.tasks.RETRY_SECONDS", [0.1])
    monkeypatch.setattr("nmfprep.orchestration.inbox.tick.SECOND_LOOK_SECONDS", 0)
    monkeypatch.setattr("nmfprep.orchestration.inbox.cube_queue.POLL_SECONDS", 0.3)


def _quick(flow, **defaults):
    """The flow in this process, with settings that suit `write_cube`. It is imported once a server is up."""
    defaults["compute"] = {"workers": 0}
    return lambda *paths, **given: flow(*map(str, paths), **defaults | given)


@pytest.fixture
def scene(api):
    from flows.scene import unmix_scene

    return _quick(unmix_scene, method={"rank": 3, "epsilon": 0, "starts": 2})


@pytest.fixture
def tick(api):
    from flows.inbox import unmix_inbox

    return _quick(unmix_inbox, method={"rank": 3, "epsilon": 0, "starts": 2})


@pytest.fixture
def sweep(api):
    from flows.sweep import sweep_scene

    return _quick(sweep_scene, search={"starts": 2, "max_iter": 100})
