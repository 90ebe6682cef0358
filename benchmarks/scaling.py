"""How the time of `preprocess` grows with rows and with columns, on one core.

    python -m benchmarks.scaling [PLOT.png]

The first two curves are the paper's experiment, on uniform random matrices. The third subtracts 50 columns of a
wide mixture, each size in a process of its own so that its peak memory can be read. Exits 1 unless 200 × 100,000
stays under 2 GB, at no more than 1.25 times the time per column of 200 × 10,000.
"""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import nmfprep
from benchmarks.timing import fastest, hardware, require

SUBSET, MEMORY, LINEAR = 50, 2e9, 1.25
Curve = dict[int, float]


def uniform(m: int, n: int) -> float:
    return fastest(partial(nmfprep.preprocess, np.random.default_rng(0).random((m, n))))[0]


def wide(n: int) -> tuple[float, int]:
    """Seconds, and the process's peak bytes."""
    rng = np.random.default_rng(0)
    W, H = rng.random((200, 20)), rng.dirichlet(np.full(20, 0.3), n).T
    # Every size has the pure columns. Otherwise a larger n offers a better subset, and so poses larger QPs.
    H[:, :20] = np.eye(20)
    M = W @ H + 0.01 * rng.random((200, n))
    with threadpool_limits(1):
        nmfprep.preprocess(M[:, :100].copy(), subset=SUBSET)
        seconds, pre = fastest(partial(nmfprep.preprocess, M, subset=SUBSET), 2)
    require(pre.certificate.holds, repr(pre.certificate))
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def slope(curve: Curve) -> float:
    return np.polyfit(np.log(list(curve)), np.log(list(curve.values())), 1)[0]


def plot(curves: dict[tuple[str, str], Curve], path: str) -> None:
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    for axes, ((title, axis), curve) in zip(figure.subplots(1, len(curves)), curves.items(), strict=True):
        axes.loglog(list(curve), list(curve.values()), "o-")
        axes.set(title=f"{title}: slope {slope(curve):.2f}", xlabel=axis, ylabel="seconds")
        axes.title.set_size(10)
        axes.tick_params(which="minor", labelbottom=False, labelleft=False)
        axes.grid(alpha=0.3, which="both")
    figure.savefig(path, dpi=100)


def main(path: str | None = None) -> bool:
    print(hardware())
    with threadpool_limits(1):
        rows = {m: uniform(m, 100) for m in (10**3, 10**4, 10**5, 10**6)}
        columns = {n: uniform(1000, n) for n in (10, 30, 100, 300, 1000)}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        runs = {n: pool.submit(wide, n).result() for n in (10_000, 30_000, 100_000)}
    subset = {n: seconds for n, (seconds, _) in runs.items()}
    curves = {("n = 100", "rows m"): rows, ("m = 1000", "columns n"): columns}
    curves[f"m = 200, subset {SUBSET}", "columns n"] = subset
    for (title, axis), curve in curves.items():
        times = ", ".join(f"{size:,}: {seconds:.3g} s" for size, seconds in curve.items())
        print(f"{title}; {axis} {times}; slope {slope(curve):.2f}")
    growth, peak = subset[100_000] / subset[10_000], runs[100_000][1]
    print(f"200 × 100,000 takes {growth:.1f}× the time of 200 × 10,000, and peaks at {peak / 1e9:.2f} GB")
    if path:
        plot(curves, path)
    return growth <= 10 * LINEAR and peak < MEMORY


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:2]))
