"""TIFF. A file of one page is a raster like any other. In a stack, each page is a band.

tifffile lists the pages, and GDAL reads their values and georeferencing.
"""

import io
import logging
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np
import rasterio
import tifffile
from numpy.typing import NDArray

from nmfprep.core.errors import InputError
from nmfprep.core.notes import Note
from nmfprep.formats.locations.files import File, open_file
from nmfprep.formats.locations.gdal_access import companions
from nmfprep.formats.locations.urls import base_name
from nmfprep.formats.readers.binary import refuse_truncated
from nmfprep.formats.readers.containers.contents import Contents, Transposed
from nmfprep.formats.readers.containers.variables import Variable
from nmfprep.formats.readers.rasters.raster import (
    dataset_source,
    open_raster,
    opened,
    with_own_masks,
    with_sidecar,
)
from nmfprep.formats.readers.stacking import stacked
from nmfprep.formats.source import Source, shape_text
from nmfprep.options.reading import Reading

_ANY_SIZE = 2**65  # bytes, beyond every offset and length that a TIFF can state


@dataclass(frozen=True)
class _Pages:
    """Reads (pages, lines, samples)."""

    files: tuple[File, ...]
    offsets: tuple[int, ...]
    dtype: np.dtype[Any]

    def __call__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        pages, ys, xs = index
        values = np.empty([part.stop - part.start for part in index], self.dtype)
        with opened(self.files[0].location, self.files) as first:
            for plane, offset in zip(values, self.offsets[pages], strict=True):
                with _page(first, offset) as page:
                    plane[...] = page.read(1, window=((ys.start, ys.stop), (xs.start, xs.stop)))
        return values


@contextmanager
def _page(first: Any, offset: int) -> Iterator[Any]:
    with rasterio.open(f"GTIFF_DIR:off:{offset}:{first.name}") as page:
        yield page


def open_tiff(file: File, reading: Reading) -> Source:
    name = base_name(file.location)
    descriptions, dimensions = _list_pages(file)
    offsets = list(descriptions)
    if len(offsets) < 2:
        return open_raster(file)
    pages = {}
    with opened(file.location) as first:
        others = companions(file.location, first)
        whole = dataset_source(first, file, others)  # GDAL applies a world file to this alone
        for offset in offsets:
            with _page(first, offset) as page:
                pages[offset] = dataset_source(page, file, others)
    if whole.shape[2] > 1 and len(offsets) == 2 and pages[offsets[1]].shape[1] < whole.shape[1]:
        note = Note("preview", "Left out the second page, a preview.")
        return with_sidecar(whole.noting(note))
    offsets, notes = _bands(name, pages)
    if len(dimensions) > 1:
        listing = " × ".join(f"{size} {key}" for key, size in dimensions.items())
        raise InputError(f"{name} is a hyperstack of {listing}. Save the bands of one slice and one frame.")
    stack = stacked([whole if offset == next(iter(pages)) else pages[offset] for offset in offsets])
    names = _band_names([descriptions[offset] for offset in offsets])
    scene = replace(
        stack.scene.noting(*notes), format="TIFF stack", band_names=stack.scene.band_names or names
    )
    read = _Pages(stack.files, tuple(offsets), stack.dtype)
    lines, samples, count = stack.shape
    if reading.band_axis not in (None, 0, -3):
        # An array of (y, x, band) that was saved without transposing has a page for each line.
        array = Variable("", (count, lines, samples), stack.dtype, read, (1, lines, samples))
        return Contents(file.location, scene.format, stack.files, []).open(array, reading.band_axis, *notes)
    guess = Note(
        "band-axis", f"Took its {count} pages for the bands.", "If they are lines, give --band-axis 2."
    )
    description = descriptions[offsets[0]]  # tifffile writes an array's shape there, and its axes if known
    is_in_doubt = '"shape"' in description and '"axes"' not in description and lines != samples
    if reading.band_axis is not None or not is_in_doubt:
        scene = scene.noting(guess)
    elif count != lines:
        scene = scene.warning(guess)
    else:
        raise InputError(
            f"{name} is an array of {shape_text((count, lines, samples))} and does not say which axis holds "
            f"the bands. Give --band-axis 0 ({count} bands) or --band-axis 2 ({samples} bands)."
        )
    if next(iter(pages)) in offsets:  # GDAL gives the file's mask to its first page.
        stack = with_own_masks(stack, [whole])
    return with_sidecar(replace(stack, scene=scene, read=Transposed(read, (1, 2, 0), 3)))


def _bands(name: str, pages: dict[int, Source]) -> tuple[list[int], list[Note]]:
    """The pages that are bands, and a note on any that is not."""
    (shape, count), *_ = (shapes := Counter(page.shape for page in pages.values())).most_common()
    odd = [other for other in shapes if other != shape]
    has_preview = len(pages) - count == 1 and count > 1 and odd[0][0] * odd[0][1] <= shape[0] * shape[1]
    if shape[2] != 1 or (odd and not has_preview):
        listing = ", ".join(f"{times} of {shape_text(size)}" for size, times in shapes.items())
        raise InputError(
            f"{name} holds {len(pages)} separate images ({listing}). The pages of a cube have one size and "
            "one band each. Save the image that you want as a file of its own."
        )
    notes = [
        Note("preview", f"Left out a page of {shape_text(other)}, which looks like a preview.")
        for other in odd
    ]
    return [offset for offset, page in pages.items() if page.shape == shape], notes


def _band_names(descriptions: list[str]) -> tuple[str, ...] | None:
    """The channels of OME-TIFF, or each page's own description."""
    channels = _ome_elements(descriptions[0], "Channel")
    for key, unit in (("EmissionWavelength", " nm"), ("Name", "")):
        found = [channel[key] + unit for channel in channels if key in channel]
        if len(found) == len(descriptions):
            return tuple(found)
    is_own = len(set(descriptions)) == len(descriptions) and all(0 < len(text) < 100 for text in descriptions)
    return tuple(descriptions) if is_own else None


def _ome_elements(description: str, name: str) -> list[dict[str, str]]:
    """The attributes of each XML element of this name, up to the first fault in the XML."""
    parser: Any = ElementTree.XMLPullParser(["start"])
    parser.feed(description)
    found = []
    with suppress(ElementTree.ParseError):
        for _, element in parser.read_events():
            if element.tag.rpartition("}")[2] == name:
                found.append(element.attrib)
    return found


def _list_pages(file: File) -> tuple[dict[int, str], dict[str, int]]:
    """The description of each page by its offset, and the dimensions along which ImageJ or OME stacks the pages.

    Overviews and masks are no pages. A truncated file is refused here, because GDAL would open it, and
    might silently do without its scale, its nodata value or its mask.
    """
    with _opened_strictly(file) as tiff:
        descriptions, seen = {}, set()
        for page in tiff.pages:
            if page.offset in seen:  # The chain of pages is circular.
                break
            seen.add(page.offset)
            refuse_truncated(file, _end_of(page))
            if not (page.is_reduced or page.is_mask):
                descriptions[page.offset] = page.description
        if len(descriptions) < 2:
            return descriptions, {}
        stated = tiff.imagej_metadata or next(iter(_ome_elements(tiff.pages.first.description, "Pixels")), {})
    keys = ("channels", "slices", "frames", "SizeC", "SizeZ", "SizeT")
    return descriptions, {key: int(stated[key]) for key in keys if int(stated.get(key, 1)) > 1}


def _end_of(page: Any) -> int:
    """The place in the file just after the last of a page's blocks and tags."""
    blocks = zip(page.dataoffsets, page.databytecounts, strict=False)
    inline = page.parent.tiff.offsetsize  # A value of this many bytes lies in the tag itself.
    tags = [(tag.valueoffset, tag.valuebytecount) for tag in page.tags if tag.valuebytecount > inline]
    return max(map(sum, [*blocks, *tags]), default=0)


class _StrictStream(io.RawIOBase):
    """Refuses a read past the end, and keeps any error, because tifffile catches some and goes on."""

    def __init__(self, stream: IO[bytes], file: File) -> None:
        self.stream, self.file, self.position = stream, file, 0
        self.error: Exception | None = None

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.file.size)[whence]
        return self.position

    def read(self, count: int = -1) -> bytes:
        try:
            refuse_truncated(self.file, self.position + count)
            self.stream.seek(self.position)
            content = self.stream.read(count)
        except Exception as error:
            self.error = self.error or error
            raise
        self.position += len(content)
        return content

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        view[:] = self.read(len(view))
        return len(view)


@contextmanager
def _opened_strictly(file: File) -> Iterator[Any]:
    """tifffile logs and skips whatever lies beyond the end of a file. It is not told the size, so it skips nothing."""
    logger, thread = logging.getLogger("tifffile"), threading.get_ident()

    def is_from_another_thread(record: logging.LogRecord) -> bool:
        return record.thread != thread

    with open_file(file.location) as raw:
        stream: Any = _StrictStream(raw, file)
        logger.addFilter(is_from_another_thread)  # It also remarks on sound tags, such as GDAL's nodata.
        try:
            with tifffile.TiffFile(
                stream, size=_ANY_SIZE, is_lsm=False, is_ndpi=False, is_scanimage=False
            ) as tiff:
                yield tiff
        finally:
            logger.removeFilter(is_from_another_thread)
            if stream.error:
                raise stream.error
