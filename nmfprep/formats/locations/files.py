"""Files, wherever they are: opening, listing, fingerprints, and what a failure to read one means."""

import errno
import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import IO, Any, NamedTuple

import fsspec

from nmfprep.core.errors import InputError, NmfprepError
from nmfprep.formats.locations.urls import base_name, is_url

HASHED_BYTES = 64 * 2**20  # inputs up to this size are fingerprinted by content
LOADED_BYTES = 4 * 10**9  # the most that is taken from a format that cannot be read in parts

_NETWORK_LIBRARIES = ("botocore", "aiobotocore", "aiohttp")
_LASTING_ERRORS = (None, errno.ENOENT, errno.EACCES, errno.EPERM, errno.EISDIR, errno.ENOTDIR, errno.EINVAL)


class File(NamedTuple):
    """A file as it was when it was looked at."""

    location: str
    size: int
    modified: float  # seconds since the epoch
    version: str  # changes with the content: the ETag, or the time in nanoseconds
    relative: str = ""  # its path below the folder that was listed


def filesystem(location: str) -> tuple[Any, str]:
    """The fsspec file system of a location, and the path in it."""
    if not is_url(location):
        return fsspec.filesystem("file"), location
    try:
        # A cached listing would hide the files that arrive in an inbox, and the ones that change.
        system, path = fsspec.core.url_to_fs(location)
        system.invalidate_cache()
    except (ImportError, ValueError) as error:
        raise InputError(f"{location} cannot be opened: {error}") from None
    return system, path


@contextmanager
def reading_errors(location: str, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into a refusal, and leave outages retriable."""
    try:
        yield
    except (NmfprepError, MemoryError):
        raise
    except FileNotFoundError:
        raise InputError(f"{location} does not exist.") from None
    except Exception as error:
        if (
            isinstance(error, ConnectionError | TimeoutError)
            or type(error).__module__.startswith(_NETWORK_LIBRARIES)
            or (isinstance(error, OSError) and error.errno not in _LASTING_ERRORS)
        ):
            raise NmfprepError(f"{location} could not be reached: {error}") from error
        cause = str(error.__cause__ or error).rstrip(".") or type(error).__name__
        raise InputError(f"{base_name(location)} cannot be read as {kind}: {cause}.") from error


def open_file(location: str, **remote_options: Any) -> IO[bytes]:
    if not is_url(location):
        return Path(location).open("rb")
    system, path = filesystem(location)
    return system.open(path, "rb", **remote_options)


def first_bytes(file: File, count: int) -> bytes:
    system, path = filesystem(file.location)
    return system.cat_file(path, start=0, end=min(count, file.size)) if file.size else b""


def is_file(location: str) -> bool:
    system, path = filesystem(location)
    return system.isfile(path)


def is_folder(location: str) -> bool:
    system, path = filesystem(location)
    return system.isdir(path) and not system.isfile(path)


def look_at(location: str) -> File:
    if not is_url(location):
        status = Path(location).stat()
        return File(location, status.st_size, status.st_mtime, str(status.st_mtime_ns))
    system, path = filesystem(location)
    return _remote_file(location, system.info(path))


def _remote_file(location: str, info: dict[str, Any]) -> File:
    times = (info.get(key) for key in ("LastModified", "last_modified", "mtime", "created"))
    time = next((time for time in times if time), 0.0)
    if isinstance(time, str):
        time = datetime.fromisoformat(time)
    modified = time.timestamp() if isinstance(time, datetime) else float(time)
    return File(location, info["size"], modified, str(info.get("ETag") or info.get("etag") or modified))


def files_under(folder: str) -> list[File]:
    """Every file below a folder, sorted by path."""
    found = []
    if is_url(folder):
        system, root = filesystem(folder)
        for path, info in system.find(root, detail=True).items():
            relative = path[len(root) :].lstrip("/")
            if relative and not relative.endswith("/"):  # object stores mark folders with empty objects
                file = _remote_file(f"{folder.rstrip('/')}/{relative}", info)
                found.append(file._replace(relative=relative))
    else:
        for parent, _, names in os.walk(folder):
            for path in (Path(parent, name) for name in names):
                with suppress(FileNotFoundError):  # renamed since the listing, as uploads are
                    found.append(look_at(str(path))._replace(relative=path.relative_to(folder).as_posix()))
    return sorted(found)


def stamp(files: Sequence[File]) -> str:
    """A digest of sizes and versions, for which nothing is read."""
    listing = [(file.relative, file.size, file.version) for file in files]
    return hashlib.sha256(repr(listing).encode()).hexdigest()


def fingerprint(files: Sequence[File]) -> str:
    """A digest that changes whenever the content may have, and does not depend on where the input lies."""
    if sum(file.size for file in files) > HASHED_BYTES:
        return f"stamp:{stamp(files)}"
    digest = hashlib.sha256()
    for file in files:
        digest.update(repr((file.relative, file.size)).encode())
        with reading_errors(file.location, "a file"):
            digest.update(first_bytes(file, file.size))
    return f"sha256:{digest.hexdigest()}"


def size_text(count: int) -> str:
    """A size that is easy to read, and exact enough to tell two sizes apart."""
    for unit, size in (("TB", 10**12), ("GB", 10**9), ("MB", 10**6)):
        if count >= size:
            return f"{count / size:,.1f} {unit} ({count:,} bytes)"
    return f"{count:,} bytes"


def refuse_loading(location: str, size: int) -> None:
    """Refuse to load more than `LOADED_BYTES` at once."""
    if size > LOADED_BYTES:
        raise InputError(
            f"{base_name(location)} would have to be loaded whole, and at {size_text(size)} it is over the "
            f"limit of {LOADED_BYTES // 10**9} GB. Save it as .npy, ENVI, HDF5 or zarr instead."
        )
