"""Classic NetCDF, which is not HDF5."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import netcdf_file

from nmfprep.formats.locations.files import File, open_file, refuse_loading
from nmfprep.formats.locations.urls import is_url
from nmfprep.formats.readers.container import Contents
from nmfprep.formats.readers.products.catalogue import open_product
from nmfprep.formats.readers.variables import Variable, plain
from nmfprep.formats.source import Source
from nmfprep.options.reading import Reading


def open_netcdf3(file: File, reading: Reading) -> Source:
    remote = is_url(file.location)  # SciPy maps a local file, and loads any other
    if remote:
        refuse_loading(file.location, file.size)

    def variable(name: str, stored: Any) -> Variable:
        read = stored.data.__getitem__ if remote else partial(_read, file.location, name)
        attrs = {key: plain(value) for key, value in stored._attributes.items()}
        return Variable(name, stored.shape, stored.data.dtype, read, None, stored.dimensions, attrs, remote)

    with open_file(file.location) as stream, netcdf_file(stream, mmap=not remote) as dataset:
        variables = [variable(*item) for item in dataset.variables.items()]
    return open_product(Contents(file.location, "classic NetCDF", [file], variables), reading)


def _read(location: str, name: str, index: tuple[slice, ...]) -> NDArray[Any]:
    # The map lasts for one window, so only that window's pages count towards the process's memory.
    with netcdf_file(location, mmap=True) as dataset:
        return np.array(dataset.variables[name].data[index])
