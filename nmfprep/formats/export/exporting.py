"""Writing a result in the formats that other tools open: every file that was asked for, or none."""

import math
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from nmfprep.core.errors import InputError, NmfprepError
from nmfprep.formats.export import writers

if TYPE_CHECKING:
    from xarray import Dataset

MAT_BYTES = 2**31 - 2**10  # the most that MATLAB loads into one variable from a v5 file, less its header
SHEAR_TOLERANCE = 1e-9  # relative to a pixel's area


class _Format(NamedTuple):
    write: Callable[["Dataset", Path], None]
    files: tuple[str, ...]


_FORMATS = {
    "geotiff": _Format(writers.write_geotiff, ("abundances.tif",)),
    "envi": _Format(writers.write_envi, ("abundances.img", "abundances.hdr")),
    "csv": _Format(writers.write_csv, ("spectra.csv",)),
    "sli": _Format(writers.write_sli, ("spectra.sli", "spectra.hdr")),
    "netcdf": _Format(writers.write_netcdf, ("result.nc",)),
    "mat": _Format(writers.write_mat, ("result.mat",)),
}
FORMATS = tuple(_FORMATS)


def export(result: "Dataset", folder: Path, formats: Sequence[str], overwrite: bool) -> list[Path]:
    """Write ``result`` into ``folder`` and return the files. No ``formats`` means all that can hold it."""
    for name in formats:
        if name not in FORMATS:
            raise InputError(f"There is no format {name!r}. Choose from {', '.join(FORMATS)}.")
        if obstacle := _obstacle(result, name):
            raise InputError(f"This result cannot be written as {name}: {obstacle}.")
    chosen = [_FORMATS[name] for name in dict.fromkeys(formats or FORMATS) if not _obstacle(result, name)]
    paths = [folder / name for entry in chosen for name in entry.files]
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder, where a file should go.")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists. Give --overwrite to replace it, or choose another folder.")

    made = [parent for parent in (folder, *folder.parents) if not parent.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        staging = tempfile.TemporaryDirectory(prefix=".export-", dir=folder)
    except OSError as error:
        raise InputError(f"{folder} cannot be written to: {error.strerror}.") from None
    try:
        with staging:
            for entry in chosen:
                entry.write(result, Path(staging.name))
            for path in paths:
                Path(staging.name, path.name).replace(path)
                Path(f"{path}.aux.xml").unlink(missing_ok=True)  # a GIS's statistics of the file replaced
    except BaseException as error:
        for parent in made:
            with suppress(OSError):
                parent.rmdir()
        if isinstance(error, OSError):
            raise NmfprepError(f"The export to {folder} failed: {error}") from error
        raise
    return paths


def _obstacle(result: "Dataset", name: str) -> str | None:
    """Why a format cannot hold this result, if it cannot."""
    if name in ("geotiff", "envi") and "abundances" not in result:
        return "it comes from a matrix, which has no maps. Choose csv, sli, netcdf or mat"
    if name == "envi" and (transform := result.attrs.get("transform")) is not None:
        a, b, _, d, e, _ = transform
        # ENVI has one angle and two pixel sizes. GDAL writes anything else as the nearest such grid.
        is_skewed = (b or d) and (
            a * e - b * d > 0 or abs(a * d + b * e) > SHEAR_TOLERANCE * abs(a * e - b * d)
        )
        if is_skewed or (not (b or d) and a < 0):
            return "ENVI's map info cannot describe its sheared or mirrored grid. Choose geotiff"
    if name == "mat":
        for key, variable in result.variables.items():
            if (size := math.prod(variable.shape) * variable.dtype.itemsize) > MAT_BYTES:
                return f"{key} takes {size / 1e9:.1f} GB, and the limit is 2 GB. MATLAB also reads netcdf"
    return None
