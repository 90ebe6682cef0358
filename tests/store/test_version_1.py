"""A store as the first release wrote it. Every later one must read it, so the fixture is never made again.

It is the run of ``scene.npy`` with no options, between two ``memory://`` URLs.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from tests.pipeline.harness import assert_same, assert_sound, command, load

FIXTURES = Path(__file__).parents[1] / "fixtures"
EVERY_STAGE = ["ingest", "gram", "rank", "epsilon", "preprocess", "nmf", "postprocess", "refine", "result"]


@pytest.fixture
def old(out):
    return shutil.copytree(FIXTURES / "version_1.zarr", out)


def rerun(store, *flags):
    return command("run", FIXTURES / "scene.npy", "-o", store, "--no-prefect", "--json", *flags)


def test_it_opens_and_verifies(old):
    assert json.loads((old / "zarr.json").read_text())["attributes"]["format_version"] == 1
    result, values = load(old), np.load(FIXTURES / "scene.npy")
    assert dict(result.sizes) == {"y": 12, "x": 10, "material": 3, "band": 12}
    misfit = np.linalg.norm(values - result.U.to_numpy() @ result.V.to_numpy())
    assert misfit / np.linalg.norm(values) == pytest.approx(result.error)
    xr.testing.assert_equal(xr.open_zarr(old, group="result"), result)
    assert len(assert_sound(old)) == 10


def test_its_stages_are_reused(old):
    assert rerun(old).reused == EVERY_STAGE
    assert rerun(old, "--refine", "off", "--overwrite").reused == EVERY_STAGE[:-2]
    assert rerun(old, "--rank", 2, "--overwrite").reused == EVERY_STAGE[:2]
    assert_sound(old)


def test_it_resumes_where_its_last_stage_is_unfinished(old):
    (old / "result/zarr.json").unlink()
    header = {"format": "nmfprep", "format_version": 1}
    (old / "zarr.json").write_text(json.dumps({"zarr_format": 3, "node_type": "group", "attributes": header}))
    assert rerun(old).reused == EVERY_STAGE[:-1]
    assert_same(old, load(FIXTURES / "version_1.zarr"))
