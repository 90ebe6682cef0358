"""Each export is read back by a library that did not write it."""

import csv
import json

import netCDF4
import numpy as np
import pytest
import rasterio
import scipy.io
import spectral
import xarray as xr
from PIL import Image

from nmfprep.core.errors import InputError, NmfprepError
from nmfprep.formats.export import exporting, writers
from nmfprep.formats.export.exporting import export
from tests.formats.scenes import BANDS, CRS, KEEP, TRANSFORM, WAVELENGTHS, labelled, read

NAMES = ["=1+1", "sand}, {wet\nlines = 1", "végétation"]
RNG = np.random.default_rng(0)
MAPS = np.where(KEEP[..., None], RNG.dirichlet([1, 1, 1], KEEP.shape), np.nan)
SPECTRA = RNG.random((3, BANDS))


@pytest.fixture
def result(monkeypatch):
    monkeypatch.setattr(writers, "STRIP_VALUES", 100)
    variables = {
        "abundances": (("y", "x", "material"), MAPS),
        "endmembers": (("material", "band"), SPECTRA),
        "residual": (("y", "x"), MAPS[..., 0]),
        "stable": ("material", [True, False, True]),
    }
    coords = {"material": range(3), "band": np.arange(BANDS) + 2, "material_name": ("material", NAMES)}
    attrs = {
        "crs": CRS.wkt,
        "transform": list(TRANSFORM),
        "settings": {"rank": 3},
        "warnings": [],
        "done": True,
    }
    return xr.Dataset(variables, {**labelled(...).coords, **coords}, attrs)


@pytest.mark.filterwarnings("ignore:.*Zarr V3 specification", "ignore:Image data contains NaN")
def test_every_format_reads_back(result, tmp_path):
    result.to_zarr(tmp_path / "run.zarr", consolidated=False)
    out = tmp_path / "new" / "out"
    paths = export(xr.open_zarr(tmp_path / "run.zarr", chunks=None, consolidated=False), out, [], False)
    assert sorted(paths) == sorted(out.iterdir()) and len(paths) == 8

    for name in ("abundances.tif", "abundances.img"):
        with rasterio.open(out / name) as file:
            np.testing.assert_array_equal(np.moveaxis(file.read(), 0, 2), MAPS.astype("f4"))
            assert (file.crs, file.transform[:6]) == (CRS, TRANSFORM) and np.isnan(file.nodata)
            assert file.descriptions[2] == NAMES[2]
    image = spectral.envi.open(out / "abundances.hdr")
    np.testing.assert_array_equal(np.asarray(image.load()), MAPS.astype("f4"))
    assert len(image.metadata["band names"]) == 3 and image.metadata["description"] == "Abundances"

    library = spectral.envi.open(out / "spectra.hdr", out / "spectra.sli")
    assert np.array_equal(library.spectra, SPECTRA) and library.bands.centers == WAVELENGTHS.tolist()
    assert library.names == ["-1+1", "sand) (wet lines - 1", "végétation"]

    heading, *rows = csv.reader((out / "spectra.csv").read_text("utf-8-sig").splitlines())
    assert heading == ["band", "wavelength (nm)", "'=1+1", "sand}, {wet lines = 1", "végétation"]
    assert np.array_equal(np.array(rows, float).T, [result.band, WAVELENGTHS, *SPECTRA])

    with netCDF4.Dataset(out / "result.nc") as file:
        np.testing.assert_array_equal(file["abundances"][:].filled(np.nan), MAPS)
        assert list(file["material_name"][:]) == NAMES and json.loads(file.settings) == {"rank": 3}
    with rasterio.open(f"netcdf:{out / 'result.nc'}:residual") as file:
        assert (file.crs, file.transform[:6]) == (CRS, TRANSFORM)

    mat = scipy.io.loadmat(out / "result.mat", simplify_cells=True)
    np.testing.assert_array_equal(mat["abundances"], MAPS)
    assert list(mat["material_name"]) == NAMES and json.loads(mat["attributes"])["crs"] == CRS.wkt


def test_a_geotiff_without_a_place_opens_in_an_image_library(result, tmp_path):
    (path,) = export(result.drop_attrs().isel(material=[1]), tmp_path, ["geotiff"], False)
    with Image.open(path) as image:
        np.testing.assert_array_equal(np.asarray(image), MAPS[..., 1].astype("f4"))


@pytest.mark.parametrize(
    ("angle", "size", "representable"),
    [
        (30, (5, -5), True),
        (-110, (5, -5), True),
        (0, (5, 7), True),
        (30, (5, -7), False),
        (30, (5, 5), False),
        (0, (-5, 5), False),
    ],
)
def test_envi_keeps_a_grid_exactly_or_is_left_out(result, tmp_path, angle, size, representable):
    grid = rasterio.Affine.rotation(angle) @ rasterio.Affine.scale(*size)
    transform = (rasterio.Affine.translation(5e5, 4e6) @ grid)[:6]
    paths = export(result.assign_attrs(transform=transform), tmp_path, [], False)
    rasters = [path for path in paths if path.suffix in (".tif", ".img")]
    assert len(rasters) == 1 + representable
    for path in rasters:
        assert read(path)[0].scene.transform == pytest.approx(transform)


def test_a_matrix_has_spectra_and_no_maps(tmp_path):
    factors = {"U": (("row", "material"), MAPS[5]), "V": (("material", "column"), SPECTRA)}
    result = xr.Dataset(factors, {"column": range(BANDS)})
    with pytest.raises(InputError, match="no maps"):
        export(result, tmp_path, ["csv", "geotiff"], False)
    assert not any(tmp_path.iterdir())
    assert len(export(result, tmp_path, [], False)) == 5
    assert np.array_equal(np.loadtxt(tmp_path / "spectra.csv", delimiter=",", skiprows=1)[:, 1:].T, SPECTRA)


def test_nothing_is_overwritten_unasked(result, tmp_path):
    (tmp_path / "result.nc").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        export(result, tmp_path, ["csv", "netcdf"], False)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert export(result, tmp_path, ["netcdf"], True)[0].read_bytes().startswith(b"\x89HDF")


def test_a_failure_leaves_nothing(result, tmp_path, monkeypatch):
    def full_disk(*args):
        raise OSError("No space left on device")

    monkeypatch.setattr(scipy.io, "savemat", full_disk)
    with pytest.raises(NmfprepError, match="No space"):
        export(result, tmp_path / "new" / "out", [], False)
    assert not any(tmp_path.iterdir())


def test_an_unknown_format_and_an_oversized_mat_are_refused(result, tmp_path, monkeypatch):
    monkeypatch.setattr(exporting, "MAT_BYTES", 1000)
    for name, message in (("mat", "limit is 2 GB"), ("png", "Choose from geotiff")):
        with pytest.raises(InputError, match=message):
            export(result, tmp_path, [name], False)
