"""What a header beside a raster adds to it: ENVI's beside a TIFF, or the wavelengths in ESRI's."""

from dataclasses import replace

from nmfprep.core.errors import InputError
from nmfprep.formats.bands import with_wavelengths
from nmfprep.formats.locations.files import File, first_bytes, look_at
from nmfprep.formats.locations.urls import base_name
from nmfprep.formats.readers import envi
from nmfprep.formats.readers.envi_header import Header
from nmfprep.formats.readers.esri_header import is_esri, wavelengths_in
from nmfprep.formats.readers.recognition import HEAD_BYTES, header_of, raster_of
from nmfprep.formats.readers.text import decode
from nmfprep.formats.source import Scene, Source, shape_text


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
        scene = _with_envi_header(source, envi.read_header(file))
    except InputError as error:
        scene = source.scene.warning(f"The header beside {base_name(location)} is ignored. {error}")
    return replace(source, scene=scene, files=tuple(dict.fromkeys([*source.files, file])))


def _with_envi_header(source: Source, header: Header) -> Scene:
    scene, bands = source.scene, source.shape[2]
    keys = zip(("lines", "samples", "bands"), source.shape, strict=True)
    if (shape := tuple(header.integer(key, size) for key, size in keys)) != source.shape:
        raise InputError(f"{header.name} describes {shape_text(shape)}, not {shape_text(source.shape)}.")
    stated = envi.with_values(envi.with_bands(Scene(), header, bands), header, bands)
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
        if header.entries.get("data type") and envi.stored_type(header).kind != "f" == source.dtype.kind:
            scene = scene.warning(f"The scale in {header.name} is ignored: it is for integers, not floats.")
        else:
            scene = replace(scene, scale=stated.scale, offset=stated.offset)
    if not scene.transform and not scene.control_points:
        scene = envi.with_place(scene, header)
    return scene.noting(f"Added what {header.name} says.", *stated.notes).warning(*stated.warnings)


def _with_esri_wavelengths(source: Source, file: File) -> Scene:
    """Some cameras end the header with a list between WAVELENGTHS and WAVELENGTHS_END."""
    text = decode(first_bytes(file, envi.MAX_HEADER_BYTES), base_name(file.location))
    centres, units = wavelengths_in(text)
    return with_wavelengths(source.scene, source.shape[2], centres, units) if centres else source.scene
