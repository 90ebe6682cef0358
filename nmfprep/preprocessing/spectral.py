"""The spectral radius of a sparse nonnegative matrix, without the dense eigenvalues of a large one."""

from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, eigs, splu

from nmfprep.core.blocks import Floats

ACCURACY = 1e-12  # relative to ρ
DENSE_SIZE = 64
ARNOLDI_SIZE, ARNOLDI_RESTARTS = 20, 50
POWER_STEPS, NODA_STEPS = 1000, 100
TINY = 1e-150  # keeps every entry of an iterate positive


def spectral_radius(B: sparse.sparray) -> float:
    """ρ(B) for a nonnegative B with a zero diagonal: the largest Perron root of its irreducible blocks."""
    B = sparse.csr_array(B)
    _, labels = connected_components(B, connection="strong")
    rows = np.repeat(np.arange(len(labels)), np.diff(B.indptr))
    sums = np.bincount(rows, B.data * (labels[rows] == labels[B.indices]), len(labels))  # within each block
    sizes, radius = np.bincount(labels), 0.0
    for label in np.argsort(-sizes)[: (sizes > 1).sum()]:
        nodes = np.flatnonzero(labels == label)
        if sums[nodes].max() > radius:  # No root exceeds the largest row sum.
            radius = max(radius, _perron_root(B[nodes][:, nodes]))
    return radius


def _guess(B: sparse.csr_array) -> Floats:
    """A library's Perron vector. It is quick, but comes with no guarantee, so it only starts the iteration."""
    x = np.ones(B.shape[0])
    if len(x) <= DENSE_SIZE:
        values, vectors = np.linalg.eig(B.toarray())
        x = np.abs(vectors[:, values.real.argmax()])
    else:
        with suppress(ArpackError):
            x = np.abs(eigs(B, 1, which="LR", v0=x, ncv=ARNOLDI_SIZE, maxiter=ARNOLDI_RESTARTS)[1][:, 0])
    return x.clip(np.spacing(x.max()))


def _perron_root(B: sparse.csr_array) -> float:
    """For any x > 0, the least and greatest of Bx / x bracket the root (Collatz and Wielandt)."""
    x = _guess(B)
    for _ in range(min(POWER_STEPS, len(x))):  # A small block is cheaper to factorise.
        y = B @ x
        ratios = y / x
        upper = ratios.max()
        if upper - ratios.min() <= ACCURACY * upper:
            return float(upper)
        # The shift damps the rotation of a periodic B.
        x = (y / (y.sum() / x.sum()) + 0.25 * x).clip(TINY)
        x /= x.max()
    # Cubes have many eigenvalues near ρ. Noda's inverse iteration lowers the upper bound quadratically.
    identity = sparse.eye_array(len(x), format="csr")
    upper = (B @ x / x).max()
    for _ in range(NODA_STEPS):
        try:
            y = splu((upper * identity - B).tocsc()).solve(x)
        except RuntimeError:  # Exactly singular: the bound is the root.
            break
        if not (y > 0).all():
            break
        steps = x / y
        upper, x = upper - steps.min(), (y / y.max()).clip(TINY)
        if np.ptp(steps) <= ACCURACY * upper or steps.min() <= np.spacing(upper):
            break
    return float(upper)
