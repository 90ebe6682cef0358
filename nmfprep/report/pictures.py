"""A run in one small picture."""

import io
import math
import os

import numpy as np

from nmfprep.report import charts, thumbnails
from nmfprep.report.finished import Finished
from nmfprep.report.images import ABUNDANCE_SCALE, colour, with_palette

MOST_SHOWN, PER_ROW = 12, 6
MAP_PIXELS = 160 * 160
WIDTH, DPI = 8.0, 110  # inches, and dots per inch


def overview_png(store: str | os.PathLike[str]) -> bytes:
    """The maps of the first materials, above their spectra."""
    run = Finished.open(store)
    count = min(len(run.spectra), MOST_SHOWN)
    maps, step = thumbnails.weights(run, count, MAP_PIXELS)
    rows = math.ceil(count / PER_ROW)
    columns = math.ceil(count / rows)
    is_picture = thumbnails.grid(run) is not None
    aspect = float(np.clip(maps.shape[0] / maps.shape[1], 0.25, 2)) if is_picture else 0.8
    height = rows * (min(WIDTH / columns * aspect, 2.4) + 0.25)
    buffer = io.BytesIO()
    with charts.figure(WIDTH, height + 2.5) as figure:
        halves = figure.add_gridspec(2, height_ratios=(height, 2.5))
        above = halves[0].subgridspec(rows, columns)
        for k in range(count):
            axes = figure.add_subplot(above[k])
            if is_picture:
                axes.imshow(maps[..., k], ABUNDANCE_SCALE, vmin=0, vmax=1, aspect="auto")
                axes.set_box_aspect(aspect)
                axes.set_axis_off()
            else:
                charts.along_rows(axes, maps[:, 0, k], step, k)
                axes.set(xticks=[], yticks=[])
            axes.set_title(f"{run.noun} {k}", color=colour(k), fontsize=9, fontweight="bold", pad=4)
        axes = figure.add_subplot(halves[1])
        charts.all_spectra(axes, run, count)
        if count < len(run.spectra):
            axes.set_title(f"The first {count} of {len(run.spectra)}", fontsize=9, loc="right")
        figure.savefig(buffer, format="png", dpi=DPI, bbox_inches="tight")
    return with_palette(buffer.getvalue())
