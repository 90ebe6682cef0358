"""One zarr group of the store: a stage's arrays, and the record that marks it finished."""

import hashlib
import json
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from nmfprep.core.errors import DamageError
from nmfprep.store import in_place, legacy
from nmfprep.store.chunks import ZSTD_LEVEL, Layout, Place
from nmfprep.store.folder import METADATA, Bytes, Folder, object_sizes, open_folder, read_object, store_errors
from nmfprep.store.strict import checked_bytes, damage, strict_store

FORMAT_VERSION = 2  # of the manifest and of every record. `legacy` reads the earlier ones.
CHUNK_BYTES = 8 * 2**20  # of the arrays that are written whole
COPIED_BYTES = 2**22  # A larger array is written and read without zarr, which would copy it twice.
_ARRAY_METADATA = re.compile(r"[^/.]+/zarr\.json")

# Byte for byte as every release writes it, so that opening a store changes nothing.
EMPTY_GROUP = json.dumps({"zarr_format": 3, "node_type": "group", "attributes": {}}, indent=1).encode()

Shape = tuple[int, ...]


def group_metadata(attributes: dict[str, Any], **more: Any) -> bytes:
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes, **more}
    return json.dumps(document, allow_nan=False).encode()  # With an indent, it would take ten times as long.


def _checksum(record: dict[str, Any], sizes: dict[str, int]) -> str:
    """A digest of a record, and of the names and sizes of its group's objects."""
    stored = json.loads(
        json.dumps({name: value for name, value in record.items() if name not in legacy.CHECKSUM_KEYS})
    )
    return hashlib.sha256(json.dumps([stored, sizes], sort_keys=True).encode()).hexdigest()[:16]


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
        """The group's attributes, in today's shape whichever release wrote them."""
        stage = self.path.rpartition("/")[2].partition("-")[0]
        return legacy.record(stage, self._stored_record, self._listed_arrays)

    @cached_property
    def _stored_record(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self.read_file(METADATA) or b"")["attributes"])
        except (ValueError, KeyError, TypeError):
            raise damage(f"{self.path}/{METADATA} is missing or unreadable") from None

    def finish(self, record: dict[str, Any], sizes: dict[str, int] | None = None) -> None:
        """Write the record, with what `is_whole` needs. A caller that knows the `sizes` saves a listing."""
        in_place.settle(self.location, self.path)
        sizes = self.sizes() if sizes is None else sizes
        # The names are joined, as netCDF has no attribute for a list of texts.
        arrays = " ".join(sorted({key.partition("/")[0] for key in sizes}))
        record = {**record, "arrays": arrays, "format_version": FORMAT_VERSION}
        self.write_file(METADATA, group_metadata({**record, "checksum": _checksum(record, sizes)}))
        for cached in ("record", "_stored_record"):
            vars(self).pop(cached, None)

    def is_whole(self) -> bool:
        """Whether it is finished, and has lost nothing since. This takes a listing, and reads no chunk."""
        try:
            return self.record.get("checksum", "") in (None, _checksum(self._stored_record, self.sizes()))
        except DamageError:
            return False

    def sizes(self) -> dict[str, int]:
        """List the size of each object of the arrays."""
        listed = object_sizes(self.location, self.path)
        documents = {key: size for key, size in listed.items() if _ARRAY_METADATA.fullmatch(key)}
        if encoding := in_place.encoding_of(self.path):
            listed = object_sizes(self.location, in_place.RESULT)
        elif self.path == in_place.RESULT and in_place.chunks_among(listed, "v2"):
            encoding = in_place.encoding_in_use(self.folder)
        chunks = in_place.chunks_among(listed, encoding or in_place.DEFAULT_ENCODING).items()
        return documents | {
            key: size for key, size in chunks if f"{key.split('/')[0]}/{METADATA}" in documents
        }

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
        """The arrays that a finished group was written with."""
        return self.record["arrays"].split()

    def _listed_arrays(self) -> list[str]:
        with store_errors(self.location, "read"):
            return [name for name in self.folder.names(self.path) if "." not in name]

    def create(self, name: str, shape: Shape, dtype: Any, chunks: Shape, **description: Any) -> None:
        """Declare an array for tasks to write. `_declare` takes the ``description``."""
        with self._drafting(name) as draft:
            _declare(draft, self.path, shape, dtype, chunks, **description)

    def put(self, name: str, values: Any, **description: Any) -> None:
        """Write a whole array."""
        values = np.asarray(values)
        # The chunks are of nearly equal height, as the last one is stored at its full size however little it holds.
        count = max(1, math.ceil(values.nbytes / CHUNK_BYTES))
        chunks = (math.ceil(len(values) / count), *values.shape[1:]) if values.ndim else ()
        description.setdefault("compress", values.dtype == bool)
        if _is_large(values.shape, values.dtype):
            self.create(name, values.shape, values.dtype, chunks, **description)
            with self.writing() as writer:
                writer.write(name, (slice(None),), values)
            return
        with self._drafting(name) as draft:
            _declare(draft, self.path, values.shape, values.dtype, chunks, **description)[...] = values

    @contextmanager
    def _drafting(self, name: str) -> Iterator[MemoryStore]:
        """zarr works in memory, so that each object of the array costs one request."""
        objects: dict[str, Any] = {}
        yield MemoryStore(objects)
        self._opened.pop(name, None)
        self._layouts.pop(name, None)
        for key, data in objects.items():
            in_place.write(self.location, self.path, f"{name}/{key}", [data.as_numpy_array()])

    @contextmanager
    def writing(self) -> Iterator["Writer"]:
        """Give a task a writer. It must write whole objects, which no other task writes."""
        writer = Writer(self)
        yield writer
        if writer.waiting:
            raise ValueError(f"Only a part of these shards was written: {sorted(writer.waiting)}")

    @cached_property
    def _opened(self) -> dict[str, zarr.Array]:
        """A task has a handle of its own, so it reads an array's metadata once and never sees a stale one."""
        return {}

    @cached_property
    def _layouts(self) -> dict[str, Layout]:
        return {}

    @cached_property
    def _indexes(self) -> dict[str, np.ndarray]:
        return {}

    def array(self, name: str) -> zarr.Array:
        if name not in self._opened:
            with store_errors(self.location, "read"):
                try:
                    store, path = strict_store(self.location), f"{self.path}/{name}"
                    self._opened[name] = zarr.open_array(store, path=path, mode="r", zarr_format=3)
                except (FileNotFoundError, ValueError, KeyError, TypeError):
                    raise damage(f"{self.path}/{name}/{METADATA} is missing or unreadable") from None
        return self._opened[name]

    def layout(self, name: str) -> Layout:
        if name not in self._layouts:
            self._layouts[name] = Layout.of(self.array(name))
        return self._layouts[name]

    def read(self, name: str, index: Any = ...) -> Any:
        """Read an array, or a part of it. One chunk, or a large whole, is read without zarr: see `chunks`."""
        array = self.array(name)
        with store_errors(self.location, "read"):
            try:
                layout = self.layout(name)
                place = _only_chunk(layout, index)
                if place is not None:
                    values: Any = self._read_chunk(name, layout, place)
                elif index is ... and _is_large(layout.shape, layout.dtype):
                    values = np.empty(layout.shape, layout.dtype)
                    for place in layout.places(()) or ():
                        values[layout.window(place)] = self._read_chunk(name, layout, place)
                else:
                    values = array[index]
                return np.require(values, requirements=["C", "W"])
            except (ValueError, RuntimeError) as error:
                raise damage(f"a chunk of {self.path}/{name} cannot be decoded ({error})") from None

    def _read_chunk(self, name: str, layout: Layout, place: Place) -> np.ndarray:
        outer, inner = layout.locate(place)
        key = in_place.true_key(f"{self.path}/{name}/{layout.object_key(outer)}")
        if layout.shards is None:
            return layout.decode(checked_bytes(key, read_object(self.location, key)), place)
        if key not in self._indexes:
            index = read_object(self.location, key, 0, layout.index_bytes)
            self._indexes[key] = layout.decode_index(checked_bytes(key, index))
        start, length = self._indexes[key][inner].tolist()
        return layout.decode(
            checked_bytes(key, read_object(self.location, key, start, start + length)), place
        )


def _is_large(shape: Shape, dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "biuf" and math.prod(shape) * dtype.itemsize > COPIED_BYTES


def _only_chunk(layout: Layout, index: Any) -> Place | None:
    """The chunk of numbers that is exactly this index, if there is one."""
    index = () if index is ... else index
    if layout.dtype.kind not in "biuf" or not layout.shape or not isinstance(index, tuple):
        return None
    places = all(isinstance(part, slice) for part in index) and layout.places(index)
    return places[0] if places and len(places) == 1 else None


def _declare(
    store: MemoryStore,
    group_path: str,
    shape: Shape,
    dtype: Any,
    chunks: Shape,
    *,
    dims: tuple[str, ...] | None = None,
    attributes: dict[str, Any] | None = None,
    compress: bool = False,
    shards: Shape | None = None,
) -> zarr.Array:
    """``shards`` is the shape of an object, which is made of whole chunks."""
    sharding: Any = None if shards in (None, chunks) else {"shape": shards, "index_location": "start"}
    keys: Any = {"name": "v2", "separator": "."} if in_place.encoding_of(group_path) == "v2" else None
    return zarr.create_array(
        store,
        shape=shape,
        dtype=dtype,
        chunks=tuple(max(1, size) for size in chunks),
        shards=sharding,
        chunk_key_encoding=keys,
        compressors=[ZstdCodec(level=ZSTD_LEVEL), Crc32cCodec()] if compress else [Crc32cCodec()],
        fill_value=np.nan if np.dtype(dtype).kind == "f" else 0,
        dimension_names=dims,
        attributes=attributes,
        config={"write_empty_chunks": True},
    )


class Writer:
    """Takes whole chunks in any order, and writes each object once it has all of that object's chunks."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self.waiting: dict[tuple[str, Place], dict[Place, list[Bytes]]] = defaultdict(dict)

    def write(self, name: str, index: tuple[slice, ...], values: np.ndarray) -> None:
        """``values`` may be held until their object is written, and must not be changed."""
        group, layout = self.group, self.group.layout(name)
        if not (places := layout.places(index)):
            raise ValueError(f"{index} is not whole chunks of {name}.")
        corner = [part.start for part in layout.window(places[0])]
        for place in places:
            window = zip(layout.window(place), corner, strict=True)
            chunk = values[tuple(slice(part.start - start, part.stop - start) for part, start in window)]
            outer, inner = layout.locate(place)
            self.waiting[name, outer][inner] = layout.encode(chunk)
            if len(self.waiting[name, outer]) == layout.chunks_in(outer):
                parts = layout.assemble(self.waiting.pop((name, outer)))
                in_place.write(group.location, group.path, f"{name}/{layout.object_key(outer)}", parts)
