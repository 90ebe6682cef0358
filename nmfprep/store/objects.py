"""The large objects of a store, which are read in parts and written by tasks."""

import uuid
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nmfprep.formats.locations.clients import client
from nmfprep.formats.locations.files import files_under
from nmfprep.formats.locations.remote import wait
from nmfprep.formats.locations.urls import local_path
from nmfprep.store.folder import PARTIAL, open_folder, store_errors

Bytes = NDArray[np.uint8]


def as_bytes(data: bytes) -> Bytes:
    return np.frombuffer(data, np.uint8)


def read_object(location: str, key: str, start: int = 0, stop: int | None = None) -> Bytes | None:
    """An object or a part of it; None if it is missing."""
    with store_errors(location, "read"):
        try:
            if (root := local_path(location)) is not None:
                return np.fromfile(Path(root, key), np.uint8, -1 if stop is None else stop - start, "", start)
            return as_bytes(wait(client(location).read(key, None if stop is None else start, stop)))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None


def write_object(location: str, key: str, parts: Sequence[Bytes]) -> None:
    """All or nothing, also where Dask runs the same task on two workers at once."""
    with store_errors(location, "write"):
        if (root := local_path(location)) is None:
            open_folder(location).write(key, b"".join(part.data for part in parts))
            return
        target = Path(root, key)
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f"{target.name}.{uuid.uuid4().hex}{PARTIAL}")
        try:
            with partial.open("wb") as stream:
                stream.writelines(part.data for part in parts)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


def object_sizes(location: str, path: str) -> dict[str, int]:
    """Every object below a path, from one listing."""
    with store_errors(location, "read"):
        return {file.relative: file.size for file in files_under(f"{location}/{path}")}
