"""The spectra as a CSV file, and for a matrix, each row's abundances and weights."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from nmfprep.formats.bands import QUANTITIES, standard_unit
from nmfprep.formats.export.contents import Contents, strips, without_controls

if TYPE_CHECKING:
    from xarray import Dataset

CELL_VALUES = 8  # a cell held as a Python object takes the memory of this many values

_ROW_COLUMNS = {  # in the order in which they are written, each with what its heading starts with
    "outlier": "outlier",
    "brightness": "brightness",
    "residual": "residual",
    "abundances": "abundance of",
    "class_abundances": "class abundance of",
    "abundance_error": "error of",
    "U": "weight of",
}


def csv_maps(result: "Dataset") -> list[str]:
    return [name for name in _ROW_COLUMNS if name in result.variables and "row" in result[name].dims]


def csv_files(result: "Dataset") -> list[str]:
    files = ["spectra.csv"]
    if csv_maps(result):
        files.append("rows.csv")
    # The weights in U are those of V, and not of the endmembers, so V is written too.
    if "U" in csv_maps(result) and "endmembers" in result:
        files.append("components.csv")
    return files


def write_csv(contents: Contents, folder: Path) -> None:
    files = csv_files(contents.result)
    _write_spectra(contents, contents.spectra, folder / "spectra.csv")
    if "components.csv" in files:
        _write_spectra(
            contents, contents.result["V"].transpose("material", ...).to_numpy(), folder / "components.csv"
        )
    if "rows.csv" in files:
        _write_rows(contents, folder / "rows.csv")


def _write_spectra(contents: Contents, spectra: NDArray[Any], path: Path) -> None:
    result = contents.result
    band = "band" if "band" in result.dims else "column"
    columns = {band: result[band].to_numpy()}
    if "wavelength" in result.coords:
        columns[_axis_heading(contents.units)] = result["wavelength"].to_numpy()
    rows = zip(*(values.tolist() for values in (*columns.values(), *spectra)), strict=True)
    _write(path, [*columns, *contents.material_names], rows)


def _axis_heading(units: str | None) -> str:
    if not units:
        return "wavelength"
    units = standard_unit(units)
    return units if units == "m/z" else f"{QUANTITIES.get(units, 'axis')} ({units})"


def _write_rows(contents: Contents, path: Path) -> None:
    result = contents.result
    maps = {name: contents.maps[name] for name in csv_maps(result)}
    names = (
        [escape_formula(str(name)) for name in result["row_name"].to_numpy()]
        if "row_name" in result.variables
        else []
    )
    heading = ["name", "row"] if names else ["row"]
    for name, values in maps.items():
        start = _ROW_COLUMNS[name]
        heading += (
            [start] if len(values.shape) == 1 else [f"{start} {text}" for text in contents.labels(name)]
        )

    def rows() -> Iterator[Sequence[Any]]:
        for part in strips(result.sizes["row"], CELL_VALUES * len(heading)):
            columns: list[Any] = [names[part]] if names else []
            columns.append(range(part.start, part.stop))
            for values in maps.values():
                columns += _cells(
                    values[(part,)][None] if len(values.shape) == 1 else values[slice(None), part]
                )
            yield from zip(*columns, strict=True)

    _write(path, heading, rows(), names)


def _cells(values: NDArray[Any]) -> list[list[Any]]:
    """A flag is 0 or 1, and a row that took no part has empty cells."""
    if values.dtype.kind != "f":
        return values.astype(int).tolist()
    return np.where(np.isnan(values), "", values.astype(object)).tolist()


def _write(path: Path, heading: list[str], rows: Iterable[Sequence[Any]], names: Sequence[str] = ()) -> None:
    # Excel takes a file for UTF-8 only if it has the mark, which other readers may trip over.
    encoding = "ascii" if all(map(str.isascii, (*heading, *names))) else "utf-8-sig"
    with path.open("w", newline="", encoding=encoding) as stream:
        writer = csv.writer(stream)
        writer.writerow(map(escape_formula, heading))
        writer.writerows(rows)


def escape_formula(text: str) -> str:
    """Text that a spreadsheet will not run as a formula, even if it splits cells at semicolons."""
    if re.fullmatch(r"-[0-9]+(\.[0-9]+)?", text):
        return text
    return re.sub(r"(^|;)(?=[\s\"]*[=+\-@])", r"\1'", without_controls(text))
