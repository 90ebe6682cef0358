"""The choice of the k columns that may be subtracted. It is a heuristic, so it is made on the row sample."""

from collections.abc import Sequence

import numpy as np

from nmfprep.core.blocks import Floats, Indices
from nmfprep.core.columns import Columns, reciprocal
from nmfprep.core.errors import InputError
from nmfprep.options.method import Subtraction

SPANNED = 1e-12  # a column whose squared residual is below this share of its own adds no direction
OVERSAMPLING, POWER_STEPS = 10, 2  # of the randomised SVD


def subset_size(options: Subtraction, n: int) -> int:
    """How many of n columns may be subtracted. Refuses an index that is not a column."""
    if not isinstance(options.subset, list):
        return min(options.subset or n, n)
    if max(options.subset) >= n:
        raise InputError(f"The subset names column {max(options.subset)}, but the columns are 0 to {n - 1}.")
    return len(set(options.subset))


def renumbered(options: Subtraction, bands: Sequence[int]) -> Subtraction:
    """A listed subset counts the input's bands. Count the matrix's columns instead, which are these ``bands``."""
    if not isinstance(options.subset, list):
        return options
    if lost := set(options.subset) - set(bands):
        raise InputError(f"The subset names column {min(lost)}, which the input lacks or does not use.")
    return options.model_copy(update={"subset": np.searchsorted(bands, options.subset).tolist()})


def choose_subset(columns: Columns, options: Subtraction) -> Indices | None:
    """The chosen columns in ascending order, or None for all of them."""
    n = len(columns.norms)
    k = subset_size(options, n)
    if k == n:
        return None
    if isinstance(options.subset, list):
        return np.unique(options.subset)
    if options.subset_method == "spa":
        points = columns.sample * reciprocal(columns.sample.sum(axis=0))
    else:
        points = _leading_directions(columns.sample * columns.unit_scale, k)
    return np.sort(_successive_projection(points, k))


def _leading_directions(X: Floats, k: int) -> Floats:
    """The top right singular vectors. Pivoting on them selects columns as Golub, Klema and Stewart (1976) do."""
    basis = np.random.default_rng(0).standard_normal((len(X), min(k + OVERSAMPLING, len(X))))
    for _ in range(POWER_STEPS):
        basis = np.linalg.qr(X @ (basis.T @ X).T)[0]
    sketch = basis.T @ X
    energy, directions = np.linalg.eigh(sketch @ sketch.T)
    top = np.flatnonzero(energy > SPANNED * energy[-1])[-k:]
    return (directions[:, top] / np.sqrt(energy[top])).T @ sketch


def _successive_projection(X: Floats, k: int) -> Indices:
    """QR with column pivoting: take the column farthest from the span of those taken, k times.

    On columns that sum to one this is SPA, which greedily maximises volume. Once the span is
    complete it starts again on the columns that are left.
    """
    squares = np.einsum("ij,ij->j", X, X)
    residual, taken = squares.copy(), np.zeros(X.shape[1], bool)
    basis = np.empty((0, len(X)))
    for _ in range(k):
        residual[taken | (residual <= SPANNED * squares)] = 0.0
        if not residual.any():
            residual, basis = np.where(taken, 0.0, squares), basis[:0]
        best = np.where(taken, -1.0, residual).argmax()
        taken[best] = True
        direction = X[:, best]
        for _ in range(2):  # Twice is enough to orthogonalise.
            direction = direction - (basis @ direction) @ basis
        if length := np.linalg.norm(direction):
            basis = np.vstack((basis, direction / length))
            residual -= (basis[-1] @ X) ** 2
    return np.flatnonzero(taken)
