"""MATLAB files. Up to v7 they are loaded whole; v7.3 is HDF5 with the axes reversed."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nmfprep.formats.locations.files import File, open_file, refuse_loading
from nmfprep.formats.locations.urls import base_name
from nmfprep.formats.readers.binary import Index, contiguous_tile
from nmfprep.formats.readers.container import open_container
from nmfprep.formats.readers.variables import Variable, loaded_variable, pick_variable
from nmfprep.formats.source import Raw, Source
from nmfprep.options.reading import Reading

FOLDED_VALUES = 2**22  # read at once from a matrix whose pixels are folded into a cube


def matlab_variables(file: File, is_hdf5: bool) -> list[Variable]:
    return _hdf5_variables(file) if is_hdf5 else _loaded_variables(file)


def open_matlab(file: File, reading: Reading, is_hdf5: bool) -> Source:
    variables = matlab_variables(file, is_hdf5)
    kind = "MATLAB v7.3" if is_hdf5 else "MATLAB"
    matrix, notes = pick_variable(variables, reading.variable, base_name(file.location))
    lines, samples = (_count(variables, matrix.group, name) for name in ("nrow", "ncol"))
    if len(matrix.shape) != 2 or not lines or not samples:
        return open_container(file.location, kind, [file], variables, reading)

    # Where both axes have that length, the custom that goes with nRow and nCol holds: bands × pixels.
    band_axes = [axis for axis in (0, 1) if matrix.shape[1 - axis] == lines * samples]
    if reading.band_axis is None and band_axes:
        reading = reading.model_copy(update={"band_axis": band_axes[0]})
    source = open_container(file.location, kind, [file], variables, reading)
    if source.shape[0] != lines * samples:
        warning = f"Read {matrix.name} as a matrix: it does not have nRow × nCol = {lines * samples} pixels."
        return replace(source, scene=replace(source.scene, warnings=(*source.scene.warnings, warning)))
    notes.append(f"Rebuilt a {lines} × {samples} cube from nRow and nCol, column by column as MATLAB does.")
    return replace(
        source,
        shape=(lines, samples, source.shape[2]),
        tile=(lines, -(-source.tile[0] // lines), source.tile[2]),
        is_cube=True,
        scene=replace(source.scene, notes=tuple(notes)),
        read=partial(_read_folded, source.read, lines),
    )


def _count(variables: Sequence[Variable], group: str, name: str) -> int | None:
    for variable in variables:
        is_number = variable.size == 1 and variable.dtype.kind in "iuf"
        if is_number and variable.group == group and variable.leaf.lower() in (name, f"{name}s"):
            value = variable.values().item()
            return int(value) if value > 0 and value % 1 == 0 else None
    return None


def _read_folded(read: Callable[..., Raw], lines: int, ys: slice, xs: slice, bs: slice) -> Raw:
    bands = bs.stop - bs.start
    step = max(1, FOLDED_VALUES // (lines * bands))
    parts = []
    for x in range(xs.start, xs.stop, step):
        pixels = slice(x * lines, min(x + step, xs.stop) * lines)
        columns = read(pixels, slice(0, 1), bs).values.reshape(-1, lines, bands)
        parts.append(columns[:, ys].swapaxes(0, 1).copy())
    return Raw(np.concatenate(parts, axis=1))


def _loaded_variables(file: File) -> list[Variable]:
    from scipy.io import loadmat

    refuse_loading(file.location, file.size)
    with open_file(file.location) as stream:
        content = loadmat(stream)
    return [v for name, value in content.items() if not name.startswith("__") for v in _arrays(name, value)]


def _arrays(name: str, value: Any) -> Iterator[Variable]:
    """A variable's arrays: itself, or the fields of a struct."""
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            if hasattr(member := value.flat[0][field], "dtype"):
                yield from _arrays(f"{name}/{field}", member)
    else:
        yield loaded_variable(name, value)


def _hdf5_variables(file: File) -> list[Variable]:
    from nmfprep.formats.readers.hdf5 import hdf5_variables

    return [
        replace(
            variable,
            shape=variable.shape[::-1],
            dtype=np.dtype(complex) if variable.dtype.names == ("real", "imag") else variable.dtype,
            read=partial(_read_reversed, variable.read),
            chunks=(variable.chunks or contiguous_tile(variable.shape))[::-1],
            dims=variable.dims[::-1],
        )
        for variable in hdf5_variables(file.location)
        if not variable.name.startswith("#")  # the contents of cells and objects
        and variable.attrs.get("MATLAB_class") != "char"
        and "MATLAB_empty" not in variable.attrs
    ]


def _read_reversed(read: Callable[[Index], NDArray[Any]], index: Index) -> NDArray[Any]:
    return read(index[::-1]).T
