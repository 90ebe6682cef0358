"""Opening any input. Each format's module, and so its library, is imported when that format is met."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nmfprep.core.errors import InputError
from nmfprep.formats.cleaning.calibration import calibrated
from nmfprep.formats.cleaning.masks import with_mask
from nmfprep.formats.cleaning.survey import asked_bands
from nmfprep.formats.georeferencing import shifted
from nmfprep.formats.listing import Candidate, find_inputs
from nmfprep.formats.locations.files import (
    ZARR_MARKERS,
    File,
    first_bytes,
    is_file,
    is_folder,
    look_at,
    reading_errors,
)
from nmfprep.formats.locations.urls import absolute, base_name, below, refuse_credentials
from nmfprep.formats.readers.recognition import HEAD_BYTES, Format, recognise
from nmfprep.formats.source import Source, shape_text
from nmfprep.options.reading import Reading

__all__ = ["Candidate", "find_inputs", "open_source", "with_options"]

MAX_BANDS = 10**6
MAX_PIXELS = 2**32
MAX_VALUES = 10**12


def open_source(location: str, reading: Reading) -> Source:
    """Open a path or URL, with the options applied. Few formats read any values yet."""
    return with_options(_open(location, reading), reading)


def with_options(source: Source, reading: Reading) -> Source:
    """Check a source that is open, and apply the options that do not depend on its format."""
    _check_size(source, source.name)
    if source.shape[2] < 2:
        part = "band" if source.is_cube else "column"
        raise InputError(f"{source.name} has a single {part}, and unmixing needs at least two.")
    nodata = tuple(dict.fromkeys([*source.scene.nodata, *reading.fill_values()]))
    source = _calibrated(replace(source, scene=replace(source.scene, nodata=nodata)), reading)
    if reading.mask:
        source = with_mask(source, _open(reading.mask, Reading(csv_header="no")))
    if reading.window:
        source = _windowed(source, reading.window_slices())
    asked_bands(source, reading)  # refuses an option that does not fit before a long ingest, not after
    (lines, samples, bands), (ty, tx, tb) = source.shape, source.tile
    tile = (min(ty, lines), min(tx, samples), min(tb, bands))
    return replace(source, tile=tile)


def _calibrated(source: Source, reading: Reading) -> Source:
    given = {"dark": reading.dark, "white": reading.white}
    locations = {role: found for role in given if (found := given[role] or source.frames.get(role))}
    if not locations:
        return source
    frames = {role: _open_frame(location, reading, source) for role, location in locations.items()}
    return calibrated(replace(source, frames=locations), frames.get("dark"), frames.get("white"))


def _open_frame(location: str, reading: Reading, source: Source) -> Source:
    """A reference is often saved as the scene is, so the scene's layout is tried first."""
    text = Reading(csv_decimal=reading.csv_decimal)
    if reading.variable is not None or reading.band_axis is not None:
        with suppress(InputError):
            layout = {"variable": reading.variable, "band_axis": reading.band_axis}
            frame = _open(location, text.model_copy(update=layout))
            if frame.shape[2] == source.shape[2]:
                return frame
    return _open(location, text)


def _open(location: str, reading: Reading) -> Source:
    refuse_credentials(location)
    if not location:
        raise InputError("No input was given.")
    location = absolute(location)
    with reading_errors(location, "a file"):
        if is_folder(location):
            source = _open_folder(location.rstrip("/"), reading)
        else:
            file = look_at(location)
            if not file.size:
                raise InputError(f"{base_name(location)} is empty.")
            kind = recognise(location, first_bytes(file, HEAD_BYTES))
            with reading_errors(location, kind):
                source = _open_file(file, kind, reading)
    _check_size(source, base_name(location))
    return source


def _check_size(source: Source, name: str) -> None:
    lines, samples, bands = source.shape
    size = shape_text(source.shape if source.is_cube else (lines, bands))
    if min(source.shape) < 1:
        raise InputError(f"{name} is empty: {size}.")
    if bands > MAX_BANDS or lines * samples > MAX_PIXELS or math.prod(source.shape) > MAX_VALUES:
        raise InputError(
            f"{name} claims to be {size}. The limits are {MAX_PIXELS:,} pixels, "
            f"{MAX_BANDS:,} bands and {MAX_VALUES:,} values. Is its header right, and --band-axis?"
        )


def _open_folder(location: str, reading: Reading) -> Source:
    if any(is_file(below(location, marker)) for marker in ZARR_MARKERS):
        from nmfprep.formats.readers.zarr_store import open_zarr

        with reading_errors(location, "zarr"):
            return open_zarr(location, reading)
    from nmfprep.formats.readers.image_folder import open_images

    return open_images(location)


def _open_file(file: File, kind: Format, reading: Reading) -> Source:
    match kind:
        case Format.NPY | Format.NPZ:
            from nmfprep.formats.readers.npy import open_npy, open_npz

            return (open_npy if kind is Format.NPY else open_npz)(file, reading)
        case Format.HDF5:
            from nmfprep.formats.readers.hdf5 import open_hdf5

            return open_hdf5(file, reading)
        case Format.NETCDF3:
            from nmfprep.formats.readers.netcdf3 import open_netcdf3

            return open_netcdf3(file, reading)
        case Format.MATLAB | Format.MATLAB_HDF5:
            from nmfprep.formats.readers.matlab import open_matlab

            return open_matlab(file, reading, is_hdf5=kind is Format.MATLAB_HDF5)
        case Format.TABLE:
            from nmfprep.formats.readers.table import open_table

            return open_table(file, reading)
        case Format.ENVI:
            from nmfprep.formats.readers.envi import open_envi

            source = open_envi(file)
        case Format.SIDECAR:
            from nmfprep.formats.readers.raster import open_by_header

            source = open_by_header(file)
        case Format.RASTER:
            from nmfprep.formats.readers.raster import open_raster

            source = open_raster(file)
    if reading.variable is None and reading.band_axis is None:
        return source
    note = "--variable and --band-axis have no effect here: the file states its own layout."
    return replace(source, scene=replace(source.scene, notes=(*source.scene.notes, note)))


def _windowed(source: Source, window: list[slice]) -> Source:
    if len(window) == 2 and not source.is_cube:
        raise InputError(
            "A matrix takes a --window of rows alone, such as 0:500. Use --drop-bands for columns."
        )
    lines, samples, bands = source.shape
    ys, xs = (
        slice(part.start, size if part.stop is None else part.stop)
        for part, size in zip([*window, slice(0, None)], (lines, samples), strict=False)
    )
    if not (ys.start < ys.stop <= lines and xs.start < xs.stop <= samples):
        extent = f"{lines} lines and {samples} samples" if source.is_cube else f"{lines} rows"
        raise InputError(f"--window reaches outside {source.name}, which has {extent}.")
    scene = source.scene
    part = (
        f"lines {ys.start}:{ys.stop}, samples {xs.start}:{xs.stop}"
        if source.is_cube
        else f"rows {ys.start}:{ys.stop}"
    )
    scene = replace(
        scene,
        transform=scene.transform and shifted(scene.transform, ys.start, xs.start),
        control_points=scene.control_points
        and tuple(
            (line - ys.start, sample - xs.start, *place) for line, sample, *place in scene.control_points
        ),
        row_names=scene.row_names and scene.row_names[ys],
        cut_from=(ys.start, xs.start, lines, samples),
        image_shape=None,
        notes=(*scene.notes, f"Read only {part}."),
    )
    shape = (ys.stop - ys.start, xs.stop - xs.start, bands)
    lookup = source.lookup and partial(_windowed_lookup, source.lookup, ys, xs)
    return replace(source, shape=shape, origin=(ys.start, xs.start), scene=scene, lookup=lookup)


def _windowed_lookup(load: Callable[[], NDArray[Any]], ys: slice, xs: slice) -> NDArray[Any]:
    table = load()
    lines, samples = table[0] - ys.start, table[1] - xs.start
    inside = (lines > 0) & (table[0] <= ys.stop) & (samples > 0) & (table[1] <= xs.stop)
    return np.where(inside, [lines, samples], 0)
