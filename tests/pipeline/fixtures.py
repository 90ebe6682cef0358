"""Fixtures that the tests of the pipeline, the store, the clusters and the commands share."""

import shutil
from functools import cache

import pytest

from tests.pipeline.harness import load, run, save, scene


@cache
def _original(base):
    folder = base / "original"
    folder.mkdir()
    outcome = run(save(folder / "scene.npy", scene()), folder / "out.zarr")
    assert outcome.reused == []
    return folder


@pytest.fixture
def cube(tmp_path_factory):
    """The scene's file. Not to be changed."""
    return _original(tmp_path_factory.getbasetemp()) / "scene.npy"


@pytest.fixture
def expected(cube):
    """The result of an undisturbed run in one process."""
    return load(cube.with_name("out.zarr"))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.zarr"


@pytest.fixture
def finished(cube, out):
    """A copy of that run's store."""
    return shutil.copytree(cube.with_name("out.zarr"), out)
