"""Every public file opens, or is refused for a right reason."""

import numpy as np
import pytest
import rasterio
import scipy.io

from nmfprep.core.errors import InputError
from tests.formats.scenes import read

SEVERAL = "several arrays.*--variable"
OUTCOMES = {  # a file's stem: its shape and the number of bands used, or the refusal
    "CBCL": ((361, 1, 2429), 2429),
    "ang20170323t202244_rdn_7000-7010": ((10, 10, 425), 425),
    "corn-kernel-hyperspectral": ((31, 43, 580), 580),
    "emit20250324t221005_jpl_unmix_ex": ((10, 10, 285), 244),
    "toy": ((167, 150, 4), 4),
    "4_noimage_agg256": ((8, 8, 9), 9),
    "library_berlin": ((75, 1, 177), 177),
    "enmap_potsdam_tile_128_0": ((32, 32, 224), 218),
    "ex": ((30, 30, 426), 426),
    "Indian_pines_corrected": ((145, 145, 200), 200),
    "jasperRidge2_R198": ((100, 100, 198), 198),
    "bundles": ((144, 1, 50), 50),
    "Samson": ((95, 95, 156), 156),
    "Swimmer": ((220, 1, 256), 256),
    "example2": "all zero",
    **dict.fromkeys(["HySpexNIR", "enmap_berlin"], "no data file"),
    **dict.fromkeys(["Hubble", "Jasper_GT", "Samson_GT", "end4_groundTruth"], SEVERAL),
    **dict.fromkeys(["USGS_1995_Library", "USGS_pruned_10_deg"], SEVERAL),
}


@pytest.mark.parametrize(("stem", "outcome"), OUTCOMES.items(), ids=OUTCOMES)
def test_a_public_file_opens_or_is_refused(data, stem, outcome):
    paths = [path for path in data.glob("*/*") if path.stem == stem]
    assert paths
    for path in paths:
        if isinstance(outcome, str):
            with pytest.raises(InputError, match=outcome):
                read(path)
        else:
            source, cleaning, valid, _ = read(path)
            assert (source.shape, len(cleaning.bands)) == outcome
            assert valid.all() and not cleaning.warnings and source.name == stem


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("pattern", ["envi_corn/*.raw", "envi_hyspc/toy.bil", "envi_offset_ftir/*.dat"])
def test_envi_agrees_with_gdal(data, pattern):
    (path,) = data.glob(pattern)
    with rasterio.open(path) as file:
        assert np.array_equal(read(path)[3], file.read().reshape(file.count, -1).T)


def test_jasper_is_folded_as_matlab_would(data):
    path = data / "jasper" / "jasperRidge2_R198.mat"
    band = scipy.io.loadmat(path)["Y"][30].reshape(100, 100, order="F")
    assert np.array_equal(read(path)[3][:, 30].reshape(100, 100), band)


def test_hubble_is_clipped_and_the_usgs_fill_value_is_named(data):
    cleaning = read(data / "hubble_33x33" / "Hubble.mat", variable="M", band_axis=0)[1]
    assert (cleaning.valid_pixels, cleaning.negatives) == (1089, 1940)
    with pytest.raises(InputError, match=r"--nodata=-1\.2\d*e\+34"):
        read(data / "usgs" / "USGS_1995_Library.mat", variable="datalib")
