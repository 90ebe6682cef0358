"""One function per export format. Each writes a result into a folder, and maps go in strips of lines."""

import csv
import json
import math
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from nmfprep.formats.georeferencing import gdal

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

STRIP_VALUES = 2**22
TILE = 256  # pixels along the side of a GeoTIFF's block
MAP_TYPE = "float32"  # abundances lie between 0 and 1, and are not known to seven digits


def write_geotiff(result: "Dataset", folder: Path) -> None:
    options = {
        "tiled": True,
        "blockxsize": TILE,
        "blockysize": TILE,
        "interleave": "band",
        "bigtiff": "if_safer",
    }
    path = folder / "abundances.tif"
    _write_maps(
        result, path, _material_names(result), driver="GTiff", compress="deflate", predictor=3, **options
    )


def write_envi(result: "Dataset", folder: Path) -> None:
    names = [_envi_text(name) for name in _material_names(result)]
    _write_maps(result, folder / "abundances.img", names, driver="ENVI", interleave="bsq")
    # GDAL describes the image by the path that it wrote to, which is a temporary one.
    header = folder / "abundances.hdr"
    pattern = rb"description = \{.*?abundances\.img\}"
    header.write_bytes(
        re.sub(pattern, b"description = {Abundances}", header.read_bytes(), count=1, flags=re.DOTALL)
    )


def _write_maps(result: "Dataset", path: Path, names: list[str], **profile: Any) -> None:
    maps = result["abundances"].transpose("y", "x", "material")
    height, width, count = maps.shape
    with gdal(GDAL_PAM_ENABLED="NO") as rasterio:
        if (transform := result.attrs.get("transform")) is not None:
            profile["transform"] = rasterio.Affine(*transform)
        profile |= {"crs": result.attrs.get("crs") or None, "dtype": MAP_TYPE, "nodata": math.nan}
        with rasterio.open(path, "w", height=height, width=width, count=count, **profile) as dataset:
            dataset.descriptions = names
            # Whole blocks, since a compressed one that is written twice takes its space twice.
            tall, wide = dataset.block_shapes[0]
            step = wide * max(1, STRIP_VALUES // (tall * wide * count))
            for left in range(0, width, step):
                for lines, values in _strips(maps.isel(x=slice(left, left + step)), multiple=tall):
                    window = ((lines.start, lines.stop), (left, left + values.shape[1]))
                    dataset.write(np.moveaxis(values, 2, 0).astype(MAP_TYPE), window=window)


def _strips(variable: "DataArray", multiple: int = 1) -> Iterator[tuple[slice, NDArray[Any]]]:
    """A variable in parts along its first dimension."""
    length = variable.shape[0]
    step = multiple * max(1, STRIP_VALUES // (multiple * math.prod(variable.shape[1:])))
    for start in range(0, length, step):
        part = slice(start, min(start + step, length))
        yield part, variable.isel({variable.dims[0]: part}).to_numpy()


def write_csv(result: "Dataset", folder: Path) -> None:
    spectra = _spectra(result)
    axis = str(spectra.dims[1])
    columns = {axis: result[axis].to_numpy()}
    if "wavelength" in result.coords:
        units = _units(result)
        columns[f"wavelength ({units})" if units else "wavelength"] = result["wavelength"].to_numpy()
    # Excel takes a file for UTF-8 only if it has the mark, which other readers may trip over.
    heading = [_inert(text) for text in (*columns, *_material_names(result))]
    encoding = "ascii" if "".join(heading).isascii() else "utf-8-sig"
    with (folder / "spectra.csv").open("w", newline="", encoding=encoding) as stream:
        writer = csv.writer(stream)
        writer.writerow(heading)
        writer.writerows(zip(*(v.tolist() for v in (*columns.values(), *spectra.to_numpy())), strict=True))


def _inert(text: str) -> str:
    """Text that a spreadsheet will not run as a formula, even if it splits cells at semicolons or tabs."""
    return re.sub(r"(^|[;\t])(?=[\s\"]*[=+\-@])", r"\1'", text)


def write_sli(result: "Dataset", folder: Path) -> None:
    spectra = _spectra(result).to_numpy()
    entries = {
        "description": "{Spectra}",
        "samples": spectra.shape[1],
        "lines": spectra.shape[0],
        "bands": 1,
        "header offset": 0,
        "file type": "ENVI Spectral Library",
        "data type": 5,
        "interleave": "bsq",
        "byte order": 0,
        "wavelength units": "Nanometers"
        if _units(result) == "nm"
        else _envi_text(_units(result) or "Unknown"),
    }
    lists = {"spectra names": [_envi_text(name) for name in _material_names(result)]}
    lists |= {
        key: [repr(v) for v in result[key].to_numpy().tolist()]
        for key in ("wavelength", "fwhm")
        if key in result.coords
    }
    # One item a line, because GDAL stops reading a header at a line of over 10,000 characters.
    entries |= {key: "{\n " + ",\n ".join(items) + "}" for key, items in lists.items()}
    text = "ENVI\n" + "".join(f"{key} = {value}\n" for key, value in entries.items())
    (folder / "spectra.hdr").write_text(text, encoding="utf-8")
    spectra.astype("<f8").tofile(folder / "spectra.sli")


def _envi_text(text: str) -> str:
    """ENVI has no escapes, so the characters of its syntax are replaced."""
    return " ".join(text.translate(str.maketrans("{},;=", "()  -")).split()) or "unnamed"


def write_netcdf(result: "Dataset", folder: Path) -> None:
    import h5netcdf
    import h5py

    with h5netcdf.File(folder / "result.nc", "w") as file:
        file.dimensions = {str(dim): size for dim, size in result.sizes.items()}
        file.attrs.update(_flat(result.attrs))
        for name in result.variables:
            variable, attrs = result[name], _flat(result[name].attrs)
            is_text, is_flag = variable.dtype.kind in "OSTU", variable.dtype.kind == "b"
            dtype = h5py.string_dtype() if is_text else np.int8 if is_flag else variable.dtype
            is_data = name in result.data_vars
            fill = math.nan if is_data and variable.dtype.kind == "f" else None
            stored = file.create_variable(str(name), variable.dims, dtype, fillvalue=fill)
            if is_data and (others := [str(c) for c in variable.coords if c not in variable.dims]):
                attrs["coordinates"] = " ".join(others)
            if "spatial_ref" in result.variables and {"y", "x"} <= set(variable.dims):
                attrs["grid_mapping"] = "spatial_ref"
            if name in ("x", "y"):  # GDAL disregards coordinates that do not say what they are
                attrs.setdefault("axis", str(name).upper())
            stored.attrs.update(attrs)
            for part, values in _strips(variable) if variable.ndim else [(..., variable.to_numpy())]:
                stored[part] = values.astype(object if is_text else dtype)


def write_mat(result: "Dataset", folder: Path) -> None:
    from scipy.io import savemat

    with (folder / "result.mat").open("wb") as stream:
        savemat(stream, {"attributes": json.dumps(result.attrs, default=_listed)})
        for name in result.variables:
            variable = result[name]
            if variable.size > STRIP_VALUES and variable.ndim > 1 and variable.dtype == np.float64:
                _append_matrix(stream, str(name), variable)
            elif name != "spatial_ref":
                values = variable.to_numpy()
                savemat(stream, {name: values.astype(object) if values.dtype.kind in "STU" else values})


def _append_matrix(stream: IO[bytes], name: str, variable: "DataArray") -> None:
    """Write a v5 matrix of doubles a strip at a time, where `savemat` would need all of it in memory."""
    int8, int32, uint32, double, matrix, double_class = 1, 5, 6, 9, 14, 6  # the format's codes

    def element(kind: int, data: bytes) -> bytes:
        return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)

    head = (
        element(uint32, struct.pack("=II", double_class, 0))
        + element(int32, np.array(variable.shape, np.int32).tobytes())
        + element(int8, name.encode())
        + struct.pack("=II", double, variable.nbytes)
    )
    stream.write(struct.pack("=II", matrix, len(head) + variable.nbytes) + head)
    start, height = stream.tell(), variable.shape[0]
    for lines, values in _strips(variable):  # MATLAB's first axis runs fastest.
        for place, run in enumerate(np.ascontiguousarray(values.T).reshape(-1, len(values))):
            stream.seek(start + 8 * (place * height + lines.start))
            stream.write(run.tobytes())


def _flat(attrs: dict[Any, Any]) -> dict[str, Any]:
    """Attributes as NetCDF can hold them: text, numbers, lists of numbers, and JSON for the rest."""

    def is_number(value: Any) -> bool:
        return isinstance(value, float | np.number) or (type(value) is int and abs(value) < 2**63)

    def flat(value: Any) -> Any:
        is_list = isinstance(value, list | tuple | np.ndarray) and len(value) and all(map(is_number, value))
        return (
            value
            if isinstance(value, str) or is_number(value) or is_list
            else json.dumps(value, default=_listed)
        )

    return {str(key): flat(value) for key, value in attrs.items() if key != "_FillValue"}


def _listed(value: Any) -> Any:
    return value.tolist()


def _spectra(result: "Dataset") -> "DataArray":
    return result["endmembers" if "endmembers" in result else "V"].transpose("material", ...)


def _units(result: "Dataset") -> str | None:
    return result["wavelength"].attrs.get("units") if "wavelength" in result.coords else None


def _material_names(result: "Dataset") -> list[str]:
    if "material_name" not in result.variables:
        return [f"material {index}" for index in range(result.sizes["material"])]
    names = (str(name) for name in result["material_name"].to_numpy())
    return ["".join(c if c.isprintable() else " " for c in name) for name in names]
