"""GeoTIFF and whatever else GDAL reads, with what an ENVI or ESRI header beside it adds."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.enums import ColorInterp, MaskFlags

from nmfprep.core.blocks import Flags
from nmfprep.core.errors import InputError
from nmfprep.core.notes import Note
from nmfprep.formats.bands import with_scaling, with_wavelengths
from nmfprep.formats.georeferencing import gdal, of_dataset
from nmfprep.formats.locations.files import File, first_bytes, look_at
from nmfprep.formats.locations.gdal_access import companions, open_dataset
from nmfprep.formats.locations.urls import base_name
from nmfprep.formats.readers.band_labels import LIGHT_NM
from nmfprep.formats.readers.envi.header import HEAD_BYTES, Header, is_esri, wavelengths_in
from nmfprep.formats.readers.envi.image import (
    MAX_HEADER_BYTES,
    read_header,
    stored_type,
    with_bands,
    with_place,
    with_values,
)
from nmfprep.formats.readers.envi.pairs import header_of, raster_of
from nmfprep.formats.readers.stated_scale import with_stated_scale
from nmfprep.formats.readers.text import decode
from nmfprep.formats.source import Quantity, Raw, Scene, Source, real_dtype, shape_text


@dataclass(frozen=True)
class RasterWindow:
    location: str
    indexes: tuple[int, ...]  # GDAL's numbers of the bands that hold data
    alphas: tuple[int, ...]
    has_mask: bool
    files: tuple[File, ...]  # all that GDAL needs, where that is known

    def __call__(self, ys: slice, xs: slice, bs: slice) -> Raw:
        window = ((ys.start, ys.stop), (xs.start, xs.stop))
        with opened(self.location, self.files) as dataset:
            values = dataset.read(self.indexes[bs], window=window)
            masks = [dataset.read(alpha, window=window) for alpha in self.alphas]
            if self.has_mask:
                masks.append(dataset.read_masks(self.indexes[0], window=window))
        return Raw(np.moveaxis(values, 0, 2), np.all(masks, axis=0) if masks else None)


def with_own_masks(stack: Source, parts: Sequence[Source]) -> Source:
    """Drop from a stack the pixels that the mask or the alpha band of one of these rasters drops."""
    windows = [part.read for part in parts]
    masked = [w for w in windows if isinstance(w, RasterWindow) and (w.alphas or w.has_mask)]
    return stack.masked(partial(_kept_by_all, masked)) if masked else stack


def _kept_by_all(windows: Sequence[RasterWindow], ys: slice, xs: slice) -> Flags:
    return np.logical_and.reduce(np.array([window(ys, xs, slice(0, 1)).keep for window in windows]))


@contextmanager
def opened(location: str, files: Sequence[File] = ()) -> Iterator[Any]:
    with gdal(), open_dataset(location, files) as dataset:
        yield dataset


def open_raster(file: File) -> Source:
    with opened(file.location) as dataset:
        if dataset.subdatasets:  # GDAL would read the first as though it were all
            raise InputError(
                f"{base_name(file.location)} holds {len(dataset.subdatasets)} separate images. "
                "Save them as the bands of one image, or as one file each in a folder."
            )
        source = dataset_source(dataset, file, companions(file.location, dataset))
    return with_sidecar(source)


def dataset_source(dataset: Any, file: File, others: Sequence[File]) -> Source:
    """The source of an open dataset. ``others`` are the files that GDAL reads beside ``file``."""
    name, files = base_name(file.location), (file, *others)
    alphas = tuple(i for i, use in enumerate(dataset.colorinterp, 1) if use == ColorInterp.alpha)
    indexes = tuple(i for i in dataset.indexes if i not in alphas)
    types = {dtype.replace("complex_int16", "complex64") for dtype in dataset.dtypes}
    if len(types) != 1:
        raise InputError(f"{name} should have bands of one data type, but has {sorted(types)}.")
    flags = dataset.mask_flag_enums[indexes[0] - 1]
    has_mask = MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags
    notes = [
        Note(
            "alpha-band", f"Band {i - 1} is marked as alpha: it masks pixels where it is 0, and is not data."
        )
        for i in alphas
    ]
    if has_mask:
        notes.append(Note("file-mask", "Applied the file's own mask."))
    scene = _place(Scene(format=dataset.driver.replace("GTiff", "GeoTIFF"), notes=tuple(notes)), dataset)
    scene = scene.warning(*_alpha_warnings(dataset, alphas))
    by_pixel = dataset.profile.get("interleave") != "band"
    shared, descriptions, units = dataset.tags(), dataset.descriptions, dataset.units
    tags = [{key.lower(): value for key, value in (shared | dataset.tags(i)).items()} for i in indexes]
    source = Source(
        name=Path(name).stem,
        shape=(dataset.height, dataset.width, len(indexes)),
        dtype=real_dtype(types.pop(), name),
        tile=(*dataset.block_shapes[0], len(indexes) if by_pixel else 1),
        is_cube=True,
        scene=_bands(_values(scene, name, dataset, indexes), dataset, indexes),
        files=files,
        read=RasterWindow(
            file.location, indexes, alphas, has_mask, files if dataset.driver == "GTiff" else ()
        ),
        quantities=tuple(
            Quantity(descriptions[i - 1] or "", units[i - 1] or own.get("units", ""))
            for i, own in zip(indexes, tags, strict=True)
        ),
    )
    return with_stated_scale(source, *tags)


def _place(scene: Scene, dataset: Any) -> Scene:
    crs, transform = of_dataset(dataset)
    points, points_crs = dataset.gcps
    if transform or not points:
        return replace(scene, crs=crs, transform=transform)
    places = tuple((point.row, point.col, point.x, point.y, point.z or 0.0) for point in points)
    scene = replace(scene, control_points=places, crs=points_crs.to_wkt() if points_crs else None)
    return scene.noting(
        Note("control-points", f"The image is placed by {len(points)} ground control points.")
    )


def _alpha_warnings(dataset: Any, alphas: tuple[int, ...]) -> tuple[Note, ...]:
    """GDAL marks the last of four byte bands as alpha unless it is told not to, even if that is infrared."""
    middle = ((dataset.height // 2, dataset.height // 2 + 1), (0, dataset.width))
    return tuple(
        Note(
            "alpha-like-data",
            f"Band {i - 1} is marked as alpha and left out, but varies like data. If it is data, "
            f"clear the mark: gdal_translate -colorinterp_{i} undefined.",
        )
        for i in alphas
        if len(np.unique(dataset.read(i, window=middle))) > 2
    )


def _values(scene: Scene, name: str, dataset: Any, indexes: tuple[int, ...]) -> Scene:
    scales, offsets, fills = (
        [values[i - 1] for i in indexes] for values in (dataset.scales, dataset.offsets, dataset.nodatavals)
    )
    divisor = float(dataset.tags(ns="ENVI").get("reflectance_scale_factor", 1))
    if divisor > 0 and set(scales) == {1}:
        scales, offsets = [1 / divisor], [offset / divisor for offset in offsets]
    fills = [fill if fill is not None and math.isfinite(fill) else None for fill in fills]
    if len(set(fills)) > 1:
        scene = replace(scene, band_nodata=tuple(fills))
    elif fills[0] is not None:
        scene = replace(scene, nodata=(fills[0],))
    return with_scaling(scene, name, len(indexes), scales, offsets)


def _bands(scene: Scene, dataset: Any, indexes: tuple[int, ...]) -> Scene:
    """Read the tags that GDAL carries over from ENVI headers, and those of its own IMAGERY domain."""
    tags = [{key.lower(): value for key, value in dataset.tags(i).items()} for i in indexes]
    shared = {key.lower(): value for key, value in (dataset.tags(ns="ENVI") | dataset.tags()).items()}

    def per_band(key: str) -> list[str]:
        own = [band[key] for band in tags if key in band]
        return own or shared.get(key, "").strip("{}[]() ").replace(",", " ").split()

    if centres := per_band("wavelength"):
        units = tags[0].get("wavelength_units") or shared.get("wavelength_units")
        scene = with_wavelengths(scene, len(indexes), centres, units, per_band("fwhm"))
    elif "CENTRAL_WAVELENGTH_UM" in dataset.tags(indexes[0], ns="IMAGERY"):
        imagery = [dataset.tags(i, ns="IMAGERY") for i in indexes]
        centres, widths = ([t.get(key, "") for t in imagery] for key in ("CENTRAL_WAVELENGTH_UM", "FWHM_UM"))
        scene = with_wavelengths(scene, len(indexes), centres, "um", widths)
    elif len(indexes) == 1 and (centre := _camera_wavelength(dataset)):
        unit = "nm" if float(centre) >= LIGHT_NM[0] else "um"  # as a thermal band may be given
        scene = with_wavelengths(scene, 1, [centre], unit)
    good = [band.get("bbl", "1") for band in tags] if any("bbl" in band for band in tags) else per_band("bbl")
    bad = tuple(band for band, flag in enumerate(good) if len(good) == len(indexes) and float(flag) == 0)
    descriptions = dataset.descriptions
    names = tuple(descriptions[i - 1] or "" for i in indexes)
    return replace(scene, bad_bands=bad, band_names=names if any(names) else None)


def _camera_wavelength(dataset: Any) -> str | None:
    """A drone's multispectral camera states each file's band in XMP, as an element or an attribute."""
    xmp = " ".join(f"{key}={value}" for key, value in dataset.tags(ns="xml:XMP").items())
    match = re.search(r"""CentralWavelength\s*(?:>|=\s*["'])\s*(?:<[^>]*>\s*)*([\d.]+)""", xmp)
    return match[1] if match and float(match[1]) else None


def with_sidecar(source: Source) -> Source:
    """Fill in what the raster does not say itself."""
    location = source.files[0].location
    if not (found := header_of(location)):
        return source
    file = look_at(found)
    head = first_bytes(file, HEAD_BYTES)
    if source.scene.format == "EHdr":
        return replace(source, scene=_with_esri_wavelengths(source, file))
    if is_esri(head) or (raster_of(found, head) or "").lower() != location.lower():
        return source  # the header is another file's
    try:
        scene = _with_envi_header(source, read_header(file))
    except InputError as error:
        scene = source.scene.warning(
            Note("ignored-header", f"The header beside {base_name(location)} is ignored. {error}")
        )
    return replace(source, scene=scene, files=tuple(dict.fromkeys([*source.files, file])))


def _with_envi_header(source: Source, header: Header) -> Scene:
    scene, bands = source.scene, source.shape[2]
    keys = zip(("lines", "samples", "bands"), source.shape, strict=True)
    if (shape := tuple(header.integer(key, size) for key, size in keys)) != source.shape:
        raise InputError(f"{header.name} describes {shape_text(shape)}, not {shape_text(source.shape)}.")
    stated = with_values(with_bands(Scene(), header, bands), header, bands)
    scene = replace(
        scene,
        nodata=tuple(dict.fromkeys([*scene.nodata, *stated.nodata])),
        bad_bands=tuple(sorted({*scene.bad_bands, *stated.bad_bands})),
        band_names=scene.band_names or stated.band_names,
    )
    if stated.wavelengths and not scene.wavelengths:
        scene = with_wavelengths(scene, bands, stated.wavelengths, stated.wavelength_units, stated.fwhm)
    if (scene.scale, scene.offset) == (1, 0) != (stated.scale, stated.offset):
        # A raster that was converted to floats since the header was written is often scaled already.
        if header.entries.get("data type") and stored_type(header).kind != "f" == source.dtype.kind:
            scene = scene.warning(
                Note(
                    "ignored-scale", f"The scale in {header.name} is ignored: it is for integers, not floats."
                )
            )
        else:
            scene = replace(scene, scale=stated.scale, offset=stated.offset)
    if not scene.transform and not scene.control_points:
        scene = with_place(scene, header)
    return scene.noting(Note("header-beside", f"Added what {header.name} says."), *stated.notes).warning(
        *stated.warnings
    )


def _with_esri_wavelengths(source: Source, file: File) -> Scene:
    """Some cameras end the header with a list between WAVELENGTHS and WAVELENGTHS_END."""
    text = decode(first_bytes(file, MAX_HEADER_BYTES), base_name(file.location))
    centres, units = wavelengths_in(text)
    return with_wavelengths(source.scene, source.shape[2], centres, units) if centres else source.scene
