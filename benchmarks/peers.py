"""What nmfprep is held against: each column's whole QP handed to a solver, scikit-learn's NMF, and VCA."""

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
