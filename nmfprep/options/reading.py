"""How the input is read and cleaned."""

import math
import re
from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from nmfprep.options.base import Options, option
from nmfprep.options.limits import MOST_ENTRIES

FILE_OPTIONS = ("mask", "dark", "white")

_INDEX = r"[0-9]{1,12}"
_CENTRE = r"-?[0-9]{1,12}(?:\.[0-9]*)?"


def _parts(text: str | None) -> list[str]:
    return [part.strip() for part in text.split(",")] if text else []


def _fill_values(text: str | None) -> list[float]:
    try:
        values = [float(part) for part in _parts(text)]
    except ValueError:
        raise ValueError("should be a number, or numbers separated by commas") from None
    return [value for value in values if math.isfinite(value)]  # the others are gaps in any case


def _ranges(text: str | None, pattern: str, what: str) -> list[tuple[float, float]]:
    matches = [re.fullmatch(pattern, part) for part in _parts(text)]
    if not all(matches):
        raise ValueError(f"should be {what}")
    return [(float(match[1]), float(match[2] or match[1])) for match in matches if match]


def _band_ranges(text: str | None) -> list[tuple[int, int]]:
    what = "ranges from low to high, such as 0-4,107"
    ranges = _ranges(text, rf"({_INDEX})(?:\s*-\s*({_INDEX}))?", what)
    if any(first > last for first, last in ranges):
        raise ValueError(f"should be {what}")
    return [(int(first), int(last)) for first, last in ranges]


def _wavelength_ranges(text: str | None) -> list[tuple[float, float]]:
    """Infrared ranges are written from high to low, and a Raman shift or an energy loss may be negative."""
    ranges = _ranges(text, rf"({_CENTRE})\s*-\s*({_CENTRE})", "ranges such as 1340-1445,1790-1955")
    return [(min(ends), max(ends)) for ends in ranges]


def _window_slices(text: str | None) -> list[slice]:
    matches = [re.fullmatch(rf"({_INDEX})?\s*:\s*({_INDEX})?", part) for part in _parts(text)]
    slices = [slice(int(m[1] or 0), int(m[2]) if m[2] else None) for m in matches if m]
    if not len(slices) == len(matches) <= 2 or any(s.stop is not None and s.stop <= s.start for s in slices):
        raise ValueError("should be lines and samples as nonempty START:STOP, such as 0:500,100:400")
    return slices


def _text_for(parse: Callable[[str], object]) -> BeforeValidator:
    """Keep an option as the text of its flag, once ``parse`` has accepted it."""

    def validate(value: Any) -> str | None:
        if value is None:
            return None
        parts = value if isinstance(value, list | tuple) else [value]
        text = ",".join(str(part).strip() for part in parts)
        if text.count(",") >= MOST_ENTRIES:
            raise ValueError(f"should have at most {MOST_ENTRIES:,} entries")
        parse(text)
        return text or None

    return BeforeValidator(validate, json_schema_input_type=str | float | None)


class Reading(Options):
    """How the input is read and cleaned."""

    variable: str | None = option(None, "The array to read, in a file that holds several.", "NAME")
    band_axis: int | None = option(
        None, "The axis of the array that holds the bands, from 0. In a matrix, 0 is the rows.", "AXIS"
    )
    pixel_order: Literal["auto", "rows", "columns"] = option(
        "auto", "Whether a MATLAB or .npz matrix holds an image's pixels row by row, or column by column."
    )
    nodata: Annotated[str | None, _text_for(_fill_values)] = option(
        None, "Stored values that mark a gap, besides those that the file declares.", "VALUES"
    )
    mask: str | None = option(
        None, "A one-band file that covers the scene. Nonzero keeps a pixel; zero or nodata drops it.", "FILE"
    )
    dark: str | None = option(
        None, "A dark reference to subtract: a frame, a few lines or a spectrum.", "FILE"
    )
    white: str | None = option(
        None, "A white reference. The values become (raw − dark) / (white − dark).", "FILE"
    )
    drop_bands: Annotated[str | None, _text_for(_band_ranges)] = option(
        None, "Bands to leave out, counted from 0, ends included: 0-4,107.", "RANGES"
    )
    drop_wavelengths: Annotated[str | None, _text_for(_wavelength_ranges)] = option(
        None,
        "Parts of the spectral axis to leave out, in its unit (nm, cm-1, eV, m/z), ends included: 1340-1445.",
        "RANGES",
    )
    other_quantities: Literal["drop", "keep"] = option(
        "drop", "What becomes of bands that hold another quantity than the rest, such as a temperature."
    )
    window: Annotated[str | None, _text_for(_window_slices)] = option(
        None, "The lines and samples to read, counted from 0, ends excluded: 0:500,100:400.", "Y0:Y1,X0:X1"
    )
    baseline: Literal["none", "offset", "smooth"] = option(
        "none", "What is taken off each spectrum first: a constant, or a smooth background under peaks."
    )
    negatives: Literal["keep", "clip", "refuse"] = option(
        "keep", "Keep values that noise has put below zero, set them to zero, or refuse them."
    )
    band_columns: Annotated[str | None, _text_for(str)] = option(
        None, "The columns of a table that are bands, by their headings: Fe,Cu,Zn or 400:700 or all.", "NAMES"
    )
    gaps: Literal["drop", "fit"] = option(
        "drop",
        "Mask a pixel that has a gap, or map it from the bands that it has, if those are at least half.",
    )
    csv_header: Literal["auto", "yes", "no"] = option(
        "auto", "Whether a table's first row names its columns."
    )
    csv_decimal: Literal["auto", "point", "comma"] = option("auto", "The decimal mark of a table's numbers.")

    def files(self) -> dict[str, str]:
        """The options that name a file to read beside the input, where they are given."""
        return {name: location for name in FILE_OPTIONS if (location := getattr(self, name))}

    def fill_values(self) -> list[float]:
        return _fill_values(self.nodata)

    def band_ranges(self) -> list[tuple[int, int]]:
        return _band_ranges(self.drop_bands)

    def wavelength_ranges(self) -> list[tuple[float, float]]:
        return _wavelength_ranges(self.drop_wavelengths)

    def window_slices(self) -> list[slice]:
        return _window_slices(self.window)
