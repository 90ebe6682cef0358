"""ESRI's header as cameras write it: with wavelengths, and with the sensor's number of bits."""

import re

from nmfprep.formats.readers.envi_header import Header
from nmfprep.formats.readers.text import decode

_KEYS = {"nrows": "lines", "ncols": "samples", "nbands": "bands", "skipbytes": "header offset"}


def is_esri(head: bytes) -> bool:
    return b"nrows" in head.lower().split()


def has_sensor_bits(head: bytes) -> bool:
    """Whether NBITS is between 8 and 16. Such values are stored in 16 bits, and GDAL refuses the header."""
    return is_esri(head) and bool(re.search(rb"(?i)\bnbits\s+(?:9|1[0-5])\b", head))


def wavelengths_in(text: str) -> tuple[list[str], str]:
    """The list that follows WAVELENGTHS, and its unit. Either may be empty."""
    block = re.search(r"(?im)^[ \t]*wavelengths?\b[\s=:{]*([-+.,;\de\s]*\d)", text)
    units = re.search(r"(?im)^[ \t]*wavelengths?[_ ]units?[ \t=:]+(\S+)", text)
    centres = block[1].split() if block else []
    if len(centres) > 1 and all(re.fullmatch(r"\d+(,\d+)?;?", centre) for centre in centres):
        centres = [centre.replace(",", ".") for centre in centres]  # decimal commas
    return re.findall(r"[^,;\s]+", " ".join(centres)), units[1] if units else ""


def as_envi(content: bytes, name: str) -> Header:
    """The ENVI header that says the same as one with a sensor's number of bits."""
    text = decode(content, name)
    stated = dict(re.findall(r"(?m)^[ \t]*([a-z]+)[ \t]+(\S+)", text.lower()))
    centres, units = wavelengths_in(text)
    entries = {
        "data type": "2" if stated.get("pixeltype") == "signedint" else "12",
        "interleave": stated.get("layout", "bil"),
        "byte order": "1" if stated.get("byteorder", "").startswith("m") else "0",
        "data ignore value": stated.get("nodata", ""),
        "wavelength": " ".join(centres),
        "wavelength units": units,
    }
    return Header(name, entries | {ours: stated[key] for key, ours in _KEYS.items() if key in stated})
