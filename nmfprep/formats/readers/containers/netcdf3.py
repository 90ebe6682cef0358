"""Classic NetCDF, which is not HDF5. SciPy parses the header, and the values are read by byte range."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.io import netcdf_file

from nmfprep.formats.locations.files import File, open_file, refuse_loading
from nmfprep.formats.readers.binary import BinaryArray, refuse_truncated
from nmfprep.formats.readers.containers.contents import Contents
from nmfprep.formats.readers.containers.variables import Variable, loaded_variable, plain


class _Entry(NamedTuple):
    """A variable as SciPy reads it from the header."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[Any, ...]  # starts with None if the variable is stored in records
    attrs: dict[str, Any]
    code: str
    value_bytes: int
    dtype: str
    offset: int
    stated_bytes: int

    @property
    def has_records(self) -> bool:
        return self.shape[:1] == (None,)


class _Header(netcdf_file):
    """SciPy's reader, stopped before it loads the values. SciPy has no public way to do that."""

    def _read_var_array(self) -> None:
        self.fp.read(4)  # the tag of the list
        # Set this way, it is not taken for an attribute of the file.
        self.__dict__["entries"] = [_Entry(*self._read_var()) for _ in range(self._unpack_int())]


def netcdf3_contents(file: File) -> Contents:
    try:
        variables, attrs = _variables_by_range(file)
    except (AttributeError, TypeError):  # This SciPy's private parts are not as `_Header` expects.
        variables, attrs = _loaded_variables(file)
    return Contents(file.location, "classic NetCDF", [file], variables, {"": attrs})


def _loaded_variables(file: File) -> tuple[list[Variable], dict[str, Any]]:
    """SciPy's public interface, which loads the whole file."""
    refuse_loading(file.location, file.size)
    with open_file(file.location) as stream, netcdf_file(stream, mmap=False) as dataset:
        return [
            replace(loaded_variable(name, stored.data), dims=stored.dimensions, attrs=_attributes(stored))
            for name, stored in dataset.variables.items()
        ], _attributes(dataset)


def _attributes(stored: Any) -> dict[str, Any]:
    """SciPy makes each NetCDF attribute a Python attribute, which holds bytes or a NumPy value."""
    found = {key: value for key, value in vars(stored).items() if key != "data"}
    return {key: plain(v) for key, v in found.items() if isinstance(v, bytes | np.ndarray | np.generic)}


def _variables_by_range(file: File) -> tuple[list[Variable], dict[str, Any]]:
    """The variables, and the global attributes."""
    with open_file(file.location) as stream, _Header(stream, mmap=False) as header:
        entries, records, attrs = header.entries, int(header._recs), _attributes(header)
    # A record holds a slice of each such variable, padded to four bytes unless there is only one.
    slices = [
        entry.value_bytes * math.prod(map(int, entry.shape[1:])) for entry in entries if entry.has_records
    ]
    record_bytes = slices[0] if len(slices) == 1 else sum(size + -size % 4 for size in slices)
    return [_variable(file, entry, records, record_bytes) for entry in entries], attrs


def _variable(file: File, entry: _Entry, records: int, record_bytes: int) -> Variable:
    shape = tuple(records if size is None else int(size) for size in entry.shape)
    step = record_bytes if entry.has_records else None
    array = BinaryArray(file.location, int(entry.offset), shape, np.dtype(entry.dtype), record_bytes=step)
    if min((*shape, array.offset)) < 0:
        raise ValueError(f"the header gives {entry.name} a negative size or place")
    if math.prod(shape):
        refuse_truncated(file, array.end)
    attrs = {key: plain(value) for key, value in entry.attrs.items()}
    return Variable(entry.name, shape, array.dtype, array, None, entry.dims, attrs)
