"""HDF5, and NetCDF-4, which is HDF5 with named dimensions."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from nmfprep.core.errors import InputError
from nmfprep.formats.locations.files import File, open_file
from nmfprep.formats.locations.urls import base_name, is_url
from nmfprep.formats.readers.container import open_container
from nmfprep.formats.readers.conventions import inherited
from nmfprep.formats.readers.variables import Variable, plain
from nmfprep.formats.source import Source
from nmfprep.options.reading import Reading

REMOTE_BLOCK_BYTES = 2**20  # HDF5 makes many small reads; a remote file serves them from blocks this large


def open_hdf5(file: File, reading: Reading) -> Source:
    return open_container(file.location, "HDF5/NetCDF", [file], hdf5_variables(file.location), reading)


def hdf5_variables(location: str) -> list[Variable]:
    variables = []

    def visit(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or node.shape is None:
            return
        attrs = inherited(node.parent.attrs) | _attributes(node)
        if str(attrs.get("NAME")).startswith("This is a netCDF dimension"):
            return  # a dimension without a coordinate, stored as zeros
        read = partial(_read, location, name)
        variables.append(Variable(name, node.shape, node.dtype, read, node.chunks, _dims(node, attrs), attrs))

    with _opened(location) as file:
        file.visititems(visit)
    return variables


@contextmanager
def _opened(location: str) -> Iterator[h5py.File]:
    if is_url(location):
        stream = open_file(location, cache_type="blockcache", block_size=REMOTE_BLOCK_BYTES)
        with stream, h5py.File(stream, "r") as file:
            yield file
    else:
        with h5py.File(location, "r") as file:
            yield file


def _attributes(node: h5py.Dataset) -> dict[str, Any]:
    attrs = {}
    for key in set(node.attrs) - {"DIMENSION_LIST", "REFERENCE_LIST"}:
        with suppress(OSError, TypeError):  # a type that h5py cannot convert is none that matters here
            attrs[key] = plain(node.attrs[key])
    return attrs


def _dims(node: h5py.Dataset, attrs: dict[str, Any]) -> tuple[str, ...]:
    names = [dim.label or (dim[0].name.rpartition("/")[2] if len(dim) else "") for dim in node.dims]
    if not any(names):
        names = [name.strip() for name in str(attrs.get("Dimension_Labels", "")).split(",")]
    return tuple(names) if len(names) == node.ndim and any(names) else ()


def _read(location: str, name: str, index: tuple[slice, ...]) -> NDArray[Any]:
    with _opened(location) as file:
        dataset = file[name]
        if dataset.is_virtual or dataset.external:
            # HDF5 reads a missing part as fill values without a word, and the fingerprint would not see it.
            raise InputError(f"{name} in {base_name(location)} lies in other files. Copy it into one.")
        return np.asarray(dataset[index])
