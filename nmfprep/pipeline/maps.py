"""The last stage: the maps, written block by block into a group that xarray opens as it is."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from nmfprep.core.blocks import Floats, add
from nmfprep.factorization.left_factor import LeftFactor
from nmfprep.pipeline import stage_arrays
from nmfprep.pipeline.coordinates import write_coordinates
from nmfprep.pipeline.ingest import StoredBlocks, Window
from nmfprep.pipeline.run import Run
from nmfprep.store.grid import batches
from nmfprep.store.group import Group
from nmfprep.unmixing.abundances import unmix

_DESCRIPTIONS = {
    "U": "left factor; each material peaks at 1",
    "V": "right factor, in the input's units",
    "abundances": "share of each material; sums to one",
    "endmembers": "spectrum of each material, in the input's units",
    "brightness": "sum of the weights of the endmembers scaled to peak 1",
    "residual": "root mean square over the bands of the pixel less its mixture, in the input's units",
    "stability": "mean correlation of the material's map with its match in the other starts",
}


@dataclass(frozen=True)
class _Maps:
    """What a task needs to write one block's maps."""

    blocks: StoredBlocks
    group: Group
    is_cube: bool
    left_factor: LeftFactor | None
    endmembers: Floats | None


def write_result(run: Run, group: Group) -> dict[str, Any]:
    ingested, spectra = run.ingested, run.checked.spectra
    left_factor = None if spectra else stage_arrays.load_left_factor(run.groups["postprocess"], polished=True)
    endmembers = (
        spectra.endmembers
        if spectra
        else run.groups["refine"].read("endmembers")
        if ingested.is_cube
        else None
    )
    small = {"V": left_factor.V if left_factor else None, "endmembers": endmembers}
    rank = len(next(values for values in small.values() if values is not None))
    pixel_dims, band = (("y", "x"), "band") if ingested.is_cube else (("row",), "column")
    coordinates = write_coordinates(group, ingested, rank, band)

    def describe(name: str, dims: tuple[str, ...]) -> dict[str, Any]:
        attributes = {"long_name": _DESCRIPTIONS[name]}
        if names := [key for key, dim in coordinates.items() if dim in dims]:
            attributes["coordinates"] = " ".join(names)
        if "spatial_ref" in names:
            attributes["grid_mapping"] = "spatial_ref"
        return {"dims": dims, "attributes": attributes}

    for name, values in small.items():
        if values is not None:
            group.put(name, values, **describe(name, ("material", band)))
    if left_factor:
        group.put(
            "stability", run.groups["postprocess"].read("stability"), **describe("stability", ("material",))
        )
    shape, chunks = ingested.shape[: len(pixel_dims)], ingested.block_shape[: len(pixel_dims)]
    for name in ["U"] * bool(left_factor) + ["abundances"] * ingested.is_cube:
        group.create(
            name,
            (*shape, rank),
            float,
            (*chunks, rank),
            compress=True,
            **describe(name, (*pixel_dims, "material")),
        )
    for name in ["brightness", "residual"] * ingested.is_cube:
        group.create(name, shape, float, chunks, compress=True, **describe(name, pixel_dims))

    maps = _Maps(ingested.blocks, group, ingested.is_cube, left_factor, endmembers)
    parts = batches(ingested.windows, run.executor.slots)
    misfit, energy, shares, unlit = reduce(add, run.executor.map(_write_blocks, parts, maps, label="maps"))
    record: dict[str, Any] = {"rank": rank, "scene": ingested.group.record["name"]}
    if ingested.is_cube:
        record["unmixing_error"] = float(np.sqrt(misfit / energy))
        record["mean_abundances"] = (shares / (shares.sum() or 1.0)).tolist()
        record["unlit_pixels"] = unlit
    if left_factor:
        record |= {
            name: run.groups["preprocess"].record[name] for name in ("epsilon", "alpha", "spectral_radius")
        }
        record |= {
            name: run.groups["postprocess"].record[name] for name in ("error", "error_plain", "error_inverse")
        }
    record |= {"crs": ingested.scene.crs, "transform": ingested.scene.transform}
    return {name: value for name, value in record.items() if value is not None}


def _write_blocks(windows: Sequence[Window], maps: _Maps) -> tuple[Any, ...]:
    return reduce(add, (_write_block(window, maps) for window in windows))


def _write_block(window: Window, maps: _Maps) -> tuple[float, float, Floats, int]:
    """Returns the block's squared residual, its squared norm, its summed abundances and its unlit pixels."""
    valid, values = maps.blocks.cleaned(window)

    def write(name: str, rows: Floats) -> None:
        image = np.full((*valid.shape, *rows.shape[1:]), np.nan)
        image[valid] = rows
        maps.group.write(name, *((window, image) if maps.is_cube else (window[:1], image[:, 0])))

    if maps.left_factor is not None:
        write("U", maps.left_factor(values))
    if maps.endmembers is None:
        return 0.0, 0.0, np.zeros(0), 0
    abundances, brightness, misfit = unmix(values, maps.endmembers)
    write("abundances", abundances)
    write("brightness", brightness)
    write("residual", np.sqrt(misfit / values.shape[1]))
    energy = float(np.vdot(values, values))
    return misfit.sum(), energy, np.nansum(abundances, axis=0), int((brightness == 0).sum())
