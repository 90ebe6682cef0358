"""From a file of named arrays to a source."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nmfprep.formats.locations.files import File
from nmfprep.formats.locations.urls import base_name
from nmfprep.formats.readers.binary import contiguous_tile
from nmfprep.formats.readers.conventions import describe, stored_dtype, wavelength_counts
from nmfprep.formats.readers.variables import Variable, pick_axes, pick_variable
from nmfprep.formats.source import Raw, Scene, Source, real_dtype
from nmfprep.options.reading import Reading


@dataclass(frozen=True)
class Transposed:
    """Reads (lines, samples, bands) from an array whose axes come in another order."""

    read: Callable[[tuple[slice, ...]], NDArray[Any]]
    axes: tuple[int | None, ...]  # the array's axis for each of the three; None where it has none
    ndim: int

    def __call__(self, *window: slice) -> Raw:
        parts = dict(zip(self.axes, window, strict=True))
        values = self.read(tuple(parts.get(axis, slice(0, 1)) for axis in range(self.ndim)))
        used = [axis for axis in self.axes if axis is not None]
        shape = [1 if axis is None else values.shape[axis] for axis in self.axes]
        return Raw(np.moveaxis(values, used, range(len(used))).reshape(shape))


def open_container(
    location: str, kind: str, files: Sequence[File], variables: Sequence[Variable], reading: Reading
) -> Source:
    """Pick the array and its axes, and gather what the file says about them."""
    file = base_name(location)
    variable, picked = pick_variable(variables, reading.variable, file)
    label = f"{variable.name} in {file}" if variable.name else file
    dtype = real_dtype(stored_dtype(variable), label)
    counts = wavelength_counts(variable, variables)
    axes, oriented = pick_axes(variable, reading.band_axis, counts, label)
    three = axes if len(axes) == 3 else (axes[0], None, axes[1] if len(axes) == 2 else None)
    chunks = variable.chunks or contiguous_tile(variable.shape)
    lines, samples, bands = (1 if axis is None else variable.shape[axis] for axis in three)
    ty, tx, tb = (1 if axis is None else chunks[axis] for axis in three)
    scene = Scene(format=kind, notes=(*picked, *oriented))
    if len(axes) > 1:
        scene = describe(scene, label, variable, axes, variables)
    if len(axes) == 2:
        scene = replace(scene, column_names=scene.band_names, band_names=None)
    return Source(
        name=Path(file).stem,
        shape=(lines, samples, bands),
        dtype=dtype,
        tile=(ty, tx, tb),
        is_cube=len(axes) == 3,
        scene=scene,
        files=tuple(files),
        read=Transposed(variable.read, three, len(variable.shape)),
        in_memory=variable.in_memory,
    )
