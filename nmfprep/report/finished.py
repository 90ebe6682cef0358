"""A finished run, as the pictures and the page read it."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from nmfprep.core.blocks import Floats, Indices
from nmfprep.evaluation.reference import gaps_between
from nmfprep.options.scoring import Scoring
from nmfprep.pipeline.ingest import Ingested
from nmfprep.pipeline.reference_scores import score
from nmfprep.store.group import Group
from nmfprep.store.manifest import RESULT, Manifest, store_location
from nmfprep.store.result import finished_run


class BandAxis(NamedTuple):
    """Where the bands in use lie along a chart."""

    places: Floats  # (n,)
    breaks: Indices  # the bands that are not joined to the one before
    title: str
    pattern: str  # names one band, given its place

    def name(self, band: int) -> str:
        place = self.places[band]
        return self.pattern.replace("{}", f"{place:.0f}" if abs(place) >= 1000 else f"{place:.4g}", 1)


@dataclass(frozen=True)
class Finished:
    location: str
    manifest: Manifest
    scoring: Scoring

    @classmethod
    def open(cls, store: str | os.PathLike[str], scoring: Scoring | None = None) -> Self:
        location = store_location(store)
        return cls(location, finished_run(location), scoring or Scoring())

    @cached_property
    def groups(self) -> dict[str, Group]:
        return {name: Group(self.location, path) for name, path in self.manifest["stages"].items()}

    @cached_property
    def ingested(self) -> Ingested:
        return Ingested(self.groups["ingest"])

    @property
    def result(self) -> Group:
        return self.groups[RESULT]

    @property
    def summary(self) -> dict[str, Any]:
        return self.manifest["summary"]

    @cached_property
    def spectra(self) -> Floats:
        return self.result.read("endmembers" if self.ingested.is_cube else "V")

    @cached_property
    def reference(self) -> dict[str, Any] | None:
        """The score against the reference that is asked for now, or else the one that the run was given."""
        stored = self.summary["reference"]
        stored = stored and {**stored, "curves": self.manifest["reference_curves"]}
        return score(self.scoring, self.ingested, self.result) or stored

    @property
    def noun(self) -> str:
        return "Material" if self.ingested.is_cube else "Component"

    @cached_property
    def axis(self) -> BandAxis:
        scene, bands = self.ingested.scene, np.asarray(self.ingested.cleaning.bands)
        apart = np.diff(bands) != 1
        if scene.wavelengths is None:
            word = "band" if self.ingested.is_cube else "column"
            return BandAxis(bands.astype(float), np.flatnonzero(apart) + 1, word.capitalize(), word + " {}")
        centres, units = np.array(scene.wavelengths), scene.wavelength_units
        backwards = np.diff(centres) * (centres[-1] - centres[0]) < 0  # where two spectrometers overlap
        apart |= (gaps_between(centres) | backwards)[bands[:-1]]
        title = {None: "Wavelength", "nm": "Wavelength (nm)"}.get(units, f"Band centre ({units})")
        return BandAxis(centres[bands], np.flatnonzero(apart) + 1, title, f"{{}} {units or ''}".rstrip())
