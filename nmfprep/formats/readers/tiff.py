"""The directories of a TIFF file: where its pages are, and how long the file should be.

GDAL opens a file that was cut short. It fails only on reaching a missing block, and if the directory
was written last, it quietly does without the scale, the nodata value or the mask.
"""

import os
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

_VALUE_BYTES = {3: 2, 4: 4, 5: 8, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 16: 8, 17: 8, 18: 8}  # else 1
_SUBFILE_TYPE, _OVERVIEW_OR_MASK = 254, 0b101
_BLOCK_TAGS = {273: 279, 324: 325}  # the offsets of strips and of tiles, and the tags of their lengths


class Layout(NamedTuple):
    missing_end: int | None  # where the first part that is not in the file should end; None if it is whole
    pages: list[int]  # the offsets of the directories that are no overview and no mask


def tiff_layout(stream: IO[bytes]) -> Layout:
    size, pages = stream.seek(0, os.SEEK_END), list[int]()
    return Layout(next((end for end in _ends(stream, pages) if end > size), None), pages)


def _ends(stream: IO[bytes], pages: list[int]) -> Iterator[int]:
    """The end of each part of the file, before that part is read. ``pages`` is filled on the way."""

    def read(offset: int, dtype: str | np.dtype, count: int = 1) -> np.ndarray:
        stream.seek(offset)
        return np.frombuffer(stream.read(count * np.dtype(dtype).itemsize), dtype)

    order = "<" if read(0, "S2")[0] == b"II" else ">"
    word, tally = (8, 8) if read(2, f"{order}u2")[0] == 43 else (4, 2)  # BigTIFF's fields are wider
    pointer = f"{order}u{word}"
    entry = np.dtype([("tag", f"{order}u2"), ("type", f"{order}u2"), ("count", pointer), ("value", pointer)])
    link, seen = word, {0}
    while (directory := int(read(link, pointer)[0])) not in seen:
        seen.add(directory)
        first = directory + tally
        yield first
        entries = int(read(directory, f"{order}u{tally}")[0])
        link = first + entries * entry.itemsize
        yield link + word
        arrays = {}
        for index, (tag, kind, count, value) in enumerate(read(first, entry, entries).tolist()):
            width = _VALUE_BYTES.get(kind, 1)
            offset = value if count * width > word else first + (index + 1) * entry.itemsize - word
            yield offset + count * width
            arrays[tag] = (offset, f"{order}u{width}", count)
        if _SUBFILE_TYPE not in arrays or not read(*arrays[_SUBFILE_TYPE])[0] & _OVERVIEW_OR_MASK:
            pages.append(directory)
        for offsets, lengths in _BLOCK_TAGS.items():
            if offsets in arrays and lengths in arrays:
                yield int((read(*arrays[offsets]).astype(np.uint64) + read(*arrays[lengths])).max())
