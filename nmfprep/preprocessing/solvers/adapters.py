"""One short adapter per outside solver, for a small dense QP in whitened form:

    minimise ½‖y − centre‖²   subject to   normals @ y ≤ limits

Each returns y and the multipliers, right or not; the caller checks. Normals have unit length,
and the first len(y) of them, the bounds b ≥ 0, form an upper triangle.
"""

import contextlib
import io
import signal
import threading
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from nmfprep.core.blocks import Flags, Floats

OSQP_TOLERANCE = 1e-6  # relative to the worst violation at the centre: enough to tell the active set
OSQP_RHO, OSQP_ITERATIONS, OSQP_WORKSPACES = 1.0, 4000, 1024


def daqp(centre: Floats, normals: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """DAQP, a dual active-set method."""
    import daqp as library

    y, _, _, info = library.solve(
        np.eye(len(centre)), -centre, normals, limits, primal_tol=1e-14, zero_tol=1e-16, sing_tol=1e-15
    )
    return y, info["lam"]


def osqp(centre: Floats, normals: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """OSQP, an ADMM method. The caller's Newton step does the work of its polishing."""
    # Its tolerances and step size suit a problem of unit size, so it is asked for the move from the centre, in
    # units of the worst violation there.
    slack = limits - normals @ centre
    if (unit := -slack.min()) <= 0:
        return centre, np.zeros(len(limits))
    solver, pattern = _osqp_workspace(*normals.shape, threading.get_ident())
    # OSQP prints through sys.stdout even when told not to be verbose.
    with contextlib.redirect_stdout(io.StringIO()):
        solver.update(u=slack / unit, Ax=normals.T[pattern.T])
        solver.update_settings(rho=OSQP_RHO)  # Or the last solve's step size would carry over.
        result = solver.solve(raise_error=False)
    if result.info.status == "interrupted":  # OSQP catches Ctrl-C for itself while it solves.
        signal.raise_signal(signal.SIGINT)
    return centre + unit * result.x, unit * result.y


@lru_cache(maxsize=OSQP_WORKSPACES)
def _osqp_workspace(rows: int, size: int, thread: int) -> tuple[Any, Flags]:
    """Setting up costs half as much as a solve, so each thread keeps a workspace for each shape."""
    import osqp as library

    pattern = np.arange(size) >= np.arange(rows)[:, None]
    pattern[size:] = True
    solver = library.OSQP(algebra="builtin")
    solver.setup(
        sparse.identity(size, format="csc"), np.zeros(size), sparse.csc_matrix(pattern * 1.0), None, np.ones(rows),
        verbose=False, warm_starting=False, scaling=0, check_dualgap=False, adaptive_rho_interval=25,
        eps_abs=OSQP_TOLERANCE, eps_rel=OSQP_TOLERANCE, max_iter=OSQP_ITERATIONS,
    )  # fmt: skip
    return solver, pattern
