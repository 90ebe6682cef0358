"""The few file operations that the store needs, on a local folder or under a URL."""

import errno
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal

from nmfprep.core.errors import NmfprepError, StoreError
from nmfprep.formats.locations.clients import client
from nmfprep.formats.locations.files import is_file
from nmfprep.formats.locations.remote import together, wait
from nmfprep.formats.locations.urls import local_path, suffix

METADATA, PARTIAL = "zarr.json", ".partial"
CONTENT_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".htm": "text/html; charset=utf-8",
    ".json": "application/json",
}


@contextmanager
def store_errors(location: str, doing: str) -> Iterator[None]:
    """Turn whatever a file system or its client library raises into a `StoreError`."""
    try:
        yield
    except (NmfprepError, MemoryError):
        raise
    except Exception as error:
        full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        advice = "Free some space" if full else "Mend the cause"
        raise StoreError(
            f"Could not {doing} {location}: {str(error).rstrip('.') or type(error).__name__}. "
            f"{advice}, then run the same command again to resume."
        ) from error


class LocalFolder:
    def __init__(self, location: str) -> None:
        self.location, self.root = location, Path(location)

    def is_file(self) -> bool:
        return self.root.is_file()

    def names(self, path: str = "") -> list[str]:
        folder = self.root / path
        return sorted(entry.name for entry in folder.iterdir()) if folder.is_dir() else []

    def read(self, path: str) -> bytes | None:
        try:
            return (self.root / path).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, path: str, data: bytes) -> None:
        """All or nothing."""
        target = self.root / path
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(target.name + PARTIAL)
        partial.write_bytes(data)
        partial.replace(target)

    def remove(self, path: str) -> None:
        target = self.root / path
        if target.is_dir():
            shutil.rmtree(target)
        else:
            with suppress(FileNotFoundError, NotADirectoryError):
                target.unlink()

    def remove_files(self, paths: Sequence[str]) -> None:
        for path in paths:
            self.remove(path)

    def move_group(self, source: str, target: str) -> None:
        (self.root / source).rename(self.root / target)


class RemoteFolder:
    def __init__(self, location: str) -> None:
        self.location, self._client = location, client(location)

    def is_file(self) -> bool:
        return is_file(self.location)

    def names(self, path: str = "") -> list[str]:
        return wait(self._client.names(path.strip("/")))

    def read(self, path: str) -> bytes | None:
        try:
            return wait(self._client.read(path))
        except FileNotFoundError:
            return None

    def write(self, path: str, data: bytes, mode: Literal["overwrite", "create"] = "overwrite") -> None:
        """All or nothing. The type lets a browser show a report, where it would otherwise save it."""
        content_type = CONTENT_TYPES.get(suffix(path), "")
        wait(self._client.write(path, data, only_new=mode == "create", content_type=content_type))

    def remove(self, path: str) -> None:
        wait(self._client.delete_tree(path))

    def remove_files(self, paths: Sequence[str]) -> None:
        wait(self._client.delete(paths))

    def copy_files(self, source: str, target: str, names: Iterable[str]) -> None:
        async def copy(name: str) -> None:
            await self._client.copy(f"{source}/{name}", f"{target}/{name}")

        wait(together(copy, names))

    def move_group(self, source: str, target: str) -> None:
        """For a result that an earlier release, or a run on a local folder, left unpublished. There is no
        rename. Copy, with the group's own metadata last so that it cannot open early."""
        self.copy_files(source, target, wait(self._client.files(source)).keys() - {METADATA})
        self.copy_files(source, target, [METADATA])


Folder = LocalFolder | RemoteFolder


def open_folder(location: str) -> Folder:
    path = local_path(location)
    return RemoteFolder(location) if path is None else LocalFolder(path)
