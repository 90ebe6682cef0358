"""Matrix Market, and the folders of 10x Genomics, which keep features × barcodes in it."""

import gzip
import io
from dataclasses import replace

from scipy.io import mminfo, mmread

from nmfprep.core.errors import InputError
from nmfprep.core.notes import Note
from nmfprep.formats.locations.files import File, find_file, first_bytes, refuse_loading
from nmfprep.formats.locations.urls import base_name, beside, suffix
from nmfprep.formats.readers.containers.contents import Contents
from nmfprep.formats.readers.containers.variables import loaded_variable
from nmfprep.formats.readers.text import decode
from nmfprep.formats.source import Source
from nmfprep.options.reading import Reading

ENTRY_BYTES = 32  # in memory, while the entries are sorted into rows


def open_matrix_market(file: File, reading: Reading) -> Source:
    refuse_loading(file.location, file.size)
    content = _content(file)
    height, _, entries, *_ = mminfo(io.BytesIO(content))
    refuse_loading(file.location, ENTRY_BYTES * max(height, entries))
    matrix = mmread(io.BytesIO(content))
    barcodes, features = _beside(file, "barcodes"), _beside(file, "features") or _beside(file, "genes")
    if not (barcodes and features):
        return Contents(file.location, "Matrix Market", [file], [loaded_variable("", matrix)]).open_picked(
            reading
        )

    cells, genes = _names(barcodes, 0), _names(features, 1)
    if matrix.shape not in ((len(genes), len(cells)), (len(cells), len(genes))):
        raise InputError(
            f"{base_name(file.location)} is {matrix.shape[0]} × {matrix.shape[1]}, but the 10x lists beside it "
            f"name {len(genes)} features and {len(cells)} barcodes."
        )
    variable = loaded_variable("", matrix.T if matrix.shape[0] == len(genes) else matrix)
    contents = Contents(file.location, "10x Matrix Market", [file, barcodes, features], [variable])
    source = contents.open(
        variable,
        reading.band_axis,
        Note("picked-array", "Read one row for each barcode, and one column for each feature."),
    )
    rows, columns = (genes, cells) if reading.band_axis in (0, -2) else (cells, genes)
    return replace(source, scene=replace(source.scene, row_names=rows, column_names=columns))


def _content(file: File) -> bytes:
    content = first_bytes(file, file.size)
    return gzip.decompress(content) if suffix(file.location) == ".gz" else content


def _beside(file: File, part: str) -> File | None:
    """Archives such as GEO put the sample's name before that of each file."""
    prefix = base_name(file.location).rpartition("matrix.mtx")[0]
    found = (find_file(beside(file.location, f"{prefix}{part}{ending}")) for ending in (".tsv.gz", ".tsv"))
    return next(filter(None, found), None)


def _names(file: File, column: int) -> tuple[str, ...]:
    rows = (
        line.split("\t") for line in decode(_content(file), base_name(file.location)).splitlines() if line
    )
    return tuple(row[min(column, len(row) - 1)] for row in rows)
