"""Small copies of a run's maps and bands. The store is read a block at a time, whatever its size."""

import math
from typing import NamedTuple

import numpy as np

from nmfprep.core.blocks import Floats, split
from nmfprep.pipeline import stage_arrays
from nmfprep.report.finished import Finished

LONGEST_SIDE = 1200
BAND_SIDE = 224  # pixels, of a band's picture
BAND_BYTES = 2**29  # of the stored input, as float64, that are read for the pictures of the bands
BANDS_SHOWN = 4


class Thumbnail(NamedTuple):
    values: Floats  # (h, w, k), NaN where masked
    step: int  # each value is the mean of step × step pixels


class Bands(NamedTuple):
    indices: list[int]  # among the bands in use
    before: Floats  # (h, w, len(indices))
    after: Floats
    window: tuple[slice, slice] | None  # the part of the scene, unless it is all of it


def grid(run: Finished) -> tuple[int, int] | None:
    """The height and width of the picture that the rows make up, if they make one."""
    return run.ingested.shape[:2] if run.ingested.is_cube else run.ingested.scene.image_shape


def weights(run: Finished, count: int, pixels: int) -> Thumbnail:
    """The first ``count`` abundance maps, or columns of U, with about ``pixels`` values each at most."""
    if run.ingested.is_cube and len(run.spectra) == 1:  # Its abundance is 1 everywhere.
        values, step = thumbnail(run, "brightness", 1, pixels)
        return Thumbnail(values / (np.nanmax(values) or 1.0), step)
    return thumbnail(run, "abundances" if run.ingested.is_cube else "U", count, pixels)


def thumbnail(run: Finished, name: str, count: int, pixels: int) -> Thumbnail:
    height, width = grid(run) or run.ingested.shape[:2]
    step = math.ceil(max(math.sqrt(height * width / pixels), max(height, width) / LONGEST_SIDE))
    shape = (-(-height // step), -(-width // step))
    sums, counts = np.zeros((count, math.prod(shape))), np.zeros(math.prod(shape))
    for ys, xs in run.ingested.windows:
        y, x = np.mgrid[ys, xs].reshape(2, -1)
        if not run.ingested.is_cube:
            y, x = np.divmod(y, width)
        values = run.result.read(name, (ys, xs) if run.ingested.is_cube else ys).reshape(len(y), -1)[
            :, :count
        ]
        valid = np.isfinite(values[:, 0])
        cells = (y // step * shape[1] + x // step)[valid]
        counts += np.bincount(cells, minlength=len(counts))
        for total, column in zip(sums, values[valid].T, strict=True):
            total += np.bincount(cells, column, len(counts))
    return Thumbnail((sums / np.where(counts > 0, counts, np.nan)).T.reshape(*shape, count), step)


def bands(run: Finished, overview: Thumbnail) -> Bands:
    """In each part of the spectrum, the strongest band of P, and that band of M. A large scene is cropped."""
    ingested, (height, width) = run.ingested, grid(run) or (0, 0)
    solution = stage_arrays.load_solution(run.groups["preprocess"], run.groups["gram"].read("norms"))
    parts = split(len(solution.norms), BANDS_SHOWN)
    indices = [part.start + int(solution.remaining[part].argmax()) for part in parts]
    corner = (slice(0, min(height, BAND_SIDE)), slice(0, min(width, BAND_SIDE)))
    ys, xs = _part(run, overview) if ingested.is_cube else corner
    wanted = (ys, xs) if ingested.is_cube else (slice(0, ys.stop * width), slice(0, 1))
    both = np.full((2, *(part.stop - part.start for part in wanted), len(indices)), np.nan)
    for block in ingested.windows:
        shared = tuple(
            slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(block, wanted, strict=True)
        )
        if all(part.start < part.stop for part in shared):
            valid, rows = ingested.blocks.cleaned(shared)
            y, x = (slice(a.start - b.start, a.stop - b.start) for a, b in zip(shared, wanted, strict=True))
            both[:, y, x][:, valid] = rows[:, indices], solution.subtract(rows)[:, indices]
    before, after = both.reshape(2, ys.stop - ys.start, -1, len(indices))[:, :, : xs.stop - xs.start]
    return Bands(indices, before, after, None if before.shape[:2] == (height, width) else (ys, xs))


def _part(run: Finished, overview: Thumbnail) -> tuple[slice, slice]:
    """A window around the valid pixel that is nearest to the middle."""
    (lines, samples, depth), (_, block_width) = run.ingested.shape, run.ingested.block_shape
    if lines * samples <= BAND_SIDE**2 and max(lines, samples) <= LONGEST_SIDE:
        return slice(0, lines), slice(0, samples)
    affordable = max(1, BAND_BYTES // (8 * depth * max(block_width, BAND_SIDE)))
    sizes = (min(lines, BAND_SIDE, affordable), min(samples, BAND_SIDE))
    valid = np.isfinite(overview.values[..., 0])
    distances = np.hypot(*(np.indices(valid.shape) - np.reshape(valid.shape, (2, 1, 1)) / 2))
    middle = np.unravel_index(np.where(valid, distances, np.inf).argmin(), valid.shape)
    y, x = (
        int(np.clip((cell + 0.5) * overview.step - size / 2, 0, length - size))
        for cell, size, length in zip(middle, sizes, (lines, samples), strict=True)
    )
    return slice(y, y + sizes[0]), slice(x, x + sizes[1])
