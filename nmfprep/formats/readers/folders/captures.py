"""A camera's capture: one cube, with its dark and white references and its previews around it."""

import shlex
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from nmfprep.core.errors import InputError
from nmfprep.core.notes import Note
from nmfprep.formats.locations.files import File, is_file
from nmfprep.formats.locations.urls import base_name, beside, is_remote
from nmfprep.formats.readers.envi.pairs import RASTER_SUFFIXES
from nmfprep.formats.readers.folders.names import ending_of, frame_role, is_extra, is_in_capture, stem_of
from nmfprep.formats.source import Source

# Specim's and Headwall's names come first. Only they are asked for on a server, where each costs a request.
_FRAME_NAMES = (
    *("{ROLE}REF_{scene}", "{role}Reference"),
    *("{scene}_{role}", "{role}_{scene}", "{scene}_{role}ref", "{role}", "{role}ref", "{role}_ref"),
    *("{role}_reference", "{Role}", "{Role}Reference", "{ROLE}REF"),
)


class Capture(NamedTuple):
    cube: File
    frames: dict[str, list[File]]  # the candidates for each role
    others: list[str]  # the other cubes in the folder


def capture_in(folder: str, files: Sequence[File]) -> Capture | None:
    """The one cube in a folder; None if it has none."""
    headers = [file for file in files if ending_of(file.relative) == ".hdr"]
    cubes = [
        file
        for file in headers
        if not any(frame_role(file.relative, c.relative) for c in headers if c != file)
    ]
    cubes = [file for file in cubes if not frame_role(file.relative, "")]
    rasters = [file for file in files if ending_of(file.relative) in RASTER_SUFFIXES]
    if not headers and len(plain := [file for file in rasters if not is_extra(file.relative)]) == 1:
        cubes = plain if len(rasters) > 1 or len(files) == 1 else []
    chosen = [file for file in cubes if is_in_capture(file.relative)] or cubes
    if not chosen:
        return None
    if len(chosen) > 1:
        listing = ", ".join(file.relative for file in chosen[:10])
        raise InputError(
            f"{base_name(folder)} holds {len(chosen)} cubes, such as {listing}. Name one of them."
        )
    cube, frames = chosen[0], dict[str, list[File]]()
    for file in headers:
        if file != cube and (role := frame_role(file.relative, cube.relative)):
            frames.setdefault(role, []).append(file)
    return Capture(cube, frames, [file.relative for file in cubes if file != cube])


def with_frames(source: Source, capture: Capture) -> Source:
    """Have the capture's references applied, where it is clear which they are."""
    others = f", and not {', '.join(capture.others)}" if capture.others else ""
    note = Note("picked-file", f"Read the folder's cube, {capture.cube.relative}{others}.")
    scene, frames = source.scene.noting(note), {}
    for role, files in capture.frames.items():
        names = " and ".join(file.relative for file in files)
        if role == "whitedark":
            scene = scene.warning(
                Note(
                    "unused-reference",
                    f"{names} is not used: one dark reference serves the scene and the white.",
                )
            )
        elif len(files) > 1:
            scene = scene.warning(
                Note(
                    "ambiguous-reference",
                    f"The {role} reference may be {names}.",
                    f"Name one to use it, as with --{role} {shlex.quote(files[0].location)}.",
                )
            )
        elif not source.holds_counts:
            scene = scene.noting(
                Note(
                    "unused-reference",
                    f"The cube does not hold raw counts, so {names} is used only with --{role}.",
                )
            )
        else:
            frames[role] = files[0].location
    return replace(source, scene=scene, frames=frames)


def with_frames_warning(source: Source) -> Source:
    """A cube that is named by itself is read as it is, with a warning if references lie beside it."""
    if not source.scene.format.startswith(("ENVI B", "EHdr")) or not source.holds_counts or source.scene.crs:
        return source
    location = source.files[0].location
    scene, flags = stem_of(base_name(location)), []
    for role in ("dark", "white") if not frame_role(base_name(location), "") else ():
        fields = {"role": role, "Role": role.title(), "ROLE": role.upper(), "scene": scene}
        patterns = _FRAME_NAMES[:2] if is_remote(location) else _FRAME_NAMES
        places = (beside(location, f"{pattern.format(**fields)}.hdr") for pattern in patterns)
        if found := next(filter(is_file, places), None):
            flags.append(f"--{role} {shlex.quote(found)}")
    if not flags:
        return source
    warning = Note(
        "raw-counts",
        "The values are raw counts.",
        f"To calibrate with what lies beside them, give {' '.join(flags)}.",
    )
    return source.warning(warning)
