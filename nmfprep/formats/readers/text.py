"""Text files, in the encodings and line endings that editors and spreadsheets save them with."""

import codecs
import re

from nmfprep.core.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(content: bytes, name: str) -> str:
    """The text, with \\n for every line ending. A wrong code page can spoil a name, but never a number."""
    encoding = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").rstrip("\0\x1a")  # some writers pad the end, or mark it
    if "\0" in text:
        raise InputError(f"{name} is not a text file.")
    return re.sub(r"\r+\n?", "\n", text)
