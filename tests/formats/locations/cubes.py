"""One cube of noise, which does not compress, in each layout that is read in parts."""

import warnings

import h5py
import numpy as np
import rasterio
import zarr
from scipy.io import netcdf_file

from nmfprep.formats.opening import open_source
from nmfprep.options.reading import Reading

TILE = 32


def _geotiff(path, cube, **layout):
    lines, samples, bands = cube.shape
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path, "w", "GTiff", samples, lines, bands, dtype=cube.dtype, **layout) as dataset:
            dataset.write(cube.transpose(2, 0, 1))


def _envi(path, cube):
    axes = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}[path.stem]
    cube.transpose(axes).astype("<i2").tofile(path.with_suffix(".img"))
    lines, samples, bands = cube.shape
    path.write_text(
        f"ENVI\nlines = {lines}\nsamples = {samples}\nbands = {bands}\ndata type = 2\nbyte order = 0\n"
        f"interleave = {path.stem}\n"
    )


def _hdf5(path, cube, **layout):
    with h5py.File(path, "w", userblock_size=512) as file:
        dataset = file.create_dataset("cube", data=cube, **layout)
        for dim, label in zip(dataset.dims, ("y", "x", "band"), strict=True):
            dim.label = label


def _classic(path, cube, lines):
    with netcdf_file(path, "w") as file:
        for name, size in zip(("y", "x", "band"), (lines, *cube.shape[1:]), strict=True):
            file.createDimension(name, size)
        file.createVariable("flag", "b", ("y",))[: len(cube)] = np.ones(len(cube))
        file.createVariable("cube", "h", ("y", "x", "band"))[: len(cube)] = cube


def _zarr(path, cube, **layout):
    chunks = (TILE, TILE, cube.shape[2])
    zarr.create_array(path, data=cube, chunks=chunks, dimension_names=("y", "x", "band"), **layout)


_TILED = {"tiled": True, "blockxsize": TILE, "blockysize": TILE}
WRITERS = {
    "strips.tif": _geotiff,
    "band_strips.tif": lambda path, cube: _geotiff(path, cube, interleave="band"),
    "packed_strips.tif": lambda path, cube: _geotiff(path, cube, compress="deflate"),
    "tiles.tif": lambda path, cube: _geotiff(path, cube, **_TILED),
    "band_tiles.tif": lambda path, cube: _geotiff(
        path, cube, **_TILED, interleave="band", compress="deflate"
    ),
    "bsq.hdr": _envi,
    "bil.hdr": _envi,
    "bip.hdr": _envi,
    "plain.npy": np.save,
    "plain.h5": _hdf5,
    "chunks.h5": lambda path, cube: _hdf5(path, cube, chunks=(TILE, TILE, 8), compression="gzip"),
    "classic.nc": lambda path, cube: _classic(path, cube, len(cube)),
    "records.nc": lambda path, cube: _classic(path, cube, None),
    "chunks.zarr": _zarr,
    "shards.zarr": lambda path, cube: _zarr(path, cube, shards=(4 * TILE, 4 * TILE, cube.shape[2])),
}


def write_cubes(folder, cube):
    folder.mkdir(parents=True, exist_ok=True)
    for name, write in WRITERS.items():
        write(folder / name, cube.astype(np.int16))


def needed_bytes(name, cube, ys, xs):
    """The window's values. Of a compressed strip, no less than all can be decoded."""
    return 2 * (cube[ys] if name == "packed_strips.tif" else cube[ys, xs]).size


def values(location, **options):
    whole = slice(None)
    return open_source(str(location), Reading(**options)).window(whole, whole, whole)().values
