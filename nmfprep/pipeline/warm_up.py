"""Compiling the kernels before they are needed. ``python -m nmfprep.pipeline.warm_up`` fills the cache on disk."""

import logging
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
from scipy import sparse

from nmfprep.core.blocks import Block, BlockMatrix
from nmfprep.core.columns import measure_columns
from nmfprep.core.compiled import KERNELS, is_cached
from nmfprep.core.products import narrow_product, transposed_product
from nmfprep.factorization import block_pivoting, hals
from nmfprep.factorization.nnls import nnls
from nmfprep.factorization.sample import Sample
from nmfprep.options.method import Search
from nmfprep.preprocessing import scan
from nmfprep.preprocessing.problem import NOTHING, Pool, Target
from nmfprep.preprocessing.solvers import pivoting
from nmfprep.tuning import imputation
from nmfprep.unmixing import areas, few_per_pixel, gaps

log = logging.getLogger("nmfprep")


def compile_kernels() -> None:
    """Compile every kernel, or load it from the cache, by calling it on a tiny matrix."""
    compile_usual_kernels()
    areas.by_active_sets(np.eye(2), np.ones((2, 2)))
    few_per_pixel.best_few(np.eye(2), np.ones((2, 2)), 1, sum_to_one=True)
    imputation.learn_imputer(np.array([[1.0, 2.0], [2.0, np.nan]]))
    for per_pixel, sum_to_one in ((None, False), (None, True), (1, False)):
        gaps.weights_with_gaps(np.eye(2), np.ones((2, 2)), np.eye(2) > 0, per_pixel, sum_to_one=sum_to_one)


def compile_usual_kernels() -> None:
    """Compile the kernels that a run with no options uses.

    The slowest to compile comes first. A run needs that one last, and compiles the others itself meanwhile.
    """
    M = np.random.default_rng(0).random((20, 4))
    block, n = Block(np.arange(len(M)), M), M.shape[1]
    pool = Pool(M.T @ M, M)
    pivoting.solve(pool, Target(pool.gram[0], np.arange(n) > 0, M[:, 0].copy(), 1.0), NOTHING)
    weights = sparse.csr_array(np.eye(n)[::-1])
    scan.scan(block, scan.Request(np.arange(n), weights, np.ones(n), 0.0, 1.0, np.zeros(n), 1))
    for rank in (1, block_pivoting.MAX_RANK + 1):
        nnls(np.eye(rank), np.ones((2, rank)))
    narrow_product(M, pool.gram)
    X = Sample.of(M)
    hals.iterate(X, *hals.random_start(X, 2, 0, 0), Search(max_iter=1))
    measure_columns(BlockMatrix((len(M), n), [partial(Block, *block)]))
    transposed_product(M, M)


@contextmanager
def compiling_in_background() -> Iterator[None]:
    """If the cache lacks a usual kernel, fill it from another process while the body runs.

    Whoever needs a kernel meanwhile waits for it, or compiles it if that process has not reached it yet.
    """
    optional = {module.__name__ for module in (few_per_pixel, gaps, imputation)}
    ours = [kernel for kernel in KERNELS if kernel.py_func.__module__.startswith("nmfprep.")]
    usual = [kernel for kernel in ours if kernel.py_func.__module__ not in optional]
    if all(is_cached(kernel) or not kernel.stats.cache_path for kernel in usual):
        yield
        return
    log.info(
        "Compiling the numerical code for this machine. That takes up to a minute, on the first run only."
    )
    # -P keeps the working folder off the path. A failure is left for the run to meet and report.
    line = [sys.executable, "-P", "-c", f"import {__name__} as module; module.compile_usual_kernels()"]
    silent = subprocess.DEVNULL
    with subprocess.Popen(line, stdin=silent, stdout=silent, stderr=silent) as process:
        try:
            yield
        finally:
            process.kill()  # The cache takes each file whole or not at all.


if __name__ == "__main__":
    compile_kernels()
