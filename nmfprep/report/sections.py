"""What the page shows, as the values that its template takes. A section that a run lacks is None."""

import base64
from typing import Any

import numpy as np

from nmfprep.core.blocks import Floats
from nmfprep.formats.bands import ranges_text
from nmfprep.formats.locations.urls import base_name
from nmfprep.formats.source import shape_text
from nmfprep.report import charts, images, thumbnails
from nmfprep.report.facts import method_rows, percent
from nmfprep.report.finished import Finished
from nmfprep.report.materials import rows_of
from nmfprep.report.thumbnails import Thumbnail

MOST_CARDS = 64  # materials with pictures; the table lists all
MOST_TOGETHER = 12  # spectra in one chart, and colours in one map
MAP_PIXELS, ALL_MAP_PIXELS = 360 * 360, 700_000  # of one map, and of all materials' maps together
MOST_ELONGATED = 4.0  # a map is stretched until its sides differ no more
_SMALL_CHART = (3.3, 2.3)
_DROPPED = {"bad": "marked bad", "asked": "as asked", "empty": "empty"}

Section = dict[str, Any]


def sections(run: Finished) -> Section:
    rank, ingested, rows = len(run.spectra), run.ingested, rows_of(run)
    count = min(rank, MOST_CARDS)
    maps = thumbnails.weights(run, count, min(MAP_PIXELS, ALL_MAP_PIXELS // count))
    has_maps = thumbnails.grid(run) is not None
    reference = run.reference or {"warnings": [], "notes": []}
    # The run's own reference gives way to one that is named now.
    replaced = (run.summary["reference"] or {}).get("warnings", [])
    subtracts_bands = "preprocess" in run.groups and not run.summary.get("preprocessed_pixels")
    return {
        "title": run.summary["scene"],
        "subtitle": _subtitle(run),
        "is_cube": ingested.is_cube,
        "noun": run.noun,
        "figures": _figures(run),
        "warnings": [*(w for w in run.summary["warnings"] if w not in replaced), *reference["warnings"]],
        "rows": rows,
        "colours": [images.colour(k) for k in range(rank)],
        "together": min(rank, MOST_TOGETHER),
        "spectra": _chart(charts.all_spectra, run, MOST_TOGETHER, size=(5.0, 3.4))
        if ingested.is_cube or ingested.scene.wavelengths
        else None,
        "blend": _picture(images.blend_png(maps.values), maps.values)
        if ingested.is_cube and 1 < rank <= MOST_TOGETHER
        else None,
        "cards": [_card(run, maps, k) for k in range(count)],
        "has_maps": has_maps,
        "step": maps.step,
        "stretched": has_maps and max(maps.values.shape[:2]) > MOST_ELONGATED * min(maps.values.shape[:2]),
        "masked": bool(np.isnan(maps.values).any()),
        "gaps": len(run.axis.breaks) > 0,
        "abundance_scale": images.scale_stops(images.ABUNDANCE_SCALE),
        "reference": run.reference and {**run.reference, "name": base_name(run.reference["file"])},
        "residual": _residual(run) if ingested.is_cube else None,
        "refinement": run.groups["refine"].record["explanation"] if "refine" in run.groups else None,
        "method": method_rows(run.summary),
        "preprocessing": _preprocessing(run, maps) if subtracts_bands else None,
        "epsilon": _epsilon(run) if "epsilon" in run.groups else None,
        "rank": _rank(run) if "rank" in run.groups else None,
        "input": _input(run),
        "settings": [
            (f"--{k.replace('_', '-')}", v) for k, v in run.manifest["settings"].items() if v is not None
        ],
        "timings": [(name, group.record["seconds"]) for name, group in run.groups.items()],
        "versions": run.manifest["versions"],
    }


def _embedded(kind: str, content: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _chart(*arguments: Any, **options: Any) -> str:
    return _embedded("svg+xml", charts.svg(*arguments, **options))


def _picture(png: bytes, values: Floats) -> Section:
    aspect = np.clip(values.shape[1] / values.shape[0], 1 / MOST_ELONGATED, MOST_ELONGATED)
    return {"source": _embedded("png", png), "aspect": f"{aspect:.4f}"}


def _map(values: Floats, scale: str, top: float) -> Section:
    return _picture(images.map_png(values, scale, top), values)


def _subtitle(run: Finished) -> str:
    lines, samples, bands = run.ingested.shape
    if not run.ingested.is_cube:
        return f"A matrix of {lines:,} rows and {bands:,} columns"
    text = f"{lines:,} × {samples:,} pixels, {bands:,} bands"
    if run.ingested.scene.wavelengths:
        ends = (run.axis.name(int(band)) for band in (run.axis.places.argmin(), run.axis.places.argmax()))
        text += f", {' to '.join(ends)}"
    if spectra := run.manifest["spectra"]:
        text += f", mapped with the spectra of {base_name(spectra)}"
    return text


def _figures(run: Finished) -> list[tuple[str, str]]:
    """The few numbers at the top of the page."""
    summary, rank = run.summary, len(run.spectra)
    error = summary["unmixing_error"] if run.ingested.is_cube else summary["error"]
    figures = [
        (str(rank), run.noun.lower() + "s" * (rank != 1) + ", estimated" * ("rank" in run.groups)),
        (percent(error), "error of the fit"),
    ]
    if summary["epsilon"] is not None:
        figures.append(
            (f"{summary['epsilon']:g}", "ε, " + ("searched for" if "epsilon" in run.groups else "as given"))
        )
    if run.reference:
        to = "nearest in the library" if run.reference["library"] else "reference"
        figures.append((f"{run.reference['mean_angle']:.3f} rad", f"mean angle to the {to}"))
        if run.reference["abundance_rmse"] is not None:
            figures.append((f"{run.reference['abundance_rmse']:.3f}", "abundance RMSE"))
    return figures


def _card(run: Finished, maps: Thumbnail, k: int) -> Section:
    values, has_map = maps.values[..., k], thumbnails.grid(run) is not None
    size = (2.8, 1.75)
    return {
        "map": _map(values, images.ABUNDANCE_SCALE, 1.0) if has_map else None,
        "weights": None if has_map else _chart(charts.along_rows, values[:, 0], maps.step, k, size=size),
        "spectrum": _chart(charts.one_spectrum, run, k, size=size),
        "match": run.reference and run.reference["materials"][k],
    }


def _residual(run: Finished) -> Section:
    values = thumbnails.thumbnail(run, "residual", 1, MAP_PIXELS).values[..., 0]
    top = max(images.upper_end(values), 3 * float(np.nanmedian(values)))  # so that mere noise looks calm
    return {
        "map": _map(values, images.RESIDUAL_SCALE, top),
        "scale": images.scale_stops(images.RESIDUAL_SCALE),
        "top": f"{float(f'{top:.3g}'):g}",
        "mean_value": f"{float(f'{run.ingested.cleaning.mean:.3g}'):g}",
    }


def _preprocessing(run: Finished, maps: Thumbnail) -> Section:
    section: Section = {"remaining": _chart(charts.remaining, run), "bands": [], "window": None}
    if thumbnails.grid(run):
        bands = thumbnails.bands(run, maps)
        section["window"] = bands.window
        for place, band in enumerate(bands.indices):
            pair = (stack[..., place] for stack in (bands.before, bands.after))
            before, after = (_map(values, images.BAND_SCALE, images.upper_end(values)) for values in pair)
            section["bands"].append({"name": run.axis.name(band), "before": before, "after": after})
    return section


def _epsilon(run: Finished) -> Section:
    record, used = run.groups["epsilon"].record, run.summary["epsilon"]
    fallback = f" On all rows it gave ρ(B) ≥ 1, so ε = {used:g} was used." * (used != record["epsilon"])
    measures = {"error": "Error", "sparsity": "Sparsity", "spectral_radius": "Spectral radius"}
    return {
        "explanation": record["explanation"] + fallback,
        "charts": {
            f"{title} against ε": _chart(charts.epsilon_curve, record, used, key, size=_SMALL_CHART)
            for key, title in measures.items()
        },
    }


def _rank(run: Finished) -> Section:
    record = run.groups["rank"].record
    titles = {"eigenvalues": "Eigenvalues in units of the noise", "errors": "Least error at each rank"}
    return {
        **record,
        "charts": {
            title: _chart(charts.rank_curve, record, key, size=(4.5, 2.6)) for key, title in titles.items()
        },
    }


def _input(run: Finished) -> list[tuple[str, str]]:
    ingested, scene, cleaning = run.ingested, run.ingested.scene, run.ingested.cleaning
    pixels, bands = ("Pixels", "Bands") if ingested.is_cube else ("Rows", "Columns")
    dropped = "".join(f"; dropped {ranges_text(v)} ({_DROPPED[k]})" for k, v in cleaning.dropped.items() if v)
    rows = [
        ("File", run.manifest["input"]["location"]),
        (
            "Format",
            f"{scene.format}, {shape_text(ingested.shape if ingested.is_cube else ingested.shape[::2])}",
        ),
        (pixels, f"{cleaning.valid_pixels:,} used, {cleaning.masked_pixels:,} masked"),
        (bands, f"{len(cleaning.bands):,} used{dropped}"),
        ("Negatives", cleaning.negatives and f"{cleaning.negatives:,} set to zero"),
        ("CRS", scene.crs and scene.crs.split('"')[1]),
        ("Spectra", run.manifest["spectra"]),
        *(("Note", note) for note in run.summary["notes"]),
        ("Fingerprint", run.manifest["input"]["fingerprint"]),
        ("Store", run.location),
    ]
    return [(label, text) for label, text in rows if text]
