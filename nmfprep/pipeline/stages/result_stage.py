"""The last stage: the maps, written block by block into a group that xarray opens as it is."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from nmfprep.core.blocks import Floats, Indices, LeftOut, add
from nmfprep.factorization.left_factor import LeftFactor
from nmfprep.pipeline.coordinates import write_coordinates
from nmfprep.pipeline.ingest import Ingested, StoredBlocks, Window
from nmfprep.pipeline.plan import plan_shards
from nmfprep.pipeline.run import Stage
from nmfprep.pipeline.stage_arrays import Record, load_model
from nmfprep.pipeline.stored_run import StoredRun
from nmfprep.store.grid import batches
from nmfprep.store.group import Group, Writer
from nmfprep.store.manifest import RESULT
from nmfprep.unmixing.abundances import unmix

_DESCRIPTIONS = {
    "U": "left factor; each material peaks at 1",
    "V": "right factor, in the input's units",
    "abundances": "share of each material; sums to one",
    "endmembers": "spectrum of each material, in the input's units",
    "brightness": "sum of the weights of the endmembers scaled to peak 1",
    "residual": "root mean square over the bands of the pixel less its mixture, in the input's units",
    "outlier": "whether the pixel was kept from steering the spectra",
    "stability": "mean correlation of the material's map with its match in the other starts",
}
# What the result's attributes repeat from the records of the stages.
_FIGURES = {
    "preprocess": ("epsilon", "alpha", "spectral_radius"),
    "postprocess": ("error", "error_plain", "error_inverse"),
    "refine": ("endmembers_from",),
}


@dataclass(frozen=True)
class _Maps:
    """What a task needs to write one block's maps."""

    blocks: StoredBlocks
    group: Group
    is_cube: bool
    left_factor: LeftFactor | None
    endmembers: Floats
    left_out: LeftOut


class _Layout:
    """Declares the result's variables, with the dimensions and coordinates of a cube or of a matrix."""

    def __init__(self, group: Group, ingested: Ingested, rank: int, shard: tuple[int, int]) -> None:
        self.group, self.ingested, self.rank, self.shard = group, ingested, rank, shard
        self.pixel_dims: tuple[str, ...] = ("y", "x") if ingested.is_cube else ("row",)
        self.band = "band" if ingested.is_cube else "column"
        self.coordinates = write_coordinates(group, ingested, rank, self.band)

    def put(self, name: str, values: Floats) -> None:
        """A spectrum, or one number, for each material."""
        self.group.put(name, values, **self._describe(name, ("material", self.band)[: values.ndim]))

    def create_map(self, name: str, *, per_material: bool = False, dtype: type = float) -> None:
        dims = self.pixel_dims
        sizes = [size[: len(dims)] for size in (self.ingested.shape, self.ingested.block_shape, self.shard)]
        if per_material:
            dims, sizes = (*dims, "material"), [(*size, self.rank) for size in sizes]
        shape, chunks, shards = sizes
        self.group.create(
            name, shape, dtype, chunks, compress=True, shards=shards, **self._describe(name, dims)
        )

    def _describe(self, name: str, dims: tuple[str, ...]) -> dict[str, Any]:
        attributes = {"long_name": _DESCRIPTIONS[name]}
        if names := [key for key, dim in self.coordinates.items() if dim in dims]:
            attributes["coordinates"] = " ".join(names)
        if "spatial_ref" in names:
            attributes["grid_mapping"] = "spatial_ref"
        return {"dims": dims, "attributes": attributes}


def _write_result(run: StoredRun, group: Group) -> Record:
    ingested, spectra = run.ingested, run.checked.spectra
    endmembers = spectra.endmembers if spectra else run.groups["refine"].read("endmembers")
    pixel_bytes = 8 * (2 * len(endmembers) + 3)  # of all the maps
    memory, slots = run.resources.task_memory, run.executor.slots
    shard = plan_shards(ingested.shape[:2], ingested.block_shape, pixel_bytes, memory, slots)
    layout = _Layout(group, ingested, len(endmembers), shard)
    left_out = LeftOut() if spectra else run.left_out
    layout.put("endmembers", _bridged(endmembers, left_out.columns))
    layout.create_map("abundances", per_material=True)
    layout.create_map("brightness")
    layout.create_map("residual")
    record = {"rank": len(endmembers), "scene": ingested.group.record["name"]}
    left_factor = None
    if not spectra:
        model = load_model(run.groups["postprocess"])
        layout.put("V", _bridged(model.V, left_out.columns))
        layout.put("stability", run.groups["nmf"].read("stability")[model.order])
        layout.create_map("U", per_material=True)
        layout.create_map("outlier", dtype=bool)
        left_factor = model.left_factor
        record["outlier_pixels"] = len(left_out.rows)
        record["noisy_bands"] = [run.bands[k] for k in left_out.columns]
        record |= _method_figures(run)
        record["empty_materials"] = np.flatnonzero(~model.V.any(axis=1)).tolist() or None

    maps = _Maps(ingested.blocks, group, ingested.is_cube, left_factor, endmembers, left_out)
    parts = batches(ingested.windows_by_shard(shard), slots)
    run.count_pass()
    misfit, energy, shares, unlit = reduce(add, run.executor.map(_write_blocks, parts, maps, label="maps"))
    record |= {
        "unmixing_error": float(np.sqrt(misfit / energy)),
        "mean_abundances": (shares / (shares.sum() or 1.0)).tolist(),
        "unlit_pixels": unlit,
        "crs": ingested.scene.crs,
        "transform": ingested.scene.transform,
    }
    return {name: value for name, value in record.items() if value is not None}


def _bridged(spectra: Floats, noisy: Indices) -> Floats:
    """A band of noise tells nothing of a material, so each spectrum is drawn straight across it."""
    sound = np.delete(np.arange(spectra.shape[1]), noisy)
    return np.array([np.interp(np.arange(len(row)), sound, row[sound]) for row in spectra])


def _method_figures(run: StoredRun) -> Record:
    figures = {"algorithm": run.method.algorithm}
    for stage, names in _FIGURES.items():
        if stage in run.groups:
            figures |= {name: run.groups[stage].record.get(name) for name in names}
    return figures


def _write_blocks(shards: Sequence[Sequence[Window]], maps: _Maps) -> tuple[Any, ...]:
    with maps.group.writing() as writer:
        return reduce(add, (_write_block(window, maps, writer) for windows in shards for window in windows))


def _write_block(window: Window, maps: _Maps, writer: Writer) -> tuple[float, float, Floats, int]:
    """Returns the squared residual and squared norm of the block's kept pixels, its summed abundances, and how
    many of its pixels are unlit."""
    valid, values = maps.blocks.cleaned(window)
    values = maps.left_out.zeroed(values)
    outlier = maps.left_out.holds(maps.blocks.positions(window, valid))

    def write(name: str, rows: np.ndarray, masked: float = np.nan) -> None:
        image = np.full((*valid.shape, *rows.shape[1:]), masked, rows.dtype)
        image[valid] = rows
        if maps.is_cube:
            writer.write(name, window, image)
        else:
            writer.write(name, window[:1], image[:, 0])

    if maps.left_factor is not None:
        write("U", maps.left_factor(values))
        write("outlier", outlier, masked=False)
    abundances, brightness, misfit = unmix(values, maps.endmembers)
    write("abundances", abundances)
    write("brightness", brightness)
    write("residual", np.sqrt(misfit / (values.shape[1] - len(maps.left_out.columns))))
    energy = np.einsum("ij,ij->i", values, values)
    unlit = int((brightness == 0).sum())
    return misfit[~outlier].sum(), energy[~outlier].sum(), np.nansum(abundances, axis=0), unlit


MAPS = Stage(
    RESULT,
    "writing the maps",
    revision=1,
    built_on=("ingest", "refine"),
    settings=lambda run: run.checked.spectra and run.checked.spectra.key,
    compute=_write_result,
)
