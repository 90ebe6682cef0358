"""From a factor U to a factorisation of M: the refit of V, the polish, and the errors on all rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nmfprep.core.blocks import Block, BlockMatrix, Flags, Floats, add, strips
from nmfprep.core.columns import Columns
from nmfprep.core.products import transposed_product
from nmfprep.factorization import hals
from nmfprep.factorization.left_factor import LeftFactor, refit, sum_products
from nmfprep.factorization.sample import Sample
from nmfprep.factorization.search import finish
from nmfprep.options.method import Search

POLISH_STEPS = 100
# A relative error that is found as a difference of sums has too few digits left below this.
BLURRED = 1e-4

Restore = Callable[[Floats], Floats]  # maps the V that was found to one of M, for the inverse error


@dataclass(frozen=True)
class Model:
    """M ≈ U V with U = ``left_factor(M)``. Each column of U peaks at 1."""

    left_factor: LeftFactor
    V: Floats  # the left factor's own, unless it was refitted to U afterwards
    error: float
    sparsity: float  # of U
    order: np.ndarray  # (r,) which component of the search each material is
    error_plain: float | None = None
    error_inverse: float | None = None

    def rescaled(self, order: np.ndarray, peaks: Floats) -> "Model":
        """The same product U V, with U's columns divided by their ``peaks``, and then put in this order."""
        peaks = peaks[order]
        left_factor, V = self.left_factor.rescaled(order, peaks), self.V[order] * peaks[:, None]
        return replace(self, left_factor=left_factor, V=V, order=self.order[order])


class Tally(NamedTuple):
    """Sums over some rows for one U."""

    UtU: Floats
    UtM: Floats
    zeros: int
    highest: Floats  # (r,)

    @classmethod
    def of(cls, U: Floats, UtM: Floats) -> "Tally":
        Ut = np.ascontiguousarray(U.T)  # NumPy is slow to reduce down a few columns.
        return cls(U.T @ U, UtM, Ut.size - int(np.count_nonzero(Ut)), Ut.max(axis=1, initial=0.0))

    def merge(self, other: "Tally") -> "Tally":
        return Tally._make((*add(self[:-1], other[:-1]), np.maximum(self.highest, other.highest)))

    @property
    def peaks(self) -> Floats:
        """What to divide U's columns by. An empty column is left as it is."""
        return np.where(self.highest > 0, self.highest, 1.0)


Tallies = list[Tally]


def misfit(rows: Floats, U: Floats, V: Floats) -> Floats:
    """Each row's squared residual, formed outright: the shortcut through UᵀU cannot see small errors.

    A NaN in ``rows`` is a gap, and adds nothing.
    """
    out = np.empty(len(rows))
    for part in strips(rows):
        residual = U[part] @ V
        residual -= rows[part]
        out[part] = np.einsum("ij,ij->i", residual, residual)
        if np.isnan(out[part]).any():
            residual[np.isnan(rows[part])] = 0.0
            out[part] = np.einsum("ij,ij->i", residual, residual)
    return out


def _misfits(block: Block, left_factor: LeftFactor, factors: Sequence[Floats]) -> Floats:
    U = left_factor(block.values)
    return np.array([misfit(block.values, U, V).sum() for V in factors])


def _energy(columns: Columns) -> float:
    return float(np.vdot(columns.norms, columns.norms)) or 1.0


def _errors(matrix: BlockMatrix, columns: Columns, left_factor: LeftFactor, *factors: Floats) -> list[float]:
    misfits = matrix.reduce(_misfits, np.add, left_factor, factors, label="plain error")
    return np.sqrt(misfits / _energy(columns)).tolist()


def settle(matrix: BlockMatrix, columns: Columns, left_factor: LeftFactor) -> Model:
    """Measure the error, scale U to peak 1, and put the materials in order."""
    tally, squares = matrix.reduce(_measure, _merge_measures, left_factor, label="error")
    rank = len(left_factor.V)
    error, sparsity = math.sqrt(squares / _energy(columns)), tally.zeros / (columns.row_count * rank)
    return _in_order(Model(left_factor, left_factor.V, error, sparsity, np.arange(rank)), tally)


def _measure(block: Block, left_factor: LeftFactor) -> tuple[Tally, float]:
    U = left_factor(block.values)
    return Tally.of(U, np.zeros(0)), misfit(block.values, U, left_factor.V).sum()


def _merge_measures(left: tuple[Tally, float], right: tuple[Tally, float]) -> tuple[Tally, float]:
    return left[0].merge(right[0]), left[1] + right[1]


def _in_order(model: Model, tally: Tally) -> Model:
    """Scale U to peak 1, and put the materials in order of falling ‖u vᵀ‖."""
    order = np.argsort(-tally.UtU.diagonal() * (model.V**2).sum(axis=1), kind="stable")
    return model.rescaled(order, tally.peaks)


def polish_sample(rows: Floats, U: Floats, V: Floats, search: Search) -> hals.Factors:
    """Hold the zeros of U, and run the paper's further A-HALS steps on rows of M."""
    steps = search.model_copy(update={"max_iter": POLISH_STEPS})
    return hals.iterate_compressed(Sample.of(rows), U.T, V, steps, zeros=U.T == 0)


def postprocess(
    matrix: BlockMatrix, columns: Columns, found: LeftFactor, search: Search, restore: Restore | None = None
) -> Model:
    """Refit V to M and polish. Where passes are costly, the polish is made on the sample alone."""
    if matrix.in_memory:
        return _polish_on_all_rows(matrix, columns, found, search, restore)
    rows, U = columns.sample, found(columns.sample)
    polished = LeftFactor.of(polish_sample(rows, U, refit(U.T @ U, U.T @ rows), search).V, support=found)
    tallies = matrix.reduce(_tallies, merge_tallies, polished, label="refit")
    return _in_order(*refitted(matrix, columns, polished, tallies, restore))


def _polish_on_all_rows(
    matrix: BlockMatrix, columns: Columns, found: LeftFactor, search: Search, restore: Restore | None
) -> Model:
    V_plain = refit(*sum_products(matrix, found, "refit"))
    plain, *inverse = _errors(matrix, columns, found, V_plain, *([restore(found.V)] if restore else []))
    V = polish_sample(columns.sample, found(columns.sample), V_plain, search).V
    model = settle(matrix, columns, finish(matrix, columns, V, search, support=found, label="polish"))
    if model.error > plain:  # The sample misled the polish.
        model = settle(matrix, columns, LeftFactor.of(V_plain, support=found))
    return replace(model, error_plain=plain, error_inverse=inverse[0] if inverse else None)


def tally_rows(rows: Floats, left_factor: LeftFactor, counted: Flags | None = None) -> tuple[Floats, Tallies]:
    """U for these rows, and its sums over the ``counted`` ones. Those of its support follow, if it has one."""
    factors = left_factor.with_support(rows)
    kept = slice(None) if counted is None or counted.all() else counted
    UtM = np.split(transposed_product(rows[kept], np.hstack(factors)[kept]).T, len(factors))
    return factors[0], [Tally.of(U[kept], products) for U, products in zip(factors, UtM, strict=True)]


def _tallies(block: Block, left_factor: LeftFactor) -> Tallies:
    return tally_rows(block.values, left_factor)[1]


def merge_tallies(left: Tallies, right: Tallies) -> Tallies:
    return [a.merge(b) for a, b in zip(left, right, strict=True)]


def errors_from_sums(
    matrix: BlockMatrix, columns: Columns, left_factor: LeftFactor, tally: Tally, *factors: Floats
) -> list[float]:
    """The error of U V for each V. That takes a pass only if the fit is almost exact."""
    errors = [hals.relative_error(_energy(columns), tally.UtU, tally.UtM, V) for V in factors]
    return errors if min(errors) > BLURRED else _errors(matrix, columns, left_factor, *factors)


def refitted(
    matrix: BlockMatrix, columns: Columns, polished: LeftFactor, tallies: Tallies, restore: Restore | None
) -> tuple[Model, Tally]:
    """The best V for a polished U, from the sums over all rows. U keeps its scale and its order."""
    found, (after, before) = polished.support or polished, (tallies[0], tallies[-1])
    V, V_plain = refit(after.UtU, after.UtM), refit(before.UtU, before.UtM)
    restored = [restore(found.V)] if restore else []
    plain, *inverse = errors_from_sums(matrix, columns, found, before, V_plain, *restored)
    (error,) = errors_from_sums(matrix, columns, polished, after, V)
    if error > plain:  # The sample misled the polish.
        polished, V, error, after = found, V_plain, plain, before
    sparsity, order = after.zeros / (columns.row_count * len(V)), np.arange(len(V))
    return Model(polished, V, error, sparsity, order, plain, inverse[0] if inverse else None), after
