"""How close each method comes to known materials, given only the rank.

    python -m benchmarks.accuracy

Each cell is the mean spectral angle in radians / abundance RMSE, as the median of five seeds. A seed draws the
starts, and for a generated scene also the scene. Exits 1 if nmfprep's defaults miss a target.
"""

import logging
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import nmfprep
from benchmarks import peers, scenes
from benchmarks.scenes import Scene
from nmfprep.cli.running import carry_out
from nmfprep.core.angles import match
from nmfprep.core.blocks import Floats
from nmfprep.options.compute import Compute
from nmfprep.options.method import Method
from nmfprep.pipeline.job import Job
from nmfprep.unmixing.abundances import unmix
from nmfprep.unmixing.selection import choose_endmembers

SEEDS = range(5)
# Each scene from a seed, with the most that its angle and its RMSE may be.
SCENES: dict[str, tuple[Callable[[int], Scene], tuple[float, float]]] = {
    "Samson": (lambda seed: scenes.samson(), (0.030, 0.030)),
    "Jasper Ridge": (lambda seed: scenes.jasper(), (0.055, 0.070)),
    "No pure pixel, 60 dB": (lambda seed: scenes.mixed(100 + seed, 60, purest=0.7), (0.05, np.inf)),
    "Pure pixels, 40 dB": (lambda seed: scenes.mixed(100 + seed, 40), (0.02, np.inf)),
}
OURS = "nmfprep's defaults"


def closeness(scene: Scene, spectra: Floats) -> tuple[float, float]:
    ours, theirs, angles = match(spectra, scene.spectra)
    abundances = np.nan_to_num(unmix(scene.pixels, spectra)[0])
    return angles.mean(), np.sqrt(np.mean((abundances[:, ours] - scene.abundances[:, theirs]) ** 2))


def run(scene: Scene, **settings: float) -> tuple[float, Floats, Floats, float]:
    """The seconds of a run's stages, its V, its endmembers and its ε."""
    with tempfile.TemporaryDirectory() as folder:
        cube, store = Path(folder, "cube.npy"), Path(folder, "run.zarr")
        np.save(cube, scene.pixels.reshape(-1, 25, scene.pixels.shape[1]))
        method = Method.checked(rank=len(scene.spectra), **settings)
        summary = carry_out(
            Job(str(cube), str(store), method=method, compute=Compute(workers=0)), use_prefect=False
        )
        result, seconds = nmfprep.open_result(store), sum(stage["seconds"] for stage in summary["stages"])
        return seconds, result.V.values, result.endmembers.values, summary["epsilon"]


def one_seed(scene: Scene, seed: int) -> tuple[dict[str, tuple[float, float]], float]:
    """Each method's closeness, and the time of a run that searches for ε over that of one that is given it."""
    seconds, V, endmembers, epsilon = run(scene, seed=seed)
    found = {
        "scikit-learn's NMF": peers.scikit_learn(scene.pixels, len(V), seed)[1],
        "VCA": peers.vertex_component_analysis(scene.pixels, len(V), seed),
        "Pre-NMF, searched ε": V,
    }
    spectra = {}
    for name, plain in found.items():
        spectra[name] = plain
        spectra[f"{name}, refined"] = choose_endmembers(scene.pixels, plain, "on").endmembers
    scores = {name: closeness(scene, rows) for name, rows in {**spectra, OURS: endmembers}.items()}
    return scores, seconds / run(scene, seed=seed, epsilon=epsilon)[0]


def main() -> bool:
    logging.disable(logging.INFO)
    table: dict[str, list[str]] = {}
    costs, met = [], True
    for draw, targets in SCENES.values():
        scores, ratios = zip(*(one_seed(draw(seed), seed) for seed in SEEDS), strict=True)
        medians = {name: np.median([score[name] for score in scores], axis=0) for name in scores[0]}
        for name, (angle, rmse) in medians.items():
            table.setdefault(name, []).append(f"{angle:.3f} / {rmse:.3f}")
        costs.append(np.median(ratios))
        met &= bool((medians[OURS] <= targets).all() and costs[-1] <= 4)
    table["Time over that of a fixed ε"] = [f"{cost:.1f}×" for cost in costs]
    for name, cells in {"": list(SCENES), "---": ["---"] * len(SCENES), **table}.items():
        print("|", " | ".join([name, *cells]), "|")
    return met


if __name__ == "__main__":
    sys.exit(not main())
