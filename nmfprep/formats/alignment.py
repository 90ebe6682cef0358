"""Laying a mask, a calibration frame or reference maps over the pixels of a scene.

Such a layer is placed by all that both it and the scene say: the names of their dimensions, their coordinates and
their CRS. It is transposed, flipped and cropped to fit, but never resampled. Only where one of the two says nothing
is it placed by position.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nmfprep.core.blocks import Indices
from nmfprep.core.errors import InputError
from nmfprep.formats.axis_names import LINE_NAMES, SAMPLE_NAMES
from nmfprep.formats.georeferencing import (
    GRID_TOLERANCE,
    Transform,
    crs_name,
    same_grid,
    same_places,
    shifted,
)
from nmfprep.formats.source import Dimension, Grid, Raw, Scene, Source

_MADE_UP_NAME = re.compile(r"(phony_)?dim_?\d+")  # xarray and netCDF give these to dimensions that have none


class Misplaced(InputError):
    """A layer's coordinates or CRS are not those of the scene."""


class Target(NamedTuple):
    """The pixels that a layer must cover."""

    name: str
    shape: tuple[int, int]
    grid: Grid

    @classmethod
    def of(cls, source: Source) -> "Target":
        return cls(source.name, source.shape[:2], _grid(source))


def aligned_mask(mask: Source, source: Source) -> Source:
    label = f"The mask {mask.name}"
    if source.is_cube:
        return aligned(mask if mask.is_cube else _as_image(mask), Target.of(source), label)
    if mask.is_cube or mask.shape[2] > 1:
        return mask
    rows = _matched(_grid(source).lines, _grid(mask).lines, label, source.name)
    return _reordered(mask, rows, None)


def aligned_frame(frame: Source, source: Source, role: str) -> Source:
    """A frame of the scene's size must lie on its pixels, and one of its width on its samples.

    A frame of another size need lie nowhere, as only its mean spectrum is used.
    """
    frame = _in_band_order(frame, source.scene)
    if not source.is_cube:
        return frame
    target, label, grid = Target.of(source), f"The {role} reference {frame.name}", _grid(frame)
    samples, roles = _dimensions(target.grid, target.shape)[1], _roles(target.grid, "y", "x")
    if not frame.is_cube and set(_roles(grid)) != set(roles):  # some spectra, perhaps one for each sample
        is_line = _roles(grid)[0] == roles[1] and frame.shape[0] == target.shape[1]
        return (
            _reordered(frame, _matched(samples, grid.lines, label, source.name), None) if is_line else frame
        )
    frame = _oriented(frame if frame.is_cube else _as_image(frame), target)
    try:
        return aligned(frame, target, label)
    except Misplaced:
        if frame.shape[:2] == target.shape:
            raise
    if frame.shape[1] != target.shape[1]:
        return frame
    theirs = _dimensions(_grid(frame), frame.shape[:2])[1]
    return _reordered(frame, None, _matched(samples, theirs, label, source.name))


def aligned_maps(maps: Source, scene: Scene, shape: tuple[int, int]) -> Source:
    """Reference maps on the pixels of a run, or on those of its whole input if they are as large as that."""
    transform = scene.transform
    if scene.cut_from and maps.shape[:2] == scene.cut_from[2:]:
        top, left = scene.cut_from[:2]
        shape, transform = scene.cut_from[2:], transform and shifted(transform, -top, -left)
    target = Target("the input", shape, Grid(Dimension(), Dimension(), scene.crs, transform))
    return aligned(maps, target, f"The reference {maps.name}")


def aligned(layer: Source, target: Target, label: str) -> Source:
    """A cube on the target's pixels. Its size is not checked where it can only be placed by position."""
    layer = _oriented(layer, target)
    ours, theirs = target.grid, _grid(layer)
    if not same_places(ours.crs, theirs.crs, ours.transform, target.shape):
        raise Misplaced(
            f"{label} has its coordinates in {crs_name(theirs.crs)}, and {target.name} in "
            f"{crs_name(ours.crs)}. Reproject it to the input's grid first."
        )
    if _is_rotated(ours.transform) or _is_rotated(theirs.transform):
        if (
            ours.transform
            and theirs.transform
            and not same_grid(ours.transform, theirs.transform, target.shape)
        ):
            raise Misplaced(f"{label} is on another grid than {target.name}. Resample it first.")
        return layer
    pairs = zip(_dimensions(ours, target.shape), _dimensions(theirs, layer.shape[:2]), strict=True)
    return _reordered(layer, *(_matched(*pair, label, target.name) for pair in pairs))


def _in_band_order(frame: Source, scene: Scene) -> Source:
    """A frame that has the scene's wavelengths or band names in another order is put into the scene's."""
    for item in ("wavelengths", "band_names", "column_names"):
        ours, theirs = getattr(scene, item), getattr(frame.scene, item)
        if ours and theirs and ours != theirs and sorted(set(ours)) == sorted(theirs) == sorted(ours):
            bands = _named(np.array(ours), np.array(theirs))
            # Of a frame's scene, calibration uses only these items for each band.
            items = {
                name: getattr(frame.scene, name) for name in ("wavelengths", "scale", "offset", "band_nodata")
            }
            per_band: dict[str, Any] = {
                k: tuple(v[band] for band in bands) for k, v in items.items() if isinstance(v, tuple)
            }
            read = _Reordered(frame.read, (np.arange(frame.shape[0]), np.arange(frame.shape[1]), bands))
            return replace(frame, scene=replace(frame.scene, **per_band), read=read)
    return frame


def _grid(source: Source) -> Grid:
    scene = source.scene
    grid = source.grid() if source.grid else Grid(Dimension(), Dimension())
    if scene.row_names:
        grid = grid._replace(lines=Dimension(grid.lines.name, np.array(scene.row_names)))
    return grid._replace(crs=scene.crs or grid.crs, transform=scene.transform or grid.transform)


def _roles(grid: Grid, *unnamed: str) -> tuple[str, str]:
    """The names of the dimensions, with y and x for all their synonyms, and ``unnamed`` where they have none."""

    def role(name: str, default: str) -> str:
        if not name or _MADE_UP_NAME.fullmatch(name):
            return default
        return "y" if name in LINE_NAMES else "x" if name in SAMPLE_NAMES else name

    lines, samples = unnamed or ("", "")
    return role(grid.lines.name.lower(), lines), role(grid.samples.name.lower(), samples)


def _is_rotated(transform: Transform | None) -> bool:
    return transform is not None and bool(transform[1] or transform[3])


def _dimensions(grid: Grid, shape: tuple[int, int]) -> tuple[Dimension, Dimension]:
    """The two dimensions, with the pixel centres of the transform where they list none."""
    lines, samples = (d._replace(name=d.name or name) for d, name in zip(grid[:2], "yx", strict=True))
    if not grid.transform or _is_rotated(grid.transform):
        return lines, samples
    a, _, c, _, e, f = grid.transform

    def placed(dimension: Dimension, size: int, edge: float, step: float) -> Dimension:
        if dimension.coordinates is not None and not _counts_pixels(dimension.coordinates):
            return dimension
        return Dimension(dimension.name, edge + step * (np.arange(size) + 0.5))

    return placed(lines, shape[0], f, e), placed(samples, shape[1], c, a)


def _counts_pixels(coordinates: NDArray[Any]) -> bool:
    positions = np.arange(len(coordinates))
    return any(np.array_equal(coordinates, positions + first) for first in (0, 0.5, 1))


def _matched(ours: Dimension, theirs: Dimension, label: str, name: str) -> Indices | None:
    """Where each of our coordinates is among theirs. None means by position."""
    wanted, held = ours.coordinates, theirs.coordinates
    if wanted is None or held is None or np.array_equal(wanted, held):
        return None
    are_numbers = wanted.dtype.kind in "iuf" and held.dtype.kind in "iuf"
    places = _nearest(wanted, held) if are_numbers else _named(wanted, held)
    if (places >= 0).all() and len(np.unique(held)) == len(held):
        return places
    if len(wanted) == len(held) and (_is_plain_index(wanted, held) or _is_plain_index(held, wanted)):
        return None
    if (places >= 0).all():
        raise Misplaced(
            f"{label} repeats a coordinate along {ours.name or 'its rows'}, so its order is unclear."
        )
    if not are_numbers:
        raise Misplaced(
            f"{label} has nothing for {str(wanted[places.argmin()])[:60]!r} of {name}. "
            "Give it the input's names, or none if it is in the input's order."
        )
    raise Misplaced(
        f"{label} is on another grid than {name}: its coordinates along {ours.name or 'the rows'} are "
        f"{_span(held)}, and the input's {_span(wanted)}. Resample it first, or remove its coordinates if its "
        "pixels are those of the input."
    )


def _is_plain_index(one: NDArray[Any], other: NDArray[Any]) -> bool:
    """Whether ``one`` only counts the pixels, and ``other`` is no shifted count that it would contradict."""
    if not _counts_pixels(one):
        return False
    if other.dtype.kind not in "iuf" or _counts_pixels(other):
        return True
    # A map with pixels of one metre also goes in steps of one, but far from zero.
    return not ((np.abs(np.diff(other * 1.0)) == 1).all() and np.abs(other).max() < 2 * len(other))


def _nearest(wanted: NDArray[Any], held: NDArray[Any]) -> Indices:
    """The position in ``held`` of each number, or −1 where none is near enough."""
    rounding = max(np.spacing(np.abs(values).max()) for values in (wanted, held))  # of a float32 northing
    wanted, held = wanted.astype(float), held.astype(float)
    steps = [np.diff(np.unique(values)) for values in (wanted, held)]
    step = max((np.median(some) for some in steps if len(some)), default=0.0)
    order = np.argsort(held)
    places = order[np.searchsorted((held[order][1:] + held[order][:-1]) / 2, wanted)]
    is_near = np.abs(held[places] - wanted) <= GRID_TOLERANCE * step + rounding
    return np.where(is_near, places, -1)


def _named(wanted: NDArray[Any], held: NDArray[Any]) -> Indices:
    places = {str(name): place for place, name in enumerate(held)}
    return np.array([places.get(str(name), -1) for name in wanted])


def _span(coordinates: NDArray[Any]) -> str:
    return f"{len(coordinates)} from {coordinates[0]:.10g} to {coordinates[-1]:.10g}"


def _as_image(matrix: Source) -> Source:
    """A matrix whose rows and columns are the lines and samples of one band."""
    rows, _, columns = matrix.shape
    grid, scene = _grid(matrix), matrix.scene
    if scene.row_names:  # A table's row names and headings are an image's y and x, if they are numbers.
        grid = grid._replace(lines=_numbered(scene.row_names), samples=_numbered(scene.column_names))
    return replace(
        matrix,
        shape=(rows, columns, 1),
        is_cube=True,
        scene=replace(scene, wavelengths=None, row_names=None),
        read=_Image(matrix.read),
        grid=lambda: grid,
    )


def _numbered(names: Sequence[str] | None) -> Dimension:
    try:
        return Dimension("", np.array(names, float) if names else None)
    except ValueError:
        return Dimension()


def _oriented(layer: Source, target: Target) -> Source:
    grid, (lines, samples, bands) = _grid(layer), layer.shape
    ours, theirs = _roles(target.grid, "y", "x"), _roles(grid)
    if not (theirs[0] == ours[1] or theirs[1] == ours[0]):
        return layer
    grid = grid._replace(lines=grid.samples, samples=grid.lines)
    return replace(layer, shape=(samples, lines, bands), read=_Transposed(layer.read), grid=lambda: grid)


def _reordered(layer: Source, lines: Indices | None, samples: Indices | None) -> Source:
    if lines is None and samples is None:
        return layer
    ys, xs, bs = (
        np.arange(size) if places is None else places
        for places, size in zip((lines, samples, None), layer.shape, strict=True)
    )
    return replace(
        layer, shape=(len(ys), len(xs), len(bs)), read=_Reordered(layer.read, (ys, xs, bs)), grid=None
    )


@dataclass(frozen=True)
class _Image:
    read: Callable[[slice, slice, slice], Raw]

    def __call__(self, ys: slice, xs: slice, _: slice) -> Raw:
        return Raw(self.read(ys, slice(0, 1), xs).values.swapaxes(1, 2))


@dataclass(frozen=True)
class _Transposed:
    read: Callable[[slice, slice, slice], Raw]

    def __call__(self, ys: slice, xs: slice, bs: slice) -> Raw:
        values, keep = self.read(xs, ys, bs)
        return Raw(values.swapaxes(0, 1), None if keep is None else keep.T)


@dataclass(frozen=True)
class _Reordered:
    read: Callable[[slice, slice, slice], Raw]
    places: tuple[Indices, Indices, Indices]  # where each line, sample and band is in what is read

    def __call__(self, *window: slice) -> Raw:
        wanted = [places[part] for places, part in zip(self.places, window, strict=True)]
        values, keep = self.read(*(slice(int(some.min()), int(some.max()) + 1) for some in wanted))
        index = [some - some.min() for some in wanted]
        return Raw(values[np.ix_(*index)], None if keep is None else keep[np.ix_(*index[:2])])
