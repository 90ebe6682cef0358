"""The whole result as NetCDF, laid out so that GDAL, and so a GIS, sees each material as a band."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from nmfprep.formats.export.contents import Contents, Maps, as_json, map_dims, strips
from nmfprep.formats.export.map_grid import on_map_grid

if TYPE_CHECKING:
    from xarray import Dataset

MANY_MATERIALS = 32  # more come from a library, and most of their maps are nearly empty


def write_netcdf(contents: Contents, folder: Path) -> None:
    import h5netcdf
    import h5py

    contents = on_map_grid(contents)
    result = _with_axes(contents.result)
    with h5netcdf.File(folder / "result.nc", "w") as file:
        file.dimensions = {str(dim): size for dim, size in result.sizes.items()}
        file.attrs.update(_flat(result.attrs))
        for name, variable in result.variables.items():
            maps, kind = contents.maps.get(str(name)), variable.dtype.kind
            options: dict[str, Any] = {"dimensions": variable.dims, "dtype": variable.dtype}
            if kind in "OSTU":
                options["dtype"] = h5py.string_dtype()
            elif kind == "b":
                options["dtype"] = np.int8
            elif kind == "f" and name in result.data_vars:
                options["fillvalue"] = math.nan
            if maps is not None and "y" in variable.dims:
                options["dimensions"] = map_dims(variable)
                if variable.sizes.get("material", 0) > MANY_MATERIALS:
                    height, width = maps.shape[-2:]
                    chunks = (1, next(strips(height, width)).stop, width)
                    options |= {"compression": "gzip", "compression_opts": 1, "chunks": chunks}
            stored = file.create_variable(str(name), **options)
            stored.attrs.update(_attributes(result, str(name)))
            parts = _parts(maps, "row" in variable.dims) if maps is not None else [(..., variable.to_numpy())]
            for index, values in parts:
                stored[index] = values.astype(options["dtype"], copy=False)


def _parts(maps: Maps, has_rows: bool) -> Iterator[tuple[Any, NDArray[Any]]]:
    """Strips of each map, or of a matrix's rows, with their places in the file."""
    if has_rows:
        for rows in strips(maps.shape[-1], math.prod(maps.shape[:-1])):
            yield rows, maps[(*[slice(None)] * (len(maps.shape) - 1), rows)].T
        return
    *others, height, width = maps.shape
    for which in np.ndindex(*others):
        for lines in strips(height, width):
            yield (*which, lines), maps[(*which, lines, slice(None))]


def _with_axes(result: "Dataset") -> "Dataset":
    """GDAL shows a map upside down, unless falling y or a transform with a CRS says which line is the top."""
    if "y" not in result.dims or "y" in result.coords:
        return result
    if result.attrs.get("transform") is None:
        attrs = {"long_name": "pixels from the top left corner"}
        y, x = (np.arange(result.sizes[dim]) + 0.5 for dim in ("y", "x"))
        return result.assign_coords(y=("y", -y, attrs), x=("x", x, attrs))
    if "spatial_ref" in result.variables and not result.attrs.get("crs"):
        return result.assign_coords(spatial_ref=result["spatial_ref"].assign_attrs(spatial_ref=""))
    return result


def _attributes(result: "Dataset", name: str) -> dict[str, Any]:
    variable = result[name]
    attrs = _flat(variable.attrs)
    attrs.pop("grid_mapping", None)
    if name in result.data_vars and (others := [str(c) for c in variable.coords if c not in variable.dims]):
        attrs["coordinates"] = " ".join(others)
    # The CRS of ground control points is not that of a grid.
    is_placed = "spatial_ref" in result.variables and result.attrs.get("transform") is not None
    if is_placed and {"y", "x"} <= set(variable.dims):
        attrs["grid_mapping"] = "spatial_ref"
    if name in ("x", "y"):  # GDAL disregards coordinates that do not say what they are
        attrs.setdefault("axis", name.upper())
    if variable.dtype.kind == "b":
        attrs["dtype"] = "bool"  # by which xarray turns the bytes back into flags
    return attrs


def _flat(attrs: dict[Any, Any]) -> dict[str, Any]:
    """Attributes as NetCDF can hold them: text, numbers, lists of numbers, and JSON for the rest."""

    def is_number(value: Any) -> bool:
        return isinstance(value, float | np.number) or (type(value) is int and abs(value) < 2**63)

    def flat(value: Any) -> Any:
        is_list = isinstance(value, list | tuple | np.ndarray) and len(value) and all(map(is_number, value))
        return value if isinstance(value, str) or is_number(value) or is_list else as_json(value)

    return {str(key): flat(value) for key, value in attrs.items() if key != "_FillValue"}
