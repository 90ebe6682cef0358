"""Files of named arrays: the choice of variable and axes, and the conventions around them."""

import h5py
import netCDF4
import numpy as np
import pytest
import rasterio
import scipy.io
import scipy.sparse
import xarray as xr
import zarr

from nmfprep.core.errors import InputError
from nmfprep.formats.readers.containers import netcdf3
from tests.formats import scenes
from tests.formats.scenes import BANDS, COUNTS, EXPECTED, WAVELENGTHS, labelled, read

SPECTRA = COUNTS.reshape(-1, BANDS)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones((3, 4), complex), "complex"),
        (np.array([[{}, {}]] * 2), "objects"),
        (np.array([["a", "b"]] * 2), "text"),
        (np.ones((2, 3, 4, 5)), "4 dimensions"),
        (np.float64(1), "0 dimensions"),
        (np.ones((0, 3)), "empty"),
        (np.ones(5), "single column"),
        (np.ones((20, 6, 6)), r"--band-axis 0 \(20 bands\)"),
    ],
)
def test_an_unusable_array_is_refused(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.npy")


def test_a_pickle_in_an_archive_is_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.savez(
        tmp_path / "a.npz", cube=COUNTS, wavelength=np.array([Trap()] * BANDS), Map_Info=np.array([Trap()])
    )
    with pytest.raises(InputError, match="Object arrays"):
        read(tmp_path / "a.npz")
    assert not (tmp_path / "sprung").exists()


def test_several_arrays_are_listed_and_one_can_be_chosen(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["dark/cube"], file["dark/wavelength"] = COUNTS // 9, WAVELENGTHS + 1
        file["lit/cube"], file["lit/bands/wavelength"] = COUNTS, WAVELENGTHS
    for options in ({}, {"variable": "cube"}, {"variable": "nothing"}):
        with pytest.raises(InputError, match=r"dark/cube \(13 × 9 × 16\), lit/cube"):
            read(tmp_path / "a.h5", **options)
    source, _, _, values = read(tmp_path / "a.h5", variable="/lit/cube")
    assert np.array_equal(values, SPECTRA) and source.scene.wavelengths == tuple(WAVELENGTHS)


def test_wavelengths_in_an_attribute_tell_the_band_axis(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["cube"], file.attrs["wavelengths"] = COUNTS.transpose(2, 0, 1), WAVELENGTHS
    attrs = {"wavelength": WAVELENGTHS.tolist()}
    zarr.create_array(tmp_path / "a.zarr", data=COUNTS.transpose(0, 2, 1), attributes=attrs)
    for name in ("a.h5", "a.zarr"):
        source, _, _, values = read(tmp_path / name)
        assert np.array_equal(values, SPECTRA) and source.scene.wavelengths == tuple(WAVELENGTHS)


def test_a_matrix_can_be_turned_and_booleans_are_numbers(tmp_path):
    np.save(tmp_path / "a.npy", SPECTRA > 2000)
    source, _, _, values = read(tmp_path / "a.npy", band_axis="0")
    assert source.dtype == np.uint8 and np.array_equal(values, SPECTRA.T > 2000)


def test_sparse_matrices_and_struct_fields_are_read(tmp_path):
    sparse = scipy.sparse.csc_array(np.where(SPECTRA > 2000, SPECTRA, 0.0))
    scipy.sparse.save_npz(tmp_path / "a.npz", sparse)
    scipy.io.savemat(tmp_path / "a.mat", {"scene": {"X": sparse, "title": "text"}})
    for name in ("a.npz", "a.mat"):
        assert np.array_equal(read(tmp_path / name)[3], sparse.toarray())


def test_nrow_and_ncol_that_do_not_fit_are_reported(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"Y": SPECTRA.T, "nRow": 5, "nCol": 5})
    source, cleaning, *_ = read(tmp_path / "a.mat")
    assert not source.is_cube and "nRow × nCol = 25" in str(cleaning.warnings[0])


def test_a_single_time_step_is_dropped_and_latitude_may_rise(tmp_path):
    dataset = labelled("band", "y", "x").drop_vars("spatial_ref").drop_attrs().expand_dims(time=1)
    dataset = dataset.rename(y="lat", x="lon").assign_coords(lat=10 + np.arange(13) / 2, lon=np.arange(9) / 4)
    dataset.to_netcdf(tmp_path / "a.nc")
    source, _, _, values = read(tmp_path / "a.nc")
    assert np.array_equal(values, EXPECTED) and source.scene.transform == (0.25, 0, -0.125, 0, 0.5, 9.75)
    assert rasterio.CRS.from_wkt(source.scene.crs).to_epsg() == 4326


def test_an_uneven_grid_gets_no_transform(tmp_path):
    labelled("y", "x", "band").isel(x=[0, 1, 2, 5, 8]).to_netcdf(tmp_path / "a.nc")
    source, cleaning, *_ = read(tmp_path / "a.nc")
    assert source.scene.transform is None and "evenly spaced" in str(cleaning.warnings[0])


@pytest.mark.parametrize("layout", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_unsigned_values_and_valid_ranges_agree_with_the_netcdf_library(tmp_path, layout):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format=layout) as file:
        for name, size in zip(("y", "x", "band"), (None, 9, BANDS), strict=True):
            file.createDimension(name, size)
        cube = file.createVariable("cube", "i2", ("y", "x", "band"), fill_value=-1)
        cube[:] = (COUNTS.astype("u2") * 10).view("i2")
        cube[3, 4, 5] = -1
        cube.setncatts({"_Unsigned": "true", "scale_factor": 0.5, "valid_range": np.array([0, -3000], "i2")})
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        expected = file["cube"][:]
    _, _, valid, values = read(tmp_path / "a.nc")
    assert np.array_equal(valid, ~expected.mask.any(axis=2)) and 1 < (~valid).sum() < 50
    assert np.array_equal(values, expected[valid])


def test_neons_band_windows_are_bad_bands(tmp_path):
    cleaning = read(scenes.write_neon(tmp_path / "a.h5", windows=[(440, 480), (700, 710)]))[1]
    assert cleaning.dropped["bad"] == [2, 3, 12]


@pytest.mark.filterwarnings("ignore:.*Zarr V3 specification")
def test_a_text_coordinate_names_the_bands(tmp_path):
    dataset = xr.Dataset({"cube": (("band", "y", "x"), np.ones((2, 3, 3)))}, {"band": ["red", "nir"]})
    dataset.to_netcdf(tmp_path / "a.nc")
    dataset.to_zarr(tmp_path / "a.zarr", consolidated=False)
    assert (
        read(tmp_path / "a.nc")[0].scene.band_names
        == read(tmp_path / "a.zarr")[0].scene.band_names
        == ("red", "nir")
    )


def test_an_absurd_or_unwritten_array_is_refused_at_once(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("cube", (10**6, 10**6, 200), "f4", chunks=(8, 8, 8))
    with pytest.raises(InputError, match="The limits are"):
        read(tmp_path / "a.h5")
    zarr.create_array(tmp_path / "a.zarr", shape=(10**4, 10**4, 200), dtype="f4")
    with pytest.raises(InputError, match="no chunks"):
        read(tmp_path / "a.zarr")


def test_a_dataset_that_lies_in_other_files_is_refused(tmp_path):
    layout = h5py.VirtualLayout((3, 4, 5), "f4")
    layout[:] = h5py.VirtualSource("gone.h5", "cube", (3, 4, 5))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("cube", layout, fillvalue=1)
    with pytest.raises(InputError, match="other files"):
        read(tmp_path / "a.h5")


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".h5", ".nc", ".tif", ".hdr", ".csv", ".xyzzy"])
@pytest.mark.parametrize("content", [None, b"", bytes(range(256)) * 9])
def test_a_missing_empty_or_corrupt_file_is_refused(tmp_path, suffix, content):
    path = tmp_path / f"scene{suffix}"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(InputError, match=path.name):
        read(path)


@pytest.mark.parametrize("has_private_parts", [True, False])
def test_classic_netcdf_is_read_also_if_scipy_changes(everywhere, monkeypatch, has_private_parts):
    if not has_private_parts:
        monkeypatch.delattr(netcdf3._Header, "_read_var_array")
    source, _, _, values = read(everywhere["classic.nc"][0])
    assert source.in_memory != has_private_parts
    assert source.scene.wavelengths == tuple(WAVELENGTHS) and source.scene.transform == scenes.TRANSFORM
    np.testing.assert_allclose(values, EXPECTED, rtol=1e-12)


@pytest.mark.parametrize("by_range", [True, False])
def test_classic_netcdf_has_its_global_scale_as_netcdf_4_has(tmp_path, monkeypatch, by_range):
    with scipy.io.netcdf_file(tmp_path / "a.nc", "w") as file:
        for name, size in zip(("y", "x", "band"), COUNTS.shape, strict=True):
            file.createDimension(name, size)
        file.createVariable("cube", "i4", ("y", "x", "band"))[:] = COUNTS
        file.scale_factor = 10000.0
    if not by_range:
        monkeypatch.setattr(netcdf3, "_Header", None)
    np.testing.assert_allclose(read(tmp_path / "a.nc")[3], COUNTS.reshape(-1, COUNTS.shape[2]) / 10000)
