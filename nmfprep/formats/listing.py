"""Finding the inputs in a folder, by their names alone: a damaged one is listed, and refused later."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import PurePosixPath
from typing import NamedTuple

from nmfprep.core.errors import InputError
from nmfprep.formats.locations.files import ZARR_MARKERS, File, files_under, is_folder, reading_errors, stamp
from nmfprep.formats.locations.urls import (
    absolute,
    is_remote,
    is_url,
    refuse_credentials,
    suffix,
    without_suffix,
)
from nmfprep.formats.readers.recognition import (
    ENVI_DATA_SUFFIXES,
    PICTURE_SUFFIXES,
    SUFFIXES,
    header_names,
)

# Notes and quick looks lie beside cubes far more often than they are meant as input.
_INPUT_SUFFIXES = (set(SUFFIXES) - {".hdr", ".txt", *PICTURE_SUFFIXES}) | {".tif", ".tiff"}
_RAW_SUFFIXES = (".img", ".bsq", ".bil", ".bip", ".sli")
_PARTIAL_SUFFIXES = (".part", ".partial", ".filepart", ".tmp", ".crdownload")
_SIDECAR_SUFFIXES = (".xml", ".json", ".msk", ".ovr", ".tfw", ".wld", ".prj", ".sta", ".stx", ".enp", ".log")


class Candidate(NamedTuple):
    """An input that was found."""

    location: str
    relative: str  # its path below the folder
    stamp: str  # changes when any of its files does
    modified: float  # the newest of its files, in seconds since the epoch


def find_inputs(folder: str, ignore: Iterable[str] = ()) -> list[Candidate]:
    """One entry per input below a folder or URL, sorted by path, but for those at or below ``ignore``."""
    refuse_credentials(folder)
    folder = absolute(folder).rstrip("/")
    with reading_errors(folder, "a folder"):
        # An object store has no empty folders, so there an inbox with nothing in it does not exist.
        if not is_remote(folder) and not is_folder(folder):
            raise InputError(f"{folder} is not a folder.")
        files = files_under(folder)
    root, ignored = resolved(folder), tuple(map(resolved, ignore))
    return [
        Candidate(f"{folder}/{path}", path, stamp(members), max(file.modified for file in members))
        for path, members in sorted(_inputs(files))
        if not any(f"{root}{name}/".startswith(ignored) for name in (path, *(f.relative for f in members)))
        and not any(
            part.startswith((".", "~$")) or suffix(part) in _PARTIAL_SUFFIXES for part in path.split("/")
        )
    ]


def resolved(location: str) -> str:
    """One spelling for a place, however it is reached. It ends in a slash, so that a prefix is a parent."""
    location = absolute(location.removeprefix("file://"))
    return (location if is_url(location) else os.path.realpath(location)).rstrip("/") + "/"


def _inputs(files: Sequence[File]) -> Iterator[tuple[str, list[File]]]:
    paths = [PurePosixPath(file.relative) for file in files]
    marked = {path.parent for path in paths if path.name in ZARR_MARKERS}
    stores: dict[str, list[File]] = defaultdict(list)
    loose = {}
    for file, path in zip(files, paths, strict=True):
        roots = [p for p in path.parents[:-1] if p in marked or p.suffix.lower() == ".zarr"]
        if roots:
            stores[str(roots[-1])].append(file)
        elif suffix(file.relative) not in _PARTIAL_SUFFIXES:
            loose[file.relative] = file
    yield from stores.items()

    described: dict[str, list[str]] = {name: [] for name in loose if suffix(name) == ".hdr"}
    headers = {name: next((h for h in header_names(name) if h in described), None) for name in loose}
    for name, header in headers.items():
        if header and suffix(name) not in (*SUFFIXES, *_SIDECAR_SUFFIXES):
            described[header].append(name)
    for header, names in described.items():
        names = [name for name in names if suffix(name) in ENVI_DATA_SUFFIXES] or names
        # The header stands for the pair where it can, so that the entry keeps its name when the data arrives.
        if len(names) == 1 and (suffix(names[0]) in ENVI_DATA_SUFFIXES or names[0] == without_suffix(header)):
            yield header, [loose[header], loose[names[0]]]
        elif names:
            yield from ((name, [loose[header], loose[name]]) for name in names)
        elif not any(h == header and suffix(name) in (".tif", ".tiff") for name, h in headers.items()):
            yield header, [loose[header]]
    for name, file in loose.items():
        # A table that shares its name with an ENVI header holds that library's attributes.
        if suffix(name) in _INPUT_SUFFIXES - ({".csv"} if headers[name] else set()) or (
            suffix(name) in _RAW_SUFFIXES and not headers[name]
        ):
            sidecars = [
                stem + end
                for stem in (name, without_suffix(name))
                for end in (".aux.xml", *_SIDECAR_SUFFIXES)
            ]
            yield name, [file, *(loose[sidecar] for sidecar in sidecars if sidecar in loose)]
