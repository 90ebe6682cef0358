"""The table of readers. Each format's module, and so its library, is imported when that format is met."""

from dataclasses import replace
from importlib import import_module
from typing import NamedTuple

from nmfprep.core.errors import InputError
from nmfprep.formats.locations.files import (
    ZARR_MARKERS,
    File,
    files_under,
    first_bytes,
    is_file,
    is_folder,
    look_at,
    reading_errors,
)
from nmfprep.formats.locations.urls import absolute, base_name, below, refuse_credentials, suffix
from nmfprep.formats.readers.band_labels import with_named_wavelengths
from nmfprep.formats.readers.captures import capture_in, is_capture, with_frames, with_frames_pointed_out
from nmfprep.formats.readers.folder_names import is_hidden, tenx_matrix
from nmfprep.formats.readers.foreign import refuse_foreign
from nmfprep.formats.readers.recognition import HEAD_BYTES, Format, is_text, raster_of, recognise
from nmfprep.formats.source import Source
from nmfprep.options.reading import Reading


class _Reader(NamedTuple):
    module: str
    function: str  # takes a File, and then the Reading if `takes_options`
    takes_options: bool = True


_READERS = {
    Format.NPY: _Reader("npy", "open_npy"),
    Format.NPZ: _Reader("npy", "open_npz"),
    Format.HDF5: _Reader("hdf5", "open_hdf5"),
    Format.NETCDF3: _Reader("netcdf3", "open_netcdf3"),
    Format.MATLAB: _Reader("matlab", "open_matlab"),
    Format.MATLAB_HDF5: _Reader("matlab", "open_matlab_hdf5"),
    Format.TABLE: _Reader("table", "open_table"),
    Format.FITS: _Reader("fits", "open_fits"),
    Format.MATRIX_MARKET: _Reader("matrix_market", "open_matrix_market"),
    Format.TIFF: _Reader("tiff_pages", "open_tiff"),
    Format.ENVI: _Reader("envi", "open_envi", takes_options=False),
    Format.RASTER: _Reader("raster", "open_raster", takes_options=False),
}


def open_any(location: str, reading: Reading) -> Source:
    """Open a file or a folder as it is. Of the options, only those that pick an array and its axes apply."""
    refuse_credentials(location)
    if not location:
        raise InputError("No input was given.")
    location = absolute(location)
    with reading_errors(location, "a file"):
        if is_folder(location):
            source = _open_folder(location.rstrip("/"), reading)
        else:
            source = _open_file(look_at(location), reading)
            if not (reading.dark or reading.white):
                source = with_frames_pointed_out(source)
    return replace(source, scene=with_named_wavelengths(source.scene))


def _open_file(file: File, reading: Reading) -> Source:
    if not file.size:
        raise InputError(f"{base_name(file.location)} is empty.")
    head = first_bytes(file, HEAD_BYTES)
    kind = recognise(file.location, head)
    if kind is Format.SIDECAR:
        return _open_file(look_at(str(raster_of(file.location, head))), reading)
    if kind is not Format.UNKNOWN:
        return _open_as(kind, file, reading)
    try:
        source = _open_as(Format.RASTER, file, reading)  # GDAL knows many more formats than are listed here
        if source.scene.format != "XYZ" or suffix(file.location) == ".xyz":  # it takes any table for that
            return source
    except InputError as error:
        if "not recognized as" not in str(error) and not is_text(head):
            raise
    if is_text(head):
        return _open_as(Format.TABLE, file, reading)
    raise InputError(
        f"{base_name(file.location)} is not in {kind}. If it is raw ENVI data, put its .hdr file beside it. "
        "Otherwise export it as ENVI, GeoTIFF, HDF5, .npy or CSV."
    )


def _open_as(kind: Format, file: File, reading: Reading) -> Source:
    reader = _READERS[kind]
    function = getattr(import_module(f"{__package__}.{reader.module}"), reader.function)
    with reading_errors(file.location, kind):
        source: Source = function(file, reading) if reader.takes_options else function(file)
    has_own_layout = not reader.takes_options or source.scene.format == "GeoTIFF"
    if has_own_layout and (reading.variable is not None or reading.band_axis is not None):
        note = "--variable and --band-axis have no effect here: the file states its own layout."
        return replace(source, scene=source.scene.noting(note))
    return source


def _open_folder(folder: str, reading: Reading) -> Source:
    if any(is_file(below(folder, marker)) for marker in ZARR_MARKERS):
        from nmfprep.formats.readers.zarr_store import open_zarr

        with reading_errors(folder, "zarr"):
            return open_zarr(folder, reading)
    from nmfprep.formats.readers.band_folder import open_band_folder
    from nmfprep.formats.readers.image_folder import open_images

    files = [file for file in files_under(folder, skip=is_hidden) if not is_hidden(file.relative)]
    by_name = {file.relative: file for file in files}
    if matrix := tenx_matrix(by_name):
        return replace(_open_file(by_name[matrix], reading), name=base_name(folder))
    if reading.variable is not None or not is_capture(files):
        bands = open_band_folder(folder, files, reading, lambda file: _open_file(file, Reading()))
        if bands:
            return bands
    if capture := capture_in(folder, files):
        return with_frames(_open_file(capture.cube, reading), capture)
    try:
        return open_images(folder, files)
    except InputError:
        for file in files:  # a name that gives the format away says more
            refuse_foreign(file.location, b"", archives=False)
        raise
