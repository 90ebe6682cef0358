"""From a factor U to a factorisation of M: the refit of V, the polish, and the errors on all rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nmfprep.core.blocks import Block, BlockMatrix, Floats, split
from nmfprep.core.columns import Columns
from nmfprep.factorization import hals
from nmfprep.factorization.left_factor import LeftFactor, refit, sum_products
from nmfprep.factorization.sample import Sample
from nmfprep.factorization.search import finish
from nmfprep.options.method import Search

POLISH_STEPS = 100
RESIDUAL_ENTRIES = 2**16  # of the residual formed at a time, so that it stays in cache


@dataclass(frozen=True)
class Model:
    """M ≈ U V with U = ``left_factor(M)`` and V = ``left_factor.V``. Each column of U peaks at 1."""

    left_factor: LeftFactor
    error: float
    sparsity: float  # of U
    order: np.ndarray  # (r,) which component of the search each material is
    error_plain: float | None = None
    error_inverse: float | None = None


class Tally(NamedTuple):
    """What a pass tells of one U."""

    misfit: Floats  # ‖M − U V‖² for each V given
    squares: Floats  # (r,)
    zeros: int
    peaks: Floats  # (r,)


def misfit(rows: Floats, U: Floats, V: Floats) -> Floats:
    """Each row's squared residual, formed outright: the shortcut through UᵀU cannot see small errors."""
    out = np.empty(len(rows))
    for part in split(len(rows), 1 + rows.size // RESIDUAL_ENTRIES):
        residual = U[part] @ V
        residual -= rows[part]
        out[part] = np.einsum("ij,ij->i", residual, residual)
    return out


def _tally(block: Block, left_factor: LeftFactor, factors: Sequence[Floats]) -> Tally:
    U = left_factor(block.values)
    misfits = np.array([misfit(block.values, U, V).sum() for V in factors])
    return Tally(misfits, np.einsum("ij,ij->j", U, U), int(U.size - np.count_nonzero(U)), U.max(axis=0))


def _merge(left: Tally, right: Tally) -> Tally:
    return Tally(
        left.misfit + right.misfit,
        left.squares + right.squares,
        left.zeros + right.zeros,
        np.maximum(left.peaks, right.peaks),
    )


def _relative(misfits: Floats, columns: Columns) -> list[float]:
    return np.sqrt(misfits / (np.vdot(columns.norms, columns.norms) or 1.0)).tolist()


def settle(matrix: BlockMatrix, columns: Columns, left_factor: LeftFactor) -> Model:
    """Measure the error, scale U to peak 1, and put the materials in order of falling ‖u vᵀ‖."""
    tally = matrix.reduce(_tally, _merge, left_factor, [left_factor.V], label="error")
    order = np.argsort(-tally.squares * (left_factor.V**2).sum(axis=1), kind="stable")
    peaks = np.where(tally.peaks > 0, tally.peaks, 1.0)[order]
    sparsity = tally.zeros / (columns.row_count * len(order))
    return Model(left_factor.rescaled(order, peaks), _relative(tally.misfit, columns)[0], sparsity, order)


def polish_sample(rows: Floats, U: Floats, V: Floats, search: Search) -> hals.Factors:
    """Hold the zeros of U, and run the paper's further A-HALS steps on rows of M."""
    steps = search.model_copy(update={"max_iter": POLISH_STEPS})
    return hals.iterate(Sample.of(rows), U.T, V, steps, zeros=U.T == 0)


def postprocess(
    matrix: BlockMatrix,
    columns: Columns,
    found: LeftFactor,
    search: Search,
    restore: Callable[[Floats], Floats] | None = None,
) -> Model:
    """Refit V to M and polish. ``restore`` maps the V that was found to one of M, for the inverse error."""
    V_plain = refit(*sum_products(matrix, found, "refit"))
    factors = [V_plain] if restore is None else [V_plain, restore(found.V)]
    plain, *inverse = _relative(
        matrix.reduce(_tally, _merge, found, factors, label="plain error").misfit, columns
    )
    V = polish_sample(columns.sample, found(columns.sample), V_plain, search).V
    model = settle(matrix, columns, finish(matrix, columns, V, search, support=found, label="polish"))
    if model.error > plain:  # The sample misled the polish.
        model = settle(matrix, columns, LeftFactor.of(V_plain, support=found))
    return Model(
        model.left_factor, model.error, model.sparsity, model.order, plain, inverse[0] if inverse else None
    )
