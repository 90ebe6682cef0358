"""ENVI's text files: plots, which name their columns one to a line, and the pixels of regions of interest."""

import re

from nmfprep.formats.readers.headings import axis_of
from nmfprep.formats.readers.table_cells import tidy

_TITLE = re.compile(r"\s*ENVI\s+ASCII\s+Plot\s+File.*", re.IGNORECASE)
# After ~~ comes the colour of the curve.
_COLUMN = re.compile(r"^[^\S\n]*Column\s+\d+:(.*?)(?:~~.*)?$", re.MULTILINE)
_REGIONS = re.compile(r";\s*(?:ENVI Output of ROIs|Number of ROIs|File Dimension)")


def with_usual_comments(text: str) -> str:
    """A file of regions starts its comments, and its header, with a semicolon."""
    return re.sub(r"(?m)^;", "# ", text) if _REGIONS.match(text) else text


def split_envi_plot(text: str) -> tuple[list[str], str]:
    """The headings of a plot file, and its text with their lines left blank. Any other text has none."""
    title = _TITLE.match(text)
    if not title or not (headings := [tidy(name) for name in _COLUMN.findall(text)]):
        return [], text
    if not axis_of(headings[0]):  # the first column is the plot's axis, whatever it is called
        headings[0] = "band" if headings[0].lower() == "index" else "x axis"
    return headings, _COLUMN.sub("", text[title.end() :])
