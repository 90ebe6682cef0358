"""One short adapter per outside solver, for a small dense QP in whitened form:

    minimise ½‖y − centre‖²   subject to   normals @ y ≤ limits

Each returns y and the multipliers, right or not; the caller checks. Normals have unit length.
"""

import contextlib
import io

import numpy as np
from scipy import sparse

from nmfprep.blocks import Floats


def daqp(centre: Floats, normals: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """DAQP, a dual active-set method."""
    import daqp as library

    y, _, _, info = library.solve(
        np.eye(len(centre)), -centre, normals, limits, primal_tol=1e-14, zero_tol=1e-16, sing_tol=1e-15
    )
    return y, info["lam"]


def osqp(centre: Floats, normals: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """OSQP, an ADMM method, with its polishing step."""
    import osqp as library

    solver = library.OSQP(algebra="builtin")
    identity = sparse.identity(len(centre), format="csc")
    # OSQP prints through sys.stdout even when told not to be verbose.
    with contextlib.redirect_stdout(io.StringIO()):
        solver.setup(
            identity, -centre, sparse.csc_matrix(normals), None, limits,
            verbose=False, polishing=True, eps_abs=1e-7, eps_rel=1e-7, scaling=0, max_iter=10000,
        )  # fmt: skip
        result = solver.solve(raise_error=False)
    return result.x, result.y
