"""What the page's scripts draw from: one JSON object, with its arrays in base64. scripts/data.js reads it."""

import base64
import json
import math
import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nmfprep.core import palette
from nmfprep.core.blocks import Floats, LeftOut
from nmfprep.core.columns import reciprocal
from nmfprep.formats.bands import QUANTITIES, standard_unit
from nmfprep.pipeline.spectra.band_names import band_names
from nmfprep.report.data.band_axis import BandAxis, shortened
from nmfprep.report.data.colours import shown_colours
from nmfprep.report.data.commands import apply_command, rerun_command
from nmfprep.report.data.downsampling import Layers, SmallScene
from nmfprep.report.data.finished_run import MOST_SHOWN, FinishedRun
from nmfprep.report.data.neighbouring_ranks import STEPS, Preview, neighbouring_ranks
from nmfprep.report.data.rgb_composite import choose_channels, contrast_stretched, metres_per_pixel
from nmfprep.report.figures import png_maps
from nmfprep.store import legacy
from nmfprep.unmixing.abundances import peak_one

MOST_POINTS = 8192  # of a spectrum; neighbouring bands of a longer one are averaged
PREVIEW_VALUES = 250_000  # of the spectra of the neighbouring ranks
SPARE_COLOURS = 16  # for the materials that a higher rank or the user adds
# The page puts a checksum of the saved spectra in place of this word. Under one fixed name, a browser would rename
# the second file, and the command would map the first.
CHECKSUM = "checksum0of0the0spectra"
FULL, MASKED = 254, 255  # a map's bytes


def explorer_json(run: FinishedRun, scene: SmallScene, residual_top: float) -> str:
    """The JSON text. Every "<" is escaped, so nothing in it can end the element that holds it."""
    points, colours = _Points(run.axis), shown_colours(run)
    noisy = np.zeros(run.spectra.shape[1])
    noisy[run.left_out.columns] = 1
    looks = [
        {"name": run.names[k] or run.label(k), "colour": colour}
        for k, colour in zip(run.shown, colours, strict=True)
    ]
    data = {
        "extent": run.extent,
        "areas": run.has_areas,
        "spectra": _own_spectra(run, scene, points),
        "looks": looks,
        "dashes": [palette.dashes(place) for place in range(MOST_SHOWN)],
        "editing": None,
        "axis": points.axis() | {"noisy": np.flatnonzero(points.of(noisy) > 0).tolist()},
        "pixels": _pixels(run, scene.pixels, points)
        | {"sampled": scene.is_sampled, "measured": run.has_input},
        "maps": _maps(run, scene.maps, residual_top) if run.picture_shape else None,
        "rows": None if run.picture_shape else _rows(run, scene.maps),
        "start": _first_pixel(scene.pixels),
    }
    if not why_read_only(run):
        previews = _previews(run)
        for _ in range(SPARE_COLOURS):
            colours.append(palette.next_colour(colours))
        new = [preview.changed for preview in previews if len(preview.ids) > len(run.spectra)]
        looks += [{"name": f"{run.noun} {k}", "colour": colours[k]} for k in new]
        data["editing"] = _editing(run, points, previews) | {"colours": colours[len(looks) :]}
    text = json.dumps(data, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    return text.replace("<", "\\u003c")


def why_read_only(run: FinishedRun) -> str | None:
    """The reason, if the page lacks what it needs to fit other spectra as `apply` would."""
    if not run.has_input:
        return "the page does not hold the measured spectra"
    if "abundances" not in run.variables:
        return "the result has no abundances"
    if len(run.shown) < len(run.used):
        return f"there are more than {len(run.shown)}"
    if run.spectra.shape[1] > MOST_POINTS:
        return f"the spectra have more than {MOST_POINTS:,} bands"
    return None


def bands_per_point(bands: int) -> int:
    return math.ceil(bands / MOST_POINTS)


def _packed(values: ArrayLike, dtype: str = "<f4") -> str:
    return base64.b64encode(np.ascontiguousarray(values, dtype).tobytes()).decode()


class _Points:
    """The bands in the order of their places, which the chart library needs."""

    def __init__(self, axis: BandAxis) -> None:
        self.bands, self.order = axis, np.argsort(axis.places, kind="stable")
        self.starts = np.arange(0, len(self.order), bands_per_point(len(self.order)))

    def of(self, spectra: Floats) -> Floats:
        sizes = np.diff(self.starts, append=len(self.order))
        return np.add.reduceat(spectra[..., self.order], self.starts, axis=-1) / sizes

    def axis(self) -> dict[str, Any]:
        bands, ranks = self.bands, np.argsort(self.order)
        # A line passes between two neighbours unless no stretch of joined bands spans them.
        spanned = np.zeros(len(ranks), bool)
        for stretch in np.split(ranks, bands.breaks):
            spanned[stretch.min() + 1 : stretch.max() + 1] = True
        gaps = np.unique(np.searchsorted(self.starts, np.flatnonzero(~spanned)))
        return {
            "places": self.of(bands.places).tolist(),
            "gaps": [int(k) for k in gaps if 0 < k < len(self.starts)],  # a gap lies before each of these
            "labels": bands.labels and [bands.labels[k] for k in self.order[self.starts]],
            **{name: getattr(bands, name) for name in ("title", "prefix", "unit", "falls")},
        }


def _spectrum(run: FinishedRun, points: _Points, number: int, values: Floats) -> dict[str, Any]:
    """``number`` is the spectrum's place among the looks. Its shape times its scale is in the input's units."""
    shape, scale = (values, 1.0) if run.has_areas else (peak_one(values[None])[0], float(values.max()))
    return {"id": number, "shape": _packed(points.of(shape)), "scale": scale}


def _own_spectra(run: FinishedRun, scene: SmallScene, points: _Points) -> list[dict[str, Any]]:
    return [
        _spectrum(run, points, place, run.spectra[k])
        | {"spread": spread and [_packed(points.of(line)) for line in (spread.low, spread.high)]}
        for place, (k, spread) in enumerate(zip(run.shown, scene.spreads, strict=True))
    ]


def _previews(run: FinishedRun) -> list[Preview]:
    """Each spectrum is drawn straight across the bands of noise, as the run's own are."""
    if 2 * STEPS * run.spectra.size > PREVIEW_VALUES:
        return []
    noisy = LeftOut(columns=np.delete(np.arange(run.spectra.shape[1]), run.signal_bands))
    return [preview._replace(spectra=noisy.bridged(preview.spectra)) for preview in neighbouring_ranks(run)]


def _editing(run: FinishedRun, points: _Points, previews: list[Preview]) -> dict[str, Any]:
    # The name is one that no browser changes and no shell reads as a flag.
    file = re.sub(r"[^A-Za-z0-9]+", "_", run.summary["scene"])[:60].strip("_") + f"_spectra_{CHECKSUM}.csv"
    ending = f"edited-{CHECKSUM}"
    return {
        "neighbours": [
            {
                "spectra": [_spectrum(run, points, *pair) for pair in zip(p.ids, p.spectra, strict=True)],
                "changed": p.changed,
                "partners": p.partners,
                "isSplit": p.is_split,
                "command": rerun_command(run, f"rank{len(p.ids)}", rank=len(p.ids)),
            }
            for p in previews
        ],
        "table": _table(run, points),
        "file": file,
        "checksum": CHECKSUM,
        "commands": {
            "kept": apply_command(run, file, ending, max_per_pixel=run.summary["max_per_pixel"]),
            "refitted": apply_command(run, file, ending),
        },
    }


def _table(run: FinishedRun, points: _Points) -> dict[str, Any]:
    """For each band of the input, its label in the saved table, and its point, unless `apply` is to leave it out."""
    scene, cleaning = run.ingested.scene, run.ingested.cleaning
    # A baseline is learnt on the bands in use, so then the bands of noise stay, with no weight.
    kept = np.arange(len(cleaning.bands)) if cleaning.baseline else run.signal_bands
    point_of = dict(
        zip(np.take(cleaning.bands, kept).tolist(), np.argsort(points.order)[kept].tolist(), strict=True)
    )
    table = {"points": [point_of.get(band) for band in range(run.ingested.shape[2])]}
    if not scene.wavelengths or legacy.has_unsure_axis(run.ingested.group.record):
        return table | {"heading": "band_name", "labels": band_names(scene) or None}
    unit = scene.wavelength_units and standard_unit(scene.wavelength_units)
    heading = f"{QUANTITIES.get(unit, 'axis')} ({unit})" if unit else "wavelength"
    return table | {"heading": heading, "labels": scene.wavelengths}


def _pixels(run: FinishedRun, pixels: Layers, points: _Points) -> dict[str, Any]:
    """A spectrum is stored as its difference from the fit. That is small, so a byte for each band is enough."""
    rows = {
        name: np.nan_to_num(values).reshape(-1, values.shape[2]) for name, values in pixels.values.items()
    }
    total = rows["total"].astype(np.float32)
    shares = np.rint(65535 * (rows["weights"] * reciprocal(rows["total"])).clip(0, 1))
    fit = shares / 65535 * total @ run.shapes[run.shown]
    data = {"step": pixels.cells.step, "shape": pixels.cells.shape, "others": None}
    if "others" in rows:
        data["others"], others = _in_bytes(points.of(rows["others"]))
    else:
        others = np.zeros(1)
    left = rows["spectrum"] - fit
    left[:, run.left_out.columns] = 0
    weights = points.of(_band_weights(run))
    return data | {
        "count": _packed(rows["count"]),
        "total": _packed(total),
        "shares": _packed(shares, "<u2"),
        "weights": _packed(weights),
        # The bands that count most in a fit get the finest steps.
        "left": _in_bytes((points.of(left) - others) * weights)[0],
    }


def _band_weights(run: FinishedRun) -> Floats:
    has_weights = "band_weight" in run.variables
    weights = run.result.read("band_weight") if has_weights else np.ones(run.spectra.shape[1])
    return run.left_out.zeroed(weights[None])[0]


def _in_bytes(rows: Floats) -> tuple[dict[str, str], Floats]:
    """Each row has a scale of its own. Returns also the values that the bytes stand for."""
    scales = abs(rows).max(axis=1, keepdims=True) / 127
    levels = np.rint(rows * reciprocal(scales))
    return {"scales": _packed(scales), "levels": _packed(levels, "i1")}, levels * scales


def _levels(values: Floats) -> str:
    """``values`` (h, w, k) from 0 to 1, one map after another."""
    levels = np.where(np.isnan(values), MASKED, np.rint(FULL * values.clip(0, 1)))
    return _packed(np.moveaxis(levels, 2, 0), "u1")


def _maps(run: FinishedRun, maps: Layers, residual_top: float) -> dict[str, Any]:
    scene = run.ingested.scene
    scales = {"abundance": png_maps.ABUNDANCE_SCALE, "residual": png_maps.RESIDUAL_SCALE}
    largest = np.nanmax(maps["amounts"], axis=(0, 1))
    return {
        "step": maps.cells.step,
        "shape": maps.cells.shape,
        "abundances": _levels(maps["abundances"]),
        # The square root gives the small amounts finer steps.
        "amounts": None if run.has_areas else _levels(np.sqrt(maps["amounts"].clip(0) * reciprocal(largest))),
        "largest": largest.tolist(),
        "residualTop": residual_top,
        "residual": _levels(maps["residual"] / residual_top),
        "outlier": _levels(np.ceil(maps["outlier"])),
        "colours": _levels(contrast_stretched(maps["colours"], choose_channels(run).is_natural)),
        "scales": {name: list(png_maps.scale_colours(scale, FULL + 1)) for name, scale in scales.items()},
        "flagged": palette.FLAGGED,
        "metres": metres_per_pixel(scene, run.extent),
        "transform": scene.transform,
    }


def _rows(run: FinishedRun, maps: Layers) -> dict[str, Any]:
    names, step = run.ingested.scene.row_names, maps.cells.step
    return {
        "step": step,
        "shape": maps.cells.shape,
        "names": names and [shortened(name) for name in names[::step]],
        "amounts": _packed(maps["amounts"][:, 0].T),
        "shares": _packed(maps["abundances"][:, 0].T),
    }


def _first_pixel(pixels: Layers) -> list[int]:
    """The page opens on the pixel with a spectrum that is nearest to the middle."""
    held = np.argwhere(pixels["count"][..., 0] > 0)
    if not len(held):
        return [0, 0]
    nearest = held[np.hypot(*(held - np.array(pixels.cells.shape) // 2).T).argmin()]
    return (nearest * pixels.cells.step).tolist()
