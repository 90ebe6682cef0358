"""A folder with one raster for each band, as Landsat, Sentinel-2 and drone cameras deliver."""

import math
import re
import shlex
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import cache

from nmfprep.core.errors import InputError
from nmfprep.core.notes import Note
from nmfprep.formats.bands import with_wavelengths
from nmfprep.formats.georeferencing import crs_name, same_crs, same_grid
from nmfprep.formats.locations.files import File
from nmfprep.formats.locations.urls import base_name
from nmfprep.formats.readers.envi.pairs import RASTER_SUFFIXES
from nmfprep.formats.readers.folders.names import (
    FEWEST_BANDS,
    band_families,
    band_label,
    ending_of,
    is_extra,
    natural,
    resolution_of,
    stem_of,
)
from nmfprep.formats.readers.folders.satellites import band_centre, with_satellite_metadata
from nmfprep.formats.readers.quantities import THERMAL_NM, names_other_quantity
from nmfprep.formats.readers.rasters.raster import with_own_masks
from nmfprep.formats.readers.stacking import in_wavelength_order, stacked
from nmfprep.formats.source import Source, shape_text
from nmfprep.options.reading import Reading

MOST_NAMED = 16  # files in a message


def open_band_folder(
    folder: str, files: Sequence[File], reading: Reading, open_one: Callable[[File], Source]
) -> Source | None:
    """None if the folder's files are no bands: neither named as bands, nor placed on a map."""
    by_name, name = {file.relative: file for file in files}, base_name(folder)
    rasters = _rasters(by_name)
    parts = _bands(name, rasters, reading.variable, cache(lambda member: open_one(by_name[member])))
    if not parts:
        return None
    parts = _on_one_grid(name, parts, rasters)
    source = _cube(name, parts, rasters)
    if not reading.variable:
        source = source.noting(*_resolution_notes(list(parts), rasters))
    if unused := sorted(set(rasters) - set(parts), key=natural):
        source = source.noting(Note("unused-files", f"Left out {_listing(unused)}."))
    source = with_own_masks(source, list(parts.values()))
    return with_satellite_metadata(source, files)


def _bands(
    folder: str, rasters: Sequence[str], wanted: str | None, open_one: Callable[[str], Source]
) -> dict[str, Source]:
    """The files that are the bands, in order, by their names in the folder."""
    plain = sorted((name for name in rasters if not is_extra(name)), key=natural)
    if not wanted:
        plain = _at_best_resolution(plain)
    names = _asked(rasters, wanted, folder) if wanted and rasters else _named(rasters, folder)
    if not wanted and (not names or len(names) < len(plain) / 2):
        # Among many photographs, a few may well have names that look like bands.
        names = names or plain
        if len(names) < FEWEST_BANDS or not _is_remote_sensing(open_one(names[0])):
            return {}
    parts = {name: open_one(name) for name in names if open_one(name).shape[2] == 1}
    if len(parts) >= FEWEST_BANDS:
        return parts
    if any(open_one(name).scene.transform or open_one(name).shape[2] > 4 for name in names):
        raise InputError(
            f"{folder} holds cubes, and not one file for each band: {_listing(names)}. Name one."
        )
    return {}  # colour photographs


def _cube(name: str, parts: dict[str, Source], rasters: Sequence[str]) -> Source:
    names, how = list(parts), "in the order of their names"
    source = stacked(list(parts.values()))
    labels = [label for member in names if (label := band_label(member))]
    texts = tuple(label.text for label in labels)
    if len(set(texts)) != len(names):
        texts = tuple(map(stem_of, names))
    scene = replace(source.scene, format=f"{source.scene.format}, a file for each band", band_names=texts)
    if not scene.wavelengths and len(labels) == len(names) and all(label.is_wavelength for label in labels):
        scene = with_wavelengths(scene, len(names), [label.order for label in labels], "nm")
    elif scene.wavelengths and not scene.transform:
        scene = scene.warning(
            Note(
                "unaligned-bands",
                "A camera with a lens for each band sees them shifted. Align the images first.",
            )
        )
    source = replace(source, name=name, scene=scene)
    if scene.wavelengths:  # a drone camera does not number its bands in this order
        if len(set(scene.wavelengths)) <= len(names) / 2:
            first = _flag(names[: len(set(scene.wavelengths))], rasters)
            raise InputError(f"{name} holds several captures. Choose the files of one, as with {first}.")
        source, how = in_wavelength_order(source), "in order of wavelength"
    note = Note(
        "stacked-bands",
        f"Took {len(names)} files for the bands, {how}: {_listing(source.scene.band_names or ())}.",
    )
    return source.noting(note)


def _rasters(by_name: dict[str, File]) -> list[str]:
    """TIFF, JPEG 2000 and ENVI files; or else pictures, if their names say outright that they are bands."""
    rasters = [name for name in by_name if ending_of(name) in RASTER_SUFFIXES]
    rasters += [name for name in by_name if ending_of(name) == ".img" and f"{name[:-4]}.hdr" in by_name]
    pictures = (name for name in by_name if ending_of(name) in (".png", ".pgm"))
    return rasters or [
        name for name in pictures if re.search(r"band[_ -]?\d|\d[_ ]?nm", stem_of(name).lower())
    ]


def _is_remote_sensing(source: Source) -> bool:
    scene = source.scene
    return bool(
        scene.transform or scene.control_points or scene.wavelengths or scene.format.startswith("JP2")
    )


def _named(rasters: Sequence[str], folder: str) -> list[str]:
    """The files that are named as the bands of one image."""
    families = band_families(_at_best_resolution(rasters))
    sets = [family for family in families if len(family) >= FEWEST_BANDS]
    sets = [family for family in sets if not names_other_quantity(stem_of(family[0]))] or sets
    if len(sets) > 1:
        listing = "; ".join(f"{family[0]} and {len(family) - 1} more" for family in sets[:MOST_NAMED])
        raise InputError(
            f"{folder} holds {len(sets)} sets of bands: {listing}. Name the folder of one, or choose its files, "
            f"as with {_flag(sets[0], rasters)}."
        )
    # Where no two names are alike, as in blue_B2 and green_B3, the labels alone make the set.
    names = sets[0] if sets else sorted((f[0] for f in families if not is_extra(f[0])), key=_order)
    if len(set(map(_order, names))) < len(names):
        if not sets:
            return []
        once = _flag(list({_order(name): name for name in names}.values()), rasters)
        raise InputError(f"{folder} holds a band more than once: {_listing(names)}. Choose, as with {once}.")
    return names if len(names) >= FEWEST_BANDS else []


def _order(name: str) -> tuple[float, str]:
    label = band_label(name)
    return (label.order, "") if label else (math.inf, natural(name))


def _by_resolution(names: Sequence[str]) -> dict[int, dict[str, str]]:
    """For each resolution in the names, the finest first: its files, by their names without it."""
    found: dict[int, dict[str, str]] = defaultdict(dict)
    for name in names:
        metres, rest = resolution_of(name)
        if metres and band_label(name) and not is_extra(name):
            found[metres][rest] = name
    return dict(sorted(found.items()))


def _at_best_resolution(names: Sequence[str], share: float = 0.5) -> list[str]:
    """Where bands come at several resolutions, as Sentinel-2's do, take the finest that has over this share of
    them. If none has, each band comes at its finest."""
    levels = list(_by_resolution(names).values())
    finest = {rest: name for level in reversed(levels) for rest, name in level.items()}
    every = {name for level in levels for name in level.values()}
    if len(finest) == len(every):
        return list(names)
    best = next(
        (level for level in levels if len(level) == len(finest) or len(level) > share * len(finest)), finest
    )
    return [name for name in names if name not in every or name in best.values()]


def _resolution_notes(names: Sequence[str], rasters: Sequence[str]) -> list[Note]:
    levels, taken = _by_resolution(rasters), resolution_of(names[0])[0]
    rests = {resolution_of(name)[1] for name in names}
    others = [
        f"{_flag(sorted(level.values(), key=_order), rasters)} for {len(level)} bands at {metres} m"
        for metres, level in levels.items()
        if metres != taken and len(level) >= FEWEST_BANDS and rests & level.keys()
    ]
    text = f"Took the bands at {taken} m, the finest resolution that has most of them."
    return [Note("picked-resolution", text, f"Give {', or '.join(others)}.")] if others else []


def _flag(names: Sequence[str], rasters: Sequence[str]) -> str:
    """A flag that is known to choose just these files: by their labels, by a pattern, or else by name."""
    labels = [label.text for name in names if (label := band_label(name))]
    short = [",".join(labels), "*".join(names[0].rsplit(labels[0], 1))] if labels else []
    for wanted in short:
        with suppress(InputError):
            if set(_asked(rasters, wanted, "")) == set(names):
                return f"--variable {shlex.quote(wanted)}"
    escaped = (re.sub(r"[\[,*?]", "?", name) for name in names)
    return f"--variable {shlex.quote(','.join(escaped))}"


def _asked(rasters: Sequence[str], wanted: str, folder: str) -> list[str]:
    """The files that --variable names: by label, as in B2,B3,B4, or by a pattern."""
    names: list[str] = []
    for pattern in (part.strip().lower() for part in wanted.split(",")):
        matches = [name for name in rasters if any(fnmatchcase(text, pattern) for text in _aliases(name))]
        if not matches:
            raise InputError(f"{folder} has no band or file named {pattern!r}. It holds {_listing(rasters)}.")
        names += sorted([name for name in matches if not is_extra(name)] or matches, key=_order)
    names = _at_best_resolution(list(dict.fromkeys(names)), share=1)
    if len(names) < FEWEST_BANDS:
        raise InputError(
            f"--variable names only {names[0]} in {folder}. Give two bands or more, as in B2,B3."
        )
    return names


def _aliases(name: str) -> list[str]:
    label = band_label(name)
    texts = [name, name.rpartition("/")[2], stem_of(name)]
    if label:
        texts += [label.text, re.sub(r"(?<=\D)0+(?=\d)", "", label.text)]
    return [text.lower() for text in texts]


def _on_one_grid(folder: str, parts: dict[str, Source], rasters: Sequence[str]) -> dict[str, Source]:
    """A thermal detector often has a grid of its own. Its bands would not be unmixed in any case."""
    grids: list[list[str]] = []
    for name, part in parts.items():
        if grid := next((grid for grid in grids if _is_same_grid(parts[grid[0]], part)), None):
            grid.append(name)
        else:
            grids.append([name])
    reflected = [grid for grid in grids if not all(_is_other_quantity(name, parts[name]) for name in grid)]
    largest = max(reflected or grids, key=len)
    if len(grids) == 1 or (len(reflected) == 1 and len(largest) >= FEWEST_BANDS):
        return {name: parts[name] for name in largest}
    listing = "; ".join(f"{_grid_text(parts[grid[0]])}: {_listing(grid)}" for grid in grids)
    choice = (
        f", or choose those of one with {_flag(largest, rasters)}" if len(largest) >= FEWEST_BANDS else ""
    )
    raise InputError(
        f"The bands in {folder} lie on different grids. {listing}. Resample them to one grid{choice}."
    )


def _is_other_quantity(name: str, part: Source) -> bool:
    centres = part.scene.wavelengths if part.scene.wavelength_units == "nm" else None
    centre = centres[0] if centres else band_centre(name)
    return centre > THERMAL_NM or names_other_quantity(f"{stem_of(name)} {part.scene.band_names or ''}")


def _is_same_grid(one: Source, other: Source) -> bool:
    ours, theirs = one.scene.transform, other.scene.transform
    if one.shape[:2] != other.shape[:2] or not (ours and theirs):
        return one.shape[:2] == other.shape[:2] and ours == theirs
    return same_grid(ours, theirs, one.shape) and same_crs(one.scene.crs, other.scene.crs)


def _grid_text(source: Source) -> str:
    text, transform, crs = f"{shape_text(source.shape[:2])} pixels", source.scene.transform, source.scene.crs
    if transform:
        text += f" of {abs(transform[0]):g} from ({transform[2]:.10g}, {transform[5]:.10g})"
    return f"{text} in {crs_name(crs)}" if crs else text


def _listing(names: Sequence[str]) -> str:
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    return ", ".join(names[:MOST_NAMED]) + more
