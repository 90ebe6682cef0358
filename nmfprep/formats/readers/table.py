"""A matrix in a CSV or TSV file, among the titles, headers and labels that people put around it."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from nmfprep.core.blocks import Floats
from nmfprep.core.errors import InputError
from nmfprep.formats.bands import with_wavelengths
from nmfprep.formats.locations.files import File, first_bytes, size_text
from nmfprep.formats.locations.urls import base_name
from nmfprep.formats.readers.cells import Row, decimal_mark, is_text, number, sample, split_rows
from nmfprep.formats.readers.container import open_container
from nmfprep.formats.readers.text import decode
from nmfprep.formats.readers.variables import LINE_NAMES, SAMPLE_NAMES, loaded_variable
from nmfprep.formats.source import Scene, Source
from nmfprep.options.reading import Reading

MAX_TABLE_BYTES = 500 * 10**6
LONG_RUN = 8  # this many numbers are not in order by chance

_WAVELENGTH = re.compile(r"(wave ?(?:length|number)s?|wvl|wl|lambda|λ)(?:[ _(\[/]+([^)\]]*).*)?")
_LABEL = re.compile(r"|#|unnamed: 0|(.*[ _])?(id|index|name|label|class)|no\.?|pixel|sample|spectrum|band")
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?")
_UNIT = re.compile(r"\s*(nm|um|µm|μm)$")
_QUANTITY = re.compile(r"[-+(<>=$€£\"]*\s?[0-9][0-9.,]*(\s[^0-9]{1,6}|[-%)$€£\"]+)?")


@dataclass(frozen=True)
class Table:
    values: Floats
    row_names: tuple[str, ...] | None
    column_names: tuple[str, ...] | None
    corner: str  # the heading of the row names, in lower case
    notes: tuple[str, ...]


def open_table(file: File, reading: Reading) -> Source:
    name = base_name(file.location)
    if file.size > MAX_TABLE_BYTES:
        raise InputError(
            f"{name} holds {size_text(file.size)}, and a table may hold {MAX_TABLE_BYTES // 10**6} MB. "
            "Save it as .npy, which is read in parts."
        )
    table = parse_table(decode(first_bytes(file, file.size), name), name, reading)
    heading = _WAVELENGTH.fullmatch(table.corner)
    # "Wavelength" in the corner heads the column below it, unless the row beside it holds the numbers.
    by_rows = bool(heading and table.row_names and not any(map(is_text, table.row_names)))
    matrix = replace(loaded_variable("", table.values), dims=("wavelength", "spectrum") if by_rows else ())
    source = open_container(file.location, "table", [file], [matrix], reading)
    rows, columns = table.row_names, table.column_names
    if by_rows if reading.band_axis is None else reading.band_axis in (0, -2):
        rows, columns = columns, rows
    scene = replace(
        source.scene, row_names=rows, column_names=columns, notes=table.notes + source.scene.notes
    )
    if columns:
        scene = _with_named_wavelengths(scene, columns, heading and heading[2])
        places = [i for i, column in enumerate(columns) if column.lower() in LINE_NAMES + SAMPLE_NAMES]
        if 0 < len(places) < len(columns) - 1:
            flag = f"--drop-bands {','.join(map(str, places))}"
            scene = replace(
                scene, warnings=(f"Some columns are named like coordinates. If they are, give {flag}.",)
            )
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(table.values[:, 0])
    if len(steps) >= LONG_RUN and steps[0] and (steps == steps[0]).all() and rows is table.row_names:
        warning = "The first column rises in even steps. If it is an index or an axis, give --drop-bands 0."
        scene = replace(scene, warnings=(*scene.warnings, warning))
    return replace(source, scene=scene)


def _with_named_wavelengths(scene: Scene, names: Sequence[str], units: str | None) -> Scene:
    """Take the names of the bands for their wavelengths, if they are numbers that do more than count."""
    bare = [_UNIT.sub("", name).replace(",", ".") for name in names]
    centres = np.array([number(name, ".") for name in bare], float)
    if not np.isfinite(centres).all() or (centres[0] in (0, 1) and (np.diff(centres) == 1).all()):
        return scene
    stated = _UNIT.search(names[0])
    return with_wavelengths(scene, len(names), centres, stated[1] if stated else units)


def parse_table(text: str, name: str, reading: Reading) -> Table:
    delimiter, rest = split_rows(text, name)
    rows = sample(rest)
    numeric = [row for row in rows if any(cell.strip() and not is_text(cell) for cell in row.cells)]
    if not numeric:
        raise InputError(f"{name} holds no numbers that can be read. Is it a table, with one row per line?")
    # The later rows win a tie, since titles come first. A delimiter at the end of each line adds no column.
    width = Counter(len(row.cells) for row in reversed(numeric)).most_common(1)[0][0]
    width = max(_filled(row) for row in rows if len(row.cells) == width)
    header, body, notes = _split_header(rows, width, name, reading.csv_header)
    mark = {"point": ".", "comma": ","}.get(reading.csv_decimal) or decimal_mark(body, delimiter, name)

    headings = [cell.strip() for cell in header.cells[:width]] if header else []
    if headings and len(headings) < width:  # R gives the row names no heading
        headings.insert(0, "")
    labels = [column for column in range(width) if _holds_labels(body, column, headings)]
    columns = [column for column in range(width) if column not in labels]
    if not columns:
        raise InputError(f"{name} has no column of numbers.")
    if header:
        notes.append(f"Took line {header.line} for the names of the columns.")
    if labels:
        which = ", ".join(
            repr(headings[c]) if headings and headings[c] else f"column {c + 1}" for c in labels
        )
        notes.append(f"Took {which} for labels of the rows, and not for data.")
    values, row_names, skipped = _read_rows(chain(body, rest), width, labels, columns, mark, name)
    if skipped:
        notes.append(f"Left out the closing text or totals from line {skipped} on.")
    return Table(
        values=values,
        row_names=tuple(row_names) if labels else None,
        column_names=tuple(headings[column] for column in columns) if headings else None,
        corner=headings[labels[0]].lower() if headings and labels else "",
        notes=tuple(notes),
    )


def _filled(row: Row) -> int:
    """The number of cells up to the last that is not blank."""
    return next(i for i in range(len(row.cells), 0, -1) if row.cells[i - 1].strip())


def _is_remark(row: Row, width: int) -> bool:
    """Whether a row is a title or a footnote: it starts with text, and does not span the table."""
    filled = [cell for cell in row.cells if cell.strip()]
    spans = width - 1 <= len(row.cells) and _filled(row) <= width and (len(filled) > 1 or width <= 2)
    return is_text(filled[0]) and not spans


def _split_header(
    rows: list[Row], width: int, name: str, asked: str
) -> tuple[Row | None, list[Row], list[str]]:
    """The header if there is one, the rows of data, and a note on any lines above them."""
    start = next((i for i, row in enumerate(rows) if not _is_remark(row, width)), len(rows))
    # Of several rows of words, the one with the most names is the header; the rest are titles and units.
    end = next((i for i in range(start, len(rows)) if not _is_words(rows[i])), len(rows))
    header = None
    if asked == "no":
        end = start
    elif end > start:
        header = max(rows[start:end], key=lambda row: sum(bool(cell.strip()) for cell in row.cells))
        if _filled(header) < width - 1:
            header = None
    if (
        not header
        and asked != "no"
        and end < len(rows)
        and (asked == "yes" or _is_header(rows[end:], width, name))
    ):
        header, end = rows[end], end + 1
    if end == len(rows):
        raise InputError(f"{name} has no rows of numbers below its header.")
    if header and not (width - 1 <= len(header.cells) and _filled(header) <= width):
        raise InputError(f"{name}, line {header.line}: {len(header.cells)} names for {width} columns.")
    above = [str(row.line) for row in rows[:end] if row is not header]
    return (
        header,
        rows[end:],
        [f"Left out the text above the data, on line {', '.join(above)}."] if above else [],
    )


def _is_words(row: Row) -> bool:
    return any(map(is_text, row.cells)) and all(is_text(cell) or not cell.strip() for cell in row.cells)


def _is_header(rows: list[Row], width: int, name: str) -> bool:
    """Whether a first row with numbers in it is a header, such as one of wavelengths. Doubt is refused."""
    first, below = rows[0], [row for row in rows[1:] if len(row.cells) >= width]
    if not below:
        return False
    numeric = [c for c in range(min(width, len(first.cells))) if not _holds_labels(below, c, [])]
    words = sum(is_text(first.cells[c]) for c in numeric)
    corner = first.cells[0].strip().lower()
    heads_labels = _LABEL.fullmatch(corner) or _WAVELENGTH.fullmatch(corner)
    if 2 * words > len(numeric) or (heads_labels and (corner or 0 not in numeric)):
        return True
    grid = np.array([[_either(row.cells[c]) for c in numeric] for row in [first, *below]])
    top, others = grid[0][np.isfinite(grid[0])], grid[1:, np.isfinite(grid[0])]
    with np.errstate(invalid="ignore", over="ignore"):
        steps, fractions = np.diff(top), np.count_nonzero(others % 1 > 0) / max(1, others.size)
        ordered = len(top) > 1 and abs(np.sign(steps).sum()) == len(steps)
        unlike = ordered and (np.sign(np.diff(others)) == np.sign(steps)).all(axis=1).mean() < 0.5
    numbering = [cell.strip() for cell in first.cells[0 if corner else 1 : width]]
    counts = ordered and numbering == [str(i) for i in range(len(numbering))]
    if counts and (not corner or (fractions and len(top) > 2)):
        return True  # as pandas names columns that have no names
    signs = (
        not corner,
        fractions > 0.5 and (counts or (len(top) > 2 and not (top % 1).any())),  # whole, above fractions
        (top.min(initial=np.inf) / 2 > np.nan_to_num(others)).all(),  # far above all the data
        unlike and (len(top) >= LONG_RUN or (len(top) > 2 and np.allclose(steps, steps[0]))),
    )
    if words or (ordered and any(signs)):
        shown = ", ".join(cell.strip()[:20] for cell in first.cells[:4])
        raise InputError(
            f"{name}, line {first.line} ({shown}, …) may be a header or data. "
            "Give --csv-header yes or --csv-header no."
        )
    return False


def _either(cell: str) -> float:
    return next((value for mark in ".," if (value := number(cell, mark)) is not None), math.nan)


def _holds_labels(rows: Sequence[Row], column: int, headings: Sequence[str]) -> bool:
    """Whether a column is mostly text, or is the first and has the heading of an index or an axis."""
    if column == 0 and headings:
        heading = headings[0].lower()
        if _LABEL.fullmatch(heading) or _WAVELENGTH.fullmatch(heading):
            return True
    cells = [row.cells[column] for row in rows if column < len(row.cells) and row.cells[column].strip()]
    # A number with a unit or a sign of its own is data that cannot be read, and must not be dropped quietly.
    return 2 * sum(is_text(cell) and not _QUANTITY.fullmatch(cell.strip()) for cell in cells) > len(cells)


def _read_rows(
    rows: Iterable[Row], width: int, labels: list[int], columns: list[int], mark: str, name: str
) -> tuple[Floats, list[str], int | None]:
    """The values, the names of the rows, and the line at which any closing text starts."""
    values, names = [], []
    closing: Row | None = None
    for row in rows:
        is_total = _TOTAL.fullmatch(row.cells[0].strip().lower())
        if is_total or (is_text(row.cells[0]) and _filled(row) == 1 and len(columns) > 1):
            closing = closing or row
            continue
        if closing:
            raise InputError(f"{name}, line {closing.line}: {closing.cells[0][:40]!r} stands among the data.")
        if len(row.cells) < width or _filled(row) > width:
            raise InputError(
                f"{name}, line {row.line} has {len(row.cells)} cells, where others have {width}."
            )
        values.append(_numbers(row, columns, mark, name))
        names += [row.cells[column].strip() for column in labels[:1]]
    return np.array(values).reshape(-1, len(columns)), names, closing.line if closing else None


def _numbers(row: Row, columns: list[int], mark: str, name: str) -> Floats:
    cells = [row.cells[column] for column in columns]
    if mark == "." and "_" not in "".join(cells):  # Python would read 1_000
        with suppress(ValueError):
            return np.array(cells, np.float64)
    values = [number(cell, mark) for cell in cells]
    if None in values:
        place = values.index(None)
        hint = "Leave a missing value empty." if is_text(cells[place]) else "See --csv-decimal."
        raise InputError(
            f"{name}, line {row.line}, column {columns[place] + 1}: "
            f"{cells[place][:40]!r} is not a number. {hint}"
        )
    return np.array(values, np.float64)
