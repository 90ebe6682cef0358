"""The result's coordinates: where its bands lie, and where its pixels lie on the ground."""

import numpy as np

from nmfprep.pipeline.ingest import Ingested
from nmfprep.store.group import Group


def write_coordinates(group: Group, ingested: Ingested, rank: int, band: str) -> dict[str, str]:
    """Returns the coordinates that are not indexes, each with a dimension of the variables that carry it."""
    scene, bands = ingested.scene, np.asarray(ingested.cleaning.bands)
    group.put("material", np.arange(rank), dims=("material",))
    group.put(band, bands, dims=(band,), attributes={"long_name": "index in the input, from 0"})
    coordinates = {}
    units = {"units": scene.wavelength_units} if scene.wavelength_units else {}
    for name, values in (("wavelength", scene.wavelengths), ("fwhm", scene.fwhm)):
        if values is not None:
            group.put(name, np.asarray(values, float)[bands], dims=(band,), attributes=units)
            coordinates[name] = band
    if not ingested.is_cube:
        return coordinates
    reference = {"crs_wkt": scene.crs} if scene.crs else {}
    if scene.transform:
        a, b, c, d, e, f = scene.transform
        reference["GeoTransform"] = " ".join(repr(float(number)) for number in (c, a, b, f, d, e))
        if b == d == 0:
            group.put("y", f + e * (np.arange(ingested.shape[0]) + 0.5), dims=("y",))
            group.put("x", c + a * (np.arange(ingested.shape[1]) + 0.5), dims=("x",))
    if reference:
        group.put("spatial_ref", np.int64(0), dims=(), attributes=reference)
        coordinates["spatial_ref"] = "y"
    return coordinates
