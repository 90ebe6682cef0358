"""Control points for a swath, which has a latitude and a longitude for each pixel, and no map grid."""

import numpy as np

from nmfprep.formats.readers.variables import Variable

POINTS_PER_SIDE = 11


def swath_points(
    latitudes: Variable, longitudes: Variable, is_transposed: bool
) -> tuple[tuple[float, ...], ...] | None:
    """A grid of (line, sample, longitude, latitude, 0) at pixel centres; None if too few are known."""
    if latitudes.dtype.kind != "f" or longitudes.dtype.kind != "f":
        return None
    rows, columns = (
        np.unique(np.linspace(0, size - 1, POINTS_PER_SIDE).astype(int)) for size in latitudes.shape
    )
    whole = slice(0, latitudes.shape[1])
    north, east = (
        np.array([variable.read((slice(row, row + 1), whole))[0, columns] for row in rows.tolist()], float)
        for variable in (latitudes, longitudes)
    )
    known = (np.abs(north) <= 90) & (np.abs(east) <= 360)  # fill values lie beyond
    if known.sum() < 3:
        return None
    if np.ptp(east[known]) > 180 > np.ptp(east[known] % 360):  # across the date line
        east %= 360
    row, column = np.meshgrid(rows + 0.5, columns + 0.5, indexing="ij")
    place = (column, row) if is_transposed else (row, column)
    return tuple(map(tuple, np.dstack([*place, east, north, np.zeros_like(row)])[known].tolist()))
