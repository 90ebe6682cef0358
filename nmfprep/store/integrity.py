"""Whether every array that a run wrote is still there, and every chunk of it as it was written."""

import json
from collections.abc import Sequence
from contextlib import suppress

from nmfprep.core.blocks import Executor
from nmfprep.core.errors import DamageError
from nmfprep.store.folder import open_folder, store_errors
from nmfprep.store.grid import batches, windows
from nmfprep.store.group import METADATA, Group, damage
from nmfprep.store.manifest import Manifest

Chunk = tuple[Group, str, tuple[slice, ...]]


def find_damage(location: str, run: Manifest, executor: Executor) -> tuple[int, list[str]]:
    """Read every chunk. Returns how many there are, and a message for each thing that is damaged."""
    chunks: list[Chunk] = []
    faults = _stale_copies(location)
    for stage, path in run["stages"].items():
        group = Group(location, path)
        try:
            _ = group.record
            # A run whose publication was cut short has no list yet.
            for name in run["arrays"][stage] if "arrays" in run else group.array_names():
                array = group.array(name)
                chunks += [(group, name, window) for window in windows(array.shape, array.chunks)]
        except DamageError as error:
            faults.append(str(error))
    for found in executor.map(_read, batches(chunks, executor.slots), label="chunks"):
        faults += found
    return len(chunks), faults


def _read(chunks: Sequence[Chunk]) -> list[str]:
    faults = []
    for group, name, window in chunks:
        try:
            group.read(name, window)
        except DamageError as error:
            faults.append(str(error))
    return faults


def _stale_copies(location: str) -> list[str]:
    """xarray reads the result's metadata from the copy in the root, so the two must agree."""
    folder = open_folder(location)
    with store_errors(location, "read"):
        copies = json.loads(folder.read(METADATA) or b"{}").get("consolidated_metadata") or {}
        texts = {path: folder.read(f"{path}/{METADATA}") for path in copies.get("metadata", ())}
    faults = []
    for path, text in texts.items():
        with suppress(ValueError):  # One that is missing or unreadable is reported with its array.
            if json.loads(text or b"") != copies["metadata"][path]:
                faults.append(str(damage(f"{path}/{METADATA} differs from its copy in the root")))
    return faults
