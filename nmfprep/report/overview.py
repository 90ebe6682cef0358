"""A result in one figure: the materials' maps above their spectra."""

import io
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nmfprep.evaluation.reference import gaps_between
from nmfprep.report import charts
from nmfprep.report.images import ABUNDANCE_SCALE, colour

MOST_SHOWN, PER_ROW = 12, 6
LONGEST_SIDE, MOST_ROWS = 600, 5000  # a larger map, or a longer table, is thinned
WIDTH, SPECTRA_HEIGHT = 9.0, 2.8  # inches
LONGEST_NAME = 24


class Overview(Figure):
    """A figure that a notebook shows, also before pyplot has been used."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def draw_overview(result: Any) -> Figure:
    # The first release gave a matrix only U and V.
    maps, spectra = (result.abundances, result.endmembers) if "abundances" in result else (result.U, result.V)
    total, is_cube = len(spectra), maps.ndim == 3
    shares = result.attrs.get("mean_abundances", ())
    shown = (
        np.sort(np.argsort(np.negative(shares), kind="stable")[:MOST_SHOWN]) if len(shares) == total else None
    )
    shown = np.arange(min(total, MOST_SHOWN)) if shown is None else shown
    step = math.ceil(max(maps.shape[:-1]) / (LONGEST_SIDE if is_cube else MOST_ROWS))
    values = maps[(*[slice(None, None, step)] * (maps.ndim - 1), shown)].to_numpy()
    names = [_name(result, k) for k in shown]

    rows = math.ceil(len(shown) / PER_ROW)
    columns = math.ceil(len(shown) / rows)
    aspect = float(np.clip(values.shape[0] / values.shape[1], 0.25, 2)) if is_cube else 0.7
    height = rows * (min(0.9 * WIDTH / columns * aspect, 2.6) + 0.35)
    with charts.styled():
        figure = Overview((WIDTH, height + SPECTRA_HEIGHT), layout="constrained")
        halves = figure.add_gridspec(2, height_ratios=(height, SPECTRA_HEIGHT))
        above = halves[0].subgridspec(rows, columns)
        panels = [figure.add_subplot(above[place]) for place in range(len(shown))]
        for place, axes in enumerate(panels):
            if is_cube:
                image = axes.imshow(values[..., place], ABUNDANCE_SCALE, vmin=0, vmax=1)
                axes.set_axis_off()
            else:
                axes.plot(step * np.arange(len(values)), values[:, place], color=colour(place))
                axes.set(ylim=(0, 1.02), xlabel="Row")
            axes.set_title(names[place], color=colour(place), fontsize=9, fontweight="bold", pad=4)
        if is_cube:
            figure.colorbar(image, ax=panels, shrink=0.8, aspect=15 * rows, pad=0.02, label="Abundance")
        axes = figure.add_subplot(halves[1])
        _draw_spectra(axes, spectra[shown], names)
        if len(shown) < total:
            axes.set_title(f"The {len(shown)} largest of {total} materials", fontsize=9, loc="right")
    return figure


def _name(result: Any, k: int) -> str:
    name = str(result.material_name.to_numpy()[k]) if "material_name" in result.coords else ""
    name = name or f"Material {result.material.to_numpy()[k]}"
    return name if len(name) <= LONGEST_NAME else name[: LONGEST_NAME - 1] + "…"


def _draw_spectra(axes: Axes, spectra: Any, names: list[str]) -> None:
    """No line is drawn across bands that were left out."""
    band = spectra.dims[1]
    places, apart = spectra[band].to_numpy(), np.diff(spectra[band]) != 1
    axes.set_xlabel(band.capitalize())
    if "wavelength" in spectra.coords:
        places, units = spectra.wavelength.to_numpy(), spectra.wavelength.attrs.get("units")
        apart |= gaps_between(places)
        axes.set_xlabel({None: "Wavelength", "nm": "Wavelength (nm)"}.get(units, f"Band centre ({units})"))
    breaks = np.flatnonzero(apart) + 1
    x = np.insert(places.astype(float), breaks, np.nan)
    for place, row in enumerate(spectra.to_numpy()):
        axes.plot(x, np.insert(row, breaks, np.nan), color=colour(place), label=names[place])
    axes.set(ylim=(0, None), ylabel="Spectrum")
