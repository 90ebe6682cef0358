"""`separable`, `uniqueness` and `max_alpha`: the paper's results on exact factorisations."""

import warnings
from typing import Any

from matplotlib.figure import Figure

from nmfprep.api.arguments import as_blocks, map_rows
from nmfprep.api.functions import run_in_memory
from nmfprep.core.blocks import Floats
from nmfprep.core.budget import machine_memory, size_text
from nmfprep.core.columns import measure_columns
from nmfprep.core.errors import InputError, NmfprepWarning
from nmfprep.factorization.search import check_positive
from nmfprep.report.figures.nested_polygons import draw_polygons
from nmfprep.theory.polygons import Nesting, Plane, has_triangle, hull, largest_alpha
from nmfprep.theory.separability import Separable, separate
from nmfprep.theory.uniqueness import NEGLIGIBLE, Uniqueness, balanced, decide_uniqueness, exact_rank

COPIES = 5  # of the matrix: itself, its rescaled form, and an SVD's input, factor and workspace


class MaxAlpha(float):
    """The paper's ᾱ: a float that also holds the factorisations left at that α.

    Attributes
    ----------
    triangles : (k, m, 3) array
        Each is the U of an exact NMF of M (I − ᾱB), and so of M. Its columns sum to one.
    """

    triangles: Floats
    _nesting: Nesting

    def plot(self) -> Figure:
        """A Matplotlib figure of each triangle between the polygons."""
        return draw_polygons(self._nesting)


def separable(M: Any) -> Separable:
    """Factorise M exactly by the nonzero columns of P (Gillis, 2012, section 4.2).

    If r columns of M generate all the others, as two always do at rank two, U has r columns.

    Parameters
    ----------
    M : (m, n) or (y, x, n) array
        As for `preprocess`, and free of noise.
    """
    M = _dense(M)
    factors, doubts = separate(M, run_in_memory(M, "preprocess", epsilon=0.0).solution)
    for message in doubts:
        warnings.warn(message, NmfprepWarning, stacklevel=2)
    return factors


def uniqueness(M: Any) -> Uniqueness:
    """Test from its zeros whether M has exactly one exact NMF of its own rank, up to order and scale.

    The test is sufficient, not necessary: "not shown" does not mean that there are several.

    Parameters
    ----------
    M : (m, n) or (y, x, n) array
        As for `preprocess`. Only exact zeros count.
    """
    return decide_uniqueness(_dense(M))


def max_alpha(M: Any) -> MaxAlpha:
    """The largest α at which M (I − αB) still has an exact NMF of rank three (Gillis, 2012, section 4.3).

    Parameters
    ----------
    M : (m, n) or (y, x, n) array
        As for `preprocess`. Its rank and its nonnegative rank must both be three.
    """
    M = _dense(M)
    if (rank := exact_rank(balanced(M))) != 3:
        advice = (
            "Below three, `separable` gives the exact factorisation."
            if rank < 3
            else f"Noise above {NEGLIGIBLE:g} raises the rank, and so does rounding to float32."
        )
        raise InputError(f"max_alpha needs a matrix of rank three, but this one has rank {rank}. {advice}")
    plane = Plane.of(M)
    if not has_triangle(plane, hull(plane.points)):
        raise InputError(
            "The matrix has rank three, but its nonnegative rank is higher: no triangle fits between its "
            "polygons even at α = 0, so it has no exact NMF of rank three."
        )
    nesting = largest_alpha(plane, run_in_memory(M, "preprocess", epsilon=0.0).solution)
    alpha = MaxAlpha(nesting.alpha)
    alpha.triangles, alpha._nesting = plane.columns(nesting.triangles), nesting
    return alpha


def _dense(M: Any) -> Floats:
    matrix = as_blocks(M)
    m, n = matrix.shape
    if (need := COPIES * 8 * m * n) > machine_memory():
        raise InputError(
            f"Exact analysis of a {m:,} × {n:,} matrix needs {size_text(need)}, "
            f"but this machine has {size_text(machine_memory())}."
        )
    check_positive(measure_columns(matrix))
    return map_rows(matrix, lambda rows: rows, n)
