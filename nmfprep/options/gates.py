"""What a result must reach for its flow run to count as completed."""

from nmfprep.options.base import Options, option
from nmfprep.options.method import Share


class Gates(Options):
    """What a result must reach for its flow run to count as completed."""

    max_error: Share | None = option(
        None, "Fail the run if the relative error is above this fraction: 0.05 is 5%."
    )
    max_spectral_radius: float | None = option(
        None, "Fail the run if ρ(B) is above this. Applying stored spectra gives no ρ.", ge=0
    )
