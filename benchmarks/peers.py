"""What nmfprep is held against: each column's whole QP handed to a solver, and other ways to unmix."""

import contextlib
import io
import warnings
from collections.abc import Callable

import daqp
import numpy as np
import osqp
import piqp
from scipy import sparse
from sklearn.decomposition import NMF

from nmfprep.core.blocks import Floats
from nmfprep.factorization.nnls import nnls

# From (G, g, A, c) to the b ≥ 0 that minimises ½ bᵀG b − gᵀb subject to A b ≤ c.
WholeSolver = Callable[[Floats, Floats, Floats, Floats], Floats]
OSQP_SECONDS = 5.0  # for one column; it is far from converged by then, and already the slowest


def _daqp(G: Floats, g: Floats, A: Floats, c: Floats) -> Floats:
    upper = np.concatenate((np.full(len(g), 1e30), c))
    lower = np.concatenate((np.zeros(len(g)), np.full(len(c), -1e30)))
    # Proximal steps are DAQP's way with a singular G, and cost time where G is not.
    return daqp.solve(G, -g, A, upper, lower, primal_tol=1e-10, eps_prox=1e-6 * (len(c) < len(g)))[0]


def _piqp(G: Floats, g: Floats, A: Floats, c: Floats) -> Floats:
    solver = piqp.DenseSolver()
    solver.setup(np.asfortranarray(G), -g, G=np.asfortranarray(A), h_u=c, x_l=np.zeros(len(g)))
    solver.solve()
    return np.array(solver.result.x)


def _osqp(G: Floats, g: Floats, A: Floats, c: Floats) -> Floats:
    solver, k = osqp.OSQP(algebra="builtin"), len(g)
    rows = sparse.csc_matrix(np.vstack((np.eye(k), A)))
    lower, upper = np.concatenate((np.zeros(k), c - np.inf)), np.concatenate((np.full(k, np.inf), c))
    with contextlib.redirect_stdout(io.StringIO()):
        solver.setup(
            sparse.csc_matrix(np.triu(G)), -g, rows, lower, upper,
            verbose=False, eps_abs=1e-8, eps_rel=1e-8, max_iter=10**6, time_limit=OSQP_SECONDS,
        )  # fmt: skip
        return solver.solve(raise_error=False).x


WHOLE_SOLVERS: dict[str, WholeSolver] = {"DAQP": _daqp, "PIQP": _piqp, "OSQP": _osqp}


def whole_problem(
    unit: Floats, gram: Floats, i: int, epsilon: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """Column i's QP, for a matrix of unit columns and its Gram matrix."""
    others, d = np.arange(len(gram)) != i, unit[:, i]
    A = np.ascontiguousarray(unit[:, others])
    return gram[np.ix_(others, others)], gram[others, i], A, d + epsilon * d.max()


def scikit_learn(M: Floats, rank: int, seed: int = 0) -> tuple[Floats, Floats]:
    """1000 iterations of coordinate descent, from a random start."""
    model = NMF(rank, init="random", solver="cd", tol=0, max_iter=1000, random_state=seed)
    with warnings.catch_warnings(action="ignore"):
        return model.fit_transform(M), model.components_


def vertex_component_analysis(M: Floats, rank: int, seed: int) -> Floats:
    """Nascimento and Bioucas-Dias's VCA (2005), in its form for little noise: project onto the signal subspace and
    a hyperplane, then take the extreme pixel along random directions, each orthogonal to those taken."""
    basis = np.linalg.eigh(M.T @ M)[1][:, -rank:]
    signal, rng = M @ basis, np.random.default_rng(seed)
    points = signal / (signal @ signal.mean(axis=0))[:, None]
    taken: list[int] = []
    for _ in range(rank):
        span = np.linalg.qr(points[taken].T if taken else signal.mean(axis=0)[:, None])[0]
        direction = rng.standard_normal(rank)
        taken.append(int(np.abs(points @ (direction - span @ (span.T @ direction))).argmax()))
    return (signal[taken] @ basis.T).clip(0)


def n_findr(M: Floats, rank: int, seed: int) -> Floats:
    """Winter's N-FINDR (1999): exchange pixels, one at a time, until their simplex has the largest volume."""
    centred = M - M.mean(axis=0)
    components = centred @ np.linalg.eigh(centred.T @ centred)[1][:, :-rank:-1]
    points = np.column_stack((components / components.std(axis=0), np.ones(len(M))))
    taken = np.random.default_rng(seed).choice(len(M), rank, replace=False)
    for _ in range(10 * rank):
        before = taken.copy()
        for k in range(rank):
            # The volume is proportional to the distance from the face that the others span.
            normal = np.linalg.svd(points[np.delete(taken, k)])[2][-1]
            taken[k] = np.abs(points @ normal).argmax()
        if (taken == before).all():
            break
    return M[taken]


def minimum_volume(M: Floats, rank: int, seed: int) -> Floats:
    """NMF with the penalty λ log det(V Vᵀ + δ I) and abundances that sum to one, from N-FINDR's pixels.

    Each of 100 rounds bounds the penalty by its tangent, and solves for both factors exactly. λ makes the penalty
    a tenth of the first error.
    """
    M = M / M.max()
    V, ridge, weight = n_findr(M, rank, seed), 0.1 * np.eye(rank), None
    sum_to_one = 100.0 * M.shape[1]  # the squared height of an extra band that all spectra share
    for _ in range(100):
        U = nnls(V @ V.T + sum_to_one, M @ V.T + sum_to_one)
        if weight is None:
            weight = 0.1 * np.sum((M - U @ V) ** 2) / abs(np.linalg.slogdet(V @ V.T + ridge)[1])
        V = nnls(U.T @ U + weight * np.linalg.inv(V @ V.T + ridge), M.T @ U).T
    return V
