"""A finished run's endmembers, and whether a new scene's bands are the same bands."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np

from nmfprep.core.blocks import Floats
from nmfprep.core.errors import InputError
from nmfprep.formats.bands import ranges_text
from nmfprep.formats.cleaning.survey import Cleaning
from nmfprep.formats.source import Scene, Source
from nmfprep.store.group import Group
from nmfprep.store.manifest import RESULT
from nmfprep.store.result import finished_run

# A band centre may drift by this share of the usual spacing, as it does between a sensor's calibrations.
WAVELENGTH_DRIFT = 0.25


@dataclass(frozen=True)
class StoredSpectra:
    location: str
    endmembers: Floats  # (r, len(bands))
    bands: list[int]  # among the file's
    band_count: int
    scene: Scene

    @property
    def key(self) -> str:
        return hashlib.sha256(self.endmembers.tobytes()).hexdigest()[:16]

    def align(self, source: Source) -> Source:
        """The new scene with just the spectra's bands in use, or a refusal if its bands are others."""
        mismatch = f"The bands of {source.name} do not match those of {self.location}"
        if not source.is_cube:
            raise InputError(f"{source.name} is a matrix. Abundance maps need a cube.")
        if source.shape[2] != self.band_count:
            raise InputError(
                f"{mismatch}: it has {source.shape[2]}, and the run's input had {self.band_count}."
            )
        new, old, warnings = source.scene, self.scene, source.scene.warnings
        if new.wavelengths and old.wavelengths:
            drift = np.abs(np.subtract(new.wavelengths, old.wavelengths))[self.bands]
            if drift.max() > WAVELENGTH_DRIFT * np.median(np.abs(np.diff(old.wavelengths))):
                band = self.bands[drift.argmax()]
                raise InputError(
                    f"{mismatch}: band {band} is at {new.wavelengths[band]:g}, not {old.wavelengths[band]:g} "
                    f"{old.wavelength_units or ''}".rstrip()
                    + ". Resample the scene, or unmix it afresh."
                )
        elif new.wavelengths or old.wavelengths:
            warnings += (
                "Only one of the two scenes has wavelengths, so the bands are matched by position alone.",
            )
        unused = set(range(self.band_count)) - set(self.bands)
        return replace(
            source,
            scene=replace(new, bad_bands=tuple(sorted(unused | set(new.bad_bands))), warnings=warnings),
        )


def stored_spectra(location: str) -> StoredSpectra:
    stages = finished_run(location)["stages"]
    ingest = Group(location, stages["ingest"]).record
    if not ingest["is_cube"]:
        raise InputError(f"{location} is the run of a matrix, which has no endmembers to apply.")
    result, bands = Group(location, stages[RESULT]), np.array(ingest["cleaning"]["bands"])
    measured = ~np.isin(bands, result.record.get("noisy_bands", ()))
    endmembers, scene = result.read("endmembers")[:, measured], Scene.from_json(ingest["scene"])
    return StoredSpectra(location, endmembers, bands[measured].tolist(), ingest["shape"][2], scene)


def check_bands(spectra: StoredSpectra, cleaning: Cleaning, name: str) -> None:
    if missing := sorted(set(spectra.bands) - set(cleaning.bands)):
        raise InputError(
            f"The bands of {name} do not match those of {spectra.location}: the spectra use "
            f"{ranges_text(missing)}, which are bad, empty or dropped here. "
            "Make the spectra again with those in --drop-bands."
        )
