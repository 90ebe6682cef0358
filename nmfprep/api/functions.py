"""`preprocess`, `nmf` and `pre_nmf`."""

import warnings
from typing import Any

from nmfprep.api.arguments import as_blocks, check_positive, fixed
from nmfprep.api.results import Factorization, Preprocessed, factors_of
from nmfprep.core.blocks import BlockMatrix
from nmfprep.core.budget import check_fit, machine_memory
from nmfprep.core.columns import Columns, measure_columns
from nmfprep.core.errors import NmfprepWarning
from nmfprep.factorization.postprocess import postprocess, settle
from nmfprep.factorization.search import check_rank, factorize
from nmfprep.options.method import Search, Subtraction
from nmfprep.preprocessing import rounds
from nmfprep.preprocessing.gram import sum_gram
from nmfprep.preprocessing.solution import conclude
from nmfprep.preprocessing.subset import choose_subset, subset_size

SUBTRACTION, SEARCH = Subtraction(), Search()  # the defaults


def preprocess(
    M: Any,
    epsilon: float = 0.0,
    alpha: float = SUBTRACTION.alpha,
    subset: Any = None,
    solver: str = SUBTRACTION.solver,
    *,
    subset_method: str = SUBTRACTION.subset_method,
) -> Preprocessed:
    """Subtract from each column as much of the others as it can bear (Gillis, 2012).

    Parameters
    ----------
    M : (m, n) or (y, x, n) array
        Nonnegative: NumPy, pandas, Dask, xarray or SciPy sparse. A cube's pixels become the rows.
    epsilon : float in [0, 1]
        How far below zero P may go, as a share of each column's peak.
    alpha : float in [0, 1]
        P = M (I − αB).
    subset : int, or sequence of int
        Subtract only this many columns, or only these.
    solver : "auto", "daqp" or "osqp"
        The one tried first. Every answer is checked, whichever gave it.
    subset_method : "spa" or "qr"
        How a number of columns is chosen: by large volume, or as the best basis.
    """
    options = Subtraction.checked(alpha=alpha, subset=subset, solver=solver, subset_method=subset_method)
    return preprocess_blocks(as_blocks(M), fixed("epsilon", epsilon), options)[0]


def nmf(
    M: Any,
    rank: int,
    *,
    starts: int = SEARCH.starts,
    max_iter: int = SEARCH.max_iter,
    tol: float = SEARCH.tol,
    seed: int = SEARCH.seed,
    extrapolate: bool = SEARCH.extrapolate,
) -> Factorization:
    """Plain NMF by A-HALS, the best of several seeded starts.

    Parameters
    ----------
    M : (m, n) or (y, x, n) array
        As for `preprocess`, but it may have negative entries.
    rank : int
        At most min(m, n).
    starts, max_iter, seed : int
    tol : float
        A start stops when an iteration lowers its error by less than this share. 0 runs all of ``max_iter``.
    extrapolate : bool
        False is the paper's own schedule.
    """
    search = Search.checked(starts=starts, max_iter=max_iter, tol=tol, seed=seed, extrapolate=extrapolate)
    matrix, rank = as_blocks(M), fixed("rank", rank)
    check_rank(rank, matrix.shape)
    columns = measure_columns(matrix, allow_negative=True)
    check_positive(columns)
    return factors_of(matrix, settle(matrix, columns, factorize(matrix, columns, rank, search).left_factor))


def pre_nmf(
    M: Any,
    rank: int,
    epsilon: float = 0.0,
    alpha: float = SUBTRACTION.alpha,
    subset: Any = None,
    solver: str = SUBTRACTION.solver,
    *,
    subset_method: str = SUBTRACTION.subset_method,
    starts: int = SEARCH.starts,
    max_iter: int = SEARCH.max_iter,
    tol: float = SEARCH.tol,
    seed: int = SEARCH.seed,
    extrapolate: bool = SEARCH.extrapolate,
) -> Factorization:
    """Preprocess, factorise the rescaled P, refit V to M, and polish with the zeros of U held.

    The parameters are those of `preprocess` and `nmf`.
    """
    options = Subtraction.checked(alpha=alpha, subset=subset, solver=solver, subset_method=subset_method)
    search = Search.checked(starts=starts, max_iter=max_iter, tol=tol, seed=seed, extrapolate=extrapolate)
    matrix, rank = as_blocks(M), fixed("rank", rank)
    check_rank(rank, matrix.shape)
    pre, columns = preprocess_blocks(matrix, fixed("epsilon", epsilon), options)
    check_positive(columns)
    solution = pre._solution
    found = factorize(matrix, columns, rank, search, solution.transform)
    model = postprocess(
        matrix, columns, found.left_factor, search, solution.restore if solution.invertible else None
    )
    return factors_of(matrix, model, pre)


def preprocess_blocks(
    matrix: BlockMatrix, epsilon: float, options: Subtraction
) -> tuple[Preprocessed, Columns]:
    check_fit(matrix.shape, subset_size(options, matrix.shape[1]), machine_memory(), "this machine")
    columns = measure_columns(matrix)
    subset = choose_subset(columns, options)
    gram = sum_gram(matrix, columns, subset)
    state = rounds.solve_columns(matrix, columns, gram, rounds.begin(columns), epsilon, options)
    solution = conclude(state, columns, gram, epsilon, options.alpha)
    for message in solution.warnings:
        warnings.warn(message, NmfprepWarning, stacklevel=3)
    facts = (solution.B, solution.spectral_radius, solution.sparsity, subset, solution.certificate)
    return Preprocessed(*facts, matrix, solution), columns
