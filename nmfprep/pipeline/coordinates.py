"""The result's coordinates: what its materials, rows and bands are called, and where its pixels lie."""

from collections.abc import Sequence

import numpy as np

from nmfprep.formats.georeferencing import Transform, points_text
from nmfprep.pipeline.ingest import Ingested
from nmfprep.store.group import Group


def write_coordinates(
    group: Group, ingested: Ingested, rank: int, band: str, names: Sequence[str] | None = None
) -> dict[str, str]:
    """Returns the coordinates that are not indexes, each with a dimension of the variables that carry it.

    ``band`` is the name of the band dimension, and ``names`` are those of the materials.
    """
    scene, bands = ingested.scene, np.asarray(ingested.cleaning.bands)
    group.put("material", np.arange(rank), dims=("material",))
    group.put(band, bands, dims=(band,), attributes={"long_name": "index in the input, from 0"})
    coordinates = {}
    units = {"units": scene.wavelength_units} if scene.wavelength_units else {}
    for name, values in (("wavelength", scene.wavelengths), ("fwhm", scene.fwhm)):
        if values is not None:
            group.put(name, np.asarray(values, float)[bands], dims=(band,), attributes=units)
            coordinates[name] = band
    labels = scene.band_names if ingested.is_cube else scene.column_names or scene.band_names
    texts = {
        "material": names,
        band: labels and [labels[index] for index in bands],
        "row": None if ingested.is_cube else scene.row_names,
    }
    for dim, text in texts.items():
        if text:
            group.put(f"{dim}_name", np.array(text, np.dtypes.StringDType()), dims=(dim,))
            coordinates[f"{dim}_name"] = dim
    if ingested.is_cube and _write_place(group, ingested):
        coordinates["spatial_ref"] = "y"
    return coordinates


def _write_place(group: Group, ingested: Ingested) -> bool:
    """Returns whether the maps have a ``spatial_ref``."""
    scene = ingested.scene
    if scene.lookup_transform and "lookup" in ingested.group.array_names():
        grid = _reference(scene.lookup_crs, scene.lookup_transform)
        tables = zip(("glt_y", "glt_x"), ("line", "sample"), ingested.group.read("lookup"), strict=True)
        for name, part, table in tables:
            attributes = {"long_name": f"{part} shown in each map cell, from 1; 0 for none", **grid}
            group.put(name, table, dims=("ortho_y", "ortho_x"), attributes=attributes)
    reference = _reference(scene.crs, scene.transform)
    if scene.control_points:
        reference["gcps"] = points_text(scene.control_points)
    if scene.transform:
        a, b, c, d, e, f = scene.transform
        if b == d == 0:
            group.put("y", f + e * (np.arange(ingested.shape[0]) + 0.5), dims=("y",))
            group.put("x", c + a * (np.arange(ingested.shape[1]) + 0.5), dims=("x",))
    if reference:
        group.put("spatial_ref", np.int64(0), dims=(), attributes=reference)
    return bool(reference)


def _reference(crs: str | None, transform: Transform | None) -> dict[str, str]:
    reference = {"crs_wkt": crs} if crs else {}
    if transform:
        a, b, c, d, e, f = transform
        reference["GeoTransform"] = " ".join(repr(float(number)) for number in (c, a, b, f, d, e))
    return reference
