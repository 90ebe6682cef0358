"""One zarr group of the store: a stage's arrays, and the record that marks it finished."""

import json
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import google_crc32c
import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import WrapperStore

from nmfprep.core.errors import DamageError
from nmfprep.formats.locations.zarr_access import store_at
from nmfprep.store.folder import Folder, open_folder, store_errors

METADATA = "zarr.json"
CHUNK_BYTES = 32 * 2**20  # of the arrays that are written whole
_CHUNK_KEY = re.compile(r".*/c(/[0-9]+)*")
_WRITE_ALL: Any = {"write_empty_chunks": True}


class StrictStore(WrapperStore):
    """We write every chunk, so a missing one is damage: zarr alone would read it as zeros. And zarr would
    not say which chunk fails its checksum, nor raise an error of ours to those who read through xarray."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await super().get(key, prototype, byte_range)
        if byte_range is not None or not _CHUNK_KEY.fullmatch(key):
            return value
        if value is None:
            raise damage(f"the chunk {key} is missing")
        data = value.as_numpy_array()
        if google_crc32c.value(data[:-4]).to_bytes(4, "little") != data[-4:].tobytes():
            raise damage(f"the chunk {key} fails its checksum")
        return value


def damage(what: str) -> DamageError:
    return DamageError(
        f"The store is damaged: {what}. Restore it from a copy, or run again into a new store."
    )


def zarr_store(location: str, *, read_only: bool) -> Any:
    store = store_at(location, read_only=read_only)
    return StrictStore(store) if read_only else store


def group_metadata(attributes: dict[str, Any], **more: Any) -> bytes:
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes, **more}
    return json.dumps(document, indent=1, allow_nan=False).encode()


@dataclass(frozen=True)
class Group:
    """A handle that any process can use. It carries no connection and no credential."""

    location: str
    path: str

    @property
    def folder(self) -> Folder:
        return open_folder(self.location)

    def finished(self) -> bool:
        """The group's own metadata is written last, so its presence is the record of progress."""
        return self.read_file(METADATA) is not None

    @cached_property
    def record(self) -> dict[str, Any]:
        try:
            return json.loads(self.read_file(METADATA) or b"")["attributes"]
        except (ValueError, KeyError, TypeError):
            raise damage(f"{self.path}/{METADATA} is missing or unreadable") from None

    def finish(self, record: dict[str, Any]) -> None:
        self.write_file(METADATA, group_metadata(record))

    def __getstate__(self) -> dict[str, str]:
        return {"location": self.location, "path": self.path}

    def read_file(self, name: str) -> bytes | None:
        with store_errors(self.location, "read"):
            return self.folder.read(f"{self.path}/{name}")

    def write_file(self, name: str, data: bytes) -> None:
        with store_errors(self.location, "write"):
            self.folder.write(f"{self.path}/{name}", data)

    def remove(self, name: str = "") -> None:
        with store_errors(self.location, "write"):
            self.folder.remove(f"{self.path}/{name}")

    def array_names(self) -> list[str]:
        with store_errors(self.location, "read"):
            return [name for name in self.folder.names(self.path) if "." not in name]

    def create(
        self,
        name: str,
        shape: tuple[int, ...],
        dtype: Any,
        chunks: tuple[int, ...],
        dims: tuple[str, ...] | None = None,
        attributes: dict[str, Any] | None = None,
        compress: bool = False,
    ) -> zarr.Array:
        """Declare an array whose chunks carry a checksum. As the root of its own zarr store, it leaves the
        metadata of the groups above it alone."""
        with store_errors(self.location, "write"):
            return zarr.create_array(
                zarr_store(f"{self.location}/{self.path}/{name}", read_only=False),
                shape=shape,
                dtype=dtype,
                chunks=tuple(max(1, size) for size in chunks),
                compressors=[ZstdCodec(level=1), Crc32cCodec()] if compress else [Crc32cCodec()],
                fill_value=np.nan if np.dtype(dtype).kind == "f" else 0,
                dimension_names=dims,
                attributes=attributes,
                config=_WRITE_ALL,
                overwrite=True,
            )

    def put(self, name: str, values: Any, **description: Any) -> None:
        """Write a whole array."""
        values = np.asarray(values)
        height = CHUNK_BYTES * len(values) // values.nbytes if values.ndim and values.size else 1
        chunks = (min(height, len(values)), *values.shape[1:]) if values.ndim else ()
        array = self.create(
            name, values.shape, values.dtype, chunks, compress=values.dtype == bool, **description
        )
        with store_errors(self.location, "write"):
            array[...] = values

    def write(self, name: str, index: tuple[slice, ...], values: np.ndarray) -> None:
        """Write whole chunks that no other task writes."""
        with store_errors(self.location, "write"):
            store = zarr_store(self.location, read_only=False)
            array = zarr.open_array(store, path=f"{self.path}/{name}", mode="r+", zarr_format=3)
            array.with_config(_WRITE_ALL)[index] = values

    @cached_property
    def _opened(self) -> dict[str, zarr.Array]:
        """Lasts as long as this handle, so a task reads an array's metadata once, and never a stale one."""
        return {}

    def array(self, name: str) -> zarr.Array:
        if name not in self._opened:
            with store_errors(self.location, "read"):
                try:
                    store, path = zarr_store(self.location, read_only=True), f"{self.path}/{name}"
                    self._opened[name] = zarr.open_array(store, path=path, mode="r", zarr_format=3)
                except (FileNotFoundError, ValueError, KeyError, TypeError):
                    raise damage(f"{self.path}/{name}/{METADATA} is missing or unreadable") from None
        return self._opened[name]

    def read(self, name: str, index: Any = ...) -> Any:
        array = self.array(name)
        with store_errors(self.location, "read"):
            try:
                return np.require(array[index], requirements=["C", "W"])
            except ValueError as error:
                raise damage(f"a chunk of {self.path}/{name} cannot be decoded ({error})") from None
