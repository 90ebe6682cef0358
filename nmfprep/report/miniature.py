"""The scene, small enough for a page: its maps, its pixels' spectra, and the pixels that stand out."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import distance_transform_edt

from nmfprep.core.blocks import Block, Floats, Indices
from nmfprep.pipeline.ingest import positions_in
from nmfprep.report import parts
from nmfprep.report.cells import CellMeans, Cells
from nmfprep.report.examples import Example, Purest, Spread, Worst
from nmfprep.report.finished import Finished
from nmfprep.report.parts import Part
from nmfprep.report.photograph import choose_channels

# What the page may hold, before base64 adds a third. With the still pictures it stays under 15 MB.
MAP_BYTES, SPECTRA_BYTES = 2_000_000, 5_000_000
LONGEST_SIDE = 4096  # cells; a phone's canvas holds no more
MOST_ROWS = 8000  # cells of a table
SAMPLED_PER_CELL = 4  # on average, so that few cells are empty


@dataclass(frozen=True)
class Layers:
    """Means over cells. Each is (h, w, k), and NaN where the cell has no pixel."""

    cells: Cells
    values: dict[str, Floats]

    def __getitem__(self, name: str) -> Floats:
        return self.values[name]


@dataclass(frozen=True)
class Miniature:
    maps: (
        Layers  # abundances (of the shown materials), total, residual, outlier, colours; a table has amounts
    )
    pixels: Layers  # count, spectrum, total, weights (of the shown materials), and others (the rest's fit)
    share_read: float  # of the maps
    is_sampled: bool  # the spectra are of the run's sample, and the colours are of the fit
    spreads: list[Spread | None]  # for each shown material
    worst: list[Example]
    outliers: list[Example]


class _Maps:
    """Sums the maps. A cell that no block reaches takes the values of the nearest that one does."""

    def __init__(self, run: Finished, materials: Indices, count: int) -> None:
        self.run, self.columns = run, np.searchsorted(run.used, materials)
        if run.picture_shape:
            self.sums = CellMeans(Cells.at_most(run.extent, count, LONGEST_SIDE))
        else:
            self.sums = CellMeans(Cells.at_most(run.extent, min(count, MOST_ROWS), MOST_ROWS))
        self.reached = np.zeros(self.sums.cells.shape, bool)

    def add(self, part: Part, **more: Floats) -> None:
        abundances, total = part.abundances[:, self.columns], part.total[:, None]
        if not self.run.picture_shape:
            more["amounts"] = abundances * total
        self.sums.add(part.positions, abundances=abundances, total=total, **more)
        self.reached.flat[self.sums.cells.of(positions_in(part.window, self.run.ingested.shape[1]))] = True

    def layers(self) -> Layers:
        nearest = tuple(distance_transform_edt(~self.reached, return_distances=False, return_indices=True))
        return Layers(self.sums.cells, {name: means[nearest] for name, means in self.sums.means().items()})


def small_maps(run: Finished, materials: Indices, count: int) -> Layers:
    """Just the abundances of some materials, in at most ``count`` cells. The input is not read."""
    maps = _Maps(run, materials, count)
    for window in parts.chosen_windows(run):
        maps.add(parts.read_part(run, window))
    return maps.layers()


def pictured(run: Finished, maps: Layers) -> Floats:
    """What the materials' maps show. A lone material's abundance is 1 everywhere, so its brightness stands in."""
    if len(run.spectra) == 1 and not run.holds_areas:
        return maps["total"] / np.nanmax(maps["total"])
    return maps["abundances"]


def miniature_of(run: Finished) -> Miniature:
    windows = parts.chosen_windows(run)
    share_read = parts.pixels_in(windows) / math.prod(run.extent)
    sample = None if parts.has_room_for_input(run) else parts.stored_sample(run, windows)
    maps = _Maps(run, run.shown, MAP_BYTES // (len(run.shown) + 5))
    pixels = CellMeans(_pixel_cells(run, maps.sums.cells, sample, share_read))
    purest = [Purest(run.spectra.shape[1]) for _ in run.shown]
    worst, outliers = Worst(run, outliers=False), Worst(run, outliers=True)
    channels = choose_channels(run).bands

    for part, which, spectra in parts.parts_with_spectra(run, sample):
        everything = np.arange(len(part.positions))
        colours = spectra[:, channels] if sample is None else part.fits(run, everything, channels)
        maps.add(part, residual=part.residual[:, None], outlier=part.outlier[:, None], colours=colours)
        _add_pixels(run, pixels, part, which, spectra)
        for keeper, column in zip(purest, maps.columns, strict=True):
            keeper.add(part.abundances[which, column] * ~part.outlier[which], part.positions[which], spectra)
        worst.add(part)
        outliers.add(part)

    counts = {"count": pixels.counts.reshape(*pixels.cells.shape, 1)}
    spreads = [
        keeper.spread(run.spectra[k], run.sound_bands) for keeper, k in zip(purest, run.shown, strict=True)
    ]
    return Miniature(
        maps.layers(),
        Layers(pixels.cells, pixels.means() | counts),
        share_read,
        sample is not None,
        spreads,
        worst.examples(),
        outliers.examples(),
    )


def _pixel_cells(run: Finished, map_cells: Cells, sample: Block | None, share_read: float) -> Cells:
    """Each is made of whole cells of the maps."""
    curves = 1 if len(run.shown) == len(run.used) else 2
    count = SPECTRA_BYTES // (curves * (run.spectra.shape[1] + 4) + 2 * len(run.shown) + 8)
    if sample is not None:
        count = min(count, int(len(sample.rows) * share_read / SAMPLED_PER_CELL))
    groups = Cells.at_most(map_cells.shape, count, max(map_cells.shape))
    return Cells(*run.extent, map_cells.step * groups.step)


def _add_pixels(run: Finished, sums: CellMeans, part: Part, which: Indices, spectra: Floats) -> None:
    total, is_shown = part.total[which, None], np.isin(run.used, run.shown)
    weights = part.abundances[which] * total
    layers = {"spectrum": spectra, "total": total, "weights": weights[:, is_shown]}
    if not is_shown.all():
        layers["others"] = weights[:, ~is_shown] @ run.shapes[run.used[~is_shown]]
    sums.add(part.positions[which], **layers)
