"""The result's variables: their dimensions, chunks and descriptions."""

from typing import Any

import numpy as np

from nmfprep.core.blocks import Floats
from nmfprep.formats.cleaning.baseline import Baseline
from nmfprep.pipeline.ingest.stored_input import Ingested
from nmfprep.pipeline.results.coordinates import write_coordinates
from nmfprep.store.group import Group

DESCRIPTIONS = {
    "U": "left factor; each material peaks at 1",
    "V": "right factor, in the input's units",
    "abundances": "share of each material; sums to one",
    "class_abundances": "summed share of the materials of each name",
    "abundance_error": "standard deviation of the share from noise, without the error of the endmembers",
    "area_error": "standard deviation of the area from noise, without the error of the endmembers, in m²",
    "area": "ground covered by each material, in m²",
    "endmembers": "spectrum of each material, in the input's units",
    "brightness": "sum of the weights of the endmembers scaled to peak 1",
    "residual": "root mean square over the bands of the pixel less its mixture, in the input's units",
    "outlier": "whether the pixel was kept from steering the spectra",
    "noise": "standard deviation of the noise in a pixel of mean brightness, in the input's units",
    "band_weight": "what the band is multiplied by when the abundances are fitted",
    "baseline_weights": "a spectrum times these gives the amount of each of the baseline's shapes",
    "baseline_shapes": "the curves that make up the baseline that was taken off each spectrum",
    "missing_spectrum": "mean of the pixels that the given spectra explain worst",
    "stability": "mean correlation of the material's map with its match in the other starts",
}


class Layout:
    """Declares the result's variables, with the dimensions and coordinates of a cube or of a matrix."""

    def __init__(
        self, group: Group, ingested: Ingested, rank: int, shard: tuple[int, int], names: list[str] | None
    ) -> None:
        self.group, self.ingested, self.shard = group, ingested, shard
        self.sizes = {"material": rank}
        self.pixel_dims: tuple[str, ...] = ("y", "x") if ingested.is_cube else ("row",)
        self.band = "band" if ingested.is_cube else "column"
        self.coordinates = write_coordinates(group, ingested, rank, self.band, names)

    def put(self, name: str, values: Floats) -> None:
        """A spectrum, or one number, for each material."""
        self.group.put(name, values, **self._describe(name, ("material", self.band)[: values.ndim]))

    def put_by_band(self, name: str, values: Floats) -> None:
        self.group.put(name, values, **self._describe(name, (self.band,)))

    def put_baseline(self, baseline: Baseline) -> None:
        for name, values in (("baseline_weights", baseline.weights), ("baseline_shapes", baseline.shapes)):
            self.group.put(name, values, **self._describe(name, ("baseline_term", self.band)))

    def put_class_names(self, names: list[str]) -> None:
        self.group.put("class_name", np.array(names, np.dtypes.StringDType()), dims=("class_name",))
        self.sizes["class_name"] = len(names)

    def create_map(
        self, name: str, *, per_material: bool = False, per_class: bool = False, dtype: type = float
    ) -> None:
        dims = self.pixel_dims
        sizes = [size[: len(dims)] for size in (self.ingested.shape, self.ingested.block_shape, self.shard)]
        if per_material or per_class:
            per = "material" if per_material else "class_name"
            dims, sizes = (*dims, per), [(*size, self.sizes[per]) for size in sizes]
        shape, chunks, shards = sizes
        self.group.create(
            name, shape, dtype, chunks, compress=True, shards=shards, **self._describe(name, dims)
        )

    def create_like(self, name: str, scratch: Group) -> None:
        """Declare an array that is cut like this map, and is quick to write and to read."""
        cut = self.group.layout(name)
        scratch.create(name, cut.shape, cut.dtype, cut.chunks, shards=cut.shards)

    def _describe(self, name: str, dims: tuple[str, ...]) -> dict[str, Any]:
        attributes = {"long_name": DESCRIPTIONS[name]}
        if names := [key for key, dim in self.coordinates.items() if dim in dims]:
            attributes["coordinates"] = " ".join(names)
        if "spatial_ref" in names:
            attributes["grid_mapping"] = "spatial_ref"
        return {"dims": dims, "attributes": attributes}
