"""The figures in one row of the paper's table."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import add

import numpy as np

from nmfprep.core.blocks import Block, BlockMatrix, Floats
from nmfprep.core.columns import Columns
from nmfprep.factorization.left_factor import LeftFactor, refit
from nmfprep.factorization.postprocess import Model, misfit, polish_sample
from nmfprep.factorization.sample import SPARE_DIRECTIONS
from nmfprep.options.method import Search

# The SVD's passes end when one gains less than this share of the squared error.
SVD_GAIN, MAX_SVD_PASSES = 1e-6, 50


@dataclass(frozen=True)
class Outcome:
    """One row of the table. Errors and sparsities are fractions, and None where a method has none."""

    method: str
    error_plain: float | None
    error: float  # the paper's "improved"
    epsilon: float | None = None
    error_inverse: float | None = None
    sparsity_u: float | None = None
    sparsity_v: float | None = None
    sparsity_p: float | None = None
    spectral_radius: float | None = None
    error_spread: float | None = None  # standard deviations over the starts, each polished on the row sample
    sparsity_spread: float | None = None
    left_factor: LeftFactor | None = field(default=None, repr=False)
    starts: Sequence[LeftFactor] = field(default=(), repr=False)  # each after that polish
    warnings: Sequence[str] = ()

    @property
    def name(self) -> str:
        return self.method if self.epsilon is None else f"{self.method}({self.epsilon:g})"


def measure_outcome(
    method: str, model: Model, starts: Sequence[LeftFactor], sample: Floats, search: Search
) -> Outcome:
    errors, sparsities, polished = [], [], []
    for left_factor in starts:
        U = left_factor(sample)
        fit = polish_sample(sample, U, refit(U.T @ U, U.T @ sample), search)
        errors.append(fit.error)
        sparsities.append(float(np.mean(fit.Ut == 0)))
        polished.append(LeftFactor.of(fit.V, support=left_factor))
    return Outcome(
        method,
        model.error_plain,
        model.error,
        error_inverse=model.error_inverse,
        sparsity_u=model.sparsity,
        sparsity_v=float(np.mean(model.V == 0)),
        error_spread=_spread(errors),
        sparsity_spread=_spread(sparsities),
        left_factor=model.left_factor,
        starts=polished,
    )


def _spread(values: Sequence[float]) -> float | None:
    return float(np.std(values, ddof=1)) if len(values) > 1 else None


def svd_error(matrix: BlockMatrix, columns: Columns, rank: int) -> float:
    """The error of the truncated SVD, by subspace iteration from the sample's own. No n×n array is formed."""
    energy = float(columns.norms @ columns.norms)
    basis = np.linalg.svd(columns.sample, full_matrices=False)[2][: 2 * rank + SPARE_DIRECTIONS].T
    best, missed = basis[:, :rank], energy
    for _ in range(0 if columns.sample_is_whole else MAX_SVD_PASSES):
        image = matrix.reduce(_apply_gram, add, basis, label="SVD")
        captured, rotation = np.linalg.eigh(basis.T @ image)
        best, before, missed = basis @ rotation[:, -rank:], missed, energy - captured[-rank:].sum()
        if before - missed <= SVD_GAIN * abs(missed):
            break
        basis = np.linalg.qr(image)[0]
    return float(np.sqrt(matrix.reduce(_outside, add, best, label="SVD error") / energy))


def _apply_gram(block: Block, basis: Floats) -> Floats:
    return block.values.T @ (block.values @ basis)


def _outside(block: Block, basis: Floats) -> float:
    return float(misfit(block.values, block.values @ basis, basis.T).sum())
