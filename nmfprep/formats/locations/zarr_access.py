"""A zarr store under any location.

zarr's own store for URLs deletes by pattern, so that clearing scene[1].zarr would clear scene1.zarr.
Never give zarr or xarray a location as text: give it `store_at`.
"""

import asyncio
import math
from collections.abc import AsyncIterator, Coroutine, Iterable
from itertools import product
from pathlib import Path
from typing import Any, Self, TypeVar

import zarr
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import LocalStore

from nmfprep.core.errors import InputError
from nmfprep.formats.locations.clients import client
from nmfprep.formats.locations.files import File, files_under, remote_file
from nmfprep.formats.locations.remote import submit, together, wait
from nmfprep.formats.locations.urls import below, is_web, local_path

METADATA_NAMES = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
MOST_WEB_CHUNKS = 100_000  # each takes a request to look at

T = TypeVar("T")


def store_at(location: str, *, read_only: bool) -> Store:
    if (path := local_path(location)) is not None:
        return LocalStore(Path(path), read_only=read_only)
    return RemoteStore(location, read_only=read_only)


def store_files(location: str) -> list[File]:
    """Every file of a zarr store. A web server lists nothing, so there the metadata says what to look for."""
    if not is_web(location):
        return files_under(location)
    place = client(location)

    async def look(key: str) -> File | None:
        try:
            return remote_file(below(location, key), await place.info(key), key)
        except FileNotFoundError:
            return None

    return sorted(filter(None, wait(together(look, _possible_keys(location)))))


def _possible_keys(location: str) -> list[str]:
    root = zarr.open(store_at(location, read_only=True), mode="r")
    nodes = [root]
    if isinstance(root, zarr.Group):
        if root.metadata.consolidated_metadata is None:
            raise InputError(
                f"{location} is a zarr group without consolidated metadata, and a web server cannot list "
                "its arrays. Give the URL of one array, or run zarr.consolidate_metadata on the store."
            )
        nodes += [node for _, node in root.members(max_depth=None)]
    names = METADATA_NAMES[:1] if root.metadata.zarr_format == 3 else METADATA_NAMES[1:]
    keys = [f"{node.path}/{name}" for node in nodes for name in names]
    for array in (node for node in nodes if isinstance(node, zarr.Array)):
        sizes = zip(array.shape, array.shards or array.chunks, strict=True)
        grid = [math.ceil(size / step) for size, step in sizes]
        if len(keys) + math.prod(grid) > MOST_WEB_CHUNKS:
            raise InputError(
                f"{location} is a zarr store of over {MOST_WEB_CHUNKS:,} chunks, and a web server cannot "
                "list them. Give its address in the object store, such as s3://, or download it."
            )
        keys += [f"{array.path}/{array.metadata.encode_chunk_key(i)}" for i in product(*map(range, grid))]
    return [key.lstrip("/") for key in keys]


async def _done(request: Coroutine[Any, Any, T]) -> T:
    """zarr has an event loop of its own."""
    return await asyncio.wrap_future(submit(request))


class RemoteStore(Store):
    """Keys are literal, and passing faults are retried. Pickled, it holds no connection and no credential."""

    supports_writes = True
    supports_deletes = True
    supports_listing = True

    def __init__(self, location: str, read_only: bool = False) -> None:
        super().__init__(read_only=read_only)
        self.location, self._client = location, client(location)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.location, self.read_only)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and self.__reduce__() == other.__reduce__()

    def __repr__(self) -> str:
        return self.location

    def with_read_only(self, read_only: bool = False) -> Self:
        return type(self)(self.location, read_only)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        start = stop = None
        if isinstance(byte_range, RangeByteRequest):
            start, stop = byte_range.start, byte_range.end
        elif isinstance(byte_range, OffsetByteRequest):
            start = byte_range.offset
        elif byte_range is not None:
            start = -byte_range.suffix
        try:
            return prototype.buffer.from_bytes(await _done(self._client.read(key, start, stop)))
        except (FileNotFoundError, IsADirectoryError):
            return None

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await together(lambda wanted: self.get(wanted[0], prototype, wanted[1]), key_ranges)

    async def getsize(self, key: str) -> int:
        return (await _done(self._client.info(key)))["size"]

    async def exists(self, key: str) -> bool:
        try:
            await self.getsize(key)
        except (FileNotFoundError, IsADirectoryError):
            return False
        return True

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()
        await _done(self._client.write(key, value.to_bytes()))

    async def delete(self, key: str) -> None:
        self._check_writable()
        await _done(self._client.delete([key]))

    async def delete_dir(self, prefix: str) -> None:
        self._check_writable()
        await _done(self._client.delete_tree(f"{prefix}/"))

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        folder = prefix.strip("/")
        for name in await _done(self._client.files(folder)):
            yield f"{folder}/{name}".lstrip("/")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await _done(self._client.names(prefix.strip("/"))):
            yield name

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")
