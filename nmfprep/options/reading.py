"""How the input is read and cleaned."""

from nmfprep.options.base import Options, option


class Reading(Options):
    """How the input is read and cleaned."""

    variable: str | None = option(None, "The array to read, in a file that holds several.", "NAME")
