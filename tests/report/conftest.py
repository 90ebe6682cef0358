import numpy as np
import pytest

from tests.report.pages import ODD_NAME, ODD_UNIT
from tests.report.runs import known_scene, run, save_csv, save_envi


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """A run with everything: searches, a reference, masked pixels, dropped bands and awkward text."""
    folder, known = tmp_path_factory.mktemp("report"), known_scene()
    known.cube[:2, :3] = np.nan
    scene = save_envi(folder / "a&b's scene.hdr", known.cube, units=ODD_UNIT)
    reference = save_csv(folder / "known.csv", f"{ODD_NAME},grass,water", *known.spectra)
    run(scene, folder / "full.zarr", {"drop_bands": "10-13,15"}, reference, rank="auto", epsilon="auto")
    reference.unlink()  # The report must not need it.
    return folder / "full.zarr"
