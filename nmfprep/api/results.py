"""What the in-memory functions return."""

from dataclasses import dataclass, field
from functools import cached_property

from scipy import sparse

from nmfprep.api.arguments import map_rows
from nmfprep.core.blocks import BlockMatrix, Floats, Indices
from nmfprep.pipeline.engine.run import Run
from nmfprep.pipeline.engine.stage_arrays import load_model
from nmfprep.preprocessing.certificate import Certificate
from nmfprep.preprocessing.solution import Solution


@dataclass(frozen=True, eq=False)
class Preprocessed:
    """The outcome of `preprocess`.

    Attributes
    ----------
    B : (n, n) sparse array
        Column i holds the weights subtracted from column i, for M as given and without α.
    P : (m, n) array
        M (I − αB), not rescaled. It is formed on first use, from M as it then is.
    spectral_radius : float
        ρ(B). At 1 or above, information may be lost.
    sparsity : float
        The share of P's entries that are zero or negative.
    subset : array of int, or None
        The columns that could be subtracted; None if all could.
    certificate : Certificate
        Each column's ``violation`` and ``optimality``.
    """

    B: sparse.csc_array = field(repr=False)
    spectral_radius: float
    sparsity: float
    subset: Indices | None
    certificate: Certificate
    _matrix: BlockMatrix = field(repr=False)
    _solution: Solution = field(repr=False)

    @cached_property
    def P(self) -> Floats:
        return map_rows(self._matrix, self._solution.subtract, self._matrix.shape[1])


@dataclass(frozen=True, eq=False)
class Factorization:
    """M ≈ U @ V. Errors are ‖M − U V‖ / ‖M‖, in the Frobenius norm.

    Attributes
    ----------
    U : (m, r) array
        Each column peaks at 1. Components come in order of falling contribution.
    V : (r, n) array
    error : float
        Of these factors: after the polish, where there is one.
    error_plain : float or None
        Before the polish. None from `nmf`.
    error_inverse : float or None
        With V = V' D⁻¹ (I − αB)⁻¹. From `pre_nmf` alone, and None if that inverse is not nonnegative.
    preprocessed : Preprocessed or None
        From `pre_nmf` alone.
    """

    U: Floats = field(repr=False)
    V: Floats = field(repr=False)
    error: float
    error_plain: float | None = None
    error_inverse: float | None = None
    preprocessed: Preprocessed | None = field(default=None, repr=False)


def preprocessed_of(run: Run) -> Preprocessed:
    solution, subset = run.solution, run.gram.subset
    chosen = subset if len(subset) < run.input.shape[1] else None
    facts = (solution.B, solution.spectral_radius, solution.sparsity, chosen, solution.certificate)
    return Preprocessed(*facts, run.input, solution)


def factors_of(run: Run) -> Factorization:
    model = load_model(run.groups["postprocess"])
    U = map_rows(run.input, model.left_factor, len(model.V))
    pre = preprocessed_of(run) if "preprocess" in run.groups else None
    return Factorization(U, model.V, model.error, model.error_plain, model.error_inverse, pre)
