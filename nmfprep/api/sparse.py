"""`sparse_nmf`."""

import warnings
from typing import Any

from nmfprep.api.arguments import as_blocks, check_positive, fixed
from nmfprep.api.functions import SEARCH
from nmfprep.api.results import Factorization, factors_of
from nmfprep.core.columns import measure_columns
from nmfprep.core.errors import NmfprepWarning
from nmfprep.factorization.search import check_rank
from nmfprep.factorization.sparse_nmf import factorize_sparse
from nmfprep.options.base import Options, option
from nmfprep.options.method import Search


class Target(Options):
    sparsity: float = option(0.9, "The share of U's entries that are to be zero.", ge=0, lt=1)


def sparse_nmf(
    M: Any,
    rank: int,
    sparsity: float = Target().sparsity,
    *,
    starts: int = SEARCH.starts,
    max_iter: int = SEARCH.max_iter,
    tol: float = SEARCH.tol,
    seed: int = SEARCH.seed,
    extrapolate: bool = SEARCH.extrapolate,
) -> Factorization:
    """NMF with an ℓ1 penalty on each column of U, polished with the zeros of U held: the paper's sNMF.

    Parameters
    ----------
    sparsity : float in [0, 1)
        The share of U's entries that are to be zero. Each column's penalty is tuned to it. If the U
        returned is more than 0.015 away, as when plain NMF is already sparser, an `NmfprepWarning` says so.

    The other parameters are those of `nmf`, and so are the random starts. ``extrapolate`` acts only on the
    first tenth of the iterations, which have no penalty.
    """
    target = Target.checked(sparsity=sparsity).sparsity
    search = Search.checked(starts=starts, max_iter=max_iter, tol=tol, seed=seed, extrapolate=extrapolate)
    matrix, rank = as_blocks(M), fixed("rank", rank)
    check_rank(rank, matrix.shape)
    columns = measure_columns(matrix, allow_negative=True)
    check_positive(columns)
    fit = factorize_sparse(matrix, columns, rank, target, search)
    for message in fit.warnings:
        warnings.warn(message, NmfprepWarning, stacklevel=2)
    return factors_of(matrix, fit.model)
