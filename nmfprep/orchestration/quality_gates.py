"""Holding a run's summary against its quality gates."""

from typing import Any

from nmfprep.core.errors import NmfprepError
from nmfprep.options.gates import Gates


class GateError(NmfprepError):
    """The result is complete and stored, but not good enough."""


def check_gates(gates: Gates, summary: dict[str, Any]) -> None:
    measures = [
        ("the error", summary["error"], "max_error", gates.max_error),
        ("ρ(B)", summary["spectral_radius"], "max_spectral_radius", gates.max_spectral_radius),
    ]
    missed = [
        f"{what} is {value:.6g}, above {gate} = {limit:g}"
        for what, value, gate, limit in measures
        if value is not None and limit is not None and value > limit
    ]
    if missed:
        raise GateError(
            f"{summary['scene']} fails its quality gates: {'; '.join(missed)}. "
            f"The result is kept in {summary['output']}."
        )
