"""The few file operations that the store needs, on a local folder or under a URL."""

import errno
import shutil
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from nmfprep.core.errors import InputError, NmfprepError, StoreError
from nmfprep.formats.locations.urls import is_url

PARTIAL = ".partial"
REQUESTS_AT_ONCE = 32  # to an object store, where each takes tens of milliseconds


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

    def move_group(self, source: str, target: str) -> None:
        (self.root / source).rename(self.root / target)


class RemoteFolder:
    def __init__(self, location: str) -> None:
        import fsspec

        self.location = location
        try:
            self.fs, root = fsspec.url_to_fs(location, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise InputError(f"{location} cannot be opened: {error}") from None
        self.root = root.rstrip("/")

    def is_file(self) -> bool:
        return bool(self.fs.isfile(self.root))

    def names(self, path: str = "") -> list[str]:
        folder = f"{self.root}/{path}".rstrip("/")
        try:
            entries = self.fs.ls(folder, detail=False)
        except FileNotFoundError:
            return []
        return sorted(name for entry in entries if (name := entry[len(folder) :].strip("/")))

    def read(self, path: str) -> bytes | None:
        try:
            return self.fs.cat_file(f"{self.root}/{path}")
        except FileNotFoundError:
            return None

    def write(self, path: str, data: bytes, **options: Any) -> None:
        """All or nothing, as every object store's PUT is."""
        self.fs.pipe_file(f"{self.root}/{path}", data, **options)

    def remove(self, path: str) -> None:
        def remove_file(file: str) -> None:
            with suppress(FileNotFoundError):
                self.fs.rm_file(file)

        # File by file, since `rm` would read a * or [ in the user's URL as a pattern.
        _each(remove_file, self.fs.find(f"{self.root}/{path}".rstrip("/")))

    def move_group(self, source: str, target: str) -> None:
        """There is no rename. Copy, with the group's own metadata last so that it cannot open early."""
        source = f"{self.root}/{source}"
        last = f"{source}/zarr.json"

        def copy(file: str) -> None:
            self.fs.cp_file(file, f"{self.root}/{target}{file[len(source) :]}")

        _each(copy, (file for file in self.fs.find(source) if file != last))
        copy(last)


def _each(request: Callable[[str], None], files: Iterable[str]) -> None:
    pool = ThreadPoolExecutor(REQUESTS_AT_ONCE)
    try:
        list(pool.map(request, files))
    finally:
        pool.shutdown(cancel_futures=True)


Folder = LocalFolder | RemoteFolder


def local_path(location: str) -> str | None:
    """The path, if the location is on this machine's file system."""
    if location.startswith("file://"):
        return location.removeprefix("file://")
    return None if is_url(location) else location


def open_folder(location: str) -> Folder:
    path = local_path(location)
    return RemoteFolder(location) if path is None else LocalFolder(path)
