"""What a result is held against."""

from nmfprep.options.base import Options, option


class Scoring(Options):
    """What a result is held against."""

    reference: str | None = option(
        None, "Known spectra, or a spectral library, to match the materials with.", "FILE"
    )
    reference_abundances: str | None = option(None, "Known abundance maps of the reference spectra.", "FILE")
