"""The boundary between the working-set algorithm and the solvers.

Columns have unit norm here. For a target column d, over the rows held in the pool:

    minimise ½ bᵀG b − gᵀb   subject to   b ≥ 0,   A b / peak ≤ d / peak + ε

so a constraint's excess is a share of the target's peak.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nmfprep.blocks import Flags, Floats, Indices

# The solvers aim well inside the certificate's limits, so that round-off cannot fail a right answer.
ROW_TOLERANCE = 1e-10  # excess of a row, relative to the target's peak


@dataclass(frozen=True)
class Pool:
    """What all QPs of a round share: k candidate columns on p working rows."""

    gram: Floats  # (k, k)
    rows: Floats  # (p, k)

    @cached_property
    def columns(self) -> Floats:
        """``rows`` transposed, for evaluating a sparse b on every row."""
        return np.ascontiguousarray(self.rows.T)


class Answer(NamedTuple):
    """A sparse primal-dual pair. It also serves as the next round's warm start."""

    support: Indices  # candidates with b > 0
    weights: Floats  # b on the support
    active_rows: Indices  # pool rows with a multiplier
    multipliers: Floats


NOTHING = Answer(np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64), np.empty(0))


class Target(NamedTuple):
    """One column's QP."""

    cosines: Floats  # (k,) g
    allowed: Flags  # (k,) false for the column itself, and for what its exact zeros rule out
    bounds: Floats  # (p,) d / peak + ε
    peak: float


class Batch(NamedTuple):
    """The QPs of one task: t targets, stacked."""

    columns: Indices  # (t,) their indices in the matrix
    cosines: Floats
    allowed: Flags
    bounds: Floats
    peaks: Floats
    starts: list[Answer]

    def target(self, i: int) -> Target:
        return Target(self.cosines[i], self.allowed[i], self.bounds[i], self.peaks[i])
