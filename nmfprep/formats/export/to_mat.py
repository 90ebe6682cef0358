"""The whole result as a MATLAB v5 file."""

import struct
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from nmfprep.formats.export.contents import Contents, Maps, as_json, map_dims, strips

if TYPE_CHECKING:
    from xarray import Dataset

MAT_BYTES = 2**31 - 2**10  # the most that MATLAB loads into one variable from a v5 file, less its header


def mat_obstacle(result: "Dataset") -> str | None:
    for name, variable in result.variables.items():
        if (size := variable.size * variable.dtype.itemsize) > MAT_BYTES:
            return f"{name} takes {size / 1e9:.1f} GB, and the limit is 2 GB. MATLAB also reads netcdf"
    return None


def write_mat(contents: Contents, folder: Path) -> None:
    from scipy.io import savemat

    result, attributes = contents.result, dict(contents.result.attrs)
    if "spatial_ref" in result.variables and "gcps" in result["spatial_ref"].attrs:
        attributes["gcps"] = result["spatial_ref"].attrs["gcps"]
    if "glt_x" in result.variables:
        attributes["glt_grid"] = {key: result["glt_x"].attrs.get(key) for key in ("crs_wkt", "GeoTransform")}
    with (folder / "result.mat").open("wb") as stream:
        savemat(stream, {"attributes": as_json(attributes)})
        if contents.units:
            savemat(stream, {"wavelength_units": contents.units})
        for name, variable in result.drop_vars("spatial_ref", errors="ignore").variables.items():
            maps = contents.maps.get(str(name))
            if maps is None:
                values = variable.to_numpy()
                savemat(stream, {name: values.astype(object) if values.dtype.kind in "STU" else values})
            elif maps.dtype == np.float64 and variable.ndim > 1:
                _append_maps(stream, str(name), maps, has_rows="row" in variable.dims)
            else:
                order = [map_dims(variable).index(str(dim)) for dim in variable.dims]
                savemat(stream, {name: maps[(slice(None),)].transpose(order)})


def _append_maps(stream: IO[bytes], name: str, maps: Maps, *, has_rows: bool) -> None:
    """Write doubles, pixel dimensions first, a strip at a time. `savemat` would need them all in memory."""
    int8, int32, uint32, double, matrix, double_class = 1, 5, 6, 9, 14, 6  # the format's codes

    def element(kind: int, data: bytes) -> bytes:
        return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)

    split = -1 if has_rows else -2
    others, pixels = maps.shape[:split], maps.shape[split:]
    size = 8 * int(np.prod(maps.shape))
    head = (
        element(uint32, struct.pack("=II", double_class, 0))
        + element(int32, np.array([*pixels, *others[::-1]], np.int32).tobytes())
        + element(int8, name.encode())
        + struct.pack("=II", double, size)
    )
    stream.write(struct.pack("=II", matrix, len(head) + size) + head)
    for which in np.ndindex(*others):  # MATLAB's first axis runs fastest.
        for part in strips(pixels[-1], 1 if has_rows else pixels[0]):
            stream.write(maps[(*which, part) if has_rows else (*which, slice(None), part)].tobytes("F"))
