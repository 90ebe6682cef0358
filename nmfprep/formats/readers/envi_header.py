"""The text of an ENVI header."""

import re
import unicodedata
from dataclasses import dataclass

from nmfprep.core.errors import InputError
from nmfprep.formats.readers.text import decode

# A second, different value for one of these would change what is read.
_STATED_ONCE = ("samples", "lines", "bands", "header offset", "data type", "interleave", "byte order")


@dataclass(frozen=True)
class Header:
    """The entries of a header, under keys in lower case. A value has lost its braces."""

    name: str
    entries: dict[str, str]

    def items(self, key: str) -> list[str]:
        """A list of texts; empty if the key is absent."""
        text = self.entries.get(key, "").removesuffix(",")
        return [" ".join(item.split()) for item in text.split(",")] if text else []

    def numbers(self, key: str) -> list[float]:
        """A list of numbers; empty if the key is absent."""
        numbers = []
        for item in self.entries.get(key, "").replace(",", " ").split():
            try:
                numbers.append(float(item))
            except ValueError:
                raise InputError(
                    f"{self.name}: `{key}` holds {item[:40]!r}, which is not a number."
                ) from None
        return numbers

    def number(self, key: str) -> float | None:
        numbers = self.numbers(key)
        if len(numbers) > 1:
            raise InputError(f"{self.name}: `{key}` should be one number, not {self.entries[key][:40]!r}.")
        return numbers[0] if numbers else None

    def integer(self, key: str, default: int | None = None) -> int:
        """A whole number, not negative. Without a default it is required."""
        text = self.entries.get(key)
        if not text:
            if default is None:
                raise InputError(f"{self.name} does not give `{key}`, which is needed to read the data.")
            return default
        if not (
            match := re.fullmatch(r"\+?([0-9]{1,20})(\.0{1,2}|\.0{4,})?", text)
        ):  # 1.000 may be a thousand
            raise InputError(f"{self.name}: `{key}` should be a whole number, not {text[:40]!r}.")
        return int(match[1])


def parse_header(content: bytes, name: str) -> Header:
    lines = (line.strip() for line in decode(content, name).split("\n"))
    lines = (line for line in lines if line and not line.startswith(";"))
    if not next(lines, "").upper().startswith("ENVI"):
        raise InputError(f"{name} is not an ENVI header: it does not start with ENVI. Give the data file.")
    entries: dict[str, str] = {}
    key = ""
    for line in lines:
        if line.startswith("{") and entries.get(key) == "":  # the value starts below its key
            value = line
        elif "=" in line:
            key, _, value = (part.strip() for part in line.partition("="))
            key = " ".join(key.lower().replace("_", " ").split())
        else:
            continue
        if value.startswith(("{", '"{')):
            parts = [value.partition("{")[2]]
            while "}" not in parts[-1]:
                # A list that is never closed must not swallow the entries up to the next one's end.
                part = next(lines, None)
                if part is None or re.match(r"[\w ]+=\s*\{", part):
                    raise InputError(
                        f"{name}: the {{ after `{key[:40]}` is never closed. Is the header complete?"
                    )
                parts.append(part)
            value = "\n".join(parts).rpartition("}")[0].strip()
        else:
            value = _single_value(value)
        if key in _STATED_ONCE and (entries.get(key) or value).lower() != value.lower():
            raise InputError(f"{name} gives `{key}` twice: {entries[key][:40]!r} and {value[:40]!r}.")
        entries[key] = value
    return Header(name, entries)


def _single_value(text: str) -> str:
    """A value without the comment, quotes, wide letters or full stop that editing by hand may add."""
    text = unicodedata.normalize("NFKC", re.split(r";|\s#", text)[0]).strip()
    if quoted := re.fullmatch(r"""(["'])(.*)\1""", text):
        text = quoted[2].strip()
    return re.sub(r"(?<=[A-Za-z])\.$", "", text)
