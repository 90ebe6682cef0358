"""Each speed target beside its peer, in one run.

    python -m benchmarks.speed [CASE ...]

The cases are pines, cbcl, raman, tall, passes, nmf, workers and startup; the default is all. Exits 1 if a target is
missed. Times are the least of three after a warm-up, on one core unless the case says otherwise. Whole-problem
solvers are timed on a few columns, given the Gram matrix for free, and scaled up to all; OSQP is stopped early.
"""

import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import scipy.io
from threadpoolctl import threadpool_limits

import nmfprep
from benchmarks import peers
from benchmarks.timing import Ratio, fastest, hardware, require
from nmfprep.core.blocks import Block, BlockMatrix, Floats, split
from nmfprep.options.method import Subtraction
from nmfprep.preprocessing import gram, rounds, solution
from nmfprep.tuning.extremes import scan_for_extremes
from nmfprep.tuning.noise import estimate_noise
from tests.scenes.datasets import cbcl, data_file, indian_pines, pines_mixtures
from tests.scenes.raman import raman_map

AGREEMENT = 1e-6  # between two solvers' ‖P[:, i]‖, relative to ‖M[:, i]‖
SEEDS = range(3)
ITERATIONS = [round(10 * 1.25**step) for step in range(21)]


def fastest_whole_solver(M: Floats, P: Floats) -> tuple[str, float]:
    norms, n = np.linalg.norm(M, axis=0), M.shape[1]
    unit, columns = M / norms, (n // 6, n // 2, 5 * n // 6)
    gram, totals = unit.T @ unit, {}
    for name, solve in peers.WHOLE_SOLVERS.items():
        times, gaps = [], []
        for i in columns:
            problem = peers.whole_problem(unit, gram, i, 0.0)
            seconds, b = fastest(partial(solve, *problem), 1 if name == "OSQP" else 3)
            times.append(seconds)
            gaps.append(abs(np.linalg.norm(unit[:, i] - problem[2] @ b) - np.linalg.norm(P[:, i]) / norms[i]))
        totals[name] = (n * float(np.mean(times)), max(gaps))
        print(
            f"  whole-problem {name}: {totals[name][0]:.0f} s; its answers differ from ours by {max(gaps):.0e}"
        )
    name = min(totals, key=lambda name: totals[name])
    require(totals[name][1] <= AGREEMENT, f"{name} by {totals[name][1]:.0e}")
    return f"{name}, whole problem", totals[name][0]


def preprocess(M: Floats, repeats: int = 3, **options: Any) -> tuple[float, Any]:
    nmfprep.preprocess(M[:2000, :20].copy(), **options)
    seconds, pre = fastest(partial(nmfprep.preprocess, M, **options), repeats)
    require(pre.certificate.holds, repr(pre.certificate))
    return seconds, pre


def pines() -> Iterator[Ratio]:
    M = indian_pines()
    seconds, pre = preprocess(M)
    peer = fastest_whole_solver(M, pre.P)
    yield Ratio("preprocess, Indian Pines", seconds, *peer, 700)
    for solver, target in (("osqp", 50), ("daqp", 200)):
        seconds, other = preprocess(M, solver=solver)
        require(np.abs(other.P - pre.P).max() <= AGREEMENT * M.max(), f"solver={solver}")
        print(f"  columns that {solver} left to another solver: {other.certificate.rescued.sum()}")
        yield Ratio(f'  with solver="{solver}"', seconds, *peer, target)


def faces() -> Iterator[Ratio]:
    M = cbcl()
    seconds, pre = preprocess(M)
    print(f"  all 2429 faces: {preprocess(cbcl(1))[0]:.2f} s")
    yield Ratio("preprocess, CBCL 361 × 810", seconds, *fastest_whole_solver(M, pre.P), 300)


def raman() -> Iterator[Ratio]:
    """Bands of noise take DAQP longer than the others, so it is timed on ten columns, from the faintest up."""
    M, epsilon = np.ascontiguousarray(raman_map()[0].reshape(3600, -1)[:, :200]), 0.003
    seconds, pre = preprocess(M, epsilon=epsilon)
    norms, times = np.linalg.norm(M, axis=0), []
    unit = M / norms
    for i in np.argsort(norms)[10::20]:
        problem = peers.whole_problem(unit, unit.T @ unit, i, epsilon)
        taken, b = fastest(partial(peers.WHOLE_SOLVERS["DAQP"], *problem), 1)
        gap = abs(np.linalg.norm(unit[:, i] - problem[2] @ b) - np.linalg.norm(pre.P[:, i]) / norms[i])
        require(gap <= AGREEMENT, f"DAQP by {gap:.0e}")
        times.append(taken)
    yield Ratio(
        "preprocess, Raman 3600 × 200", seconds, "DAQP, whole problem", 200 * float(np.mean(times)), 10
    )


def passes(rows: int = 4_000_000) -> Iterator[Ratio]:
    """A count, not a time: the QPs' scans of a scene of eight minerals, given the extreme rows at a nearby ε."""
    library = scipy.io.loadmat(data_file("usgs/USGS_pruned_10_deg.mat"))["B"].T[:, :200]
    spectra = np.random.default_rng(0).choice(library, 8, replace=False)

    def load(part: slice) -> Block:
        rng, positions = np.random.default_rng(part.start), np.arange(part.start, part.stop)
        clean = rng.dirichlet([0.1] * 8, len(positions)) @ spectra
        return Block(positions, np.rint(1e4 * rng.normal(clean, 0.002).clip(0)))

    made: list[int] = []
    loaders = [partial(load, part) for part in split(rows, rows // 20_000)]
    matrix = BlockMatrix((rows, 200), loaders, on_pass=partial(made.append, 1))
    columns, sums = gram.measure_and_sum(matrix, None)
    near = scan_for_extremes(matrix, columns, sums, estimate_noise(columns.sample)).pieces
    made.clear()
    rounds.solve_columns(matrix, columns, sums, rounds.begin(columns), 0.01, Subtraction(), near=near)
    yield Ratio(f"scans by the QPs, {rows:,} rows", len(made), "one scan", 1, 2, at_most=True)


def tall() -> Iterator[Ratio]:
    M = pines_mixtures(10**6)
    seconds, pre = preprocess(M)
    worst = max(((part @ pre.B - part) / M.max(axis=0)).max() for part in np.array_split(M, 4))
    require(worst <= 1e-8, f"a row is broken by {worst:.0e}")
    yield Ratio("preprocess, 10⁶ × 200", seconds, "M.T @ M", fastest(lambda: M.T @ M)[0], 3.5, at_most=True)


def time_to_reach(M: Floats, rank: int, seed: int, error: float) -> float:
    """The time of one whole call of `nmf`, with the fewest iterations that reach ``error``."""
    for iterations in ITERATIONS:
        call = partial(nmfprep.nmf, M, rank, starts=1, max_iter=iterations, tol=0, seed=seed)
        if np.linalg.norm(M - (fit := call()).U @ fit.V) <= error:
            return fastest(call)[0]
    return np.inf


def nmf() -> Iterator[Ratio]:
    """Each side has one random start for each of three seeds; the medians are compared."""
    for name, M, rank, target in (("CBCL", cbcl(), 49, 8), ("Indian Pines", indian_pines(), 8, 30)):
        runs = [fastest(partial(peers.scikit_learn, M, rank, seed), 1) for seed in SEEDS]
        error = median(float(np.linalg.norm(M - U @ V)) for _, (U, V) in runs)
        ours = median(time_to_reach(M, rank, seed, error) for seed in SEEDS)
        theirs = median(seconds for seconds, _ in runs)
        yield Ratio(f"nmf, {name}, rank {rank}", ours, "scikit-learn, 1000 iterations", theirs, target)


def workers() -> Iterator[Ratio]:
    from nmfprep.api.arguments import as_blocks
    from nmfprep.execution.resources import open_resources
    from nmfprep.options.compute import Compute

    matrix = as_blocks(cbcl(1))
    columns, sums = gram.measure_and_sum(matrix, None)

    def stage(executor: Any) -> Floats:
        spread, start = replace(matrix, executor=executor), rounds.begin(columns)
        state = rounds.solve_columns(spread, columns, sums, start, 0.0, Subtraction())
        return solution.conclude(state, columns, sums, 0.0, 1.0).remaining

    runs = []
    for count in (1, 2):
        with open_resources(Compute(workers=count), 0, lambda: None, dashboard=False) as resources:
            runs.append(fastest(partial(stage, resources.executor), 6))
    (one, first), (two, second) = runs
    require(np.allclose(first, second), "between one worker and two")
    yield Ratio("QP stage, all CBCL, two workers", two, "one worker", one, 1.7)


def startup() -> Iterator[Ratio]:
    from benchmarks.startup import measure

    added, bare = measure()
    yield Ratio("what Prefect adds, Indian Pines", added, "an empty flow", bare, 1.0, at_most=True)


CASES: dict[str, Callable[[], Iterator[Ratio]]] = {
    "pines": pines,
    "cbcl": faces,
    "raman": raman,
    "tall": tall,
    "passes": passes,
    "nmf": nmf,
    "workers": workers,
    "startup": startup,
}


def main(names: list[str]) -> bool:
    if unknown := set(names) - set(CASES):
        sys.exit(f"There is no case {min(unknown)}. The cases are {', '.join(CASES)}.")
    print(hardware())
    met = True
    with threadpool_limits(1):
        for name in names or CASES:
            for ratio in CASES[name]():
                print(ratio, flush=True)
                met &= ratio.met
    return met


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
